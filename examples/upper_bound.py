"""Trains a model against a bootstrap upper bound on its risk, in place of its mean loss.

The bound is high when a few rows carry the loss, so minimising it gives up a little on the mean for less
uncertainty about it.
"""

import jax
import numpy as np
import optax

import jboot


def make_data(n: int = 200) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = jboot.regression.add_intercept(rng.normal(size=(n, 2)))
    return x, x @ [1.0, 2.0, -1.0] + rng.lognormal(size=n)


def upper_bound(beta: jax.Array, key: jax.Array, data: tuple[np.ndarray, np.ndarray]) -> jax.Array:
    x, y = data
    risk = jboot.bootstrap(key, jboot.stats.mean, (y - x @ beta) ** 2, 500)
    return risk.quantile(0.95, smooth=True)


def train(data: tuple[np.ndarray, np.ndarray], steps: int = 300) -> tuple[jax.Array, jax.Array]:
    """Returns least squares, from which the training starts, and where it ends."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    @jax.jit
    def step(beta: jax.Array, state: optax.OptState, key: jax.Array) -> tuple[jax.Array, optax.OptState]:
        updates, state = optimizer.update(jax.grad(upper_bound)(beta, key, data), state)
        return optax.apply_updates(beta, updates), state

    start = beta = jboot.regression.ols(data)
    state = optimizer.init(beta)
    for key in jax.random.split(jax.random.key(0), steps):  # a fresh key, or it would fit one set of draws
        beta, state = step(beta, state, key)
    return start, beta


def main() -> tuple[float, float]:
    data = make_data()
    bounds = []
    for name, beta in zip(("least squares", "trained"), train(data), strict=True):
        losses = (data[1] - data[0] @ beta) ** 2
        bounds.append(float(jboot.bootstrap(1, jboot.stats.mean, losses, 100_000).quantile(0.95)))
        print(f"{name:<14} mean loss {losses.mean():.3f}, 95% upper bound on new draws {bounds[-1]:.3f}")
    return bounds[0], bounds[1]


if __name__ == "__main__":
    main()
