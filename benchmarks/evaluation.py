"""Judging models: metrics of scores beside rapidstats, the cost of a large leaderboard, and its error rates."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import rapidstats

import jboot
from benchmarks.timing import against, in_new_process
from benchmarks.workloads import Workload, interval_job
from jboot import compare, metrics, stats

_LEADERBOARD = """
    import time
    import jax, numpy as np, jboot
    scores = np.random.default_rng(0).normal(size=(1000, 200)) + np.linspace(0, 1, 200)
    result = jax.block_until_ready(jboot.bootstrap(0, jboot.stats.mean, scores, 9999))
    start = time.perf_counter()
    jax.block_until_ready({function}(result))
    out["time"] = time.perf_counter() - start
"""


def metric_jobs() -> list[Workload]:
    def job(name: str, n: int, count: int) -> Workload:
        rng = np.random.default_rng(0)
        labels = rng.uniform(size=n) < 0.5
        data = labels, rng.normal(size=n) + labels

        def theirs() -> tuple[float, float]:
            low, _, high = getattr(rapidstats.Bootstrap(count, method="percentile", seed=0), name)(*data)
            return low, high

        return interval_job(f"`{name}`", getattr(metrics, name), data, count, "percentile", ("rapidstats", theirs), 10)

    # For average precision rapidstats holds every resample's whole curve, so it gets fewer.
    return [job("roc_auc", 10_000, 1000), job("average_precision", 10_000, 200)]


def leaderboards() -> Iterator[list[str]]:
    """First calls, with the peak memory of the whole process."""
    for name in ("ranks", "best"):
        for where, function in [("", f"jboot.compare.{name}"), (" under `jit`", f"jax.jit(jboot.compare.{name})")]:
            found = in_new_process(_LEADERBOARD.format(function=function))
            peak = against(f"{found['peak']:,.0f} MB", not found["peak"] > 1000)
            yield [f"`{name}`{where}, 200 models, B = 9,999", "1,000 MB", peak, f"{found['time']:.1f} s"]


_SCORES = {  # of mean 0 and variance 1
    "normal": jax.random.normal,
    "skewed": lambda key, shape: jax.random.exponential(key, shape) - 1,
    "binary": lambda key, shape: (jax.random.bernoulli(key, 0.8, shape) - 0.8) / 0.4,
}
_N_MODELS, _N_SHIFTED = 20, 5


def _claims(key: jax.Array, *, draw: Any, n: int, studentize: bool) -> jax.Array:
    """Whether there is any false claim, and the share of the true ones that are made."""
    for_data, for_resamples = jax.random.split(key)
    result = jboot.bootstrap(for_resamples, stats.mean, draw(for_data, (n, _N_MODELS)), 999)
    low, high = result.band(studentize=studentize)
    # Shifting the null is shifting the scores: by 3 standard errors, up for some models and down for as many.
    shifts = 3 / np.sqrt(n) * np.repeat([1, -1, 0], [_N_SHIFTED, _N_SHIFTED, _N_MODELS - 2 * _N_SHIFTED])
    false, true = (compare.stepdown(result, null, studentize=studentize) <= 0.05 for null in (0.0, shifts))
    outranked = compare.ranks(result, studentize=studentize).low > 1
    errors = jnp.stack([(low > 0) | (high < 0), false, outranked]).any(axis=1)
    return jnp.append(errors, true[shifts != 0].mean())


def error_rates(trials: int = 1000) -> Iterator[list[str]]:
    """Each cell has the studentized rule's rate, and in brackets that of one fixed error."""
    keys = jax.random.split(jax.random.key(0), trials)
    for (law, draw), n in itertools.product(_SCORES.items(), (30, 300)):
        new, fixed = (
            jax.lax.map(functools.partial(_claims, draw=draw, n=n, studentize=rule), keys).mean(axis=0)
            for rule in (True, False)
        )
        yield [law, f"{n}", *(f"{a:.1%} ({b:.1%})" for a, b in zip(new, fixed, strict=True))]
