"""The coverage and length of each interval on small problems: `python -m benchmarks.interval_coverage`."""

import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import scipy.stats

import jboot
from benchmarks.problems import OTHERS, TEXTBOOK, Problem
from benchmarks.timing import print_table
from jboot import stats

RUNS, CALIBRATED_RUNS = 4000, 1000  # calibration costs 200 times as much
METHODS = ["auto", "guarded", "normal", "percentile", "basic", "bc", "bca"]
METHODS += ["symmetric", "studentized", "symmetric_studentized"]
Cell = tuple[float, float]  # the coverage in %, and the mean length


def correlation(x: np.ndarray, y: np.ndarray, axis: int) -> np.ndarray:
    return (scipy.stats.zscore(x, axis) * scipy.stats.zscore(y, axis)).mean(axis)


IN_NUMPY = {stats.mean: np.mean, stats.var: np.var, stats.median: np.median, stats.corr: correlation}


def by_jboot(problem: Problem, methods: Sequence[str], runs: int) -> dict[str, Cell]:
    study = jboot.coverage(
        0, *problem[:3], runs, methods=methods, scheme=problem.scheme, independent=problem.independent
    )
    return {method: (100 * float(row.coverage), float(row.length)) for method, row in study.items()}


def by_scipy(problem: Problem) -> Cell:
    columns = jax.tree.leaves(jboot.simulate(0, problem.sample, RUNS))
    options = {"n_resamples": 999, "paired": True, "rng": np.random.default_rng(0)}
    samples = zip(*(np.asarray(column, float) for column in columns), strict=True)
    results = (scipy.stats.bootstrap(sample, IN_NUMPY[problem.estimator], **options) for sample in samples)
    low, high = np.array([result.confidence_interval for result in results]).T
    return 100 * np.mean((low <= problem.truth) & (problem.truth <= high)), np.nanmean(high - low)


def mean_miss(cells: Sequence[Cell]) -> str:
    return f"{np.mean([abs(coverage - 95) for coverage, _ in cells]):.1f}"


def shown(cells: Sequence[Cell]) -> list[str]:
    return [f"{coverage:.1f} ({length:.2f})" for coverage, length in cells]


def every_method() -> Iterator[list[str]]:
    studies = [
        by_jboot(p, METHODS, RUNS) | by_jboot(p, ["calibrated"], CALIBRATED_RUNS) | {"SciPy's default": by_scipy(p)}
        for p in TEXTBOOK.values()
    ]
    for method in studies[0]:
        cells = [study[method] for study in studies]
        yield [method, *shown(cells), mean_miss(cells)]


def more_problems() -> Iterator[list[str]]:
    table = []
    for name, problem in OTHERS.items():
        textbook = "basic" if isinstance(problem.scheme, jboot.schemes.Wild | jboot.schemes.Residual) else "bca"
        table.append(list(by_jboot(problem, ["auto", textbook], RUNS).values()))
        yield [name, *shown(table[-1])]
    yield ["mean miss", *map(mean_miss, zip(*table, strict=True))]


def main() -> None:
    warnings.simplefilter("always", jboot.BootstrapWarning)
    print_table("Coverage of 95% intervals, in % (mean length)", ["method", *TEXTBOOK, "mean miss"], every_method())
    print_table("The default on more problems", ["problem", "auto", "BCa, or else basic"], more_problems())


if __name__ == "__main__":
    main()
