"""Coverage with censored data and in quantile regression: `python -m benchmarks.survival_coverage [case ...]`."""

import functools
import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jboot
from benchmarks.timing import print_table
from jboot import regression, survival

RUNS, ROWS, RESAMPLES = 500, 100, 999
METHODS = ["auto", "percentile"]


def censored(rng: np.random.Generator, hazard: Any = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Exponential times, of which about 30% are censored."""
    death, loss = rng.exponential(1 / hazard, ROWS), rng.exponential(7 / 3, ROWS)
    return np.minimum(death, loss), death <= loss


def with_covariate(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    x = rng.normal(size=ROWS)
    return x, *censored(rng, np.exp(0.5 * x))


def fanning_out(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x = rng.uniform(0, 2, ROWS)
    return regression.add_intercept(x), x + (1 + x) * rng.normal(size=ROWS)


# How to draw a data set, the estimator, and the true value of its last component.
CASES = {
    "probability": (censored, functools.partial(survival.kaplan_meier, times=1.0), math.exp(-1)),
    "median": (censored, survival.median, math.log(2)),
    "cox": (with_covariate, survival.cox, 0.5),
    "slope": (fanning_out, regression.quantile, 1.0),
}


def rows(names: list[str]) -> Iterator[list[str]]:
    for name in names:
        draw, estimator, truth = CASES[name]
        rng = np.random.default_rng(0)
        results = (jboot.bootstrap(run, estimator, draw(rng), RESAMPLES) for run in range(RUNS))
        limits = [[[np.ravel(end)[-1] for end in result.interval(0.95, m)] for m in METHODS] for result in results]
        low, high = np.transpose(limits)
        covered, length = ((low <= truth) & (truth <= high)).mean(axis=1), np.median(high - low, axis=1)
        yield [name, *(f"{100 * share:.1f} ({size:.2f})" for share, size in zip(covered, length, strict=True))]


def main() -> None:
    warnings.simplefilter("always", jboot.BootstrapWarning)
    title = "Coverage of 95% intervals, in % (median length)"
    print_table(title, ["case", *METHODS], rows(sys.argv[1:] or list(CASES)))


if __name__ == "__main__":
    main()
