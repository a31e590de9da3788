"""Permutation tests, tests under a null model, and their size."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm

import jboot
from jboot import regression, schemes
from tests.support import SKEWED, close, within_noise

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(40), RNG.normal(size=(40, 2))])
Y = X @ [1, 1, 0.2] + RNG.normal(size=40)


def difference(samples):
    return samples[0].mean() - samples[1].mean()


@pytest.mark.parametrize(
    ("kind", "data", "statistic", "theirs"),
    [
        ("independent", (SKEWED[:2], SKEWED[2:6], SKEWED[6:9]), lambda s: s[0].sum() - s[2].max(), "independent"),
        ("pairings", (SKEWED[:5], SKEWED[5:10]), lambda s: s[0] @ s[1], "pairings"),
        ("signs", SKEWED[:8] - 0.5, lambda x: x.mean(), "samples"),
    ],
)
def test_small_permutation_tests_are_scipys(kind, data, statistic, theirs):
    fixed, shuffled = (data[:1], data[1:]) if kind == "pairings" else ((), data if kind != "signs" else (data,))
    expected = scipy.stats.permutation_test(
        shuffled,
        lambda *s: statistic(s[0] if kind == "signs" else fixed + s),
        permutation_type=theirs,
        vectorized=False,
    )
    test = jboot.permutation_test(0, statistic, data, len(expected.null_distribution), kind=kind)
    close(np.sort(test.null_distribution), np.sort(expected.null_distribution))
    close(test.pvalue, expected.pvalue)


def test_random_permutations_follow_the_exact_law():
    a, b = SKEWED[:15], SKEWED[15:]
    test = jboot.permutation_test(0, lambda s: (s[0] > 1).sum(), (a, b), 20_000, alternative="greater")
    exact = scipy.stats.hypergeom(30, (SKEWED > 1).sum(), 15).sf((a > 1).sum() - 1)
    close(test.pvalue, exact, atol=5 * np.sqrt(exact * (1 - exact) / 20_000))


@pytest.mark.parametrize("wide", [True, False], ids=["64", "32"])
def test_rounding_does_not_break_ties(wide):
    with jax.enable_x64(wide):
        test = jboot.permutation_test(0, difference, ([0.1, 0.2, 0.3], [0.3, 0.2, 0.1]), alternative="greater")
        close(test.pvalue, 0.7, rtol=1e-6)


def test_failed_draws_count_as_extreme():
    null = schemes.Parametric(lambda key, x: jax.random.normal(key, x.shape))
    with pytest.warns(jboot.BootstrapWarning, match="extreme"):
        test = jboot.bootstrap_test(0, lambda x: jnp.log(x[0]), SKEWED + 99, null, 999)
    close(test.pvalue, (1 + np.isnan(test.null_distribution).sum()) / 1000)


def test_regression_statistics_are_statsmodels():
    fit, groups = sm.OLS(Y, X), np.arange(40) ** 2 % 23
    for options, theirs in [
        ({}, fit.fit()),
        ({"errors": "wild"}, fit.fit(cov_type="HC1")),
        ({"clusters": groups}, fit.fit(cov_type="cluster", cov_kwds={"groups": groups})),
    ]:
        close(regression.f_test(0, (X, Y), [2, 0], 99, **options).statistic, theirs.f_test(np.eye(3)[[0, 2]]).fvalue)
    counts = np.round(np.exp(Y / 2))
    ratio = 2 * (sm.Poisson(counts, X).fit(disp=0).llf - sm.Poisson(counts, X[:, :2]).fit(disp=0).llf)
    close(regression.lr_test(0, (X, counts), [2], 9, family="poisson").statistic, ratio, rtol=1e-7)


def test_few_clusters_are_enumerated():
    groups, null = np.arange(40) % 3, sm.OLS(Y, X[:, :2]).fit()
    signs = 1 - 2 * (np.arange(8)[:, None] >> groups & 1)
    fits = [
        sm.OLS(null.fittedvalues + s * null.resid, X).fit(cov_type="cluster", cov_kwds={"groups": groups})
        for s in signs
    ]
    walds, test = np.array([fit.tvalues[2] ** 2 for fit in fits]), regression.f_test(0, (X, Y), [2], clusters=groups)
    close(test.null_distribution, walds)
    close(test.pvalue, (walds > walds[0] - 1e-9).mean())


def test_a_separated_draw_counts_with_its_limiting_deviance(x32):
    group, y = np.arange(8) // 4, np.array([0.0, 0, 0, 1, 0, 1, 1, 1])
    test = regression.lr_test(0, (regression.add_intercept(group), y), [1], 20_000)
    first, second = np.meshgrid(np.arange(5), np.arange(5))

    def entropy(ones, n):
        return n * scipy.stats.bernoulli(ones / n).entropy()

    ratios = 2 * (entropy(first + second, 8) - entropy(first, 4) - entropy(second, 4))
    assert np.abs(np.asarray(test.null_distribution)[:, None] - ratios.ravel()).min(axis=1).max() < 1e-3
    chances = scipy.stats.binom(4, 0.5).pmf(first) * scipy.stats.binom(4, 0.5).pmf(second)
    close(test.pvalue, chances[ratios > ratios[1, 3] - 1e-9].sum(), atol=5 * 0.5 / np.sqrt(20_000))


@pytest.mark.parametrize("name", ["residual", "wild", "clusters", "likelihood"])
def test_tests_hold_their_size_under_the_null(name):
    groups = np.arange(40) % 10

    def pvalue(key):
        first, second, third = jax.random.split(key, 3)
        noise = jax.random.normal(first, (40,))
        if name == "likelihood":
            return regression.lr_test(third, (X, noise < X[:, 1] / 2), [2], 99).pvalue
        errors = {
            "residual": noise,
            "wild": noise * X[:, 2],
            "clusters": noise + jax.random.normal(second, (10,))[groups],
        }
        options = {"clusters": groups} if name == "clusters" else {"errors": name}
        return regression.f_test(third, (X, X[:, 1] + errors[name]), [2], 99, **options).pvalue

    within_noise(jboot.simulate(0, pvalue, 1500) < 0.105, 0.1)


def test_a_prediction_interval_is_the_classical_one_for_normal_errors():
    x = regression.add_intercept(np.linspace(-1, 1, 400))
    y = x[:, 1] + RNG.permutation(scipy.stats.norm.ppf((np.arange(400) + 0.5) / 400))
    new = np.array([[1, 0.0], [1, 12.0]])
    expected = sm.OLS(y, x).fit().get_prediction(new).conf_int(obs=True, alpha=0.1).T
    # A 5% quantile of 40,000 draws has a standard error of 0.011 spreads, and the wider spread is 1.44.
    close(regression.prediction_interval(0, (x, y), new, 40_000, level=0.9), expected, atol=5 * 0.011 * 1.44)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: regression.f_test(0, (X, Y), [3]), "drop"),
        (lambda: regression.f_test(0, (X, Y), []), "drop"),
        (lambda: regression.f_test(0, (X[:, [0, 1, 1]], Y), [0]), "singular"),
        (lambda: regression.f_test(0, (X, Y), [1, 2], clusters=np.arange(40) % 2), "more clusters"),
        (lambda: regression.lr_test(0, (X, Y), [1]), "between 0 and 1"),
        (lambda: regression.prediction_interval(0, (X, Y), X[0]), "x_new"),
        (lambda: jboot.permutation_test(0, jnp.mean, SKEWED), "signs"),
        (lambda: jboot.permutation_test(0, difference, (X, Y)), "same columns"),
        (lambda: jboot.bootstrap_test(0, jnp.mean, SKEWED, schemes.Efron()), "null"),
    ],
)
def test_bad_tests_are_refused(call, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        call()


def test_an_offset_does_not_break_ties(x32):
    a = 37 + np.array([0.1, 0.2, 0.3])
    for side in ("greater", "less"):
        close(jboot.permutation_test(0, difference, (a, a[::-1]), alternative=side).pvalue, 0.7, rtol=1e-6)
