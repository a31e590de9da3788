"""Counts of replicates with a derivative: each comparison becomes a normal distribution function."""

from typing import Any

import numpy as np
from jax import Array

from jboot._core.namespace import namespace, normal_cdf, stop_gradient
from jboot._core.numerics import finite_or_zero, rescaled
from jboot._core.types import PerComponent, Replicates
from jboot._reductions.moments import deviation
from jboot._reductions.order import count_valid


def width_for(values: Replicates) -> PerComponent:
    """B^(−1/3) standard deviations."""
    xp = namespace(values)
    return deviation(xp.where(abs(values) < np.inf, values, np.nan)) * xp.maximum(count_valid(values), 1) ** (-1 / 3)


def smooth_count(
    values: Replicates, point: PerComponent, counted: PerComponent, width: PerComponent | None = None
) -> PerComponent:
    """Of the values below the point, by default at their own width.

    Where that has no meaning, as for a constant or an infinite point, it is `counted`.
    """
    xp, finite = namespace(values, point), abs(values) < np.inf
    width = width_for(values) if width is None else width
    is_usable = (width > 0) & xp.isfinite(point)
    unit = xp.where(is_usable, stop_gradient(width), 1)  # a quotient's derivative would square the units
    gaps = rescaled(xp.where(finite, finite_or_zero(point) - values, 0), unit)
    terms = xp.where(finite, normal_cdf(gaps / rescaled(xp.where(is_usable, width, 1), unit)), values < 0)
    return xp.where(is_usable, terms.sum(axis=1, keepdims=True), counted)


def chosen(condition: Array, first: Any, second: Array) -> Array:
    """`where`, for a condition that may have been smoothed into a share."""
    if condition.dtype == bool:
        return namespace(condition, second).where(condition, first, second)
    return condition * first + (1 - condition) * second
