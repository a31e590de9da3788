"""Weighted residuals on the dummies of one factor or several, which are never made.

Levels are numbered below the number of rows, so no shape depends on how many there are.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboot._built_in.moments import weighted_gram
from jboot._core.gathers import opaque_zero, take, take_shared
from jboot._core.numerics import epsilon, magnitude, rescaled, safe_divide
from jboot._core.types import Matrix, Rows, Vector, Weights
from jboot._driver.fallbacks import any_in_batch, with_fallback
from jboot._random.rows import argsort

_MOST_STEPS = 1000


def numbered_levels(factors: Sequence[Vector]) -> Array:
    """Factors by rows, with the factor of most levels first."""

    def numbered(values: Vector) -> Rows:
        ranked = take(values, order := argsort(values))
        numbers = jnp.pad(jnp.cumsum(ranked[1:] != ranked[:-1], dtype=jnp.int32), (1, 0))
        return jnp.zeros_like(numbers).at[order].set(numbers)

    codes = jnp.stack([numbered(lax.stop_gradient(values)) for values in factors])
    return codes if len(codes) == 1 else codes[jnp.argsort(-codes.max(axis=1))]


def _totals(codes: Rows, values: Array) -> Array:
    return jax.ops.segment_sum(values, codes, len(codes), mode="promise_in_bounds")


def _solved(codes: Array, weights: Weights, values: Matrix) -> Matrix:
    """The first factor's means come off exactly. Conjugate gradients find the others', and give NaN if they cannot."""
    w, codes = weights[:, None], codes + opaque_zero(weights)  # as in `take_shared`, to spare the transposes
    shares = [safe_divide(jnp.ones_like(w), _totals(own, w)) for own in codes]  # a level with no weight drops out

    def means(j: int, values: Matrix) -> Matrix:
        return take(shares[j] * _totals(codes[j], w * values), codes[j])

    def within(values: Matrix) -> Matrix:
        return values - means(0, values)

    def product(first: Matrix, second: Matrix) -> Matrix:
        return weights[None] @ (first * second)  # on a CPU a sum over few columns takes far longer

    def descent(residuals: Matrix) -> tuple[Matrix, Matrix]:
        """The other factors' means of the residuals, added up, and their weighted sum of squares."""
        parts = [means(j, residuals) for j in range(1, len(codes))]
        return functools.reduce(jnp.add, parts), functools.reduce(jnp.add, (product(part, part) for part in parts))

    if len(codes) == 1:
        return within(values)
    # Large means leave some rounding behind. The other factors would see it, and no step could take it off.
    rounding = means(0, start := within(values))
    start -= rounding
    floor = weights[None] @ ((4 * epsilon() * start) ** 2 + rounding**2)

    def is_open(residuals: Matrix, size: Matrix) -> Array:
        return size > epsilon() ** 1.4 * product(residuals, residuals) + floor

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        residuals, direction, size, going, steps = state
        change = within(direction)
        residuals -= jnp.where(going, safe_divide(size, product(change, change)), 0) * change
        slope, new = descent(residuals)
        return residuals, slope + safe_divide(new, size) * direction, new, going & is_open(residuals, new), steps + 1

    direction, size = descent(start)
    first = start, direction, size, is_open(start, size), jnp.int32(0)
    # One test for the whole batch spares `vmap` a copy of every array at each step.
    end = lax.while_loop(lambda s: any_in_batch.bind(s[3]) & (s[4] < _MOST_STEPS), advance, first)
    return jnp.where(end[3], jnp.nan, end[0])


@jax.custom_jvp
def demeaned(codes: Array, weights: Weights, values: Matrix) -> Matrix:
    """The residuals of each column on all the factors' dummies."""
    return _solved(codes, weights, values)


@demeaned.defjvp
def _demeaned_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    """With D the dummies, the fit moves by D (DᵀWD)⁺ Dᵀ (W dv + dW r). That map is its own transpose."""
    (codes, weights, _), (_, of_weights, of_values) = primals, tangents
    residuals, w = demeaned(*primals), weights[:, None]

    def fitted(_: Any, totals: Matrix) -> Matrix:
        values = safe_divide(totals, lax.stop_gradient(w))
        return values - _solved(codes, lax.stop_gradient(weights), values)

    moved = w * of_values + of_weights[:, None] * residuals
    return residuals, of_values - lax.custom_linear_solve(lambda x: x, moved, fitted, symmetric=True)


def demeaned_closely(codes: Array, weights: Weights, values: Matrix) -> Matrix:
    """For values of any size. The second pass restores the digits that large effects cost the first."""
    unit = magnitude(values)[None]
    once = demeaned(codes, weights, rescaled(values, unit))
    return demeaned(codes, weights, once) * unit


def _gram(codes: Array, weights: Weights, values: Matrix) -> Matrix:
    return weighted_gram(_solved(codes, weights, values), weights, shared=False)


@jax.custom_jvp
def demeaned_gram(codes: Array, weights: Weights, values: Matrix) -> Matrix:
    """The weighted products of the residuals, for values that are demeaned already with no weights.

    Where one factor's levels each have one weight, as inside clusters, those are the residuals in every resample.
    """
    if len(codes) > 1:
        return _gram(codes, weights, values)
    leaders = take(jnp.zeros_like(codes[0]).at[codes[0]].set(lax.iota(jnp.int32, len(weights))), codes[0])
    varies = (take_shared(weights, leaders) != weights).any()
    return with_fallback(varies, lambda: _gram(codes, weights, values), weighted_gram(values, weights))


@demeaned_gram.defjvp
def _gram_jvp(primals: Any, tangents: Any) -> tuple[Matrix, Matrix]:
    """The effects minimise these products, so their own change adds nothing."""
    (_, weights, _), (_, of_weights, of_values) = primals, tangents
    r = demeaned(*primals)
    mixed = (r * weights[:, None]).T @ of_values
    return (r * weights[:, None]).T @ r, (r * of_weights[:, None]).T @ r + mixed + mixed.T
