"""Prediction error and bagging, against NumPy on the same weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jboot
from jboot import learn, schemes
from jboot._learn.prediction_error import e632_plus
from tests.support import SKEWED, close, slope

X, Y = SKEWED, SKEWED + np.cos(np.arange(30.0))


def fit(data, weights):
    return weights @ (data[0] * data[1]) / (weights @ data[0] ** 2)


def squared(beta, data):
    return (data[1] - beta * data[0]) ** 2


def losses_under(weights):
    return np.array([squared(fit((X, Y), w), (X, Y)) for w in np.asarray(weights, float)])


def test_bootstrap_error():
    error, w = learn.bootstrap_error(0, fit, squared, (X, Y), 50), np.asarray(jboot.weights(0, 30, 50))
    losses, beta = losses_under(w), fit((X, Y), np.ones(30))
    apparent, out = squared(beta, (X, Y)).mean(), np.average(losses, 0, w == 0).mean()
    close([error.apparent, error.optimism, error.out_of_bag], [apparent, ((1 - w) * losses).mean(), out])
    overfit = (out - apparent) / (((Y[:, None] - beta * X) ** 2).mean() - apparent)
    share = 0.632 / (1 - 0.368 * overfit)
    close([error.e632, error.e632_plus], [apparent + s * (out - apparent) for s in (0.632, share)])


def test_632_plus_where_out_of_bag_is_worse_than_no_information():
    close(e632_plus(0.2, 0.8, 0.4), 0.6528)


def test_rows_never_out_of_bag_are_left_out_and_reported():
    out = np.asarray(jboot.weights(0, 30, 2)) == 0
    with pytest.warns(jboot.BootstrapWarning, match="never out of bag"):
        error = learn.bootstrap_error(0, fit, squared, (X, Y), 2)
    close(
        error.out_of_bag, np.average(losses_under(jboot.weights(0, 30, 2))[:, out.any(0)], 0, out[:, out.any(0)]).mean()
    )


def test_cross_validation_with_uneven_folds():
    labels = np.array(list("cabbb" * 6))
    held = np.array([labels == name for name in "abc"])
    losses, result = losses_under(~held), learn.cross_validate(0, fit, squared, (X, Y), labels)
    close(result.fold_errors, np.average(losses, 1, held))
    close(result.error, losses[held].mean())
    close(result.adjusted, result.error + losses_under([np.ones(30)]).mean() - held.mean(axis=1) @ losses.mean(axis=1))
    close(learn.cross_validate(0, fit, squared, (X, Y), 30).error, np.diagonal(losses_under(1 - np.eye(30))).mean())


def test_a_loss_on_a_training_row_cannot_spoil_the_hold_out():
    def loss(weights, data):
        return jnp.where(weights > 0, jnp.nan, weights.sum())

    close(learn.holdout(0, lambda data, weights: weights, loss, X, test_fraction=0.2, n_repeats=9), 24)


def test_gradients_in_the_data():
    def errors(y):
        data = (X, y)
        bagged = learn.bag(0, fit, lambda beta, x: beta * x, data, 50).out_of_bag(X).sum()
        folds = learn.cross_validate(0, fit, squared, data, 4).adjusted + learn.holdout(0, fit, squared, data)
        return learn.bootstrap_error(0, fit, squared, data, 50).e632_plus + folds + bagged

    close(jax.jit(jax.grad(errors))(Y) @ X[::-1], slope(jax.jit(errors), Y, X[::-1]), rtol=1e-6)


def test_bagging_pools_members_and_skips_the_failed():
    scheme = schemes.Subsample(8)
    w = np.asarray(jboot.weights(0, 30, 60, scheme=scheme))
    with pytest.warns(jboot.BootstrapWarning, match="fits failed"):
        ensemble = learn.bag(
            0,
            lambda d, w: jnp.where(w[0] > 0, jnp.nan, fit(d, w)),
            lambda b, x: (9 * b * x).astype(int),
            (X, Y),
            60,
            scheme=scheme,
        )
    w = w[w[:, 0] == 0]
    each = np.array([(9 * fit((X, Y), row) * X).astype(int) for row in w])
    outside = np.where(w == 0, each, np.nan)
    for aggregate, pool in [
        ("mean", np.nanmean),
        ("median", np.nanmedian),
        ("vote", lambda x, axis: scipy.stats.mode(x, axis, "omit").mode),
    ]:
        close(ensemble.predict(X, aggregate), pool(each, axis=0))
        close(ensemble.out_of_bag(X, aggregate), pool(outside, axis=0))
    with pytest.raises(ValueError, match="training rows"):
        ensemble.out_of_bag(X[:5])


@pytest.mark.parametrize(
    ("folds", "hint"),
    [(31, "more than the 30 rows"), (1, "folds"), ("all", "'loo'"), ([0] * 30, "two folds"), ([0, 1], "2 entries")],
)
def test_bad_folds_are_refused(folds, hint):
    with pytest.raises(ValueError, match=hint):
        learn.cross_validate(0, fit, squared, (X, Y), folds)
