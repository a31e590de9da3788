"""The user's estimator, in either form, behind one way of calling it."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import explaining_failures
from jboot._core.caches import F
from jboot._core.gathers import take_rows
from jboot._core.numerics import along_rows, float_dtype
from jboot._core.records import Record, static
from jboot._core.types import Index, PyTree, Seed, Weights
from jboot._functions.host import Host
from jboot._functions.partition import Bucket, Partition
from jboot._inputs.data import Samples
from jboot._inputs.options import describe
from jboot._inputs.text import refuse_non_numeric
from jboot._random.threefry import Purpose, child_seed, own_key
from jboot._tracing.function import AnyFunction, FixedFunction, as_function
from jboot._tracing.hints import ESTIMATOR
from jboot._tracing.model_trees import without_library_settings
from jboot._tracing.parameters import KeyLast, requires_key, weights_parameter

_FASTER_UNWEIGHTED: list[Callable[..., Any]] = []


def as_statistic(output: Any) -> PyTree:
    """What an estimator returned, as a pytree of floats."""

    def to_float(leaf: Any) -> jax.Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float) or jnp.iscomplexobj(leaf):
            raise TypeError(f"An estimator must return real numbers, but one of its results is {describe(leaf)}.")
        return jnp.asarray(leaf).astype(float_dtype())

    refuse_non_numeric(output)
    output = without_library_settings(output)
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
    by: Partition | None = None  # the function runs on each group, and its results gain a first axis
    takes_key: bool = static(default=False)
    seed: Seed | None = None  # of its keys

    @property
    def separates_groups(self) -> bool:
        """Whether each group is a bootstrap of its own."""
        return self.by is not None and self.by.separate and not self.maps

    @property
    def takes_weights_by_group(self) -> bool:
        """Whether it can take `Resampler.weights_by_group`."""
        return (
            self.by is not None and (self.by.fits_lines or not self.by.separate) and self.weighted and self.host is None
        )

    @property
    def uses_weights(self) -> bool:
        return self.weighted and not self.ignores_weights

    def keys(self, b: Index | None) -> list[jax.Array]:
        """The last of the function's arguments, if it takes a key. A host function's travels as its bits."""
        if not self.takes_key:
            return []
        if self.seed is None:
            raise TypeError(
                "The function requires a `key`, which it gets only in a run of resamples, such as jboot.bootstrap. "
                "Here, give it a fixed one with functools.partial."
            )
        key = own_key(self.seed, b)
        return [key if self.host is None else jax.random.key_data(key)]

    def in_group(self, number: Index) -> "Estimator":
        """With keys of that group's own."""
        seed = None if self.seed is None else child_seed(self.seed, number, Purpose.GROUP)
        return self._replace(by=None, maps=(), seed=seed)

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

    def of_group(
        self, group: Bucket, samples: Samples, weights: Sequence[Weights] | None
    ) -> tuple["Estimator", Samples, list[Weights] | None]:
        """The estimator, the sample and the weights that the group would have if it were alone."""
        alone = self.in_group(group.numbers)._replace(sample_weight=take_rows(self.sample_weight, group.rows))
        own = group.weights(weights[0] if weights else None)
        return alone, take_rows(samples, group.rows), None if own is None else [own]

    def on_one_group(self, samples: Samples, weights: Sequence[Weights] | None = None) -> PyTree:
        """What there is to learn of its program, at the cost of one trace."""
        assert self.by is not None
        alone, rows, own = self.of_group(self.by.largest(), samples, weights)
        return alone(rows, own)

    def _on_group(self, samples: Samples, weights: Sequence[Weights] | None, b: Index | None, group: Bucket) -> PyTree:
        assert self.by is not None
        alone, rows, own = self.of_group(group, samples, weights)
        if self.sample_weight is None and (self.by.separate or weights is None):
            return alone(rows, own, b)
        (product,) = alone.arguments(rows, own)[1:]
        is_empty = product.sum() == 0  # the group has failed
        if self.host is not None:  # Python code may raise where JAX would give NaN
            product = jnp.where(is_empty, 1, product)
        value = alone._replace(sample_weight=None)(rows, [product], b)
        return jax.tree.map(lambda leaf: jnp.where(is_empty, jnp.nan, leaf), value)

    def __call__(self, samples: Samples, weights: Sequence[Weights] | None = None, b: Index | None = None) -> PyTree:
        """With a number `b`, it is that replicate. Without, it is the estimate at these weights."""
        if self.by is None:
            return self.mapped(as_statistic(self.function(*self.arguments(samples, weights), *self.keys(b))))
        value, lone = self.by.map(functools.partial(self._on_group, samples, weights, b), weights), self.by.lone
        if b is not None and lone is not None:  # one row can show no variation
            value = jax.tree.map(lambda leaf: jnp.where(along_rows(lone, leaf), jnp.nan, leaf), value)
        return self.mapped(value)

    def explain(self, samples: Samples) -> None:
        """Runs it untraced, so that a built-in model can raise the cause of its failure."""
        if self.host is None:
            samples = jax.tree.map(jnp.asarray, samples)
            own, rows, weights = (
                (self, samples, None) if self.by is None else self.of_group(self.by.largest(), samples, None)
            )
            with explaining_failures():
                self.function.python(*own.arguments(rows, weights or rows.ones()), *own.keys(None))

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
    function = getattr(function, "_parameters_alone", function)  # of an m_estimator, whose model may have settings
    weighted, takes_key = weights_parameter(function) is not None, requires_key(function)
    if isinstance(function, Host):
        return Estimator(FixedFunction(function, ESTIMATOR), weighted, takes_key=takes_key)
    wrapped = as_function(KeyLast(function) if takes_key else function, ESTIMATOR, True)
    return Estimator(wrapped, weighted, takes_key=takes_key)
