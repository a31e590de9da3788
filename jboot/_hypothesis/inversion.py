"""The interval of a wild test: the first nulls, on each side of the estimate, that it rejects.

A null is named by its statistic t. A draw is as extreme as the data where a quartic in t is not negative, so the
p-value steps only at the quartics' roots. Finding them all misses no dip, however narrow, as a search could.
"""

from typing import Any

import numpy as np
from jax import Array, lax

from jboot._core.namespace import eps_of, namespace, stop_gradient
from jboot._core.numerics import safe_divide
from jboot._core.types import Matrix, Scalar, Vector

Polynomials = list[Array]
"""Coefficients from the constant up. Each has an entry for each draw, on its last axis."""


def _value(polynomials: Polynomials, t: Array) -> Array:
    total = polynomials[-1]
    for coefficient in polynomials[-2::-1]:
        total = total * t + coefficient
    return total


def _derivative(polynomials: Polynomials) -> Polynomials:
    return [power * coefficient for power, coefficient in enumerate(polynomials) if power]


def _unfolded(u: Array) -> Array:
    """Maps [−1, 1] onto the line, as far as 1/eps, so that bisection needs no bracket."""
    return u / (1 - abs(u) + eps_of(u))


def _sign_changes(polynomials: Polynomials) -> tuple[Matrix, Matrix]:
    """Sorted points of [−1, 1] that include each root, and at each 1 for a rise through 0, −1 for a fall, or 0.

    Between the roots of its derivative a polynomial is monotone, so bisection finds its one root there, if any.
    """
    xp, ones = namespace(*polynomials), namespace(*polynomials).ones_like(polynomials[0])
    turns = [_sign_changes(_derivative(polynomials))[0]] if len(polynomials) > 2 else []
    edges = xp.concatenate([-ones, *turns, ones])
    above = _value(polynomials, _unfolded(edges)) >= 0

    def halve(_: Any, bracket: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        low, width = bracket[0], bracket[1] / 2
        is_before = (_value(polynomials, _unfolded(xp.minimum(low + width, edges[1:]))) >= 0) == above[:-1]
        return low + width * is_before.astype(low.dtype), width

    bracket, steps = (edges[:-1], edges[1:] - edges[:-1]), np.finfo(edges.dtype).nmant + 2
    if xp is np:
        for step in range(steps):
            bracket = halve(step, bracket)
    else:
        bracket = lax.fori_loop(0, steps, halve, bracket)
    return xp.minimum(bracket[0], edges[1:]), xp.diff(above.astype(np.int32), axis=0)


def first_rejections(polynomials: Polynomials, most: Scalar) -> Vector:
    """The nearest t above 0 and below it past which at most `most` polynomials are not negative, or ±inf.

    Each coefficient has the shape (1, B).
    """
    xp, fixed = namespace(*polynomials), list(map(stop_gradient, polynomials))
    roots, jumps = (values.ravel() for values in _sign_changes(fixed))
    order, one = xp.argsort(roots), xp.ones(1, roots.dtype)
    # Stretch i runs from edge i to edge i + 1, and the count is constant along it.
    edges = xp.concatenate([-one, roots[order], one])
    at_first = (_value(fixed, _unfolded(-one)[None]) >= 0).sum(dtype=np.int32)
    counts = xp.cumsum(xp.concatenate([at_first[None], jumps[order]]))
    rejected = (counts <= most) & (edges[1:] > edges[:-1])
    upward, downward = rejected & (edges[1:] > 0), rejected & (edges[:-1] < 0)
    nearest = xp.stack([upward.argmax(), len(downward) - downward[::-1].argmax()])
    sides = np.array([1, -1], roots.dtype)
    t = sides * xp.maximum(sides * _unfolded(edges[nearest]), 0)
    # A Newton step of length 0 gives each end the derivative of the root that it is.
    draws = order[xp.clip(nearest - 1, 0, len(order) - 1)] % fixed[0].size
    own = [coefficient[0, draws] for coefficient in polynomials]
    change = _value([coefficient - stop_gradient(coefficient) for coefficient in own], t)
    t = t - safe_divide(change, stop_gradient(_value(_derivative(own), t))) * (t != 0).astype(t.dtype)
    return xp.where(xp.stack([upward.any(), downward.any()]), t, sides * np.inf)
