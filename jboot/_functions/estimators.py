"""The user's estimator, in either form, behind one way of calling it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import explaining_failures, warn
from jboot._core.caches import F
from jboot._core.numerics import float_dtype
from jboot._core.records import Record, static
from jboot._core.tracing import is_concrete
from jboot._core.types import PyTree, Weights
from jboot._functions.function import AnyFunction, FixedFunction, as_function
from jboot._functions.hints import ESTIMATOR, hinting, read_as_weighted
from jboot._functions.host import Host
from jboot._functions.parameters import WEIGHT_NAMES, weights_parameter
from jboot._inputs.containers import refuse_unreadable
from jboot._inputs.data import Samples
from jboot._inputs.options import describe

_FASTER_UNWEIGHTED: list[Callable[..., Any]] = []


def as_statistic(output: Any) -> PyTree:
    """What an estimator returned, as a pytree of floats."""

    def to_float(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) or jnp.iscomplexobj(leaf):
            raise TypeError(f"An estimator must return real numbers, but one of its results is {describe(leaf)}.")
        return jnp.asarray(leaf).astype(float_dtype())

    refuse_unreadable(output)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(output)):
        raise TypeError(f"An estimator must return an array or a pytree of arrays, but got {describe(output)}.")
    return jax.tree.map(to_float, output)


def faster_unweighted(function: F) -> F:
    """Marks a built-in estimator that does less work when told that all its weights are 1, by getting none."""
    _FASTER_UNWEIGHTED.append(function)
    return function


class Estimator(Record):
    function: AnyFunction
    weighted: bool = static()
    maps: tuple[AnyFunction, ...] = ()
    ignores_weights: bool = static(default=False)  # allowed under a scheme that makes new data

    @property
    def uses_weights(self) -> bool:
        return self.weighted and not self.ignores_weights

    def __call__(self, samples: Samples, weights: Sequence[Weights] | None = None) -> PyTree:
        """A plain estimator gets no weights, and a weighted one gets ones by default."""
        unweighted = not self.weighted or (
            weights is None and isinstance(self.function, FixedFunction) and self.function.python in _FASTER_UNWEIGHTED
        )
        arguments = () if unweighted else (samples.pack(weights or samples.ones()),)
        value = as_statistic(self.function(samples.data, *arguments))
        for function in self.maps:
            value = as_statistic(function(value))
        return value

    def explain(self, samples: Samples) -> None:
        """Runs it untraced, so that a built-in model can raise the cause of its failure."""
        if self.host is None:
            samples = jax.tree.map(jnp.asarray, samples)
            with explaining_failures():
                self.function.python(samples.data, *([samples.pack(samples.ones())] if self.weighted else []))

    @property
    def host(self) -> Host | None:
        python = getattr(self.function, "python", None)  # a stand-in has none
        return python if isinstance(python, Host) else None

    def host_arguments(self, samples: Samples) -> tuple[Any, ...]:
        return (samples.pack([np.ones(n) for n in samples.sizes]),) if self.weighted else ()

    def ready_for(self, samples: Samples) -> "Estimator":
        """Runs a host function once, where it can, to learn the shape of its result."""
        if self.host is None or self.host.like is not None or not is_concrete(samples):
            return self
        parameter = weights_parameter(self.host.function.value)
        with hinting("the host function", self.host.function.value):
            example = self.host.directly(samples.data, *self.host_arguments(samples))
        if isinstance(samples.data, tuple) and parameter not in (None, *WEIGHT_NAMES):
            warn(f"{read_as_weighted(parameter)} If it does take weights, name them `weights`.")
        return self._replace(function=FixedFunction(self.host.shaped_like(example), ESTIMATOR))


def as_estimator(function: Any, name: str = "estimator") -> Estimator:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, such as jboot.stats.mean, but got {describe(function)}. "
            f"The {name} comes before the data."
        )
    wrapped = (
        FixedFunction(function, ESTIMATOR) if isinstance(function, Host) else as_function(function, ESTIMATOR, True)
    )
    return Estimator(wrapped, weights_parameter(function) is not None)
