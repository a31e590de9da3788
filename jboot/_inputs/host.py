"""Estimators that JAX cannot trace, called back on the host."""

import collections
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jboot._core.numerics import real
from jboot._core.tracing import host_errors, is_concrete
from jboot._core.types import PyTree
from jboot._inputs.functions import Function, weights_parameter
from jboot._inputs.precision import as_numbers


def for_numpy(leaf: Any) -> np.ndarray:
    """A copy that the function may write to, in the 64 bits that NumPy code expects."""
    return np.array(leaf, {"f": np.float64, "i": np.int64}.get(leaf.dtype.kind))


def _as_output(value: Any) -> PyTree:
    def convert(node: Any) -> PyTree:
        if hasattr(node, "_extra_fields"):  # SciPy's results are tuples that JAX cannot rebuild
            return _as_output({name: getattr(node, name) for name in node._fields})
        return jax.tree.map(lambda leaf: np.asarray(leaf, real()), as_numbers(node, "the host function's result"))

    return jax.tree.map(convert, value, is_leaf=lambda node: type(node) is list or hasattr(node, "_extra_fields"))


@dataclasses.dataclass(frozen=True)
class Host:
    function: Function
    like: tuple[Any, tuple[tuple[int, ...], ...]] | None  # the result's structure and shapes

    @property
    def __signature__(self) -> inspect.Signature:
        names = ["data", "weights"] if weights_parameter(self.function.function) else ["data"]
        return inspect.Signature([inspect.Parameter(name, inspect.Parameter.POSITIONAL_ONLY) for name in names])

    def shaped_like(self, example: Any) -> "Host":
        leaves, structure = jax.tree.flatten(_as_output(example))
        return Host(self.function, (structure, tuple(leaf.shape for leaf in leaves)))

    def directly(self, *args: Any) -> PyTree:
        return _as_output(self.function(*jax.tree.map(for_numpy, args)))

    def __call__(self, *args: Any) -> PyTree:
        if is_concrete(args):
            return _as_output(self.function(*args))
        if self.like is None:
            raise TypeError(
                "Under jit or vmap, or inside another function, a host estimator cannot be run to learn the "
                "shape of its result. Pass an example of it: jboot.host(function, like=0.0)."
            )
        leaves, structure = jax.tree.flatten(args)
        result_structure, shapes = self.like

        def on_batch(*batched: Any) -> list[np.ndarray]:
            try:
                return self._on_batch(structure, [np.asarray(x) for x in batched], [x.ndim for x in leaves], dtype)
            except BaseException as error:
                host_errors.exchange(error)
                raise

        dtype = real()  # the callback's thread does not see this one's settings

        @jax.custom_jvp
        def call(*leaves: Any) -> Any:
            results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
            return jax.pure_callback(on_batch, results, *leaves, vmap_method="expand_dims")

        call.defjvp(_no_gradient)
        return jax.tree.unflatten(result_structure, call(*leaves))

    def _on_batch(self, structure: Any, arrays: list[np.ndarray], ranks: list[int], dtype: Any) -> list[np.ndarray]:
        assert self.like is not None
        leading = arrays[0].ndim - ranks[0]
        batch = np.broadcast_shapes(*(x.shape[:leading] for x in arrays))
        arrays = [np.broadcast_to(x, batch + x.shape[leading:]) for x in arrays]
        results = [np.empty(batch + shape, dtype) for shape in self.like[1]]
        for i in np.ndindex(batch):
            values = jax.tree.leaves(self.directly(*jax.tree.unflatten(structure, [x[i] for x in arrays])))
            if tuple(value.shape for value in values) != self.like[1]:
                raise ValueError(
                    f"The host function must always return the shapes {list(self.like[1])}, but on a resample it "
                    f"returned {[value.shape for value in values]}. Correct `like`, or pad the result with NaN."
                )
            for result, value in zip(results, values, strict=True):
                result[i] = value
        return results


def _no_gradient(primals: Any, tangents: Any) -> Any:
    raise TypeError("A host estimator has no gradient. To differentiate it, write it with jax.numpy.")


class _Watched(collections.OrderedDict[Any, Any]):
    """A dict of columns that notes which are taken from it."""

    taken: set[Any]

    def __getitem__(self, name: Any) -> Any:
        self.taken.add(name)
        return super().__getitem__(name)

    def get(self, name: Any, default: Any = None) -> Any:
        self.taken.add(name)
        return super().get(name, default)

    def values(self) -> Any:
        return [self[name] for name in self]

    def items(self) -> Any:
        return [(name, self[name]) for name in self]


def _watching(tree: PyTree, watched: dict[Any, _Watched], path: tuple[Any, ...] = ()) -> PyTree:
    def wrap(step: tuple[Any, ...], node: Any) -> Any:
        if not isinstance(node, dict):
            # The run only shows what is read, so gaps are filled in case the function refuses them.
            leaf = for_numpy(node)
            gaps = leaf != leaf
            leaf[gaps] = 0 if gaps.all() else leaf[~gaps][0]
            return leaf
        columns = watched[path + step] = _Watched()
        columns.taken = set()
        for name, value in node.items():
            columns[name] = _watching(value, watched, (*path, *step, jax.tree_util.DictKey(name)))
        return columns

    return jax.tree.map_with_path(wrap, tree, is_leaf=lambda node: isinstance(node, dict))


def leaves_taken(function: Callable[[Any], Any], data: PyTree) -> list[bool]:
    """Which leaves of data a function reads, found by running it: all but the columns it never looks up."""
    watched: dict[Any, _Watched] = {}
    observed = _watching(data, watched) if is_concrete(data) else None
    if watched:
        function(observed)
    return [
        all(step.key in watched[path[:i]].taken for i, step in enumerate(path) if path[:i] in watched)
        for path, _ in jax.tree.leaves_with_path(data)
    ]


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
    estimator = function if isinstance(function, Host) else Host(Function(function), None)
    return estimator if like is None else estimator.shaped_like(like)
