"""The limits of each interval.

A method returns its two limits, and the levels of the replicates' distribution that it would read with no
expansion, so that the caller can tell whether there were enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jboot._core.namespace import eps_of, namespace, normal_cdf, normal_quantile
from jboot._core.numerics import finite_or_zero, rescaled, safe_multiply
from jboot._core.types import PerComponent, Replicates
from jboot._reductions.components import Components, share_below
from jboot._reductions.levels import Levels
from jboot._reductions.order import count_valid, quantiles


class Limits(NamedTuple):
    ends: Array
    levels_read: Array


def bias_score(c: Components) -> PerComponent:
    """z₀."""
    xp, share = c.xp, share_below(c.replicates, c.estimate, c.rounding)
    least = xp.maximum(0.5 / count_valid(c.replicates), eps_of(share) / 2)
    return normal_quantile(xp.minimum(xp.maximum(share, least), 1 - least))


def acceleration_of(c: Components) -> PerComponent | float:
    if c.acceleration is None:
        return 0.0
    return c.xp.where(c.is_constant, 0, finite_or_zero(c.acceleration) if c.falls_back else c.acceleration)


def accelerate(v: Array, a: PerComponent | float) -> Array:
    """v / (1 − a v), held at its limit past the pole, so that it stays monotone."""
    xp, past = namespace(v), a * v >= 1
    return xp.where(past, 40 * xp.sign(v), v / xp.where(past, 1, 1 - a * v))


def _either_side(sizes: Replicates, p: Array) -> Limits:
    xp, covered = namespace(sizes), p[:, 1:] - p[:, :1]  # negative for a one-sided level below a half
    half = xp.sign(covered) * quantiles(abs(sizes), abs(covered))
    return Limits(xp.concatenate([-half, half], axis=1), xp.tile(xp.maximum(abs(covered), 0.5), (1, 2)))


def normal(c: Components, at: Levels) -> Limits:
    return Limits(c.estimate + safe_multiply(c.spread(), at.z), c.xp.full_like(at.p, 0.5))


def percentile(c: Components, at: Levels) -> Limits:
    return Limits(c.quantiles(at.p), at.nominal_p)


def basic(c: Components, at: Levels) -> Limits:
    return Limits(c.estimate - (c.quantiles(at.p[:, ::-1]) - c.estimate), at.nominal_p)


def bias_corrected(c: Components, at: Levels) -> Limits:
    """BC and, given an acceleration, BCa."""
    z0, a = bias_score(c), acceleration_of(c)
    levels, nominal = (normal_cdf(z0 + accelerate(z0 + z, a)) for z in (at.z, at.nominal_z))
    return Limits(c.quantiles(levels), nominal)


def can_studentize(c: Components) -> Array:
    assert c.inner is not None
    return (std_error_of(c) > 0) & c.xp.isfinite(std_error_of(c)) & (count_valid(c.inner + 0 * c.replicates) > 0)


def bounded_pivots(c: Components) -> Replicates:
    """A resample with no spread counts as the most extreme of the others, so that the default stays finite."""
    xp, pivots = c.xp, c.pivots()
    if not c.falls_back:
        return pivots
    finite = finite_or_zero(pivots)
    least, most = finite.min(axis=1, keepdims=True), finite.max(axis=1, keepdims=True)
    return xp.where(pivots < least, least, xp.where(pivots > most, most, pivots))


def _by_pivots(c: Components, pivots: Replicates, p: Array) -> Array:
    return c.estimate - safe_multiply(std_error_of(c), quantiles(pivots, p[:, ::-1]))


def studentized(c: Components, at: Levels) -> Limits:
    ends = _by_pivots(c, bounded_pivots(c), at.p)
    return Limits(c.xp.where(can_studentize(c), ends, basic(c, at).ends) if c.falls_back else ends, at.p)


def guarded(c: Components, at: Levels) -> Limits:
    """The studentized limits, kept within the replicates' range and widened to hold the expanded BCa interval."""
    xp, (least, most) = c.xp, c.extremes()
    ends, wide = _by_pivots(c, c.pivots(), at.nominal_p), bias_corrected(c, at).ends
    ends = xp.where(ends < least, least, xp.where(ends > most, most, ends))
    further = xp.concatenate([ends[:, :1] < wide[:, :1], ends[:, 1:] > wide[:, 1:]], axis=1)
    return Limits(xp.where(further & can_studentize(c), ends, wide), at.nominal_p)


def symmetric(c: Components, at: Levels) -> Limits:
    offsets, levels = _either_side(c.deviations(), at.p)
    return Limits(c.estimate + offsets, levels)


def symmetric_studentized(c: Components, at: Levels) -> Limits:
    offsets, levels = _either_side(c.pivots(), at.p)
    return Limits(c.estimate + safe_multiply(std_error_of(c), offsets), levels)


def calibrated(c: Components, at: Levels) -> Limits:
    assert c.inner is not None
    levels = quantiles(c.inner, at.p)
    return Limits(c.quantiles(levels), levels)


def std_error_of(c: Components) -> PerComponent:
    assert c.std_error is not None
    return c.std_error


METHODS: dict[str, Callable[[Components, Levels], Limits]] = {
    "normal": normal,
    "percentile": percentile,
    "basic": basic,
    "bc": bias_corrected,
    "bca": bias_corrected,
    "studentized": studentized,
    "symmetric": symmetric,
    "symmetric_studentized": symmetric_studentized,
    "calibrated": calibrated,
    "guarded": guarded,
}
EXPANDABLE = ("normal", "percentile", "basic", "bc", "bca")
STUDENTIZED = ("studentized", "symmetric_studentized")


def band_half_widths(c: Components, level: Array) -> PerComponent:
    """Each component's standard error, times a quantile of the largest standardised deviation."""
    xp, spread, deviations = c.xp, c.spread(), c.deviations()
    usable = xp.isfinite(spread) & (spread > 0) & ~c.is_constant
    unit = xp.where(usable, spread, 1)
    sizes = rescaled(abs(finite_or_zero(deviations)), unit) / rescaled(unit, unit)
    largest = xp.where(xp.isnan(deviations) | ~usable, -np.inf, sizes).max(axis=0, keepdims=True)
    factor = quantiles(xp.where(largest < 0, np.nan, largest), level)
    return safe_multiply(spread, xp.where(xp.isnan(factor), 1, factor))
