"""Code for one resample that needs to see its whole batch."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def batched(function: Callable[..., Array], *arguments: Array) -> Array:
    """Calls a function of whole batches on one member, such that any nest of `vmap`s makes one flat batch.

    The batch then shares a single flat scatter, and a rare case costs one row and not all of them.
    """

    @jax.custom_batching.custom_vmap
    def on_batch(*arrays: Array) -> Array:
        return function(*arrays)

    @on_batch.def_vmap
    def on_nested_batch(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
        full = [a if m else jnp.broadcast_to(a, (size, *a.shape)) for a, m in zip(arrays, mapped, strict=True)]
        out = on_batch(*(a.reshape(-1, *a.shape[2:]) for a in full))
        return out.reshape(size, -1, *out.shape[1:]), True

    return on_batch(*(argument[None] for argument in arguments))[0]
