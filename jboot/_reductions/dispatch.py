"""Runs a reduction on NumPy where its arrays are concrete and on a CPU, which compiles nothing, and else on JAX."""

import functools
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jboot._core.caches import F
from jboot._core.tracing import is_eager, is_on_host, library_call, to_device
from jboot._core.types import PyTree
from jboot._tracing.tasks import compiled


class Diagnosed(NamedTuple):
    """A value for the user, and what jboot needs to decide on a warning."""

    value: PyTree
    diagnostics: Any


def reduction(function: F) -> F:
    """Keywords are static. The value is always of JAX arrays, on the device that the arguments were put on."""
    on_device = compiled(function)

    @functools.wraps(function)
    @library_call
    def call(*arguments: PyTree, **settings: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not (is_eager() and all(map(is_on_host, leaves))):
            return on_device(*arguments, **settings)
        device = next((leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)), None)
        with np.errstate(all="ignore"):
            arrays = [np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
            result = function(*jax.tree.unflatten(structure, arrays), **settings)
            if isinstance(result, Diagnosed):
                return result._replace(value=to_device(result.value, device))
            return to_device(result, device)

    return cast(F, call)
