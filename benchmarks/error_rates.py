"""How often tests reject a true null, in %: `python -m benchmarks.error_rates`."""

from typing import Any

import jax
import jax.numpy as jnp

import jboot
from jboot import compare

RUNS, B = 4000, 199


def any_false_claim(key: jax.Array, n: int, law: Any, correlation: float) -> jax.Array:
    """Of two samples with 20 components in different units, none of which differs."""
    own, shared, test_key = jax.random.split(key, 3)
    x = (1 - correlation) ** 0.5 * law(own, (2 * n, 20)) + correlation**0.5 * law(shared, (2 * n, 1))
    x = x * jnp.arange(1.0, 21)
    test = jboot.permutation_test(test_key, lambda s: s[0].mean(0) - s[1].mean(0), (x[:n], x[n:]), B)
    return 100.0 * (compare.stepdown(test) <= 0.05).any()


def main() -> None:
    laws = {"normal": jax.random.normal, "lognormal": lambda key, shape: jax.random.lognormal(key, shape=shape)}
    print(jboot.study(0, any_false_claim, {"n": [10, 50], "law": laws, "correlation": [0.0, 0.8]}, RUNS))


if __name__ == "__main__":
    main()
