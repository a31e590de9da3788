"""The limits of each interval.

A method takes the levels p of the two limits and their normal scores z, each of shape (1, 2). It returns the
limits, and the levels of the replicates' distribution that it read, so that the caller can tell whether there
were enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jboot._core.namespace import eps_of, namespace, normal_cdf, normal_quantile
from jboot._core.numerics import finite_or_zero, rescaled, safe_multiply
from jboot._core.types import PerComponent, Replicates
from jboot._reductions.components import Components, share_below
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
    return 0.0 if c.acceleration is None else c.xp.where(c.is_constant, 0, c.acceleration)


def accelerate(v: Array, a: PerComponent | float) -> Array:
    """v / (1 − a v), held at its limit past the pole, so that it stays monotone."""
    xp, past = namespace(v), a * v >= 1
    return xp.where(past, 40 * xp.sign(v), v / xp.where(past, 1, 1 - a * v))


def _either_side(sizes: Replicates, p: Array) -> Limits:
    xp, covered = namespace(sizes), p[:, 1:] - p[:, :1]  # negative for a one-sided level below a half
    half = xp.sign(covered) * quantiles(abs(sizes), abs(covered))
    return Limits(xp.concatenate([-half, half], axis=1), xp.tile(xp.maximum(abs(covered), 0.5), (1, 2)))


def normal(c: Components, p: Array, z: Array) -> Limits:
    return Limits(c.estimate + safe_multiply(c.spread(), z), c.xp.full_like(p, 0.5))


def percentile(c: Components, p: Array, z: Array) -> Limits:
    return Limits(c.quantiles(p), p)


def basic(c: Components, p: Array, z: Array) -> Limits:
    return Limits(c.estimate - (c.quantiles(p[:, ::-1]) - c.estimate), p)


def bias_corrected(c: Components, p: Array, z: Array) -> Limits:
    """BC and, given an acceleration, BCa."""
    z0 = bias_score(c)
    levels = normal_cdf(z0 + accelerate(z0 + z, acceleration_of(c)))
    return Limits(c.quantiles(levels), levels)


def studentized(c: Components, p: Array, z: Array) -> Limits:
    return Limits(c.estimate - safe_multiply(std_error_of(c), quantiles(c.pivots(), p[:, ::-1])), p)


def symmetric(c: Components, p: Array, z: Array) -> Limits:
    offsets, levels = _either_side(c.deviations(), p)
    return Limits(c.estimate + offsets, levels)


def symmetric_studentized(c: Components, p: Array, z: Array) -> Limits:
    offsets, levels = _either_side(c.pivots(), p)
    return Limits(c.estimate + safe_multiply(std_error_of(c), offsets), levels)


def calibrated(c: Components, p: Array, z: Array) -> Limits:
    assert c.inner is not None
    levels = quantiles(c.inner, p)
    return Limits(c.quantiles(levels), levels)


def std_error_of(c: Components) -> PerComponent:
    assert c.std_error is not None
    return c.std_error


METHODS: dict[str, Callable[[Components, Array, Array], Limits]] = {
    "normal": normal,
    "percentile": percentile,
    "basic": basic,
    "bc": bias_corrected,
    "bca": bias_corrected,
    "studentized": studentized,
    "symmetric": symmetric,
    "symmetric_studentized": symmetric_studentized,
    "calibrated": calibrated,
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
