"""The user's estimator, in either form, behind one way of calling it."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import explaining_failures, warn
from jboot._core.numerics import real
from jboot._core.records import Record, static
from jboot._core.tracing import F, calling_user_code, full_precision, is_concrete
from jboot._core.types import PyTree, Weights
from jboot._inputs.closures import reads_parameter
from jboot._inputs.containers import refuse_unreadable
from jboot._inputs.data import Samples
from jboot._inputs.functions import WEIGHT_NAMES, Function, inputs_read, weights_parameter
from jboot._inputs.host import Host
from jboot._inputs.options import describe
from jboot._inputs.untraced import leaves_taken

_FASTER_UNWEIGHTED: list[Callable[..., Any]] = []
_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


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


@contextlib.contextmanager
def hinting(name: str, second_parameter: str | None = None) -> Iterator[None]:
    """Adds the likely cause to the error of a function that cannot be traced."""
    try:
        yield
    except _NEEDS_VALUES as error:
        raise TypeError(
            f"JAX cannot trace {name}: it calls NumPy code, or branches or selects rows by their values. Use "
            "jboot.stats, write it with jax.numpy (jnp.where in place of `if` and of masks), or wrap it in "
            f"jboot.host(...), which runs any Python code.\nJAX said: {str(error).splitlines()[0]}"
        ) from error
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        if second_parameter is None or second_parameter in WEIGHT_NAMES:
            if any(sign in str(error) for sign in ("Tracer", "OrderedDict", "unhashable type: 'list'")):
                error.add_note(
                    f"jboot gives {name} JAX arrays, and a data frame as a dict of columns: read one as "
                    "data['name']. For pandas or NumPy code, see jboot.host."
                )
            raise
        raise TypeError(
            f"{name} failed with {type(error).__name__}: {error}\n{read_as_weighted(second_parameter)}"
        ) from error


def read_as_weighted(parameter: str | None) -> str:
    return (
        f"A function of two arguments is read as f(data, weights), so `{parameter}` gets the weights. For a "
        "SciPy-style f(x, y), pass lambda data: f(*data); give any other argument with functools.partial."
    )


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

    def _host_arguments(self, samples: Samples) -> tuple[Any, ...]:
        return (samples.pack([np.ones(n) for n in samples.sizes]),) if self.weighted else ()

    def reads(self, samples: Samples) -> Callable[[int], bool]:
        """Says whether the estimator reads the i-th leaf of the data."""
        host = self.host
        if host is None:
            return inspect_estimator(self, samples).data_read.__getitem__
        arguments = self._host_arguments(samples)
        flags = functools.cache(lambda: leaves_taken(lambda data: host.function(data, *arguments), samples.data))
        return lambda i: flags()[i]

    def ready_for(self, samples: Samples) -> "Estimator":
        """Runs a host function once, where it can, to learn the shape of its result."""
        if self.host is None or self.host.like is not None or not is_concrete(samples):
            return self
        parameter = weights_parameter(self.host.function.function)
        with hinting("the host function", parameter):
            example = self.host.directly(samples.data, *self._host_arguments(samples))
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
