"""Tunes the strength of a ridge by the gradient of its training error plus its resampling penalty."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jboot import learn, regression

Data = tuple[np.ndarray, np.ndarray]


def make_data(n: int, seed: int) -> Data:
    """Many weak effects, which is where shrinking pays."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 20))
    return x, x @ np.linspace(-0.3, 0.3, 20) + rng.normal(size=n)


def squared_error(beta: jax.Array, data: Data) -> jax.Array:
    return (data[1] - data[0] @ beta) ** 2


def criterion(log_strength: jax.Array, data: Data) -> jax.Array:
    fit = functools.partial(regression.ridge, penalty=jnp.exp(log_strength))
    return squared_error(fit(data), data).mean() + learn.resampling_penalty(0, fit, squared_error, data, 200)


def main(steps: int = 60) -> list[tuple[float, float]]:
    """Returns the criterion and the error on new data, before and after."""
    data, new_data = make_data(60, seed=0), make_data(20_000, seed=1)
    optimizer, evaluate = optax.adam(optax.cosine_decay_schedule(0.3, steps)), jax.jit(jax.value_and_grad(criterion))
    start = log_strength = jnp.log(jnp.array(0.5, float))
    state = optimizer.init(log_strength)
    for _ in range(steps):
        updates, state = optimizer.update(evaluate(log_strength, data)[1], state)
        log_strength = optax.apply_updates(log_strength, updates)

    outcomes = []
    for point in (start, log_strength):
        strength = float(jnp.exp(point))
        error = squared_error(regression.ridge(data, penalty=strength), new_data).mean()
        outcomes.append((float(evaluate(point, data)[0]), float(error)))
        print(f"strength {strength:6.2f}: criterion {outcomes[-1][0]:.3f}, error on new data {error:.3f}")
    return outcomes


if __name__ == "__main__":
    main()
