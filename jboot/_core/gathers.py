"""Picking rows by index, in the forms that compile best."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.namespace import namespace
from jboot._core.types import Rows, Vector


def take(values: Array, rows: Array) -> Array:
    """Rows of an array, for indices known to be in range; the checks would cost more than the gather."""
    dimensions = lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + values.ndim - 1)), (0,), (0,))
    return lax.gather(
        values, jnp.asarray(rows)[..., None], dimensions, (1, *values.shape[1:]), mode="promise_in_bounds"
    )


def opaque_zero(like: Array) -> Array:
    """The integer 0, made from the first entry of `like` so that neither `vmap` nor XLA takes it for a constant."""
    return 0 * jnp.isnan(lax.stop_gradient(like[0])).astype(jnp.int32)


def take_shared(values: Vector, rows: Rows) -> Vector:
    """`take` of each resample's values at rows that all share.

    `vmap` would gather columns and then transpose them, at four times the cost of giving each its own rows.
    """
    return take(values, rows + opaque_zero(values))


def take_rows(data: Any, rows: Rows) -> Any:
    """What is all NumPy's stays so."""
    return jax.tree.map(lambda leaf: leaf[rows] if namespace(leaf, rows) is np else take(leaf, rows), data)
