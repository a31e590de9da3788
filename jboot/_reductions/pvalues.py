"""P-values: those that invert each interval, and those of a test's null draws."""

from typing import Any

import numpy as np
from jax import Array

from jboot._core.namespace import namespace, normal_quantile
from jboot._core.numerics import safe_divide
from jboot._core.types import PerComponent, Replicates
from jboot._reductions.components import Components
from jboot._reductions.intervals import (
    STUDENTIZED,
    accelerate,
    acceleration_of,
    bias_score,
    bounded_pivots,
    can_studentize,
    std_error_of,
)
from jboot._reductions.levels import Expansion, level_of_scores
from jboot._reductions.order import count, count_valid


def _tails(values: Replicates, point: PerComponent, tolerance: PerComponent | float) -> Array:
    """1 + how many are at most the point, beside 1 + how many are at least it, over B + 1."""
    counts = [count(values <= point + tolerance), count(values >= point - tolerance)]
    return (1 + namespace(values).concatenate(counts, axis=1).astype(values.dtype)) / (1 + count_valid(values))


def _in_errors(distance: PerComponent, std_error: PerComponent, tolerance: PerComponent) -> PerComponent:
    xp = namespace(distance)
    certain = xp.where(abs(distance) <= tolerance, 0, xp.copysign(xp.full_like(distance, np.inf), distance))
    return xp.where(std_error == 0, certain, safe_divide(distance, std_error))


def _as_pivot(c: Components, null: PerComponent) -> tuple[PerComponent, PerComponent]:
    """t − null and the tolerance for ties, in standard errors."""
    std_error = c.xp.where(c.is_constant, 0, std_error_of(c))
    return _in_errors(c.estimate - null, std_error, c.tolerance), safe_divide(c.tolerance, std_error)


def _guarded(c: Components, null: PerComponent, expansion: Expansion | None) -> Array:
    """A null is left out when both parts leave it out. Past the replicates' range, the studentized part always does."""
    xp, (least, most) = c.xp, c.extremes()
    by_pivots, wide = _tails(c.pivots(), *_as_pivot(c, null))[:, ::-1], _one_sided(c, null, "bca", expansion)
    outside = xp.concatenate([null < least - c.tolerance, null > most + c.tolerance], axis=1)
    by_pivots = xp.where(outside[:, ::-1], 1, by_pivots)
    return xp.where(outside | ~can_studentize(c), wide, xp.maximum(by_pivots, wide))


def _one_sided(c: Components, null: PerComponent, method: str, expansion: Expansion | None) -> Array:
    """Against "greater" and against "less": the levels p at which the low and the high limit is `null`."""
    xp, distance, tolerance = c.xp, c.estimate - null, c.tolerance
    sides = np.array([[1, -1]], distance.dtype)
    if method == "guarded":
        return _guarded(c, null, expansion)
    if method == "normal":
        return level_of_scores(
            -sides * _in_errors(distance, xp.where(c.is_constant, 0, c.spread()), tolerance), expansion
        )
    values = bounded_pivots(c) if method in STUDENTIZED else c.deviations()
    if method in STUDENTIZED:
        distance, tolerance = _as_pivot(c, null)
    if method.startswith("symmetric"):
        half = _tails(abs(values), abs(distance), tolerance)[:, 1:] / 2
        return xp.where(sides * distance > 0, half, 1 - half)
    if method in ("basic", "studentized"):
        tails = _tails(values, distance, tolerance)[:, ::-1]
    else:
        tails = _tails(c.rescale(c.replicates), null, tolerance)
    least = 1 / (1 + count_valid(c.replicates))
    beyond = tails < 1.5 * least  # no limit, at any level, lies outside the replicates
    if method == "calibrated":
        assert c.inner is not None
        below, above = _tails(c.inner, tails[:, :1], 0.0)[:, :1], _tails(c.inner, 1 - tails[:, 1:], 0.0)[:, 1:]
        return xp.where(beyond, least, xp.concatenate([below, above], axis=1))
    if method in ("bc", "bca"):
        z0, scores = bias_score(c), sides * xp.clip(normal_quantile(tails), -8, 8)
        corrected = level_of_scores(sides * (accelerate(scores - z0, -acceleration_of(c)) - z0), expansion)
        return xp.where(beyond, least, xp.maximum(corrected, least))
    return tails if expansion is None else level_of_scores(normal_quantile(tails), expansion)


def _choose(one_sided: Array, alternative: str) -> PerComponent:
    xp, greater, less = namespace(one_sided), one_sided[:, :1], one_sided[:, 1:]
    if alternative == "two-sided":
        return xp.minimum(2 * xp.minimum(greater, less), 1)
    return greater if alternative == "greater" else less


def interval_pvalue(
    c: Components, null: PerComponent, method: str, alternative: str, expansion: Expansion | None
) -> PerComponent:
    xp = c.xp
    undefined = xp.isnan(c.estimate) | xp.isnan(null) | (count_valid(c.replicates) == 0)
    one_sided = _one_sided(c, null, method, expansion)
    if method in STUDENTIZED and c.falls_back:
        one_sided = xp.where(can_studentize(c), one_sided, _one_sided(c, null, "basic", None))
    elif method in STUDENTIZED:
        undefined |= xp.isnan(std_error_of(c)) & ~c.is_constant
    return xp.where(undefined, np.nan, _choose(one_sided, alternative))


def null_pvalue(c: Components, rounding: Any, alternative: str, exact: bool) -> PerComponent:
    """A failed draw counts as extreme. An enumeration already holds the observed arrangement."""
    xp, observed, draws = c.xp, c.estimate, c.replicates
    tolerance, own = c.rounding + rounding, 0 if exact else 1
    counts = [count(~(draws < observed - tolerance)), count(~(draws > observed + tolerance))]
    shares = xp.maximum(own + xp.concatenate(counts, axis=1).astype(draws.dtype), 1) / (own + draws.shape[1])
    return xp.where(xp.isnan(observed), np.nan, _choose(shares, alternative))
