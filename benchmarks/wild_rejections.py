"""How often `wild_test` rejects a true null at 5%: `python -m benchmarks.wild_rejections [clusters ...]`."""

import sys
from collections.abc import Iterator

import jax
import numpy as np
import scipy.stats

import jboot
from benchmarks.timing import print_table
from jboot import regression

RUNS, RESAMPLES, MEAN_SIZE = 10_000, 399, 20


def rejections(sizes: np.ndarray, n_treated: int) -> str:
    """Of `wild_test`, and of its statistic against Student's law with G − 1 degrees of freedom."""
    count, labels = len(sizes), np.repeat(np.arange(len(sizes)), sizes)

    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        assignment, effects, noise, draws = jax.random.split(key, 4)
        treated = jax.random.permutation(assignment, count)[labels] < n_treated
        shared, own = jax.random.normal(effects, (2, count))[:, labels], jax.random.normal(noise, (2, len(labels)))
        control, error = np.sqrt(0.2) * shared + np.sqrt(0.8) * own
        x = regression.add_intercept((treated, control))
        test = regression.wild_test(draws, (x, control + error), 1, RESAMPLES, clusters=labels)
        return test.pvalue < 0.0501, abs(test.statistic) > scipy.stats.t.ppf(0.975, count - 1)

    return "{:.1%} ({:.1%})".format(*map(np.mean, jboot.simulate(0, run, RUNS)))


def rows(counts: list[int]) -> Iterator[list[str]]:
    for count in counts:
        equal, shares = np.full(count, MEAN_SIZE), np.geomspace(1, 20, count)
        unequal = np.round(MEAN_SIZE * shares / shares.mean()).astype(int)
        yield [str(count), rejections(equal, count // 2), rejections(unequal, count // 2), rejections(equal, 1)]


if __name__ == "__main__":
    header = ["clusters", "equal sizes", "the largest 20 times the smallest", "equal sizes, one treated cluster"]
    print_table("Rejections of a true null at 5%", header, rows(list(map(int, sys.argv[1:])) or [6, 8, 12, 30]))
