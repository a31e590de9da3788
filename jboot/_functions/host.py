"""Estimators that JAX cannot trace, called back on the host."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jboot._core.callbacks import call_on_host
from jboot._core.numerics import float_dtype
from jboot._core.tracing import is_concrete
from jboot._core.types import PyTree
from jboot._functions.fingerprint import Keyed
from jboot._functions.function import require_callable
from jboot._functions.parameters import weights_parameter
from jboot._inputs.containers import as_arrays
from jboot._inputs.data import named_leaves
from jboot._inputs.precision import loses_digits, warn_of_lost_digits
from jboot._inputs.untraced import for_numpy

_RESULT = "The host function's result"


def _as_output(value: Any) -> PyTree:
    def convert(node: Any) -> PyTree:
        if hasattr(node, "_extra_fields"):  # SciPy's results are tuples that JAX cannot rebuild
            return _as_output({name: getattr(node, name) for name in node._fields})
        return jax.tree.map(lambda leaf: np.asarray(leaf, float), as_arrays(node, _RESULT))

    return jax.tree.map(convert, value, is_leaf=lambda node: type(node) is list or hasattr(node, "_extra_fields"))


@dataclasses.dataclass(frozen=True)
class Host:
    function: Keyed
    like: tuple[Any, tuple[tuple[str, tuple[int, ...]], ...]] | None  # the result's structure, and each leaf's shape

    @property
    def __signature__(self) -> inspect.Signature:
        names = ["data", "weights"] if weights_parameter(self.function.value) else ["data"]
        return inspect.Signature([inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names])

    def shaped_like(self, example: Any) -> "Host":
        output = _as_output(example)
        shapes = tuple((name, leaf.shape) for name, leaf in named_leaves(output, "result"))
        return Host(self.function, (jax.tree.structure(output), shapes))

    def directly(self, *args: Any) -> PyTree:
        return _as_output(self.function.value(*jax.tree.map(for_numpy, args)))

    def __call__(self, *args: Any) -> PyTree:
        if is_concrete(args):
            return _as_output(self.function.value(*args))
        if self.like is None:
            raise TypeError(
                "Under jit or vmap, or inside another function, a host estimator cannot be run to learn the "
                "shape of its result. Pass an example of it: jboot.host(function, like=0.0)."
            )
        leaves, structure = jax.tree.flatten(args)
        result_structure, shapes = self.like
        ranks = [np.ndim(x) for x in leaves]
        results = [jax.ShapeDtypeStruct(shape, float_dtype()) for _, shape in shapes]

        @jax.custom_jvp
        def call(*leaves: Any) -> Any:
            return call_on_host(lambda arrays: self._on_batch(structure, arrays, ranks), results, leaves)

        call.defjvp(_no_gradient)
        return jax.tree.unflatten(result_structure, call(*leaves))

    def _on_batch(self, structure: Any, arrays: list[np.ndarray], ranks: list[int]) -> list[np.ndarray]:
        assert self.like is not None
        leading = arrays[0].ndim - ranks[0]
        batch = np.broadcast_shapes(*(x.shape[:leading] for x in arrays))
        arrays = [np.broadcast_to(x, batch + x.shape[leading:]) for x in arrays]
        shapes = dict(self.like[1])
        results = {name: np.empty(batch + shape) for name, shape in shapes.items()}
        for i in np.ndindex(batch):
            values = dict(named_leaves(self.directly(*jax.tree.unflatten(structure, [x[i] for x in arrays])), "result"))
            if (found := {name: value.shape for name, value in values.items()}) != shapes:
                raise ValueError(
                    f"The host function must always return the shapes {shapes}, but on a resample it returned "
                    f"{found}. Correct `like`, or pad the result with NaN."
                )
            for name, value in values.items():
                results[name][i] = value
        narrowed = [result.astype(float_dtype()) for result in results.values()]
        if batch and batch[0] > 20 and any(map(loses_digits, results.values(), narrowed)):
            warn_of_lost_digits(_RESULT)
        return narrowed


def _no_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError("A host estimator has no gradient. To differentiate it, write it with jax.numpy.")


def host(function: Callable[..., Any], *, like: Any = None) -> Callable[..., Any]:
    """Makes an estimator of NumPy, SciPy, statsmodels or scikit-learn code, weighted or plain.

    jboot still draws the resamples, but calls the function from Python, one at a time. It has no gradient.

    Args:
        function: `f(data)` or `f(data, weights)`, which gets NumPy arrays.
        like: An example of its result. Needed only under `jit` or `vmap`, or inside another function.

    Examples:
        >>> result = jboot.bootstrap(0, jboot.host(np.median), [1.0, 2.0, 3.0, 4.0, 20.0], 200)
        >>> float(result.estimate)
        3.0
    """
    require_callable(function, "function")
    estimator = function if isinstance(function, Host) else Host(Keyed(function), None)
    return estimator if like is None else estimator.shaped_like(like)
