"""The user's estimator, in either form, behind one way of calling it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import explaining_failures, warn
from jboot._core.numerics import real
from jboot._core.records import Record, static
from jboot._core.tracing import F, full_precision, is_concrete
from jboot._core.types import PyTree, Weights
from jboot._functions.functions import WEIGHT_NAMES, Function, weights_parameter
from jboot._functions.hints import hinting, read_as_weighted
from jboot._functions.host import Host
from jboot._inputs.containers import refuse_unreadable
from jboot._inputs.data import Samples
from jboot._inputs.options import describe

_FASTER_UNWEIGHTED: list[Callable[..., Any]] = []


def as_statistic(output: Any) -> PyTree:
    """What an estimator returned, as a pytree of floats."""

    def to_float(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) or jnp.iscomplexobj(leaf):
            raise TypeError(f"An estimator must return real numbers, but one of its results is {describe(leaf)}.")
        return jnp.asarray(leaf).astype(real())

    refuse_unreadable(output)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(output)):
        raise TypeError(f"An estimator must return an array or a pytree of arrays, but got {describe(output)}.")
    return jax.tree.map(to_float, output)


@jax.jit
def apply(function: Function, *arguments: PyTree) -> PyTree:
    """Traced once for each shape, so that a result's later passes see the function as its first did."""
    if function.is_outdated():
        raise ValueError(
            f"This needs to run {function} again, but a variable that it closes over has changed since the "
            "bootstrap. Make this call before changing it, or bind the value with functools.partial."
        )
    return as_statistic(function(*arguments))


def faster_unweighted(function: F) -> F:
    """Marks a built-in estimator that does less work when told that all its weights are 1, by getting none."""
    _FASTER_UNWEIGHTED.append(function)
    return function


class Estimator(Record):
    function: Function = static()
    weighted: bool = static()
    maps: tuple[Function, ...] = static(default=())
    ignores_weights: bool = static(default=False)  # allowed under a scheme that makes new data

    @property
    def uses_weights(self) -> bool:
        return self.weighted and not self.ignores_weights

    def __call__(self, samples: Samples, weights: Sequence[Weights] | None = None) -> PyTree:
        """A plain estimator gets no weights, and a weighted one gets ones by default."""
        unweighted = not self.weighted or (
            weights is None and any(self.function.function is f for f in _FASTER_UNWEIGHTED)
        )
        arguments = () if unweighted else (samples.pack(weights or samples.ones()),)
        value = apply(self.function, samples.data, *arguments)
        for function in self.maps:
            value = apply(function, value)
        return value

    def explain(self, samples: Samples) -> None:
        """Runs it untraced, so that a built-in model can raise the cause of its failure."""
        if self.host is None:
            samples = jax.tree.map(jnp.asarray, samples)
            with explaining_failures(), full_precision():
                self.function(samples.data, *([samples.pack(samples.ones())] if self.weighted else []))

    @property
    def host(self) -> Host | None:
        return self.function.function if isinstance(self.function.function, Host) else None

    def host_arguments(self, samples: Samples) -> tuple[Any, ...]:
        return (samples.pack([np.ones(n) for n in samples.sizes]),) if self.weighted else ()

    def ready_for(self, samples: Samples) -> "Estimator":
        """Runs a host function once, where it can, to learn the shape of its result."""
        if self.host is None or self.host.like is not None or not is_concrete(samples):
            return self
        parameter = weights_parameter(self.host.function.function)
        with hinting("the host function", parameter):
            example = self.host.directly(samples.data, *self.host_arguments(samples))
        if isinstance(samples.data, tuple) and parameter not in (None, *WEIGHT_NAMES):
            warn(f"{read_as_weighted(parameter)} If it does take weights, name them `weights`.")
        return self._replace(function=Function(self.host.shaped_like(example)))


def as_estimator(function: Any, name: str = "estimator") -> Estimator:
    if isinstance(function, Estimator):
        return function
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, such as jboot.stats.mean, but got {describe(function)}. "
            f"The {name} comes before the data."
        )
    return Estimator(Function(function), weights_parameter(function) is not None)
