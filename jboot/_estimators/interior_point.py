"""The minimum of the check loss, by the Frisch–Newton interior-point method of Portnoy and Koenker (1997).

Each residual is split as y − zβ = above − below, and has a rank score between 0 and 1. At the minimum of
Σ w (q above + (1 − q) below), the score is 1 above the fit and 0 below it, and Σ w z (score − (1 − q)) = 0.
Newton's method solves these conditions from inside the bounds, with Mehrotra's predictor and corrector.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jboot._core.numerics import epsilon
from jboot._core.types import Matrix, Scalar, Vector, Weights
from jboot._estimators.linalg import inverse_root

_MOST_STEPS = 300
_TO_BOUNDARY = 0.999  # the share of the way to the nearest bound that a step may go


class Point(NamedTuple):
    position: Vector
    above: Vector
    below: Vector
    score: Vector
    rest: Vector  # 1 − score, kept apart so that it has digits near 0

    @property
    def stiffness(self) -> Vector:
        """Each row's weight in a Newton step. It grows without bound for the rows that the fit passes through."""
        return 1 / (self.above / self.rest + self.below / self.score)

    def gap(self, weights: Weights) -> Scalar:
        """The duality gap, which bounds how far the loss is above its minimum."""
        return (weights * (self.score * self.below + self.rest * self.above)).sum()


class _Search(NamedTuple):
    point: Point
    basis: Matrix
    steps: Array


def _moved(point: Point, step: Point, present: Array) -> Point:
    """Takes as much of the step as the bounds allow, for the fit and for the scores separately."""

    def length(*pairs: tuple[Vector, Vector]) -> Scalar:
        overshoot = jnp.where(present, jnp.maximum(*(-change / value for value, change in pairs)), 0).max()
        return 1 / jnp.maximum(overshoot / _TO_BOUNDARY, 1)

    primal = length((point.above, step.above), (point.below, step.below))
    dual = length((point.score, step.score), (point.rest, step.rest))
    parts = zip(point[1:], step[1:], (primal, primal, dual, dual), strict=True)
    rows = (jnp.where(present, value + share * change, value) for value, change, share in parts)
    return Point(point.position + primal * step.position, *rows)


def minimise_check_loss(z: Matrix, y: Vector, weights: Weights, q: Scalar) -> tuple[Point, Array]:
    """The last point, and whether it is the minimum. Where there are many minima, it lies among them.

    The weights add up to 1, z has columns of unit mean square, and y has a typical size of 1.
    """
    present, eye = weights > 0, jnp.eye(z.shape[1], dtype=z.dtype)
    # The barrier is equally strong for all rows, which keeps light rows far from their bounds.
    spread = jnp.where(present, 1 / jnp.maximum(weights * present.astype(z.dtype).sum(), epsilon() ** 2), 1)

    def advance(state: _Search) -> _Search:
        point = state.point
        residuals, stiffness, gap = y - point.position @ z.T, point.stiffness, point.gap(weights)
        # Stiff rows would swamp the others in zᵀDz, so it is formed in the basis that made the last one the identity.
        columns = state.basis.T @ z.T
        # Along a flat stretch of the loss, a ridge keeps rounding from moving the fit.
        ridge = epsilon() ** 0.5 / len(y) ** 0.5 / (1 + jnp.abs(point.position).max() + gap)
        gram = (columns * (weights * stiffness)[None]) @ columns.T + (ridge * state.basis).T @ state.basis
        root = inverse_root(gram * (1 + 4 * epsilon() * len(eye) * eye))

        def direction(for_below: Vector | float, for_above: Vector | float) -> Point:
            """Newton's step towards score × below = `for_below` and rest × above = `for_above`."""
            below, above = for_below / point.score, for_above / point.rest
            working = residuals + below - above
            change = root @ ((weights * (stiffness * working + (point.score - (1 - q)))) @ columns.T @ root)
            score = stiffness * (working - change @ columns)
            above += point.above * (score / point.rest - 1)
            below -= point.below * (score / point.score + 1)
            return Point(state.basis @ change, above, below, score, -score)

        guess = direction(0.0, 0.0)
        target = gap * (_moved(point, guess, present).gap(weights) / gap) ** 3 / 2 * spread
        step = direction(target - guess.score * guess.below, target - guess.rest * guess.above)
        return _Search(_moved(point, step, present), state.basis @ root, state.steps + 1)

    def excess(point: Point) -> Scalar:
        """The gap, over the rounding of a typical residual. Unlike the loss, that ignores outliers."""
        return point.gap(weights) / (epsilon() * q * (1 - q) * (1 + jnp.abs(point.position).max()))

    margin = (weights * jnp.abs(y)).sum() * spread + epsilon()
    ones = jnp.ones_like(y)
    first = Point(0 * eye[0], jnp.maximum(y, 0) + margin, jnp.maximum(-y, 0) + margin, (1 - q) * ones, q * ones)
    end = lax.while_loop(
        lambda s: (excess(s.point) > 1) & (s.steps < _MOST_STEPS), advance, _Search(first, eye, jnp.int32(0))
    ).point
    # The gap proves a minimum only if rounding has left the scores in balance.
    imbalance = jnp.abs((weights * (end.score - (1 - q))) @ z).max()
    return end, (excess(end) <= 1) & (imbalance < epsilon() ** 0.5)
