"""The schemes that make a new response."""

import numpy as np
import pytest
import statsmodels.api as sm

import jboot
from jboot import regression, schemes
from tests.support import close, fits_law, within_noise

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(24), RNG.normal(size=24)])
Y = X @ [1, 2] + RNG.normal(size=24) * (1 + abs(X[:, 1]))
FIT = sm.OLS(Y, X).fit()
ROOTS = np.sqrt(1 - FIT.get_influence().hat_matrix_diag)


def errors(scheme, y=Y, fitted=FIT.fittedvalues):
    return np.asarray(jboot.resamples(0, (X, y), 4000, scheme=scheme)[1]).reshape(4000, 24) - fitted


@pytest.mark.parametrize(
    ("scheme", "pool"),
    [
        (schemes.Residual(kind="raw"), FIT.resid),
        (schemes.Residual(), FIT.resid / ROOTS),
        (schemes.Residual(kind="studentized"), np.sqrt(FIT.scale) * FIT.get_influence().resid_studentized_external),
        (schemes.Residual(FIT.fittedvalues[:, None], leverage=1 - ROOTS**2), FIT.resid / ROOTS),
        (schemes.Residual(lambda data: data[0] @ FIT.params), FIT.resid),
    ],
    ids=["raw", "modified", "studentized", "given", "function"],
)
def test_residuals_are_drawn_evenly_from_their_pool(scheme, pool):
    distances = np.abs(errors(scheme, Y[:, None])[..., None] - (pool - pool.mean()))
    assert distances.min(axis=-1).max() < 1e-9
    fits_law(np.bincount(distances.argmin(axis=-1).ravel()), np.ones(24))


@pytest.mark.parametrize(
    ("law", "third", "fourth"), [("rademacher", 0, 1), ("mammen", 1, 2), ("webb", 0, 7 / 6), ("normal", 0, 3)]
)
def test_wild_multipliers_have_their_moments(law, third, fourth):
    v = (errors(schemes.Wild(law=law)) / (FIT.resid / ROOTS)).ravel()
    within_noise(v[:, None] ** np.arange(1, 5), [0, 1, third, fourth])


def test_wild_clusters_share_a_sign_and_studentize_by_the_cluster_sandwich():
    groups = np.arange(24) ** 2 % 13
    scheme = schemes.Wild(clusters=groups)
    drawn = errors(scheme)[:199]
    close(drawn / FIT.resid, np.sign(drawn / FIT.resid)[:, [list(groups).index(g) for g in groups]])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
    fits = [sm.OLS(FIT.fittedvalues + e, X).fit(**options) for e in drawn]
    pivots = [(fit.params - FIT.params) / fit.bse for fit in fits]
    expected = FIT.params - sm.OLS(Y, X).fit(**options).bse * np.quantile(pivots, [0.95, 0.05], axis=0)
    close(
        jboot.bootstrap(0, regression.ols, (X, Y), 199, scheme=scheme).interval(0.9, "studentized"), expected, rtol=1e-7
    )


def test_a_row_of_leverage_one_keeps_its_value():
    x = np.column_stack([X, np.arange(24) == 0])
    close(jboot.resamples(0, (x, Y), 50, scheme=schemes.Wild())[1][:, 0], Y[0])


def test_glm_draws_at_the_fitted_means():
    labels, counts = (Y > 1).astype(float), np.round(abs(Y))
    for family, y, model in (("binomial", labels, sm.Logit), ("poisson", counts, sm.Poisson)):
        within_noise(errors(schemes.Glm(family), y, model(y, X).fit(disp=0).predict()), 0)


def test_glm_residual_errors():
    counts = np.round(abs(Y))
    assert set(errors(schemes.Glm("poisson", np.full(24, 3.0), errors="pearson"), counts, 0).ravel()) == set(counts)
    pool = sm.families.Poisson().resid_dev(counts, np.full(24, 3.0))
    drawn = errors(schemes.Glm("poisson", np.full(24, 3.0), errors="deviance"), counts, 0)
    assert set(drawn.ravel()) == set(np.maximum(np.round(3 + np.sqrt(3) * pool), 0))
    with pytest.warns(jboot.BootstrapWarning, match="inconsistent"):
        errors(schemes.Glm("binomial", np.full(24, 0.5), errors="pearson"), (Y > 1) * 1.0)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: schemes.Residual(Y, kind="studentized"), "least squares"),
        (lambda: errors(schemes.Residual(Y[1:])), "23 entries"),
        (lambda: errors(schemes.Wild(Y, leverage=np.full(24, 2.0))), "leverage"),
        (lambda: errors(schemes.Glm()), "between 0 and 1"),
        (lambda: jboot.resamples(0, Y, 5, scheme=schemes.Wild()), "pair"),
        (lambda: jboot.resamples(0, (X[:, [1, 1]], Y), 5, scheme=schemes.Wild()), "singular"),
        (
            lambda: jboot.bootstrap(0, lambda d: d[1][0], (X, Y), 99, scheme=schemes.Wild(Y * 0)).interval(
                0.9, "calibrated"
            ),
            "function",
        ),
    ],
)
def test_bad_models_are_refused(call, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        call()
