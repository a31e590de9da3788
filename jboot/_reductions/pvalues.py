"""The counts from which p-values come."""

from typing import Any

import numpy as np
from jax import Array

from jboot._core.namespace import namespace
from jboot._core.numerics import safe_divide
from jboot._core.types import PerComponent, Replicates
from jboot._reductions.components import Components
from jboot._reductions.order import count, count_valid


def tails(values: Replicates, point: PerComponent, tolerance: PerComponent | float) -> Array:
    """1 + how many are at most the point, beside 1 + how many are at least it, over B + 1."""
    counts = [count(values <= point + tolerance), count(values >= point - tolerance)]
    return (1 + namespace(values).concatenate(counts, axis=1).astype(values.dtype)) / (1 + count_valid(values))


def in_errors(distance: PerComponent, std_error: PerComponent, tolerance: PerComponent) -> PerComponent:
    xp = namespace(distance)
    certain = xp.where(abs(distance) <= tolerance, 0, xp.copysign(xp.full_like(distance, np.inf), distance))
    return xp.where(std_error == 0, certain, safe_divide(distance, std_error))


def sides(like: Array) -> Any:
    """The signs of the two one-sided alternatives, "greater" and "less"."""
    return np.array([[1, -1]], like.dtype)


def against(one_sided: Array, alternative: str) -> PerComponent:
    xp, greater, less = namespace(one_sided), one_sided[:, :1], one_sided[:, 1:]
    if alternative == "two-sided":
        return xp.minimum(2 * xp.minimum(greater, less), 1)
    return greater if alternative == "greater" else less


def null_pvalue(c: Components, rounding: Any, alternative: str, exact: bool) -> PerComponent:
    """A failed draw counts as extreme. An enumeration already holds the observed arrangement."""
    xp, observed, draws = c.xp, c.estimate, c.replicates
    tolerance, own = c.rounding + rounding, 0 if exact else 1
    counts = [count(~(draws < observed - tolerance)), count(~(draws > observed + tolerance))]
    shares = xp.maximum(own + xp.concatenate(counts, axis=1).astype(draws.dtype), 1) / (own + draws.shape[1])
    return xp.where(xp.isnan(observed), np.nan, against(shares, alternative))
