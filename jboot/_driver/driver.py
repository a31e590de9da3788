"""The way into the one loop over resamples: a task, and a count of the numbers to run it on."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jboot._core.records import Record, static
from jboot._core.tracing import calling_user_code, is_debugging, is_eager, jax_option
from jboot._core.types import Index, PyTree
from jboot._driver import devices
from jboot._driver.eager import EagerRun
from jboot._driver.failures import skipping_failures
from jboot._driver.loop import Execution, Loop
from jboot._driver.program import Program, Trace
from jboot._driver.progress import progress_bar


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
class _Signature:
    """All that a compiled loop depends on. The task rides along only until it has been traced."""

    key: tuple[Any, ...]
    task: list[Task] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=256)
def _eager_run(signature: _Signature, count: int, execution: Execution) -> EagerRun:
    return EagerRun(devices.as_on_a_device(Trace, signature.task.pop(), execution.mesh), count, execution)


@functools.partial(jax.jit, static_argnames=("count", "execution"))
def _traced_run(task: Task, count: int, execution: Execution) -> tuple[PyTree, PyTree]:
    loop = Loop(Program(devices.as_on_a_device(Trace, task, execution.mesh)), count, execution)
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
            jax_option("jax_enable_x64"),
            jax_option("jax_default_matmul_precision"),
            jax.sharding.get_abstract_mesh(),
            is_debugging(),
        )
        run = _eager_run(_Signature((structure, *map(jax.typeof, leaves), *settings), [task]), count, silent)
        with progress_bar(execution.progress, count, execution.unit) as report:
            results = run(leaves, report)
            report(count)
        return results


def _with_no_sums(task: Task, b: Index) -> tuple[PyTree, None]:
    return task(b), None


def stack(task: Task, count: int, execution: Execution | None = None) -> PyTree:
    """Stacks `task(b)` along axis 0, for each b below `count`."""
    return stack_and_sum(bind(_with_no_sums, task), count, execution)[0]
