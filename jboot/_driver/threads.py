"""One thread for each core of a CPU, each with its own share of the resamples.

XLA would split every kernel over the cores, but a batch's kernels are too short for that to pay, and it
cannot split a scatter at all. On two cores, whole shares side by side take a third less time.
"""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jboot._core.tracing import jax_option


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> concurrent.futures.Executor:
    return concurrent.futures.ThreadPoolExecutor(count_cores(), "jboot")


def _start(work: Callable[[], Any]) -> Callable[[], Any]:
    """Hands work to the pool, and returns the way to its result."""
    try:
        return _pool().submit(work).result
    except RuntimeError:  # pools close when the main thread ends, though the user's other threads go on
        return work


class SideBySide:
    """Calls a jitted function on several lists of arguments at once, and waits for the results."""

    def __init__(self, jitted: Any) -> None:
        self._jitted = jitted
        self._compiled: dict[Any, Callable[..., Any]] = {}

    def __call__(self, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        places = () if len(calls) == 1 else tuple(map(_place, jax.tree.leaves(calls[0])))
        # Programs that span devices must reach them all in one order.
        spread = any(place is not None and place.num_devices > 1 for place in places)
        if len(calls) == 1 or spread or not jax.sharding.get_abstract_mesh().empty:
            return [jax.block_until_ready(self._jitted(*arguments)) for arguments in calls]
        # JAX's settings belong to a thread, so the others get a program that is already compiled.
        if places not in self._compiled:
            self._compiled[places] = self._jitted.lower(*calls[0]).compile()
        function, x64 = self._compiled[places], jax_option("jax_enable_x64")

        def call(arguments: tuple[Any, ...]) -> Any:
            with jax.enable_x64(x64):
                return jax.block_until_ready(function(*arguments))

        others = [_start(functools.partial(call, arguments)) for arguments in calls[1:]]
        return [call(calls[0]), *(finish() for finish in others)]


def _place(leaf: Any) -> jax.sharding.Sharding | None:
    return leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
