"""What an estimator reads, and whether it has a gradient in its weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jboot._core.types import PyTree
from jboot._functions.estimators import Estimator
from jboot._functions.function import AnyFunction
from jboot._functions.parameters import reads_parameter, weights_parameter
from jboot._functions.steps import inputs_read
from jboot._functions.tasks import cached_by_shape
from jboot._inputs.data import Samples
from jboot._inputs.untraced import leaves_taken


@dataclasses.dataclass(frozen=True)
class Inspection:
    """What the estimator's traced program shows."""

    data_read: tuple[bool, ...]  # for each leaf
    weights_read: tuple[bool, ...]  # for each sample


def _forward(estimator: Estimator, samples: Samples) -> Any:
    return jax.make_jaxpr(lambda *arguments: estimator(*arguments), return_shape=True)(samples, samples.ones())


@cached_by_shape
def inspect_estimator(estimator: Estimator, samples: Samples) -> Inspection:
    read = inputs_read(_forward(estimator, samples)[0])
    split = len(read) - len(samples.parts)
    inner = None if estimator.host is None else estimator.host.function.value
    looks = inner is None or reads_parameter(inner, weights_parameter(inner))  # a callback hides it from JAX
    return Inspection(tuple(read[:split]), tuple(looks and flag for flag in read[split:]))


@cached_by_shape
def has_weight_gradient(estimator: Estimator, samples: Samples) -> bool:
    """Whether reverse mode works, and each leaf that depends on the weights has a derivative in them."""
    if not estimator.weighted or estimator.host is not None:
        return False

    def pull_back(cotangent: PyTree) -> PyTree:
        return jax.vjp(lambda w: estimator(samples, w), samples.ones())[1](cotangent)

    forward, shapes = _forward(estimator, samples)
    try:
        backward = inputs_read(jax.make_jaxpr(pull_back)(shapes))
    except (NotImplementedError, TypeError, ValueError):  # a while loop or a callback, say
        return False
    count = len(forward.out_avals)
    varies = [any(inputs_read(forward, [j == i for j in range(count)])[-len(samples.parts) :]) for i in range(count)]
    return any(varies) and all(backward[i] for i in range(count) if varies[i])


@cached_by_shape
def reads_its_key(function: AnyFunction) -> bool:
    return any(inputs_read(jax.make_jaxpr(lambda key: function(key))(jax.random.key(0, impl="threefry2x32"))))


def lazily_read(function: Callable[[Any], Any], data: Any) -> Callable[[int], bool]:
    """Says whether a function reads the i-th leaf of data, and traces it only if asked."""
    flags = functools.cache(lambda: inputs_read(jax.make_jaxpr(function)(data)))
    return lambda i: flags()[i]


def leaves_read(estimator: Estimator, samples: Samples) -> Callable[[int], bool]:
    """Says whether the estimator reads the i-th leaf of the data. A host function is run only if asked."""
    host = estimator.host
    if host is None:
        return inspect_estimator(estimator, samples).data_read.__getitem__
    arguments = estimator.host_arguments(samples)
    flags = functools.cache(lambda: leaves_taken(lambda data: host.function.value(data, *arguments), samples.data))
    return lambda i: flags()[i]
