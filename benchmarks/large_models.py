"""`linearized` beside refitting, and the coverage of an ensemble's interval: `python -m benchmarks.large_models`."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jboot
from benchmarks.timing import in_new_process, print_table
from jboot import learn, regression

_WIDE = """
    import jax.numpy as jnp, numpy as np, jboot
    rng = np.random.default_rng(0)
    x = rng.standard_normal((5000, 10_000), np.float32)
    x /= 100
    y = x @ rng.standard_normal(10_000, np.float32) + rng.standard_normal(5000, np.float32)
    fit = jboot.regression.m_estimator(lambda b, d: (d[1] - d[0] @ b) ** 2 + 1e-4 * (b @ b), jnp.zeros(10_000))
    new = x[:5].copy()
    result = jboot.bootstrap(0, jboot.linearized(lambda data, w: new @ fit(data, w)), (x, y), 1000)
    assert np.isfinite(result.interval()).all()
"""


def classes(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = regression.add_intercept(rng.normal(size=(n, p - 1)))
    return x, 1.0 * (x[:, 1] + rng.logistic(size=n) > 0)


def distances() -> Iterator[list[str]]:
    """On the same resamples, and for the coefficient that is not 0."""
    for n, p in ((100, 5), (1000, 5), (1000, 60), (5000, 60)):
        fits = (regression.logistic, jboot.linearized(regression.logistic))
        exact, linear = (jboot.bootstrap(0, fit, classes(n, p), 2000) for fit in fits)
        error = exact.std_error()[1]
        gap = np.sqrt(np.mean((exact.replicates - linear.replicates)[:, 1] ** 2))
        yield [f"{n:,}", str(p), *(f"{x / error:.2f}" for x in (linear.std_error()[1], gap, exact.bias()[1]))]


def holds(key: jax.Array, n: int, noise: Any) -> jax.Array:
    """The share of 100 new responses that are inside, for a ridge on 20 columns that misses a square."""
    x_key, noise_key, bag_key = jax.random.split(key, 3)
    x = jax.random.normal(x_key, (n + 100, 20))
    y = x[:, 0] + x[:, 1] ** 2 / 2 + noise(noise_key, x)
    fit, data = functools.partial(regression.ridge, penalty=1.0), (x[:n], y[:n])
    low, high = learn.bag(bag_key, fit, lambda beta, x: x @ beta, data, 50).interval(data, x[n:], 0.9)
    return 100 * ((low <= y[n:]) & (y[n:] <= high)).mean()


def main() -> None:
    header = ["n", "columns", "standard error", "gap between replicates", "bias that it misses"]
    print_table("Linearized logistic regression, in standard errors of refitting", header, distances())
    print("10,000 parameters on 5,000 rows: {peak:,.0f} MB, {whole:.0f} s".format(**in_new_process(_WIDE)))
    noises = {
        "normal": lambda key, x: jax.random.normal(key, (len(x),)),
        "uneven, heavy": lambda key, x: abs(x[:, 2]) * jax.random.laplace(key, (len(x),)),
    }
    print(jboot.study(0, holds, {"n": [30, 200], "noise": noises}, 500))


if __name__ == "__main__":
    main()
