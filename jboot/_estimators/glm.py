"""Logistic and Poisson regression, by Newton's method in an orthonormal basis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from jboot._core.alerts import explain
from jboot._core.numerics import epsilon
from jboot._core.tracing import compiled, is_concrete
from jboot._core.types import Matrix, Scalar, Vector, Weights
from jboot._estimators.arguments import regression_pair, rows_and_weights
from jboot._estimators.least_squares import SINGULAR_DESIGN, without_gaps
from jboot._estimators.linalg import SINGULAR, basis_of, factor, inverse_root
from jboot._estimators.moments import weighted_gram
from jboot._inputs.estimators import faster_unweighted

FAMILIES = ("binomial", "poisson")
_MOST_STEPS = 100
_NO_MAXIMUM = (
    "The likelihood has no maximum on this sample: the classes are separated or, for counts, some combination "
    "of the columns picks out only zeros. Drop the column that does it, or add a penalty with m_estimator."
)


def mean_of(eta: Vector, family: str) -> Vector:
    return jax.nn.sigmoid(eta) if family == "binomial" else jnp.exp(eta)


def in_range(y: Any, family: str) -> Any:
    return (y >= 0) & (y <= 1) if family == "binomial" else y >= 0


def check_response(y: Any, family: str, name: str = "y") -> None:
    if is_concrete(y) and (stray := ~in_range(values := np.asarray(y), family) & (values == values)).any():
        allowed = "lie between 0 and 1: code the classes as 0 and 1" if family == "binomial" else "not be negative"
        raise ValueError(
            f"For the {family} family, {name} must {allowed}. Row {stray.argmax()} has {values[stray][0]:g}."
        )


def row_terms(eta: Vector, y: Vector, family: str) -> tuple[Vector, Vector, Vector]:
    """Each row's half deviance, y − μ and variance, in forms that keep their digits in the tails."""
    if family == "poisson":
        mean = jnp.exp(jnp.minimum(eta, 70))  # a row of weight 0 must not give 0 × inf
        logs = jnp.log(jnp.where(y > 0, y, 1))
        return (jnp.where(y > 0, y * (jnp.expm1(jnp.minimum(eta, 70) - logs) - (eta - logs)), mean), y - mean, mean)
    positive = eta >= 0
    size = jnp.where(positive, eta, -eta)
    odds = jnp.exp(-size)
    unlikely, wrong = odds / (1 + odds), jnp.where(positive, 1 - y, y)
    saturated = lax.stop_gradient(xlogy(y, y) + xlogy(1 - y, 1 - y))
    residual = jnp.where(positive, unlikely - wrong, wrong - unlikely)
    return jnp.log1p(odds) + wrong * size + saturated, residual, unlikely * (1 - unlikely)


class Fit(NamedTuple):
    position: Vector  # in the basis
    half_deviance: Scalar  # its limit, where the likelihood has no maximum
    converged: Array


class _Search(NamedTuple):
    position: Vector
    loss: Scalar
    step: Vector
    hessian: Matrix
    done: Array
    steps: Array


def newton(z: Matrix, y: Vector, weights: Weights, start: Vector, family: str, noise: Scalar | float = 0.0) -> Fit:
    """Halves any step that raises the deviance. Under separation the steps never shrink, which shows it."""
    z, y, weights, start = lax.stop_gradient((z, y, weights, start))
    n, p = z.shape
    eye, floor = jnp.eye(p, dtype=z.dtype), epsilon() * weights.sum()

    def is_small(step: Vector, position: Vector) -> Array:
        # The step is taken all the same, which squares the error.
        return (step**2).sum() < epsilon() ** 0.85 * n + (8 * epsilon()) ** 2 * (position**2).sum()

    def advance(s: _Search) -> _Search:
        trial = s.position + s.step
        losses, residuals, variances = row_terms(trial @ z.T, y, family)
        loss, hessian = (weights * losses).sum(), weighted_gram(z, weights * variances)
        score = (weights * residuals) @ z
        root = inverse_root(hessian + SINGULAR / 4 * epsilon() * jnp.diagonal(hessian).max() * eye)
        step = root @ (score @ root)
        better = loss <= s.loss * (1 + epsilon() ** 0.5)
        done = is_small(step, trial) | (loss < floor * epsilon()) | ~jnp.isfinite(step).all()
        moved = _Search(trial, loss, step, hessian, done, s.steps + 1)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, s._replace(step=s.step / 2, steps=s.steps + 1))

    first = _Search(
        start, jnp.full((), jnp.inf, z.dtype), jnp.zeros_like(start), 0 * eye, jnp.array(False), jnp.int32(0)
    )
    end = lax.while_loop(lambda s: ~s.done & (s.steps < _MOST_STEPS), advance, first)
    converged = end.done & is_small(end.step, end.position) & factor(end.hessian, noise).regular
    return Fit(jnp.where(converged, end.position + end.step, end.position), end.loss, converged)


def cold_start(z: Matrix, y: Vector, family: str) -> Vector:
    return jnp.zeros(z.shape[1], z.dtype) if family == "binomial" else jnp.log(y + 0.1 * y.mean() + 1e-10) @ z


@compiled(static=("family",))
def _glm(x: Matrix, y: Vector, weights: Weights | None, family: str) -> tuple[Vector, Array, Array]:
    ones = jnp.ones_like(y)
    x, y, complete = without_gaps(x, y, ones if weights is None else weights, in_range(y, family))
    basis = basis_of(x)
    z, start = basis.z, cold_start(basis.z, y, family)
    fit = newton(z, y, ones, start, family, basis.noise)
    if weights is not None:  # the full sample's fit ignores the weights, so the driver makes it once
        fit = newton(z, y, weights, jnp.where(fit.converged, fit.position, start), family, basis.noise)
    w = ones if weights is None else weights
    solution = jnp.where(fit.converged, fit.position, 0)

    def score(position: Vector) -> Vector:
        return (w * row_terms(position @ z.T, y, family)[1]) @ z

    def tangent_solve(linear: Any, right: Vector) -> Vector:
        return -factor(-jax.jacfwd(linear)(jnp.zeros_like(right))).solve(right)

    position = lax.custom_root(score, solution, lambda _, found: found, tangent_solve)
    succeeded = complete & basis.full_rank & fit.converged
    return jnp.where(succeeded, basis.transform @ position, jnp.nan), basis.full_rank, fit.converged


def fit_glm(data: Any, weights: Any, family: str) -> Vector:
    data, checked = rows_and_weights(data, weights)
    x, y = regression_pair(data)
    check_response(y, family)
    coefficients, full_rank, converged = _glm(x, y, None if weights is None else checked, family=family)
    explain(full_rank, SINGULAR_DESIGN)
    explain(converged, _NO_MAXIMUM)
    return coefficients


@faster_unweighted
def logistic(data: Any, weights: Any = None) -> Vector:
    """Weighted logistic regression on `(x, y)`: the coefficients, or NaN if singular or separated.

    Examples:
        >>> np.allclose(jboot.regression.logistic((np.ones(4), [0, 1, 1, 1])), np.log(3))
        True
    """
    return fit_glm(data, weights, "binomial")


@faster_unweighted
def poisson(data: Any, weights: Any = None) -> Vector:
    """Weighted Poisson regression on `(x, y)`, with a log link: the coefficients, or NaN if none exist.

    Examples:
        >>> np.allclose(jboot.regression.poisson((np.ones(3), [1, 2, 6])), np.log(3))
        True
    """
    return fit_glm(data, weights, "poisson")
