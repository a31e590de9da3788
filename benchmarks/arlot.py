"""Choosing a regressogram under uneven noise, modelled on Arlot (2009): `python -m benchmarks.arlot`.

The method and the results are in arlot.md.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jboot
from benchmarks.timing import print_table
from jboot import learn, schemes

N, MOST_BINS, RUNS, RESAMPLES = 200, 18, 1000, 500
CRITERIA = ["Mallows' Cp", "Rademacher resampling penalty", "the same, times 1.25"]


def fit(data: tuple[jax.Array, jax.Array], weights: jax.Array) -> jax.Array:
    bins, y = data  # one column for each bin; rows of the other half are all zero
    mass = weights @ bins
    fallback = y @ bins / jnp.maximum(bins.sum(axis=0), 1)
    return jnp.where(mass > 0, weights @ (bins * y[:, None]) / jnp.where(mass > 0, mass, 1), fallback)


def residuals(means: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    bins, y = data
    return y * bins.sum(axis=1) - means @ bins.T


def loss(means: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
    return residuals(means, data) ** 2


def assess(key: jax.Array, x: jax.Array, y: jax.Array, start: float, count: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The excess loss of `count` bins on one half, and each criterion's value."""
    edges = start + jnp.minimum(jnp.arange(MOST_BINS + 1) / count, 1) / 2
    data = (((edges[:-1] <= x[:, None]) & (x[:, None] < edges[1:])).astype(float), y)
    means = fit(data, jnp.ones(N))
    excess = 0.25 + (means**2 * jnp.diff(edges) + 2 * means * jnp.diff(jnp.cos(jnp.pi * edges)) / jnp.pi).sum()

    noise = (jnp.diff(y[jnp.argsort(x)].reshape(-1, 2)) ** 2).mean() / 2  # from neighbouring pairs
    risk = loss(means, data).mean()
    penalty = learn.resampling_penalty(key, fit, loss, data, RESAMPLES, scheme=schemes.Rademacher())
    criteria = jnp.stack(
        [learn.mallows_cp(residuals(means, data), count, noise), risk + penalty, risk + 1.25 * penalty]
    )
    allowed = ((data[0].sum(axis=0) >= 3) | (jnp.arange(MOST_BINS) >= count)).all()
    return excess, jnp.where(allowed, criteria, jnp.inf)


def experiment(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The excess loss of each criterion's choice, and that of the best model."""
    first, second, third = jax.random.split(key, 3)
    x = jax.random.uniform(first, (N,))
    y = jnp.sin(jnp.pi * x) + x * jax.random.normal(second, (N,))
    halves = [
        jax.vmap(functools.partial(assess, third, x, y, start))(jnp.arange(1, MOST_BINS + 1)) for start in (0, 0.5)
    ]
    return sum(excess[criteria.argmin(axis=0)] for excess, criteria in halves), sum(
        excess.min() for excess, _ in halves
    )


def main() -> None:
    chosen, best = (np.asarray(part) for part in jboot.simulate(0, experiment, RUNS))
    ratios = jboot.bootstrap(0, lambda d, w: w @ d[0] / (w @ d[1]), (chosen, best))
    rows = zip(CRITERIA, (f"{r:.2f}" for r in ratios.estimate), (f"{e:.2f}" for e in ratios.std_error()), strict=True)
    print_table("Mean excess loss over that of the best model", ["criterion", "ratio", "standard error"], rows)


if __name__ == "__main__":
    main()
