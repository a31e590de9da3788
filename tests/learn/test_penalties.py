"""Resampling penalties and complexities, against closed forms and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jboot
from jboot import learn, schemes
from tests.support import SKEWED, close, mean, slope

X = np.random.default_rng(0).normal(size=(10, 4))
SUMS = np.array(list(itertools.product([-1, 1], repeat=10))) @ X / 10


def squared(centre, x):
    return (x - centre) ** 2


@pytest.mark.parametrize(
    ("scheme", "constant"),
    [
        (schemes.Efron(), 30 / 29),
        (schemes.Bayesian(), 31 / 29),
        (schemes.Subsample(10), 1 / 2),
        (schemes.Clustered(np.arange(30) ** 2 % 7), 4 / 3),
    ],
    ids=repr,
)
def test_the_penalty_is_its_formula_on_the_same_weights(scheme, constant):
    w = np.asarray(jboot.weights(0, 30, 500, scheme=scheme))
    w = w / w.sum(axis=1, keepdims=True)
    losses = (SKEWED - (w @ SKEWED)[:, None]) ** 2
    expected = constant * ((1 / 30 - w) * losses).sum(axis=1).mean()
    close(learn.resampling_penalty(0, mean, squared, SKEWED, 500, scheme=scheme), expected)


def test_failed_fits_are_left_out_of_the_penalty_and_its_gradient():
    def penalty(shift):
        return learn.resampling_penalty(0, lambda x, w: jnp.sqrt(mean(x, w) - shift), squared, SKEWED, 500)

    with pytest.warns(jboot.BootstrapWarning, match="fits failed"):
        assert np.isfinite(penalty(1.0))
    close(jax.jit(jax.grad(penalty))(1.0), slope(jax.jit(penalty), 1.0, 1.0, 1e-8), rtol=1e-4)


def test_select_adds_the_penalty_to_the_risk():
    x = SKEWED - SKEWED.mean() + 0.1
    choice = learn.select(0, {"mean": (mean, squared), 0: (lambda x, w: 0.0, squared)}, x, 500, overpenalize=1.25)
    assert choice.best == 0
    close(choice.criterion["mean"], x.var() + 1.25 * learn.resampling_penalty(0, mean, squared, x, 500))


@pytest.mark.parametrize(
    ("function_class", "suprema"),
    [
        (lambda: learn.finite_class(X), SUMS.max(axis=1)),
        (lambda: learn.finite_class(X, temperature=0.2), 0.2 * np.log(np.exp(SUMS / 0.2).sum(axis=1))),
        (lambda: learn.linear_class(X, radius=2.0, norm=1), 2 * abs(SUMS).max(axis=1)),
        (lambda: learn.linear_class(X, norm=np.inf), abs(SUMS).sum(axis=1)),
        (lambda: learn.kernel_class(X @ X.T, radius=2.0), 2 * np.linalg.norm(SUMS, axis=1)),
    ],
    ids=["finite", "soft", "l1", "box", "kernel"],
)
def test_complexity_against_enumeration(function_class, suprema):
    close(learn.rademacher_complexity(0, function_class(), 40_000), suprema.mean(), atol=5 * suprema.std() / 200)


@pytest.mark.parametrize("scheme", [schemes.Poisson(2.0), schemes.Bernoulli(0.2), schemes.Bayesian(2.0)], ids=repr)
def test_raw_weights_are_standardised_and_not_divided_by_their_mean(scheme):
    # The sum of 400 standardised weights is nearly normal. Dividing by their mean would make it 0.
    penalty = learn.global_penalty(0, learn.linear_class(np.ones(400)), 4000, scheme=scheme)
    close(20 * penalty, np.sqrt(2 / np.pi), atol=5 * 0.6 / np.sqrt(4000))


@pytest.mark.parametrize(("optimizer", "radius"), [(None, 50.0), (optax.sgd(10.0), 1.0)], ids=["default", "optax"])
def test_a_search_reaches_the_closed_form_and_its_gradient(optimizer, radius):
    def searched(x):
        def project(params):
            return optax.projections.projection_l2_ball(params, radius)

        ball = learn.parametric_class(
            lambda p, x: x @ p["beta"], x, {"beta": np.zeros(4)}, optimizer=optimizer, project=project
        )
        return learn.rademacher_complexity(0, ball, 100)

    def exact(x):
        return learn.rademacher_complexity(0, learn.linear_class(x, radius=radius), 100)

    for ours, expected in zip(*(jax.jit(jax.value_and_grad(f))(X) for f in (searched, exact)), strict=True):
        close(ours, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: learn.resampling_penalty(0, mean, lambda m, x: squared(m, x).mean(), SKEWED), "for each row"),
        (lambda: learn.resampling_penalty(0, lambda x, w: x.mean(), squared, SKEWED), "never reads its weights"),
        (lambda: learn.resampling_penalty(0, mean, squared, SKEWED, scheme=schemes.MovingBlock(3)), "new data"),
        (lambda: learn.resampling_penalty(0, mean, squared, [1.0, np.nan]), "NaN"),
        (lambda: learn.select(0, {}, SKEWED), "models"),
        (lambda: learn.rademacher_complexity(0, X), "finite_class"),
        (lambda: learn.linear_class(X, norm=3), "norm"),
        (lambda: learn.kernel_class(X), "square"),
    ],
)
def test_bad_arguments_are_refused(call, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        call()
