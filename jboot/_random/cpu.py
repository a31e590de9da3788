"""Hints for XLA's CPU backend. None changes a value, and none reaches an accelerator's program."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.numerics import round_up

T = TypeVar("T")


def stage(compute: Callable[[], T]) -> T:
    """Computes a value once, in a kernel of its own.

    The CPU backend copies a producer, even a whole hash, into each of its consumers, and ignores barriers.
    It cannot fuse across a conditional. The predicate depends on nothing, so `vmap` leaves it alone.
    """
    once = jax.jit(compute)  # so that the two platforms share one trace

    def unreachable() -> T:
        return jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), once.eval_shape())

    return lax.platform_dependent(
        cpu=lambda: lax.cond(lax.optimization_barrier(np.True_), once, unreachable), default=once
    )


def stage_pairs(compute: Callable[[], tuple[Array, Array]], then: Callable[[Array], Array], count: int) -> Array:
    """`then` of the first `count` floats, taken in turn along the last axis from two arrays computed together.

    A CPU kernel has one output, so they leave it as complex numbers. That takes a fifth off `Bayesian`.
    """
    half = -(-count // 2)

    def on_cpu() -> Array:
        both = stage(lambda: lax.complex(*compute()))

        def apart() -> Array:
            used = both[..., :half, None]
            place = lax.broadcasted_iota(jnp.int32, (*used.shape[:-1], 2), both.ndim)
            return then(jnp.where(place == 0, used.real, used.imag))

        return stage(apart)

    pairs = lax.platform_dependent(cpu=on_cpu, default=lambda: then(jnp.stack(compute(), axis=-1)[..., :half, :]))
    return pairs.reshape(*pairs.shape[:-2], -1)[..., :count]


def lanes(count: int) -> int:
    """Pads a row of hashes to whole vectors: the few left over would each cost as much as a vector."""
    return round_up(count, 16 if count > 32 else 8)
