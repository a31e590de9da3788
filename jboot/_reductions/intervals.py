"""The limits of each interval, for one component.

A method takes the levels p of the two limits and their normal scores z. It returns the limits, and the
levels of the replicates' law that it read, so that the caller can tell whether there were enough.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboot._core.numerics import finite_or_zero, magnitude, rescaled, times
from jboot._core.types import Column, Scalar, Vector
from jboot._reductions.component import Component, share_below
from jboot._reductions.order import count_valid, quantiles

Limits = tuple[Vector, Vector]


def bias_score(c: Component) -> Scalar:
    """z₀."""
    share = share_below(c.replicates, c.estimate, c.rounding)
    least = 0.5 / count_valid(c.replicates)
    bound = 1 - jnp.maximum(2 * least, jnp.finfo(share.dtype).eps)
    return math.sqrt(2) * lax.erf_inv(jnp.clip(2 * share - 1, -bound, bound))  # compiles faster than `ndtri`


def acceleration_of(c: Component) -> Scalar | float:
    return 0.0 if c.acceleration is None else jnp.where(c.is_constant(), 0, c.acceleration)


def accelerate(v: Array, a: Scalar | float) -> Array:
    """v / (1 − a v), held at its limit past the pole, so that it stays monotone."""
    past = a * v >= 1
    return jnp.where(past, 40 * jnp.sign(v), v / jnp.where(past, 1, 1 - a * v))


def _either_side(sizes: Column, p: Vector) -> Limits:
    covered = p[1:] - p[:1]  # negative for a one-sided level below a half
    half = jnp.sign(covered) * quantiles(jnp.abs(sizes), jnp.abs(covered))
    return jnp.concatenate([-half, half]), jnp.tile(jnp.maximum(jnp.abs(covered), 0.5), 2)


def normal(c: Component, p: Vector, z: Vector) -> Limits:
    return c.estimate + times(c.spread(), z), jnp.full_like(p, 0.5)


def percentile(c: Component, p: Vector, z: Vector) -> Limits:
    return c.quantiles(p), p


def basic(c: Component, p: Vector, z: Vector) -> Limits:
    return c.estimate - (c.quantiles(p[::-1]) - c.estimate), p


def bias_corrected(c: Component, p: Vector, z: Vector) -> Limits:
    """BC and, given an acceleration, BCa."""
    z0 = bias_score(c)
    levels = (1 + lax.erf((z0 + accelerate(z0 + z, acceleration_of(c))) / math.sqrt(2))) / 2
    return c.quantiles(levels), levels


def studentized(c: Component, p: Vector, z: Vector) -> Limits:
    return c.estimate - times(_std_error(c), quantiles(c.pivots(), p[::-1])), p


def symmetric(c: Component, p: Vector, z: Vector) -> Limits:
    offsets, levels = _either_side(c.deviations, p)
    return c.estimate + offsets, levels


def symmetric_studentized(c: Component, p: Vector, z: Vector) -> Limits:
    offsets, levels = _either_side(c.pivots(), p)
    return c.estimate + times(_std_error(c), offsets), levels


def calibrated(c: Component, p: Vector, z: Vector) -> Limits:
    assert c.inner is not None
    levels = quantiles(c.inner, p)
    return c.quantiles(levels), levels


def _std_error(c: Component) -> Scalar:
    assert c.std_error is not None
    return c.std_error


METHODS: dict[str, Callable[[Component, Vector, Vector], Limits]] = {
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


def band_half_widths(components: Component, level: Scalar) -> Vector:
    """Of all the components at once, which run along axis 0."""

    def standardised(c: Component) -> tuple[Column, Scalar]:
        spread = c.spread()
        usable = jnp.isfinite(spread) & (spread > 0) & ~c.is_constant()
        unit = magnitude(jnp.where(usable, spread, 1), axis=None)
        sizes = rescaled(jnp.abs(finite_or_zero(c.deviations)), unit) / rescaled(jnp.where(usable, spread, 1), unit)
        return jnp.where(jnp.isnan(c.deviations) | ~usable, -jnp.inf, sizes), spread

    sizes, spreads = jax.vmap(standardised)(components)
    largest = sizes.max(axis=0)
    factor = quantiles(jnp.where(largest < 0, jnp.nan, largest), level[None])
    return jax.vmap(times, (0, None))(spreads, jnp.where(jnp.isnan(factor), 1, factor))[:, 0]
