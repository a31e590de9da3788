"""The reductions, compiled and applied to every component of a pytree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboot._core.numerics import count_true, leaves_like, ravel, real, times, unravel
from jboot._core.records import Record
from jboot._core.tracing import compiled
from jboot._core.types import Matrix, PyTree, Scalar, Vector
from jboot._inputs.options import describe
from jboot._inputs.precision import as_floats
from jboot._reductions import moments, order
from jboot._reductions.cautions import Checks, check
from jboot._reductions.component import Component, tie_tolerance


class Evidence(Record):
    """A `Component` for the whole statistic. The extras are flat, with components along the last axis."""

    estimate: PyTree
    replicates: PyTree
    scale: Scalar
    acceleration: Vector | None = None
    std_error: Vector | None = None
    inner: Matrix | None = None

    def components(self) -> Component:
        """All of them, along axis 0."""
        estimate, replicates = ravel(self.estimate), ravel(self.replicates, 1).T
        scale = jnp.broadcast_to(self.scale, estimate.shape)
        inner = None if self.inner is None else self.inner.T
        rounding = jax.vmap(tie_tolerance)(estimate, replicates)
        return Component(estimate, replicates, scale, rounding, self.acceleration, self.std_error, inner)

    def each(self, function: Callable[..., Array], *values: Array) -> PyTree:
        """Applies a function to every component. Axes that it adds go in front, as in NumPy."""
        arguments = (self.components(), *(jnp.moveaxis(value, -1, 0) for value in values))
        return unravel(jax.vmap(function, out_axes=-1)(*arguments), self.estimate)


def per_component(value: Any, estimate: PyTree, name: str) -> Array:
    """A number, or a pytree that broadcasts against the estimate, as an array with components last."""
    leaves = jax.tree.leaves(estimate)
    try:
        given = leaves_like(estimate, value)
    except (TypeError, ValueError):
        given = [value] * len(leaves)
    parts = [as_floats(part, name) for part in given]
    library = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    try:
        leading = np.broadcast_shapes(*(p.shape[: max(0, p.ndim - x.ndim)] for p, x in zip(parts, leaves, strict=True)))
        full = [
            library.broadcast_to(p, leading + x.shape).reshape(*leading, x.size)
            for p, x in zip(parts, leaves, strict=True)
        ]
    except ValueError:
        shapes = jax.tree.map(jnp.shape, estimate)
        raise ValueError(
            f"{name} must be a number or be shaped like the estimate, {shapes}, but got {describe(value)}."
        ) from None
    return library.concatenate(full, axis=-1)


def like_estimate(value: Any, estimate: PyTree, name: str) -> Array:
    flat = per_component(value, estimate, name)
    if flat.ndim > 1:
        raise ValueError(f"{name} must be a number or be shaped like the estimate, but got {describe(value)}.")
    return flat


def at_each_point(function: Callable[[Scalar], Scalar], points: Array) -> Array:
    return function(points) if points.ndim == 0 else jax.lax.map(function, points.ravel()).reshape(points.shape)


@compiled(static=("power", "corrected"))
def bias(evidence: Evidence, target: Vector | None, power: int, corrected: bool = False) -> PyTree:
    def of(c: Component, target: Scalar) -> Scalar:
        value = times(c.scale**power, moments.mean_excess(c.replicates, target))
        return c.estimate - value if corrected else value

    return evidence.each(of, ravel(evidence.estimate) if target is None else target)


@compiled(static=("ddof", "squared"))
def spread(evidence: Evidence, ddof: float, squared: bool) -> PyTree:
    return evidence.each(lambda c: moments.square(c.spread(ddof)) if squared else c.spread(ddof))


@compiled
def flat_spread(evidence: Evidence) -> Vector:
    return jax.vmap(Component.spread)(evidence.components())


@compiled
def mse(evidence: Evidence, target: Vector | None) -> PyTree:
    def of(c: Component, target: Scalar) -> Scalar:
        return moments.square(times(c.scale, moments.root_mean_square(c.replicates, target)))

    return evidence.each(of, ravel(evidence.estimate) if target is None else target)


@compiled
def covariance(evidence: Evidence) -> Matrix:
    return times(evidence.scale**2, moments.covariance(evidence.components().replicates))


@compiled(static=("smooth",))
def quantile(evidence: Evidence, q: Array, smooth: bool) -> PyTree:
    def of(c: Component) -> Array:
        levels = q.astype(real()).ravel()
        if smooth:
            return c.rescale(order.smooth_quantiles(c.replicates, levels)).reshape(q.shape)
        return at_each_point(lambda level: c.quantiles(level[None])[0], levels.reshape(q.shape))

    return evidence.each(of)


@compiled
def cdf(evidence: Evidence, points: Array) -> tuple[PyTree, Checks]:
    def of(c: Component, points: Array) -> Array:
        values, tolerance = c.rescale(c.replicates), c.tolerance()

        def share(x: Scalar) -> Scalar:
            below = count_true(values <= x + tolerance)[0].astype(values.dtype)
            return jnp.where(jnp.isnan(x), jnp.nan, below / order.count_valid(values))

        return at_each_point(share, points)

    return evidence.each(of, points), jax.vmap(lambda c: check(c, None, compares=True))(evidence.components())


@compiled(static=("upper",))
def tail_mean(evidence: Evidence, q: Array, upper: bool) -> PyTree:
    def of(c: Component) -> Array:
        def at(q: Scalar) -> Scalar:
            return order.upper_tail_mean(c.replicates, 1 - q) if upper else -order.upper_tail_mean(-c.replicates, q)

        return c.rescale(at_each_point(at, q.astype(real())))

    return evidence.each(of)


@compiled(static=("axis",))
def failures(replicates: PyTree, axis: int) -> PyTree:
    def count(leaf: Array) -> Array:
        return count_true(jnp.moveaxis(jnp.isnan(leaf), axis, 0))[0]

    return jax.tree.map(count, replicates)


@compiled(static=("power",))
def overview(evidence: Evidence, power: int) -> tuple[PyTree, PyTree, PyTree]:
    """The bias, the standard error and the failures, in one compilation."""
    return (
        bias(evidence, None, power=power),
        spread(evidence, ddof=1, squared=False),
        failures(evidence.replicates, axis=0),
    )
