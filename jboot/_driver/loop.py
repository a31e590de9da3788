"""How a run is cut into shares and batches, and the scan over them that JAX can transform."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jboot._core.numerics import along_rows
from jboot._core.types import PyTree
from jboot._driver import devices, sizing
from jboot._driver.program import Program
from jboot._inputs import options

State = tuple[PyTree, tuple[PyTree, Array | None]]
"""What is stacked, and what is added up: the task's own totals, and a hopeful program's alarm."""


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a run is carried out. None of it changes a number."""

    batch_size: int | None = None
    mesh: Mesh | None = None
    progress: bool | None = None
    unit: str = "resamples"


def as_execution(batch_size: Any = None, mesh: Any = None, progress: Any = None, unit: str = "resamples") -> Execution:
    return Execution(
        None if batch_size is None else options.whole_number("batch_size", batch_size),
        devices.as_mesh(mesh),
        None if progress is None else options.flag("progress", progress),
        unit,
    )


class Loop:
    """One program at one size. Each device or thread takes a share of consecutive resamples, a batch at a time."""

    def __init__(self, program: Program, count: int, execution: Execution, n_threads: int = 1) -> None:
        self.program, self.count, self.mesh = program, count, execution.mesh
        self.prepare = devices.on_every_device(program.prepare, self.mesh)
        n_devices, self.device = 1 if self.mesh is None else self.mesh.size, devices.first_device(self.mesh)
        sizing.check_room(program, -(-count // n_devices), self.device, f"n_{execution.unit}")
        self.n_shares = n_devices * n_threads
        self.each = -(-count // self.n_shares)
        self.batch_size = sizing.choose_batch(program, self.each, execution.batch_size, self.device, n_threads)
        self.n_batches = -(-self.each // self.batch_size)

    def batch(self, shared: list[Any], numbers: Array, counted: Array) -> State:
        """Padding repeats the last resample, and is kept out of the totals."""
        one = functools.partial(self.program.resample, shared)
        (stacked, terms), alarm = jax.vmap(one, out_axes=(0, None))(jnp.minimum(numbers, self.count - 1))
        return stacked, (jax.tree.map(lambda x: jnp.where(along_rows(counted, x), x, 0).sum(0, x.dtype), terms), alarm)

    def no_totals(self) -> tuple[PyTree, Array | None]:
        zeros = jax.tree.map(lambda out: jnp.zeros((1, *out.shape), out.dtype), self.program.trace.shapes[1])
        return zeros, jnp.zeros(1, bool) if self.program.has_alarm else None

    def gather(self, stacked: PyTree, totals: PyTree) -> State:
        stacked, totals = devices.for_reductions((stacked, totals), self.mesh)
        return jax.tree.map(lambda x: x[: self.count], stacked), jax.tree.map(lambda x: x.sum(0, x.dtype), totals)

    def scan(self, shared: list[Any], numbers: Array | None, counted: Array | None) -> tuple[PyTree, PyTree]:
        """The whole run, in a form that can be transformed. `numbers` replaces the resamples' own."""

        def on_device(device: Array, given: tuple[Any, ...], _: None) -> State:
            shared, numbers, counted = given

            def step(totals: PyTree, start: Array) -> tuple[PyTree, PyTree]:
                local = start + lax.iota(jnp.int32, self.batch_size)
                b = device * self.each + local
                counts = (local < self.each) & (b < self.count)
                if numbers is not None:
                    b, counts = numbers[b], counts & counted[b]
                # Reverse mode would otherwise store the weights of every batch.
                stacked, terms = jax.checkpoint(self.batch, prevent_cse=False)(shared, b, counts)
                return add_to(totals, terms), stacked

            totals, stacked = lax.scan(step, self.no_totals(), lax.iota(jnp.int32, self.n_batches) * self.batch_size)
            padded = self.n_batches * self.batch_size
            return jax.tree.map(lambda x: x.reshape(padded, *x.shape[2:])[: self.each], stacked), totals

        everywhere = devices.on_each_device(on_device, self.mesh)
        stacked, (totals, _) = self.gather(*everywhere((shared, numbers, counted), None))
        return stacked, totals


def add_to(totals: PyTree, terms: PyTree) -> PyTree:
    return jax.tree.map(lambda total, term: total + term[None], totals, terms)
