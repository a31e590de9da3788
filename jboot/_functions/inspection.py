"""What an estimator reads, and whether it has a gradient in its weights."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax

from jboot._core.numerics import real
from jboot._core.tracing import calling_user_code, full_precision
from jboot._core.types import PyTree, Weights
from jboot._functions.closures import reads_parameter
from jboot._functions.estimators import Estimator
from jboot._functions.functions import inputs_read, weights_parameter
from jboot._functions.hints import hinting
from jboot._inputs.data import Samples
from jboot._inputs.untraced import leaves_taken


@dataclasses.dataclass(frozen=True)
class Inspection:
    """What the estimator's traced program shows."""

    data_read: tuple[bool, ...]  # for each leaf
    weights_read: tuple[bool, ...]  # for each sample


def cached_by_shape(function: Callable[[Any, Samples], Any]) -> Callable[[Any, Samples], Any]:
    """For a function of a record that holds no arrays, and of the shapes of the data."""

    @functools.lru_cache(maxsize=256)
    def on_shapes(estimator: Any, structure: Any, shapes: tuple[Any, ...], dtype: Any) -> Any:
        return function(
            estimator.unflatten([]), jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*s) for s in shapes])
        )

    def call(estimator: Any, samples: Samples) -> Any:
        leaves, structure = jax.tree.flatten(samples)
        return on_shapes(jax.tree.structure(estimator), structure, tuple((x.shape, x.dtype) for x in leaves), real())

    return call


def _weight_shapes(samples: Samples) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct((n,), real()) for n in samples.sizes)


@cached_by_shape
def inspect_estimator(estimator: Estimator, samples: Samples) -> Inspection:
    with calling_user_code(), hinting("the estimator", weights_parameter(estimator.function.function)):
        read = inputs_read(jax.make_jaxpr(Estimator.__call__)(estimator, samples, _weight_shapes(samples)))
    split = len(read) - len(samples.parts)
    inner = None if estimator.host is None else estimator.host.function.function
    looks = inner is None or reads_parameter(inner, weights_parameter(inner))  # a callback hides it from JAX
    return Inspection(tuple(read[:split]), tuple(looks and flag for flag in read[split:]))


@cached_by_shape
def has_weight_gradient(estimator: Estimator, samples: Samples) -> bool:
    """Whether reverse mode works, and each leaf that depends on the weights has a derivative in them."""
    if not estimator.weighted or estimator.host is not None:
        return False

    def pull_back(cotangent: PyTree, samples: Samples, weights: tuple[Weights, ...]) -> PyTree:
        return jax.vjp(lambda w: estimator(samples, w), weights)[1](cotangent)

    weights = _weight_shapes(samples)
    with calling_user_code():
        forward, shapes = jax.make_jaxpr(Estimator.__call__, return_shape=True)(estimator, samples, weights)
    try:
        with full_precision():
            backward = inputs_read(jax.make_jaxpr(pull_back)(shapes, samples, weights))
    except (NotImplementedError, TypeError, ValueError):  # a while loop or a callback, say
        return False
    count = len(forward.out_avals)
    varies = [any(inputs_read(forward, [j == i for j in range(count)])[-len(weights) :]) for i in range(count)]
    return any(varies) and all(backward[i] for i in range(count) if varies[i])


def leaves_read(estimator: Estimator, samples: Samples) -> Callable[[int], bool]:
    """Says whether the estimator reads the i-th leaf of the data. A host function is run only if asked."""
    host = estimator.host
    if host is None:
        return inspect_estimator(estimator, samples).data_read.__getitem__
    arguments = estimator.host_arguments(samples)
    flags = functools.cache(lambda: leaves_taken(lambda data: host.function(data, *arguments), samples.data))
    return lambda i: flags()[i]
