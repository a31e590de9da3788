"""A run outside every transformation: calls of one compiled program, which fill the results in place."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core import compiler
from jboot._core.tracing import is_concrete, is_debugging
from jboot._core.types import PyTree
from jboot._driver import devices, sizing
from jboot._driver.loop import Execution, Loop, State, add_to
from jboot._driver.program import Program, Trace
from jboot._driver.threads import SideBySide, count_cores

_CALL_SECONDS = 0.5  # nothing interrupts a compiled call, so a run returns to Python this often

Report = Callable[[int], None]


class _EagerLoop(Loop):
    def __init__(self, program: Program, count: int, execution: Execution) -> None:
        device = devices.first_device(execution.mesh)
        free = device.platform == "cpu" and execution.mesh is None and execution.batch_size is None
        # JAX's debugging modes run a call again, step by step, on the same arguments and in the caller's thread.
        free, donated = free and not is_debugging(), () if is_debugging() else 1
        self.n_threads = sizing.choose_threads(program, count) if free else 1
        super().__init__(program, count, execution, self.n_threads)
        self.constants = [jax.device_put(x, may_alias=False) if is_concrete(x) else x for x in program.constants]
        self.batches_per_call = 1
        # One program compiles faster than three, but each thread then does the shared work for itself.
        repeatable = self.n_threads == 1 or sizing.shares_little(program)
        self.in_one_call = self.n_batches == 1 and self.mesh is None and repeatable
        brief, cores_taken = sizing.is_brief(program, count), self.n_threads == count_cores() > 1
        options = compiler.quick_to_compile() if brief else compiler.quick_to_run(one_core=cores_taken)
        tuned = functools.partial(jax.jit, compiler_options=options)
        self.whole = SideBySide(tuned(self._whole))
        self.advance = SideBySide(tuned(self._advance, donate_argnums=donated))
        once = functools.partial(jax.jit, compiler_options=compiler.quick_to_compile())
        self.begin, self.end = once(self._begin), once(self._end)

    def _whole(self, arguments: list[Any], constants: list[Any], thread: Array) -> State:
        b = lax.iota(jnp.int32, self.each) + (thread * self.each if self.n_threads > 1 else 0)
        stacked, totals = self.batch(self.program.prepare(arguments, constants), b, b < self.count)
        return stacked, totals if self.n_threads == 1 else add_to(self.no_totals(), totals)

    def _begin(self, arguments: list[Any], constants: list[Any]) -> tuple[list[Any], list[State]]:
        def room(*_: Any) -> State:
            shapes = self.program.trace.shapes[0]
            return jax.tree.map(lambda out: jnp.zeros((self.each, *out.shape), out.dtype), shapes), self.no_totals()

        states = [devices.on_each_device(room, self.mesh)(None, None) for _ in range(self.n_threads)]
        return self.prepare(arguments, constants), states

    def _advance(self, shared: list[Any], state: State, span: Array) -> State:
        def on_device(device: Array, given: tuple[Any, ...], state: State) -> State:
            shared, (thread, first, last) = given

            def step(carry: tuple[Array, State]) -> tuple[Array, State]:
                i, (filled, totals) = carry
                # The last batch overlaps the one before, so that the replicates need no padding.
                start = jnp.minimum(i * self.batch_size, self.each - self.batch_size)
                local = start + lax.iota(jnp.int32, self.batch_size)
                b = (device + thread) * self.each + local
                stacked, terms = self.batch(shared, b, (local >= i * self.batch_size) & (b < self.count))
                filled = jax.tree.map(lambda a, x: lax.dynamic_update_slice_in_dim(a, x, start, 0), filled, stacked)
                return i + 1, (filled, add_to(totals, terms))

            def goes_on(carry: tuple[Array, State]) -> Array:
                i, (_, (_, alarm)) = carry
                return i < last if alarm is None else (i < last) & ~alarm[0]

            return lax.while_loop(goes_on, step, (first, state))[1]

        return devices.on_each_device(on_device, self.mesh)((shared, span), state)

    def _end(self, states: list[State]) -> State:
        return self.gather(*jax.tree.map(lambda *parts: jnp.concatenate(parts), *states))

    def _in_rounds(self, arguments: list[Any], report: Report) -> list[State]:
        shared, states = self.begin(arguments, self.constants)
        done = 0
        while done < self.n_batches and not (self.mesh is None and done and any(map(_is_void, states))):
            began, step = time.perf_counter(), min(self.batches_per_call, self.n_batches - done)
            spans = (np.array([thread, done, done + step], np.int32) for thread in range(self.n_threads))
            states = self.advance([(shared, state, span) for state, span in zip(states, spans, strict=True)])
            done += step
            self._pace(step, time.perf_counter() - began, states)
            report(min(done * self.batch_size * self.n_shares, self.count))
        return states

    def _pace(self, batches: int, seconds: float, states: list[State]) -> None:
        if self.mesh is not None and self.mesh.is_multi_process:  # all must make the same calls
            self.batches_per_call = 32
        elif not any(map(_is_void, states)):  # a call that stopped early says nothing of the pace
            self.batches_per_call = max(1, int(batches * _CALL_SECONDS / max(seconds, 1e-6)))

    def run(self, arguments: list[Any], report: Report) -> State:
        if self.in_one_call:
            states = self.whole([(arguments, self.constants, np.int32(i)) for i in range(self.n_threads)])
        else:
            states = self._in_rounds(arguments, report)
        adds_up = not self.in_one_call and jax.tree.leaves(states[0][1][0])
        return self.end(states) if self.mesh is not None or self.n_threads > 1 or adds_up else states[0]


def _is_void(state: State) -> bool:
    alarm = state[1][1]
    return alarm is not None and bool(np.asarray(alarm).any())


class EagerRun:
    """One trace at one size. The program with the rare cases is compiled only once one has been met."""

    def __init__(self, trace: Trace, count: int, execution: Execution) -> None:
        # A second try would call the user's Python code twice, and a check for NaN would stop at the first's.
        self._first = _EagerLoop(Program(trace, hopeful=not (trace.calls_host or is_debugging())), count, execution)
        self._second = functools.cache(lambda: _EagerLoop(Program(trace), count, execution))

    def __call__(self, arguments: list[Any], report: Report) -> tuple[PyTree, PyTree]:
        state = self._first.run(arguments, report)
        if _is_void(state):
            del state  # its memory is needed
            state = self._second().run(arguments, report)
        return state[0], state[1][0]
