"""What an estimator reads, and whether it has a gradient in its weights."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jboot._core.alerts import warn
from jboot._core.types import PyTree
from jboot._functions.estimators import Estimator
from jboot._inputs.data import Samples, named_leaves
from jboot._inputs.loading import IsRead
from jboot._inputs.text import columns_of, is_non_numeric
from jboot._tracing.function import AnyFunction, FixedFunction
from jboot._tracing.marks import Mark
from jboot._tracing.parameters import reads_parameter
from jboot._tracing.steps import Step, body_of, inputs_read, is_own_call, marks_in, primitives_in
from jboot._tracing.tasks import Task, cached_by_shape

_GROWING = {"mul", "dot_general", "reduce_sum", "reduce_prod", "cumsum", "cumprod", "integer_pow", "square", "pow"}


@dataclasses.dataclass(frozen=True)
class Inspection:
    """What the estimator's traced program shows."""

    data_read: Sequence[bool]  # for each column
    weights_read: Sequence[bool]  # for each sample
    unweighted_outputs: Sequence[str] = ()  # the leaves that depend on the data but not on the weights
    multiplies_integers: bool = False  # or adds many
    is_random: bool = False


def by_column(data: PyTree, flags: Iterable[bool]) -> list[bool]:
    """From a flag for each leaf. Text that has not been encoded has none."""
    remaining = iter(flags)
    return [bool(jax.tree.leaves(column)) and next(remaining) for column in columns_of(data)]


def _inspected(estimator: Estimator) -> Callable[..., PyTree]:
    return estimator.__call__ if estimator.by is None or estimator.maps else estimator.on_one_group


def _forward(estimator: Estimator, samples: Samples) -> Any:
    return jax.make_jaxpr(_inspected(estimator), return_shape=True)(samples, samples.ones())


def _read_by_each(traced: Any) -> list[list[bool]]:
    count = len(traced.out_avals)
    return [inputs_read(traced, [j == i for j in range(count)]) for i in range(count)]


def _multiplies_integers(steps: Iterable[Step]) -> bool:
    return any(
        (step.name in _GROWING and step.outputs[0].aval.dtype == np.int32)
        or (not is_own_call(step) and any(_multiplies_integers(body.steps) for body in step.bodies()))
        for step in steps
    )


@cached_by_shape
def _inspect(estimator: Estimator, samples: Samples) -> Inspection:
    traced, shapes = _forward(estimator, samples)
    each, split = _read_by_each(traced), len(jax.tree.leaves(samples))
    names = [name for name, _ in named_leaves(shapes, "estimate")]
    unweighted = [name for name, read in zip(names, each, strict=True) if any(read[:split]) and not any(read[split:])]
    read = np.any(each, axis=0).tolist()
    integers, is_random = _multiplies_integers(body_of(traced).steps), "random_bits" in primitives_in(traced)
    return Inspection(by_column(samples, read), read[split:], unweighted, integers, is_random)


def inspect_estimator(estimator: Estimator, samples: Samples) -> Inspection:
    """A host function hides what it reads, and a built-in one reads all that it gets."""
    columns, host = columns_of(samples), estimator.host
    if host is not None:
        looks = host.repeats_rows or reads_parameter(host.function.value, host.weights_name)
        return Inspection([True] * len(columns), [looks] * len(samples.parts))
    if isinstance(estimator.function, FixedFunction) and not (samples.independent or any(map(is_non_numeric, columns))):
        return Inspection([True] * len(columns), [True])
    return _inspect(estimator, samples)


class Gradient(enum.Enum):
    """What an estimator has in its weights."""

    NONE = enum.auto()
    ROUGH = enum.auto()  # it rests on an estimate of a density, so it is too noisy to studentize by
    SMOOTH = enum.auto()


def weight_gradient(estimator: Estimator, samples: Samples) -> Gradient:
    """There is one if reverse mode works, and each leaf that depends on the weights has a derivative in them."""
    return _weight_gradient(estimator, samples) if estimator.weighted and estimator.host is None else Gradient.NONE


def has_weight_gradient(estimator: Estimator, samples: Samples) -> bool:
    return weight_gradient(estimator, samples) is not Gradient.NONE


@cached_by_shape
def _weight_gradient(estimator: Estimator, samples: Samples) -> Gradient:
    def pull_back(cotangent: PyTree) -> PyTree:
        return jax.vjp(lambda w: _inspected(estimator)(samples, w), samples.ones())[1](cotangent)

    forward, shapes = _forward(estimator, samples)
    try:
        backward = inputs_read(jax.make_jaxpr(pull_back)(shapes))
    except (NotImplementedError, TypeError, ValueError):  # a while loop or a callback, say
        return Gradient.NONE
    varies = [any(read[-len(samples.parts) :]) for read in _read_by_each(forward)]
    if not (any(varies) and all(has for has, needs in zip(backward, varies, strict=True) if needs)):
        return Gradient.NONE
    return Gradient.ROUGH if Mark.ROUGH_GRADIENT in marks_in(forward) else Gradient.SMOOTH


@cached_by_shape
def _reads_its_key(task: Task) -> bool:
    return any(inputs_read(jax.make_jaxpr(lambda key: task(key))(jax.random.key(0, impl="threefry2x32"))))


def _call_with_key(function: AnyFunction, arguments: tuple[Any, ...], key: Any, *, fixed: tuple[Any, ...]) -> Any:
    return function(key, *arguments, *fixed)


def warn_unless_random(function: AnyFunction, name: str, *arguments: Any, fixed: tuple[Any, ...] = ()) -> None:
    """For `function(key, *arguments, *fixed)`. What NumPy draws while it is traced is a constant."""
    if not _reads_its_key(Task(_call_with_key, function, arguments, fixed=fixed)):
        warn(f"{name} never reads its key, so all its draws are the same. Draw with jax.random, not with NumPy.")


def lazily_read(function: Callable[[Any], Any], data: Any) -> IsRead:
    """Says whether a function reads a column of data. It is traced only if asked, or if it may want text."""
    flags = functools.cache(lambda: by_column(data, inputs_read(jax.make_jaxpr(function)(data))))
    if any(map(is_non_numeric, columns_of(data))):
        flags()
    return lambda i: flags()[i]
