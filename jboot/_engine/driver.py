"""The one loop over resamples. It alone knows of batches, checkpoints, devices and progress."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jboot._core.numerics import along_rows
from jboot._core.records import Record, static
from jboot._core.tracing import calling_user_code, is_eager, setting
from jboot._core.types import Index, PyTree
from jboot._engine import devices, sizing
from jboot._engine.cpu import wide_vectors
from jboot._engine.failures import skipping_failures
from jboot._engine.program import Program
from jboot._engine.progress import progress_bar

_CALL_SECONDS = 0.5  # nothing interrupts a compiled call, so an eager run returns to Python this often


class Task(Record):
    """A function of the resample number. Its structure and shapes are the key of the compiled program."""

    function: Callable[..., PyTree] = static()
    settings: tuple[tuple[str, Any], ...] = static()
    arguments: tuple[PyTree, ...]

    def __call__(self, b: Index) -> PyTree:
        return self.function(*self.arguments, b, **dict(self.settings))


def bind(function: Callable[..., PyTree], *arguments: PyTree, **settings: Any) -> Task:
    """The task `function(*arguments, b, **settings)`, for a function at module level. Settings are static."""
    return Task(function, tuple(settings.items()), arguments)


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a run is carried out. None of it changes a number."""

    batch_size: int | None = None
    mesh: Mesh | None = None
    progress: bool | None = None
    unit: str = "resamples"


class _Loop:
    """One task at one size. Each device takes a run of consecutive resamples, a batch at a time."""

    def __init__(self, task: Task, count: int, execution: Execution) -> None:
        self.count, self.mesh = count, execution.mesh
        self.program = devices.as_on_a_device(Program, task, self.mesh)
        self.prepare = devices.on_every_device(self.program.prepare, self.mesh)
        self.n_devices = 1 if self.mesh is None else self.mesh.size
        self.each = -(-count // self.n_devices)
        self.device = device = devices.first_device(self.mesh)
        sizing.check_room(self.program, self.each, device, f"n_{execution.unit}")
        self.batch_size = sizing.choose_batch(self.program, self.each, execution.batch_size, device)
        self.n_batches = -(-self.each // self.batch_size)

    def batch(self, shared: list[Any], numbers: Array, counted: Array) -> tuple[PyTree, PyTree]:
        """Padding repeats the last resample, and is kept out of the totals."""
        one = functools.partial(self.program.resample, shared)
        stacked, terms = jax.vmap(one)(jnp.minimum(numbers, self.count - 1))
        return stacked, jax.tree.map(lambda x: jnp.where(along_rows(counted, x), x, 0).sum(0, x.dtype), terms)

    def no_totals(self) -> PyTree:
        return jax.tree.map(lambda out: jnp.zeros((1, *out.shape), out.dtype), self.program.shapes[1])

    def gather(self, stacked: PyTree, totals: PyTree) -> tuple[PyTree, PyTree]:
        stacked, totals = devices.for_reductions((stacked, totals), self.mesh)
        return jax.tree.map(lambda x: x[: self.count], stacked), jax.tree.map(lambda x: x.sum(0, x.dtype), totals)

    def scan(self, shared: list[Any], numbers: Array | None, counted: Array | None) -> tuple[PyTree, PyTree]:
        """The whole run, in a form that can be transformed. `numbers` replaces the resamples' own."""

        def on_device(device: Array, given: tuple[Any, ...], _: None) -> tuple[PyTree, PyTree]:
            shared, numbers, counted = given

            def step(totals: PyTree, start: Array) -> tuple[PyTree, PyTree]:
                local = start + lax.iota(jnp.int32, self.batch_size)
                b = device * self.each + local
                counts = (local < self.each) & (b < self.count)
                if numbers is not None:
                    b, counts = numbers[b], counts & counted[b]
                # Reverse mode would otherwise store the weights of every batch.
                stacked, terms = jax.checkpoint(self.batch, prevent_cse=False)(shared, b, counts)
                return jax.tree.map(lambda total, term: total + term[None], totals, terms), stacked

            totals, stacked = lax.scan(step, self.no_totals(), lax.iota(jnp.int32, self.n_batches) * self.batch_size)
            padded = self.n_batches * self.batch_size
            return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[: self.each], stacked), totals

        return self.gather(*devices.on_each_device(on_device, self.mesh)((shared, numbers, counted), None))


class _EagerLoop(_Loop):
    """The same batches, filled in place by calls of one compiled program on successive ranges."""

    def __init__(self, task: Task, count: int, execution: Execution) -> None:
        super().__init__(task, count, execution)
        self.constants = jax.tree.map(jnp.asarray, self.program.constants)
        self.batches_per_call, self.calls_host = 1, sizing.footprint(self.program).calls_host
        tuned = functools.partial(jax.jit, compiler_options=wide_vectors() if self.device.platform == "cpu" else None)
        self.whole, self.advance = tuned(self._whole), tuned(self._advance, donate_argnums=1)
        self.begin, self.end = jax.jit(self._begin), jax.jit(self.gather)

    def _whole(self, arguments: list[Any], constants: list[Any]) -> tuple[PyTree, PyTree]:
        numbers = lax.iota(jnp.int32, self.count)
        return self.batch(self.program.prepare(arguments, constants), numbers, numbers >= 0)

    def _begin(self, arguments: list[Any], constants: list[Any]) -> tuple[list[Any], PyTree]:
        def room(*_: Any) -> tuple[PyTree, PyTree]:
            stacked = jax.tree.map(lambda out: jnp.zeros((self.each, *out.shape), out.dtype), self.program.shapes[0])
            return stacked, self.no_totals()

        return self.prepare(arguments, constants), devices.on_each_device(room, self.mesh)(None, None)

    def _advance(self, shared: list[Any], state: PyTree, first: Array, last: Array) -> PyTree:
        def on_device(device: Array, given: tuple[Any, ...], state: PyTree) -> PyTree:
            shared, first, last = given

            def step(i: Array, state: PyTree) -> PyTree:
                # The last batch overlaps the one before, so that the replicates need no padding.
                start = jnp.minimum(i * self.batch_size, self.each - self.batch_size)
                local = start + lax.iota(jnp.int32, self.batch_size)
                b = device * self.each + local
                stacked, terms = self.batch(shared, b, (local >= i * self.batch_size) & (b < self.count))
                filled = jax.tree.map(lambda a, x: lax.dynamic_update_slice_in_dim(a, x, start, 0), state[0], stacked)
                return filled, jax.tree.map(lambda total, term: total + term[None], state[1], terms)

            return lax.fori_loop(first, last, step, state)

        return devices.on_each_device(on_device, self.mesh)((shared, first, last), state)

    def run(self, arguments: list[Any], report: Callable[[int], None]) -> tuple[PyTree, PyTree]:
        if self.n_batches == 1 and self.mesh is None:
            results = self.whole(arguments, self.constants)
            return jax.block_until_ready(results) if self.calls_host else results  # its errors come with the wait
        shared, state = self.begin(arguments, self.constants)
        done = 0
        while done < self.n_batches:
            began, step = time.perf_counter(), min(self.batches_per_call, self.n_batches - done)
            state = jax.block_until_ready(self.advance(shared, state, np.int32(done), np.int32(done + step)))
            done += step
            self._pace(step, time.perf_counter() - began)
            report(min(done * self.batch_size * self.n_devices, self.count))
        if self.mesh is None and not jax.tree.leaves(state[1]):
            return state
        return self.end(*state)

    def _pace(self, batches: int, seconds: float) -> None:
        if self.mesh is not None and self.mesh.is_multi_process:  # all must make the same calls
            self.batches_per_call = 32
        else:
            self.batches_per_call = max(1, int(batches * _CALL_SECONDS / max(seconds, 1e-6)))


@dataclasses.dataclass(frozen=True)
class _Signature:
    """All that a compiled loop depends on. The task rides along only until it has been traced."""

    key: tuple[Any, ...]
    task: list[Task] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=256)
def _eager_loop(signature: _Signature, count: int, execution: Execution) -> _EagerLoop:
    return _EagerLoop(signature.task.pop(), count, execution)


@functools.partial(jax.jit, static_argnames=("count", "execution"))
def _traced_run(task: Task, count: int, execution: Execution) -> tuple[PyTree, PyTree]:
    loop = _Loop(task, count, execution)
    return skipping_failures(loop.scan, loop.prepare(jax.tree.leaves(task), loop.program.constants))


def stack_and_sum(task: Task, count: int, execution: Execution | None = None) -> tuple[PyTree, PyTree]:
    """Runs `task(b)`, which returns a pair, for each b below `count`: stacks the firsts, adds the seconds."""
    execution = execution or Execution()
    silent = dataclasses.replace(execution, progress=None)
    task = devices.replicated(task, execution.mesh)
    with calling_user_code():
        if not is_eager():
            return _traced_run(task, count, silent)
        leaves, structure = jax.tree.flatten(task)
        settings = (
            setting("jax_enable_x64"),
            setting("jax_default_matmul_precision"),
            jax.sharding.get_abstract_mesh(),
        )
        loop = _eager_loop(_Signature((structure, *map(jax.typeof, leaves), *settings), [task]), count, silent)
        with progress_bar(execution.progress, count, execution.unit) as report:
            results = loop.run(leaves, report)
            report(count)
        return results


def _with_no_sums(task: Task, b: Index) -> tuple[PyTree, None]:
    return task(b), None


def stack(task: Task, count: int, execution: Execution | None = None) -> PyTree:
    """Stacks `task(b)` along axis 0, for each b below `count`."""
    return stack_and_sum(bind(_with_no_sums, task), count, execution)[0]
