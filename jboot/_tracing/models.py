"""Checks of a user's loss and optimizer."""

from typing import Any

import jax.numpy as jnp

from jboot._core.numerics import count_rows, float_dtype
from jboot._core.types import PyTree, Vector
from jboot._inputs.options import describe
from jboot._tracing.function import AnyFunction


def row_losses(loss: AnyFunction, params: PyTree, data: PyTree) -> Vector:
    values, n = jnp.asarray(loss(params, data)), count_rows(data)
    if values.shape not in ((n,), (n, 1)):
        cure = "Do not add them up or average them." if values.size < n else "Is a y of shape (n, 1) broadcasting?"
        raise ValueError(f"loss must return one number for each row, shape ({n},), but returned {values.shape}. {cure}")
    return values.reshape(n).astype(float_dtype())


def check_optimizer(optimizer: Any) -> Any:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer, such as optax.adam(0.01), but got {describe(optimizer)}."
        )
    return optimizer
