"""How many resamples go in a batch, read from the traced program and the device's memory."""

import contextlib
import dataclasses
import functools
import math
import os
import pathlib
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jaxlib
from jax.extend.core import Literal, jaxprs_in_params

from jboot._driver.program import Program, Slot, Step
from jboot._driver.threads import count_cores

_CACHE_CELLS = 640_000  # on a CPU, the largest array of a batch is fastest at about this size
_CORE_CELLS = 200_000  # or at this, on a thread that has one core and its cache to itself
_STREAMING_CELLS = 8_000_000  # or as large as a shared operand that every batch must read, up to this
_PANEL = 16  # a narrower matrix costs as much to multiply; allowing for it halves the time of long, thin products
_THREAD_CELLS = 60_000  # a smaller share takes less time than handing it to a thread
_CPU_BUDGET = 256 * 2**20
_HOST_BATCH = 64  # a call back to Python gains nothing from more, and Ctrl-C waits for a whole batch

# Before 0.11.2, jaxlib spreads a large batched LAPACK call over its thread pool and waits inside the pool.
# With as many such calls as threads, all wait for ever. Under this much work, a call is not spread.
_LAPACK_SPREADS = tuple(int(part) for part in jaxlib.__version__.split(".")[:3]) < (0, 11, 2)
_LAPACK_WORK = 100_000
_LAPACK_COST = dict.fromkeys(("cholesky", "lu", "triangular_solve", "tridiagonal_solve"), 1)
_LAPACK_COST |= dict.fromkeys(("geqrf", "geqp3", "householder_product", "ormqr", "qr"), 4)
_LAPACK_COST |= dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"), 30)


@dataclasses.dataclass
class Footprint:
    """What one resample costs."""

    peak_bytes: int = 0
    largest_cells: int = 1
    lapack_work: int = 0


def _cells(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def count_bytes(avals: Iterable[Any]) -> int:
    return sum(_cells(aval) * aval.dtype.itemsize for aval in avals if hasattr(aval, "dtype"))


def _lapack_work(equation: Any) -> int:
    shapes = [v.aval.shape for v in equation.invars if v.aval.ndim >= 2]
    side = max((min(shape[-2:]) for shape in shapes), default=1)
    return _LAPACK_COST[equation.primitive.name] * side * max(map(math.prod, shapes), default=1)


def _measure(steps: Sequence[Step], varying: set[Any], found: Footprint, hot: bool) -> int:
    """Returns the peak bytes of the values that differ between resamples, and notes the rest in `found`.

    Arrays inside a conditional count for memory but not for the cache: it guards a stage or a rare case.
    """
    last_use = {v: i for i, step in enumerate(steps) for v in step.inputs if not isinstance(v, Literal)}
    live: dict[Any, int] = {}
    peak = 0
    for i, step in enumerate(steps):
        depends = [not isinstance(v, Literal) and v in varying for v in step.inputs]
        if not any(depends):
            continue
        name = step.equation.primitive.name
        varying.update(step.outputs)
        if name in _LAPACK_COST:
            found.lapack_work = max(found.lapack_work, _lapack_work(step.equation))
        if hot:
            found.largest_cells = max([found.largest_cells, *(_cells(v.aval) for v in step.outputs)])
        inner = max((_measure(*body, found, hot and name != "cond") for body in _bodies(step, depends)), default=0)
        made = {v: count_bytes([v.aval]) for v in step.outputs}
        peak = max(peak, sum(live.values()) + max(inner, sum(made.values())))
        live = {v: size for v, size in (live | made).items() if last_use.get(v, len(steps)) > i}
    return peak


def _bodies(step: Step, depends: list[bool]) -> Iterable[tuple[list[Step], set[Any]]]:
    """The programs nested in a step, each with those of its arguments that differ between resamples."""
    params, name = step.equation.params, step.equation.primitive.name
    bodies = list(jaxprs_in_params(params))
    if name == "custom_linear_solve":
        bodies = [getattr(body, "jaxpr", body) for body in params["jaxprs"] if body is not None]
    for body in bodies:
        count = len(body.invars)
        matched = depends[len(depends) - count :] if count <= len(depends) else [True] * count
        if name in ("while", "scan"):  # a carry that starts the same for all need not stay so
            carried = sum(
                v.aval in [out.aval for out in step.equation.outvars] for v in body.invars[-len(step.outputs) :]
            )
            matched[count - carried :] = [True] * carried
        elif name == "custom_linear_solve":
            matched = [True] * count
        steps = [Step(equation, equation.invars, equation.outvars) for equation in body.eqns]  # type: ignore[arg-type]
        yield steps, {v for v, differs in zip(body.invars, matched, strict=True) if differs}


def footprint(program: Program) -> Footprint:
    found = Footprint()
    found.peak_bytes = max(1, _measure(program.steps, set(program.varying), found, hot=True))
    return found


@functools.cache
def _host_memory() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limits)


def memory_of(device: Any) -> float:
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", 8 * 2**30)
    if sys.platform == "win32":
        return _host_memory()
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(_host_memory(), math.inf if cap == resource.RLIM_INFINITY else cap)


def _largest_operand(program: Program) -> int:
    """The most cells of one shared array that every batch must read. A product pads a narrow matrix."""
    multiplied = [v for step in program.steps if step.equation.primitive.name == "dot_general" for v in step.inputs]

    def read(slot: Slot) -> int:
        shape = getattr(slot.aval, "shape", ())
        narrow = len(shape) == 2 and 1 < min(shape) < _PANEL and any(slot is v for v in multiplied)
        return max(shape) * _PANEL if narrow else _cells(slot.aval)

    return max(map(read, program.shared), default=0)


def shares_little(program: Program) -> bool:
    return _largest_operand(program) <= _CACHE_CELLS


def is_brief(program: Program, count: int) -> bool:
    """Whether the run is so small that only its compilation will be noticed."""
    return count * footprint(program).largest_cells < _THREAD_CELLS


def choose_threads(program: Program, count: int) -> int:
    """How many shares of `count` resamples to run side by side on a CPU."""
    if program.trace.calls_host or (_LAPACK_SPREADS and program.trace.primitives & _LAPACK_COST.keys()):
        return 1
    cost = footprint(program)
    worth = count * cost.largest_cells // _THREAD_CELLS
    return max(1, min(count_cores(), count, worth, _CPU_BUDGET // cost.peak_bytes))


def choose_batch(program: Program, count: int, requested: int | None, device: Any, n_threads: int = 1) -> int:
    """The size of equal batches for `count` resamples on one device, or on one of its threads."""
    cost, memory = footprint(program), memory_of(device)
    if requested is not None:
        size = requested
    elif device.platform == "cpu":
        cells = max(_CACHE_CELLS if n_threads == 1 else _CORE_CELLS, min(_largest_operand(program), _STREAMING_CELLS))
        in_one = count * cost.largest_cells <= max(2 * cells, _CACHE_CELLS)  # one batch compiles faster
        size = count if in_one else cells // cost.largest_cells
        size = min(size, _CPU_BUDGET // n_threads // cost.peak_bytes)
    else:
        size = int(memory / 8 // cost.peak_bytes)  # the rest is for the data, the replicates and a gradient
    if requested is None and program.trace.calls_host:
        size = min(size, _HOST_BATCH)
    if cost.lapack_work and _LAPACK_SPREADS and device.platform == "cpu":
        size = min(size, _LAPACK_WORK // cost.lapack_work)
    size = max(1, min(size, count))
    if requested is not None and size * cost.peak_bytes > memory:
        raise ValueError(
            f"batch_size={requested:,} needs about {size * cost.peak_bytes / 1e9:,.1f} GB, but the device has "
            f"{memory / 1e9:,.1f} GB. Lower it, or leave it as None."
        )
    return -(-count // -(-count // size))


def check_room(program: Program, count: int, device: Any, argument: str) -> None:
    """Refuses what cannot fit: XLA would abort the process."""
    needed, memory = count * count_bytes(jax.tree.leaves(program.trace.shapes[0])), memory_of(device)
    if 2 * needed > memory:  # any reduction needs as much again
        raise ValueError(
            f"{argument} is too large: the {count:,} results on a device need {needed / 1e9:,.1f} GB and room "
            f"to work, but it has "
            f"{memory / 1e9:,.1f} GB. Lower {argument}, return fewer numbers, or pass a mesh of more devices."
        )
