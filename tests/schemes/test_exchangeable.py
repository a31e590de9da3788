"""The exchangeable schemes' laws and constants."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jboot
from jboot import schemes
from tests.support import SKEWED, close, fits_law, mean, quick, within_noise

SCHEMES = [
    *(schemes.Efron(), schemes.Balanced(), schemes.Poisson(0.1), schemes.Poisson(3.0), schemes.Bayesian()),
    *(schemes.Bayesian(0.2), schemes.Bernoulli(0.1), schemes.Rademacher(), schemes.MOutOfN(9), schemes.Subsample(4)),
]


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_weights_have_the_stated_variance(scheme):
    w = np.asarray(jboot.weights(0, 6, 40_000, scheme=scheme))
    close(w.sum(axis=1), 6)
    assert w.min() >= 0
    within_noise(w, 1)
    within_noise(((w - 1) ** 2).mean(axis=1), scheme.weight_variance(6))


@quick
@given(st.integers(2, 3000), st.floats(1e-4, 0.999))
def test_constants_are_the_exact_sums(n, p):
    k = np.arange(1, 2 * n + 60)
    binomial, poisson = scipy.stats.binom(n, p).pmf(k), scipy.stats.poisson(n * p).pmf(k)
    close(schemes.Bernoulli(p).weight_variance(n), n * np.average(1 / k, weights=binomial) - 1, rtol=1e-7)
    close(schemes.Poisson(p).weight_variance(n), (n - 1) * np.average(1 / k, weights=poisson), rtol=1e-7)


@pytest.mark.parametrize(
    "scheme",
    [schemes.Bernoulli(0.2), schemes.Exchangeable(lambda key, n: jax.random.bernoulli(key, 0.2, (n,)))],
    ids=["built_in", "users"],
)
def test_an_all_zero_draw_is_drawn_again(scheme):
    kept, seen = np.unique(np.asarray(jboot.weights(0, 3, 50_000, scheme=scheme)) > 0, axis=0, return_counts=True)
    assert kept.sum(axis=1).min() == 1
    fits_law(seen, 0.25 ** kept.sum(axis=1))


@pytest.mark.parametrize(
    ("scaling", "constant"), [("auto", 1 / 3), ("plugin", 1 / 3), ("unbiased", 10 / 29), ("none", 1)]
)
def test_scalings(scaling, constant):
    close(jboot.bootstrap(0, mean, SKEWED, 10, scheme=schemes.MOutOfN(10), scaling=scaling).scale ** 2, constant)


def test_balanced_uses_each_row_equally_in_both_forms():
    rows = np.asarray(jboot.resamples(0, np.arange(7), 51, scheme=schemes.Balanced()))
    assert np.bincount(rows.ravel()).tolist() == [51] * 7
    with pytest.raises(ValueError, match="Balanced"):
        jboot.bootstrap(0, mean, SKEWED, 10, scheme=schemes.Balanced()).extend(5)


@pytest.mark.parametrize("scheme", [schemes.Subsample(100, rate=1.0), schemes.MOutOfN(100, rate=1.0)], ids=repr)
def test_a_rate_rescues_the_minimum_of_a_uniform(scheme):
    n, count = 20_000, 10_000
    result = jboot.bootstrap(0, jnp.min, (np.arange(n) + 0.5) / n, count, scheme=scheme)
    # n (min − 0) is a standard exponential; m = 100 costs up to 3% more.
    close(n * result.bias(), 1, atol=0.03 + 5 / np.sqrt(count))
    close(
        n * (result.estimate - result.interval(0.9, alternative="greater").low),
        np.log(10),
        atol=0.07 + 15 / np.sqrt(count),
    )


@pytest.mark.parametrize(
    ("make", "hint"),
    [
        (lambda: schemes.Poisson(0), "lam"),
        (lambda: schemes.Bayesian(-1), "concentration"),
        (lambda: schemes.Bernoulli(1), "p must"),
        (lambda: schemes.MOutOfN(1.0), "fraction"),
        (lambda: schemes.MOutOfN(3, rate=0), "rate"),
        (lambda: schemes.MOutOfN(0.01).weight_variance(10), "no row"),
        (lambda: schemes.Subsample(0.99).weight_variance(10), "leaves none out"),
        (
            lambda: schemes.Exchangeable(lambda key, n: jax.random.normal(key, (n,))).weight_variance(1000),
            "non-negative",
        ),
        (lambda: schemes.Exchangeable(lambda key, n: jnp.ones(3)).weight_variance(10), "10 weights"),
        (lambda: jboot.bootstrap(0, jnp.mean, SKEWED, scheme=schemes.Poisson()), "weights"),
        (lambda: jboot.bootstrap(0, jnp.mean, SKEWED, scheme=schemes.Efron), "Call it"),
        (lambda: jboot.weights(0, 30, 5, scheme=schemes.MovingBlock(3)), "new data"),
        (
            lambda: jboot.bootstrap(
                0, lambda s: s[0][0], (SKEWED, SKEWED[:9]), independent=True, scheme=schemes.MOutOfN(5)
            ),
            "scales",
        ),
    ],
)
def test_bad_schemes_are_refused(make, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        make()
