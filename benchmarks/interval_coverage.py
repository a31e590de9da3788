"""The coverage and length of each interval on six small problems: `python -m benchmarks.interval_coverage`."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jboot
from benchmarks.timing import print_table
from jboot import stats

RUNS, CALIBRATED_RUNS = 10_000, 1000  # calibration costs 200 times as much
METHODS = ["normal", "percentile", "basic", "bc", "bca", "symmetric", "studentized", "symmetric_studentized"]


def correlated(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    x, noise = jax.random.normal(key, (2, 15))
    return x, 0.6 * x + 0.8 * noise


PROBLEMS = {
    "normal mean, 10": (lambda key: jax.random.normal(key, (10,)), stats.mean, 0.0),
    "exponential mean, 20": (lambda key: jax.random.exponential(key, (20,)), stats.mean, 1.0),
    "lognormal mean, 50": (lambda key: jnp.exp(jax.random.normal(key, (50,))), stats.mean, math.exp(0.5)),
    "exponential variance, 100": (lambda key: jax.random.exponential(key, (100,)), stats.var, 1.0),
    "lognormal median, 25": (lambda key: jnp.exp(jax.random.normal(key, (25,))), stats.median, 1.0),
    "correlation, 15": (correlated, stats.corr, 0.6),
}


def main() -> None:
    warnings.simplefilter("always", jboot.BootstrapWarning)
    studies = [
        jboot.coverage(0, *problem, RUNS, methods=METHODS)
        | jboot.coverage(0, *problem, CALIBRATED_RUNS, methods=["calibrated"])
        for problem in PROBLEMS.values()
    ]
    rows = []
    for method in [*METHODS, "calibrated"]:
        cells = [f"{100 * study[method].coverage:.1f} ({study[method].length:.2f})" for study in studies]
        miss = np.mean([abs(100 * study[method].coverage - 95) for study in studies])
        rows.append([method, *cells, f"{miss:.1f}"])
    print_table("Coverage of 95% intervals, in % (mean length)", ["method", *PROBLEMS, "mean miss"], rows)


if __name__ == "__main__":
    main()
