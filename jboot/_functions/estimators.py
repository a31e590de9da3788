"""The user's estimator, in either form, behind one way of calling it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import explaining_failures
from jboot._core.caches import F
from jboot._core.numerics import float_dtype
from jboot._core.records import Record, static
from jboot._core.types import PyTree, Weights
from jboot._functions.function import AnyFunction, FixedFunction, as_function
from jboot._functions.hints import ESTIMATOR
from jboot._functions.host import Host
from jboot._functions.parameters import weights_parameter
from jboot._inputs.data import Samples
from jboot._inputs.options import describe
from jboot._inputs.text import refuse_non_numeric

_FASTER_UNWEIGHTED: list[Callable[..., Any]] = []


def as_statistic(output: Any) -> PyTree:
    """What an estimator returned, as a pytree of floats."""

    def to_float(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) or jnp.iscomplexobj(leaf):
            raise TypeError(f"An estimator must return real numbers, but one of its results is {describe(leaf)}.")
        return jnp.asarray(leaf).astype(float_dtype())

    refuse_non_numeric(output)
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
    sample_weight: tuple[Weights, ...] | None = None  # a factor on the weights of each sample

    @property
    def uses_weights(self) -> bool:
        return self.weighted and not self.ignores_weights

    def arguments(self, samples: Samples, weights: Sequence[Weights] | None = None) -> tuple[Any, ...]:
        """A plain estimator gets no weights, and a weighted one gets ones by default."""
        if self.sample_weight is not None:
            fixed = self.sample_weight
            weights = fixed if weights is None else [w * v for w, v in zip(weights, fixed, strict=True)]
        is_faster = isinstance(self.function, FixedFunction) and self.function.python in _FASTER_UNWEIGHTED
        if not self.weighted or (weights is None and is_faster):
            return (samples.data,)
        return samples.data, samples.pack(weights or samples.ones())

    def mapped(self, value: PyTree) -> PyTree:
        for function in self.maps:
            value = as_statistic(function(value))
        return value

    def __call__(self, samples: Samples, weights: Sequence[Weights] | None = None) -> PyTree:
        return self.mapped(as_statistic(self.function(*self.arguments(samples, weights))))

    def explain(self, samples: Samples) -> None:
        """Runs it untraced, so that a built-in model can raise the cause of its failure."""
        if self.host is None:
            samples = jax.tree.map(jnp.asarray, samples)
            with explaining_failures():
                self.function.python(*self.arguments(samples, samples.ones()))

    @property
    def host(self) -> Host | None:
        python = getattr(self.function, "python", None)  # a stand-in has none
        return python if isinstance(python, Host) else None

    def with_host(self, **changes: Any) -> "Estimator":
        assert self.host is not None
        return self._replace(function=FixedFunction(dataclasses.replace(self.host, **changes), ESTIMATOR))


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
