"""`validate` and an ensemble's interval, against loops in NumPy."""

import jax
import numpy as np
import pytest
from sklearn.metrics import r2_score

import jboot
from jboot import learn, regression, schemes, stats
from tests.support import close

RNG = np.random.default_rng(0)
X = regression.add_intercept(RNG.normal(size=(39, 3)))
Y = X[:, 1] + RNG.normal(size=39)


def in_numpy(data, weights):
    roots = np.sqrt(weights)
    return data[0] @ np.linalg.lstsq(data[0] * roots[:, None], data[1] * roots)[0]


def explained(data, weights):
    return 1 - stats.mean((data[0] - data[1]) ** 2, weights) / stats.var(data[0], weights)


def in_jax(data, weights):
    return data[0] @ regression.ols(data, weights)


@pytest.mark.parametrize(
    ("predict", "metric"),
    [(in_jax, jboot.host(r2_score, unpack=True)), (jboot.host(in_numpy), explained)],
)
def test_validate(predict, metric):
    terms = []
    for w in np.asarray(jboot.weights(1, 39, 20)):
        fitted = in_numpy((X, Y), w)
        terms.append([r2_score(Y, fitted, sample_weight=own) for own in (w, None, w == 0)])
    (inside, whole, outside), apparent = np.mean(terms, axis=0), r2_score(Y, in_numpy((X, Y), np.ones(39)))
    found = learn.validate(1, predict, metric, (X, Y), 20)
    close(jax.tree.leaves(found), [apparent, inside - whole, apparent - inside + whole, outside])


def test_validate_refuses_what_is_no_prediction_and_allows_for_no_omitted_rows():
    with pytest.raises(ValueError, match="each of the 39 rows"):
        learn.validate(0, regression.ols, explained, (X, Y), 5)
    assert np.isnan(learn.validate(0, in_jax, explained, (X, Y), 5, scheme=schemes.Bayesian()).out_of_bag)


def test_the_jackknife_plus():
    ensemble, new = learn.bag(0, regression.ols, lambda beta, x: x @ beta, (X, Y), 40), X[:4] / 2
    members, omits = np.asarray(ensemble.params), np.asarray(jboot.weights(0, 39, 40)) == 0
    close(ensemble.predict(new, None), members @ new.T)
    without = np.array([members[own].mean(axis=0) for own in omits.T])
    errors, centres = abs(Y - (without * X).sum(axis=1))[:, None], without @ new.T
    close(ensemble.interval((X, Y), new, 0.9), [np.sort(centres - errors, 0)[3], np.sort(centres + errors, 0)[35]])
    close(ensemble.interval((X, Y), new, 0.99), np.repeat([[-np.inf], [np.inf]], 4, axis=1))
    with pytest.raises(ValueError, match="fitted to"):
        ensemble.interval((X, Y[::-1]), new)
