"""The counts from which p-values come."""

from typing import Any

import numpy as np
from jax import Array

from jboot._core.namespace import eps_of, namespace, stop_gradient
from jboot._core.numerics import finite_or_zero, safe_divide
from jboot._core.types import PerComponent, Replicates
from jboot._reductions.components import Components
from jboot._reductions.order import count, count_valid
from jboot._reductions.smoothing import smooth_count


def counted_share(counts: Array, total: Any, dtype: Any) -> Array:
    """In 32 bits it is rounded down, so that 50 of 1,000 is at most 0.05 when compared in 64."""
    xp = namespace(counts, total)
    counts, total = (xp.asarray(x).astype(np.int32) for x in (counts, total))
    if dtype != np.float32:
        return counts.astype(dtype) / total.astype(dtype)
    power = total & -total  # of 2. The fraction is exact if the rest of the total divides the count
    exact = (counts // (total // power)).astype(dtype) / power.astype(dtype)
    # XLA may divide through a reciprocal, which costs a second rounding.
    lowered = counts.astype(dtype) / total.astype(dtype) * np.float32(1 - 2.0**-22)
    return xp.where(counts % (total // power) == 0, exact, lowered)


def interpolated_tails(values: Replicates, point: PerComponent, tolerance: PerComponent) -> Array:
    """As `tails`, but the very levels at which `quantiles` gives the point, from each end."""
    xp = namespace(values)

    def from_below(values: Replicates, point: PerComponent) -> PerComponent:
        is_below = values <= point + tolerance
        below = xp.where(is_below, values, -np.inf).max(axis=1, keepdims=True)
        above = xp.where(values > point + tolerance, values, np.inf).min(axis=1, keepdims=True)
        part = xp.clip(finite_or_zero((point - below) / (above - below)), 0, 1)
        return xp.clip((count(is_below).astype(values.dtype) - 1 + part) / xp.maximum(count_valid(values) - 1, 1), 0, 1)

    values, point = stop_gradient(values), stop_gradient(point)
    return xp.concatenate([from_below(values, point), from_below(-values, -point)], axis=1)


def _smooth_shares(values: Replicates, point: PerComponent, counts: Array, own: int, total: Any) -> Array:
    """From the `counts` at most and at least the point. They stop short of 1, whose normal score has no gradient."""
    xp, counts, valid = namespace(values, point), counts.astype(values.dtype), count_valid(values)
    below = smooth_count(values, point, np.nan)
    failed = xp.asarray(total).astype(values.dtype) - own - valid
    counts = xp.where(below == below, xp.concatenate([below, valid - below], axis=1) + failed, counts)
    return xp.clip((own + counts) / (own + valid + failed), eps_of(values), 1 - eps_of(values))


def tails(values: Replicates, point: PerComponent, tolerance: PerComponent | float, smooth: bool = False) -> Array:
    """1 + how many are at most the point, beside 1 + how many are at least it, over B + 1."""
    counts = namespace(values).concatenate([count(values <= point + tolerance), count(values >= point - tolerance)], 1)
    total = 1 + count(values == values)
    return _smooth_shares(values, point, counts, 1, total) if smooth else counted_share(1 + counts, total, values.dtype)


def least_pvalue(c: Components) -> PerComponent:
    valid = count(c.replicates == c.replicates)
    return counted_share(0 * valid + 1, valid + 1, c.replicates.dtype)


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
    counts = xp.concatenate([count(~(draws > observed + tolerance)), count(~(draws < observed - tolerance))], axis=1)
    if c.is_smooth:
        shares = _smooth_shares(draws, observed, counts, own, own + draws.shape[1])
    else:
        shares = counted_share(xp.maximum(own + counts, 1), own + draws.shape[1], draws.dtype)
    return xp.where(xp.isnan(observed), np.nan, against(shares[:, ::-1], alternative))
