"""Calls from a compiled program to Python, with every digit kept.

XLA may make the call on a thread of its own, which `with jax.enable_x64()` does not reach. JAX would there
round the arguments to 32 bits and refuse the results, so values of 64 bits travel as words of 32.
"""

import re
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jboot._core.caches import register_cache

_WORD = np.dtype(np.uint32)
_MOST_ERRORS = 256  # one raised under a user's own `jit` is never claimed


class _ErrorsInTransit:
    """XLA reduces a callback's exception to its text. So the text carries a ticket, with which the caller claims it."""

    def __init__(self) -> None:
        self._held: dict[str, BaseException] = {}

    def check_in(self, error: BaseException) -> str:
        for old in list(self._held)[:-_MOST_ERRORS]:
            self._held.pop(old, None)
        self._held[ticket := f"[error {uuid.uuid4().hex}]"] = error
        return ticket

    def claim(self, reported: BaseException) -> BaseException | None:
        ticket = re.search(r"\[error [0-9a-f]{32}\]", str(reported))
        return self._held.pop(ticket[0], None) if ticket else None

    def cache_clear(self) -> None:
        self._held.clear()


_errors = register_cache(_ErrorsInTransit())
original_error = _errors.claim


def _is_wide(dtype: np.dtype[Any]) -> bool:
    return dtype.itemsize > _WORD.itemsize


def _to_words(x: Any) -> Any:
    return x[..., None].view(_WORD) if _is_wide(x.dtype) else x


def _from_words(words: Any, dtype: np.dtype[Any]) -> Any:
    return words.view(dtype)[..., 0] if _is_wide(dtype) else words


def call_on_host(
    function: Callable[[list[np.ndarray]], list[np.ndarray]],
    results: Sequence[jax.ShapeDtypeStruct],
    arguments: Sequence[Any],
) -> list[Array]:
    """Each `vmap` gives the function's arguments a leading axis, of length 1 where it does not map them."""
    arrays = [jax.numpy.asarray(x) for x in arguments]
    dtypes, x64 = [x.dtype for x in arrays], jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def on_host(*words: Array) -> list[np.ndarray]:
        try:
            with jax.enable_x64(x64):
                given = [_from_words(np.asarray(x, order="C"), dtype) for x, dtype in zip(words, dtypes, strict=True)]
                return [_to_words(x) for x in function(given)]
        except BaseException as error:
            raise RuntimeError(f"{type(error).__name__}: {error} {_errors.check_in(error)}") from error

    expected = [jax.eval_shape(_to_words, result) for result in results]
    returned = jax.pure_callback(on_host, expected, *map(_to_words, arrays), vmap_method="expand_dims")
    return [_from_words(words, result.dtype) for words, result in zip(returned, results, strict=True)]
