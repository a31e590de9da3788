"""What a design costs, beside the simplest job of its size."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jboot
from benchmarks.timing import against, milliseconds, race, times
from benchmarks.workloads import skewed
from jboot import schemes, stats

HEADER = ["job", "time", "beside", "its time", "at most", "measured"]
_N, _CLUSTERS, _B = 1_000_000, 2000, 9999


def _std_error(estimator: Any, data: Any, scheme: Any, sample_weight: Any = None, count: int = _B) -> jax.Array:
    return jboot.bootstrap(0, estimator, data, count, scheme=scheme, sample_weight=sample_weight).std_error()


def cost_row(name: str, ours: Callable[[], Any], other: str, theirs: Callable[[], Any], most: float) -> list[str]:
    own, base = race(ours, theirs, rounds=4)
    return [
        name,
        milliseconds(own),
        other,
        milliseconds(base),
        f"{most}×",
        against(times(own / base), own <= most * base),
    ]


def _total_of_y(data: Any, weights: jax.Array) -> jax.Array:
    return stats.total(data["y"], weights)


def _surveys() -> Iterator[list[str]]:
    rng, y = np.random.default_rng(0), skewed(_N)
    clusters, weight = rng.permutation(_N) % _CLUSTERS, rng.uniform(1, 100, _N)
    of_rows, of_totals = schemes.Survey(clusters // 2, clusters), schemes.Survey(np.arange(_CLUSTERS) // 2)
    frame = {"y": y, "weight": weight, "stratum": clusters // 2, "cluster": clusters}

    def from_totals() -> jax.Array:
        return _std_error(stats.total, np.bincount(clusters, weight * y), of_totals)

    def from_rows(y: Any, weight: Any) -> jax.Array:
        return _std_error(stats.total, y, of_rows, weight)

    np.testing.assert_allclose(from_rows(y, weight), from_totals(), rtol=5 / np.sqrt(_B))
    jobs = {
        f"`Survey`, a total, n = {_N:,} in {_CLUSTERS:,} clusters, B = {_B:,}": functools.partial(from_rows, y, weight),
        "the same, under `jit`": functools.partial(jax.jit(from_rows), y, weight),
        "the same, with columns by name": lambda: _std_error(
            _total_of_y, frame, schemes.Survey("stratum", "cluster"), "weight"
        ),
    }
    for name, job in jobs.items():
        yield cost_row(name, job, "the clusters' totals, added by NumPy", from_totals, 2)


def _crossed() -> Iterator[list[str]]:
    n, count = 100_000, 2000
    rng, y, rows = np.random.default_rng(0), skewed(n), np.arange(n)
    tables = {"10 × 10,000, full": (rows % 10, rows // 10), "5,000 × 5,000, sparse": rng.integers(5000, size=(2, n))}
    efron = functools.partial(_std_error, stats.mean, y, None, count=count)
    for name, factors in tables.items():
        ours = functools.partial(_std_error, stats.mean, y, schemes.Crossed(*factors), count=count)
        yield cost_row(f"`Crossed`, a mean, {name}, n = {n:,}, B = {count:,}", ours, "`Efron`", efron, 3)


def _replicate_weights() -> Iterator[list[str]]:
    y, columns = skewed(_N), np.random.default_rng(0).uniform(0.5, 1.5, (80, _N)).T
    scheme = schemes.Replicates(columns, kind="sdr")
    ours = functools.partial(_std_error, stats.mean, y, scheme)
    yield cost_row(f"`Replicates`, a mean, n = {_N:,}, R = 80", ours, "NumPy's product", lambda: y @ columns, 2)


def _nested() -> Iterator[list[str]]:
    n, count = 100_000, 1000
    y, rows, ragged = skewed(n), np.arange(n), np.random.default_rng(0).integers(2000, size=n)
    efron = functools.partial(_std_error, stats.mean, y, None, count=count)
    for name, cells in {"equal and in order": rows // 50, "unequal and shuffled": ragged}.items():
        ours = functools.partial(_std_error, stats.mean, y, schemes.Nested(cells // 20, cells), count=count)
        yield cost_row(f"`Nested`, a mean, 100 × 20 × 50, {name}, B = {count:,}", ours, "`Efron`", efron, 3)


def _restricted() -> Iterator[list[str]]:
    rows = np.arange(2000)

    def test(**options: Any) -> jax.Array:
        data = skewed(2000), rows // 10 % 2 * 1.0
        return jboot.permutation_test(0, lambda d: d[0] @ d[1], data, kind="pairings", **options).pvalue

    for name, labels in {"strata": rows % 25, "clusters": rows // 10}.items():
        ours = functools.partial(test, **{name: labels})
        yield cost_row(f"`permutation_test` with {name}, n = 2,000, B = 9,999", ours, "a free one", test, 2)


def design_costs() -> Iterator[list[str]]:
    yield from _surveys()
    yield from _crossed()
    yield from _replicate_weights()
    yield from _nested()
    yield from _restricted()
