"""Arithmetic that stays finite, in its value and in its gradient."""

import itertools
import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jboot._core.namespace import namespace, stop_gradient
from jboot._core.types import PyTree, Vector

PADDING = -0.0
"""The weight of a row that only fills out a shape. It acts as 0; its sign tells it from a row that was not drawn."""


def float_dtype() -> np.dtype[Any]:
    """The float type of JAX's current setting."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(float_dtype()).eps)


def safe_sqrt(x: Array) -> Array:
    """The square root, with a gradient of 0 at 0."""
    xp, zero = namespace(x), x == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, x)))


def safe_divide(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    xp, zero = namespace(top, bottom), bottom == 0
    return xp.where(zero, otherwise, top / xp.where(zero, 1, bottom))


def finite_or_zero(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(xp.isfinite(x), x, 0)


def safe_multiply(a: Array, b: Array) -> Array:
    """A product in which an infinity has no gradient, and zero times anything is zero."""
    xp = namespace(a, b)
    unbounded = xp.where((a == 0) | (b == 0), 0, stop_gradient(a * b))
    return xp.where(xp.isfinite(a) & xp.isfinite(b), finite_or_zero(a) * finite_or_zero(b), unbounded)


def magnitude(x: Array, axis: int | None = 0) -> Array:
    """The largest size in `x`, or 1. Dividing by it keeps squares and cubes within range."""
    largest = abs(stop_gradient(x)).max(axis=axis)
    return namespace(x).where(largest >= np.finfo(x.dtype).tiny, largest, 1)


def rescaled(x: Array, unit: Array) -> Array:
    """x / unit. A product, since the derivative of a quotient would square the unit."""
    return x * stop_gradient(1 / unit)


def along_rows(values: Array, like: Array) -> Array:
    """Gives one value for each row the rank of `like`, so that the two broadcast."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))


def count_rows(data: PyTree) -> int:
    return jax.tree.leaves(data)[0].shape[0]


def count_unpadded(weights: Array) -> Array:
    """The number of rows, for an estimator that needs it."""
    xp = namespace(weights)
    return (~xp.signbit(weights)).sum().astype(weights.dtype)


def leaves_like(template: PyTree, tree: PyTree) -> list[Any]:
    """What `tree` has in the place of each leaf of `template`. It raises if their structures differ."""
    structure: Any = jax.tree.structure(template)
    return structure.flatten_up_to(tree)


def ravel(tree: PyTree, leading: int = 0) -> Array:
    """Joins a tree's components along a last axis, in `ravel_pytree` order, keeping `leading` axes."""
    flat = [x.reshape(*x.shape[:leading], math.prod(x.shape[leading:])) for x in jax.tree.leaves(tree)]
    return flat[0] if len(flat) == 1 else namespace(*flat).concatenate(flat, axis=-1)


def ravel_on_host(tree: PyTree, leading: int = 0) -> np.ndarray:
    """As `ravel`, in NumPy, which compiles nothing."""
    return np.concatenate([np.asarray(x).reshape(*np.shape(x)[:leading], -1) for x in jax.tree.leaves(tree)], axis=-1)


def unravel(flat: Vector, like: PyTree) -> PyTree:
    """Undoes `ravel`; any axes before the last stay in front."""
    leaves, structure = jax.tree.flatten(like)
    ends = itertools.accumulate(leaf.size for leaf in leaves)
    parts = [flat[..., end - leaf.size : end] for leaf, end in zip(leaves, ends, strict=True)]
    return jax.tree.unflatten(
        structure, [p.reshape(p.shape[:-1] + x.shape) for p, x in zip(parts, leaves, strict=True)]
    )


def count_components(estimate: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(estimate))


def for_components(values: Any, estimate: PyTree) -> Any:
    """From a value for each entry of the leaves' first axis, one for each component. A number stays as it is."""
    if not np.ndim(values):
        return values
    values = np.asarray(values) if isinstance(values, tuple) else values
    xp = namespace(values)
    return xp.concatenate([xp.repeat(values, leaf.size // len(values)) for leaf in jax.tree.leaves(estimate)])
