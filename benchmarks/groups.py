"""One interval for each of many groups, beside a loop over SciPy's bootstrap."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.stats

import jboot
from benchmarks.timing import against, race, times
from benchmarks.workloads import Workload
from jboot import stats


def _grouped(n_groups: int, least: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(least, most + 1, n_groups)))
    return rng.exponential(size=len(labels)), labels


def _job(name: str, ours: Any, theirs: Any, n_groups: int, method: str, target: float | None) -> Workload:
    count, (x, labels) = 1000, _grouped(n_groups, 5, 200)
    parts = [x[labels == g] for g in range(n_groups)]  # the loop is not charged for splitting

    def run() -> jboot.Result:
        return jboot.bootstrap(0, ours, x, count, by=labels)

    def by_scipy() -> np.ndarray:
        options = {"n_resamples": count, "confidence_level": 0.8, "method": method, "rng": np.random.default_rng(0)}
        ends = [scipy.stats.bootstrap((part,), theirs, **options).confidence_interval for part in parts]
        return np.mean(ends, axis=0)

    def noise() -> np.ndarray:
        """The answers are the mean limits. BCa reads further into a tail than these errors allow for, hence the 2."""
        return 2 * np.linalg.norm(run().mc_error(0.8, "percentile"), axis=1) / n_groups

    title = f"{name}, {n_groups:,} groups of 5 to 200 rows, B = {count:,}, {method}"
    return Workload(title, "SciPy, looped", target, lambda: np.mean(run().interval(0.8, method), 1), by_scipy, noise)


def group_jobs() -> list[Workload]:
    return [
        _job("`stats.mean`", stats.mean, np.mean, 1000, "percentile", 5),
        _job("`stats.mean`", stats.mean, np.mean, 1000, "bca", None),
        _job("`stats.median`", stats.median, np.median, 1000, "percentile", None),
    ]


def growth() -> Iterator[list[str]]:
    def job(n_groups: int) -> Callable[[], Any]:
        x, labels = _grouped(n_groups, 5, 15)
        return lambda: jboot.bootstrap(0, stats.mean, x, 200, by=labels).interval(0.8, "percentile")

    for few in (1000, 10_000):
        more, fewer = race(job(10 * few), job(few))
        yield [
            f"10 × the groups, from {few:,} of 5 to 15 rows",
            "12×",
            against(times(more / fewer), more <= 12 * fewer),
        ]
