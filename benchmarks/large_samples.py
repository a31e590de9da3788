"""A million rows with few distinct values, or a quantile, against the tricks that each serve one statistic."""

from typing import Any

import numpy as np

from benchmarks.workloads import Workload, by_foostrap, interval_job, skewed
from jboot import metrics, stats

_N, _B, _ENDS = 1_000_000, 2000, [0.025, 0.975]


def _by_ranks(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.sort(x)[rng.binomial(len(x) - 1, 0.5, _B)]


def _f1_by_cells(labels: np.ndarray, predictions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    _, mistaken, missed, right = rng.multinomial(_N, np.bincount(2 * labels + predictions) / _N, _B).T
    return np.quantile(2 * right / (2 * right + mistaken + missed), _ENDS)


def _gap(samples: Any, weights: Any) -> Any:
    return stats.median(samples[0], weights[0]) - stats.median(samples[1], weights[1])


def large_jobs() -> list[Workload]:
    rng, (x, y) = np.random.default_rng(0), skewed(2, _N)
    bought = rng.random(_N) < 0.03
    ones, revenue, guessed = 1.0 * bought, x * bought, bought ^ (rng.random(_N) < 0.02)
    ranks = "NumPy, binomial ranks"
    races: list[tuple[Any, ...]] = [
        ("conversions", stats.mean, ones, by_foostrap(ones, "mean", _B, "percentile"), 1),
        ("revenue, 97% zeros", stats.mean, revenue, by_foostrap(revenue, "mean", _B, "percentile"), 1.5),
        ("a median", stats.median, x, (ranks, lambda: np.quantile(_by_ranks(x, rng), _ENDS)), 0.7),
        ("two medians", _gap, (x, y), (ranks, lambda: np.quantile(_by_ranks(x, rng) - _by_ranks(y, rng), _ENDS)), 0.2),
        (
            "F1",
            metrics.f1,
            (bought, guessed),
            ("NumPy, a multinomial", lambda: _f1_by_cells(bought, guessed, rng)),
            0.5,
        ),
    ]
    return [
        interval_job(name, f, data, _B, method, peer, target * (method != "auto"), compress=True, independent=f is _gap)
        for name, f, data, peer, target in races
        for method in ("percentile", "auto")
    ]
