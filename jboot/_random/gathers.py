"""Picking rows by index, in the forms that compile best."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboot._core.types import Rows, Vector
from jboot._random.cpu import stage


def take(values: Array, rows: Array) -> Array:
    """Rows of an array, for indices known to be in range; the checks would cost more than the gather."""
    return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_shared(values: Vector, rows: Rows) -> Vector:
    """`take` of each resample's values at rows that all share.

    `vmap` would gather columns and then transpose them, at four times the cost of giving each its own copy.
    """
    own = rows + (0 * jnp.isnan(lax.stop_gradient(values[0])).astype(jnp.int32))
    return stage(lambda: take(values, own))


def take_rows(data: Any, rows: Rows) -> Any:
    return jax.tree.map(lambda leaf: stage(lambda: take(leaf, rows)), data)
