"""Judging models: metrics of scores beside rapidstats, the cost of a large leaderboard, and its error rates."""

from collections.abc import Iterator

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


def error_rates(trials: int = 4000) -> Iterator[list[str]]:
    """How often each makes any false claim, at a level of 0.95, about five equal models that share their rows."""

    def errors(key: jax.Array, n: int) -> jax.Array:
        for_data, for_resamples = jax.random.split(key)
        noise = jax.random.normal(for_data, (n, 6))
        scores = noise[:, :1] + noise[:, 1:] * jnp.linspace(0.5, 2, 5)
        result = jboot.bootstrap(for_resamples, stats.mean, scores, 999)
        flags = compare.stepdown(result) <= 0.05, compare.ranks(result).low > 1, ~compare.best(result)
        return jnp.stack(flags).any(axis=1)

    for n in (30, 300):
        rates = jax.lax.map(lambda key, n=n: errors(key, n), jax.random.split(jax.random.key(0), trials)).mean(axis=0)
        yield [f"{n}", *(f"{rate:.1%}" for rate in rates), f"{np.sqrt(0.05 * 0.95 / trials):.1%}"]
