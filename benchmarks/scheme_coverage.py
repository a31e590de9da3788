"""The coverage of each scheme on dependent data: `python -m benchmarks.scheme_coverage`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jboot
from benchmarks.timing import print_table
from jboot import schemes, stats

RUNS = 2000
FIRMS = np.repeat(np.arange(50), 10)


def autoregression(phi: float, key: jax.Array) -> jax.Array:
    shocks = jax.random.normal(key, (201,))
    return jax.lax.scan(lambda x, shock: (phi * x + shock,) * 2, shocks[0] / np.sqrt(1 - phi**2), shocks[1:])[1]


def panel(correlation: float, key: jax.Array) -> jax.Array:
    effects, noise = jax.random.normal(key, (2, len(FIRMS)))
    return np.sqrt(correlation) * effects[FIRMS] + np.sqrt(1 - correlation) * noise


def row(scheme: Any, sample: Callable[..., jax.Array], strengths: list[float]) -> list[str]:
    cells = [f"`{scheme}`"]
    for strength in strengths:
        draw = functools.partial(sample, strength)
        found = jboot.coverage(0, draw, stats.mean, 0.0, RUNS, n_resamples=499, methods=["auto"], scheme=scheme)["auto"]
        cells.append(f"{100 * found.coverage:.1f} ({found.length:.2f})")
    return cells


def main() -> None:
    blocks = [
        kind(10)
        for kind in (schemes.MovingBlock, schemes.CircularBlock, schemes.NonOverlappingBlock, schemes.Stationary)
    ]
    rows = (row(scheme, autoregression, [0.3, 0.6, 0.9]) for scheme in [schemes.Efron(), *blocks, schemes.Sieve(2)])
    print_table("The mean of an AR(1) series, n = 200", ["scheme", "φ = 0.3", "φ = 0.6", "φ = 0.9"], rows)
    rows = (row(scheme, panel, [0.0, 0.1, 0.5]) for scheme in [schemes.Efron(), schemes.Clustered(FIRMS)])
    print_table("The mean of a panel of 50 firms by 10 years", ["scheme", "ρ = 0", "ρ = 0.1", "ρ = 0.5"], rows)


if __name__ == "__main__":
    main()
