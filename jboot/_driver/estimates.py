"""Runs an estimator on each of a task's resamples: in the compiled loop or, for a host function, from Python."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.gathers import take_rows
from jboot._core.numerics import count_rows
from jboot._core.tracing import is_eager, library_call, to_device
from jboot._core.types import Index, PyTree, Weights
from jboot._driver.driver import map_resamples, run_resamples
from jboot._driver.plan import Execution
from jboot._driver.progress import progress_bar
from jboot._functions.estimators import Estimator
from jboot._functions.host_results import Collector
from jboot._inputs.data import Samples
from jboot._tracing.tasks import Task, compiled

_CHUNK_CELLS = 2**20  # drawn at a time for a host function


class Resample(NamedTuple):
    samples: Samples
    weights: Sequence[Weights] | None = None  # None means that the rows themselves were drawn
    number: Index | None = None  # of a replicate; None for a deletion, which shares the sample's key


class Estimates(NamedTuple):
    replicates: PyTree
    estimate: PyTree
    estimator: Estimator  # a host function's run settles whether its results go by label


def _apply(estimator: Estimator, draw: Task, b: Index) -> PyTree:
    return estimator(*draw(b))


def _samples_in(draw: Task) -> Samples:
    nodes = jax.tree.leaves(draw, is_leaf=lambda node: isinstance(node, Samples))
    return next(node for node in nodes if isinstance(node, Samples))


def _on_sample(estimator: Estimator, draw: Task) -> PyTree:
    return estimator(_samples_in(draw))


def _drawn(draw: Task, span: jax.Array, b: Index) -> Resample:
    return draw(jnp.minimum(span[0] + b, span[1]))


def _mapped(estimator: Estimator, values: PyTree, b: Index) -> PyTree:
    return estimator.mapped(take_rows(values, b))


def _runs_in_python(estimator: Estimator) -> bool:
    return estimator.host is not None and is_eager()


@compiled
def _keys(estimator: Estimator, b: Index | None) -> list[jax.Array]:
    if estimator.by is None:
        return estimator.keys(b)
    return jax.vmap(lambda number: estimator.in_group(number).keys(b))(jnp.arange(estimator.by.n_groups))


class _PythonLoop:
    def __init__(self, estimator: Estimator, count: int) -> None:
        assert estimator.host is not None
        assert estimator.host.layout is not None
        self._host, self._estimator = estimator.host, jax.tree.map(np.asarray, estimator)
        self._groups = None
        if (by := self._estimator.by) is not None:  # a host function's groups are never padded
            lines = [rows for bucket in by.buckets for rows in bucket.rows]
            self._groups = [lines[place] for place in by.places]
        self._shape = (count,) if self._groups is None else (count, len(self._groups))
        self.results = Collector(estimator.host.layout, math.prod(self._shape))

    def run(self, i: int, samples: Samples, weights: Sequence[Any] | None = None, b: Any = None) -> None:
        if weights is None and self._estimator.weighted:
            weights = [np.ones(n) for n in samples.sizes]
        arguments = self._estimator.arguments(samples, weights)
        keys = []
        if self._estimator.takes_key:
            keys = jax.device_get(_keys(self._estimator._replace(maps=()), b))
        if self._groups is None:
            self.results.add(i, self._host.on_arrays(*arguments, *keys))
            return
        leaves, structure = jax.tree.flatten(arguments)
        for g, rows in enumerate(self._groups):
            own, place = jax.tree.unflatten(structure, [leaf[rows] for leaf in leaves]), i * len(self._groups) + g
            if (b is not None and len(rows) == 1) or (weights is not None and not own[1].any()):
                self.results.add_failure(place)
            else:
                self.results.add(place, self._host.on_arrays(*own, *(key[g] for key in keys)))

    def stacked(self) -> PyTree:
        layout = self.results.layout
        values = layout.structure.unflatten(layout.split(self.results.values().reshape(*self._shape, -1)))
        if not self._estimator.maps:
            return values
        task = Task(_mapped, self._estimator._replace(function=None, by=None), values)
        return map_resamples(task, count_rows(values), Execution(progress=False))


def _in_python(estimator: Estimator, draw: Task, count: int, execution: Execution, first: int) -> Estimates:
    """Only the draws are compiled."""
    cells = sum(np.size(leaf) for leaf in jax.tree.leaves(draw))
    chunk, loop = (
        min(count, execution.batch_size or count, max(1, _CHUNK_CELLS // cells)),
        _PythonLoop(estimator, count),
    )
    with progress_bar(execution.progress, count, execution.unit) as report:
        for start in range(0, count, chunk):
            task = Task(_drawn, draw, np.array([start, count - 1], np.int32))
            leaves, structure = jax.tree.flatten(map_resamples(task, chunk, Execution(progress=False)))
            for b, own in zip(range(start, count), zip(*map(np.asarray, leaves), strict=True), strict=False):
                try:
                    loop.run(b, *jax.tree.unflatten(structure, own))
                except Exception as error:
                    error.add_note(f"jboot met this error in the host function, on resample {first + b}.")
                    raise
                report(b + 1)
    settled = estimator.with_host(layout=dataclasses.replace(loop.results.layout, is_settled=True))
    return Estimates(to_device(loop.stacked()), None, settled)


_evaluate = compiled(Estimator.__call__)


@library_call
def evaluate(estimator: Estimator, samples: Samples) -> PyTree:
    """The estimator on the sample."""
    if not _runs_in_python(estimator):
        return _evaluate(estimator, samples)
    loop = _PythonLoop(estimator, 1)
    loop.run(0, jax.tree.map(np.asarray, samples))
    return to_device(jax.tree.map(lambda x: np.asarray(x)[0], loop.stacked()))


@library_call
def map_estimator(
    estimator: Estimator,
    draw: Task,
    count: int,
    execution: Execution | None = None,
    check_estimate: Callable[[PyTree], None] | None = None,
    first: int = 0,
) -> Estimates:
    """The estimator on `draw(b)`, a `Resample`, for each b below `count`. Errors count resamples from `first`.

    With `check_estimate`, the same program also runs it on the samples that are among the task's arguments.
    """
    if _runs_in_python(estimator):
        estimate = None if check_estimate is None else evaluate(estimator, _samples_in(draw))
        return _in_python(estimator, draw, count, execution or Execution(), first)._replace(estimate=estimate)
    once = () if check_estimate is None else (_on_sample, check_estimate)
    outputs = run_resamples(Task(_apply, estimator, draw), count, execution, *once)
    return Estimates(outputs.stacked, outputs.once, estimator)
