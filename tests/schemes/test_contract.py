"""What every scheme must do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboot
from jboot import schemes
from tests.support import assert_lowers_for_accelerators, close

N = 12
X = np.column_stack([np.ones(N), np.random.default_rng(0).normal(size=N)])
Y = np.array([0.0, 1, 0, 0, 1, 1, 0, 1, 1, 0, 1, 0])
SCHEMES = [
    *(schemes.Efron(), schemes.Balanced(), schemes.Poisson(), schemes.Bayesian(0.5), schemes.Bernoulli(0.3)),
    *(schemes.Rademacher(), schemes.MOutOfN(5), schemes.Subsample(0.5)),
    schemes.Exchangeable(lambda key, n: jax.random.uniform(key, (n,))),
    *(schemes.Stratified(np.arange(N) % 3), schemes.Clustered(np.arange(N) % 4)),
    *(
        schemes.Survey(np.arange(N) % 2, np.arange(N) % 3, population=9),
        schemes.Crossed(np.arange(N) % 3, np.arange(N) % 4),
    ),
    schemes.Nested(np.arange(N) % 5, np.arange(N) % 2),
    schemes.Weights(lambda key, n: jax.random.uniform(key, (n,))),
    *(schemes.MovingBlock(5), schemes.CircularBlock(5), schemes.NonOverlappingBlock(5), schemes.Stationary(2.5)),
    *(schemes.Sieve(2), schemes.Residual(), schemes.Wild(), schemes.Glm()),
    schemes.Parametric(lambda key, y: y + jax.random.normal(key, y.shape)),
]
every_scheme = pytest.mark.parametrize("scheme", SCHEMES, ids=lambda scheme: type(scheme).__name__)


def everything(data, weights):
    """The resample itself, so that any difference in a draw shows."""
    return jnp.stack([jax.tree.leaves(data)[-1], weights])


def run(scheme, key, y, **options):
    regression = isinstance(scheme, schemes.Residual | schemes.Wild | schemes.Glm)
    return jboot.bootstrap(key, everything, (X, y) if regression else y, 20, scheme=scheme, **options).replicates


def test_every_scheme_is_here():
    """Of the two others, one ignores the key and one is only for tests. Their own files lower them."""
    assert sorted([*(type(x).__name__ for x in SCHEMES), "Replicates", "Multiplier"]) == sorted(schemes.__all__)


@every_scheme
def test_draws_depend_on_the_key_and_the_number_alone(scheme):
    first, second = (run(scheme, key, y) for key, y in ((0, Y), (1, 1 - Y)))
    assert first.shape == (20, 2, N)
    assert len(np.unique(first, axis=0)) > 2
    assert (first != run(scheme, 1, Y)).any()
    transformed = jax.jit(jax.vmap(lambda key, y: run(scheme, key, y, batch_size=7)))
    close(transformed(jnp.arange(2), np.stack([Y, 1 - Y])), [first, second])


@every_scheme
def test_lowers_for_accelerators(scheme, x32):
    with jax.numpy_dtype_promotion("strict"):
        assert_lowers_for_accelerators(
            lambda key, y: run(scheme, key, y),
            jax.random.key(0),
            jnp.ones(N),
            open_loops=isinstance(scheme, schemes.Glm),
        )
