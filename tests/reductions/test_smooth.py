"""`smooth=True`, and the warnings for gradients of counts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jboot
from jboot import schemes
from tests.support import SKEWED, close, mean, slope

DRAWS = np.random.default_rng(0).exponential(size=500)


def test_values_follow_their_definitions():
    result, width = jboot.from_replicates(1.0, DRAWS), DRAWS.std(ddof=1) * 500 ** (-1 / 3)
    below = scipy.stats.norm.cdf(0.3, DRAWS, width).sum()

    def values(result):
        pvalue = result.pvalue(0.3, alternative="greater", smooth=True)
        return [*result.interval(0.9, smooth=True), result.cdf(0.3, smooth=True), pvalue]

    expected = [*scipy.stats.mstats.hdquantiles(DRAWS, [0.05, 0.95]), below / 500, (1 + below) / 501]
    close([values(result), jax.jit(values)(result)], [expected] * 2, rtol=1e-7)
    assert jboot.from_replicates(1.0, np.ones(9)).cdf(1.0, smooth=True) == 1


def test_every_part_of_the_default_is_differentiated():
    def both(x):
        result = jboot.bootstrap(0, mean, x, 999)
        return jnp.stack([*result.interval(0.8, smooth=True), result.pvalue(0.9, smooth=True)])

    close(jax.jit(lambda x: jax.jvp(both, (x,), (x**2,))[1])(SKEWED), slope(both, SKEWED, SKEWED**2), rtol=2e-3)


def test_the_gradient_of_a_test_is_that_of_its_limit():
    null = schemes.Parametric(lambda key, x: jax.random.normal(key, x.shape))

    def pvalue(shift):
        return jboot.bootstrap_test(0, jnp.mean, jnp.full(4, shift), null, 100_000, smooth=True).pvalue

    # A density's estimate has the relative variance 1 / (2√π B h f), here 0.0007.
    close(jax.grad(pvalue)(0.5), -2 * scipy.stats.norm.pdf(1), rtol=5 * np.sqrt(0.0007))


def test_far_from_the_replicates_the_gradient_is_finite(x32):
    def pvalue(shift):
        return jboot.bootstrap(0, mean, SKEWED + shift, 200).pvalue(0.0, "bc", expand=True, smooth=True)

    assert np.isfinite(jax.jit(jax.grad(pvalue))(100.0))


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd, lambda f: jax.jit(jax.grad(jax.jit(f)))])
def test_a_count_warns_only_if_it_is_differentiated(differentiate):
    def of(reduce):
        return lambda shift: reduce(jboot.from_replicates(1.0, DRAWS + shift))

    for reduce in (lambda r: r.cdf(1.0), lambda r: r.pvalue(1.0)):
        with pytest.warns(jboot.BootstrapWarning, match="smooth"):
            assert differentiate(of(reduce))(0.0) == 0
    differentiate(of(lambda r: r.pvalue(1.0, "normal")))(0.0)
    jax.grad(of(lambda r: (r.std_error(), r.cdf(1.0))), has_aux=True)(0.0)


@pytest.mark.parametrize("method", ["auto", "bca"])
def test_a_pvalue_falls_to_the_counted_floor_with_no_jump(method):
    result = jboot.bootstrap(0, mean, np.random.default_rng(3).lognormal(size=40), 999)
    most = float(result.replicates.max())
    before, after, far = (result.pvalue(x, method=method, smooth=True) for x in (most - 1e-6, most + 1e-6, 1e6))
    close(before, after, rtol=1e-3)
    close(far, 2 / 1000)
