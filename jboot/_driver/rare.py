"""Cases that need a slower formula, and that most runs never meet.

An eager run first tries a program without them (see `Program`), and starts again with the whole one only if
their alarm goes off. That spares up to half the compilation, and the scratch memory of a branch not taken.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboot._core.numerics import any_of


@jax.custom_batching.custom_vmap
def _anywhere(flag: Array) -> Array:
    return any_of(flag.ravel()) if flag.size > 1 else flag.any()


@_anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _anywhere(flag), False


@jax.jit
def _rare_case_alarm(needed: Array) -> Array:
    return _anywhere(needed)


ALARM = "_rare_case_alarm"  # the name by which a traced program shows that call


def any_alarm(alarms: Sequence[Array]) -> Array:
    return _anywhere(functools.reduce(jnp.logical_or, alarms))


def where_rarely(needed: Array, costly: Callable[[], Array], usual: Array) -> Array:
    """`where(needed, costly(), usual)`, with `costly` run only if some member of the batch needs it.

    Under `vmap` a `cond` on `needed` itself would run both sides every time.
    """
    # Without the checkpoint, reverse mode would fill in zeros for all that `costly` stores, each time it is skipped.
    costly = jax.checkpoint(costly, prevent_cse=False)
    return jnp.where(needed, lax.cond(_rare_case_alarm(needed), costly, lambda: jnp.zeros_like(usual)), usual)
