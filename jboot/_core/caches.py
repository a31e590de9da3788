"""Caches that `jax.clear_caches()` empties, as it does JAX's own."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jax.extend.backend import register_backend_cache

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_ENTRIES = 256  # each compiled program maps some memory, and a process may map only so many pieces


def register_cache(cache: T) -> T:
    """For any object with a method `cache_clear`."""
    register_backend_cache(cache, "jboot")
    return cache


def cached(function: F) -> F:
    return cast(F, register_cache(functools.lru_cache(maxsize=_ENTRIES)(function)))
