"""Lists, series, frames and masked arrays become pytrees of plain arrays, with every digit kept."""

import collections
import decimal
import numbers
import sys
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from jboot._core.records import Record, static
from jboot._core.types import PyTree
from jboot._inputs.options import describe

_NUMBER = numbers.Real | decimal.Decimal | np.bool_


class Unreadable(Record):
    """Stands for a column of text or dates: it holds no array, and any use of it is an error."""

    _name: str = static()
    _kind: str = static()

    def refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            f"{self._name} is not numeric: it holds {self._kind}. Encode it as numbers first or, to "
            "resample by it, pass it as the labels of schemes.Stratified or schemes.Clustered."
        )

    def __getattr__(self, attribute: str) -> NoReturn:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        self.refuse()

    def __repr__(self) -> str:
        return f"<{self._name}, which is not numeric>"


for _operator in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor"):
    setattr(Unreadable, f"__{_operator}__", Unreadable.refuse)
    setattr(Unreadable, f"__r{_operator}__", Unreadable.refuse)
for _operator in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "abs", "invert", "getitem", "len", "array", "jax_array"):
    setattr(Unreadable, f"__{_operator}__", Unreadable.refuse)


def refuse_unreadable(tree: PyTree) -> None:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Unreadable)):
        if isinstance(node, Unreadable):
            node.refuse()


def is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA):
        return True
    return bool(value != value)


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.ndim == 0
    return isinstance(value, _NUMBER | str) or (
        not hasattr(value, "__len__") and not hasattr(value, "shape") and is_missing(value)
    )


def is_numbers(value: Any) -> bool:
    """A list or tuple of numbers, or a list of such."""
    if type(value) not in (list, tuple):
        return False
    if value and type(value) is list and type(value[0]) in (list, tuple):
        return all(map(is_numbers, value))
    scalars = all(type(v) in (float, int) or (not isinstance(v, list | tuple) and _is_number(v)) for v in value)
    return scalars and not (value and all(v is None for v in value))


def _from_objects(values: np.ndarray, name: str) -> np.ndarray | Unreadable:
    floats = np.empty(values.size)
    for i, value in enumerate(values.flat):
        if isinstance(value, _NUMBER) or (isinstance(value, np.ndarray | jax.Array) and value.ndim == 0):
            floats[i] = value
        elif not isinstance(value, Collection) and is_missing(value):
            floats[i] = np.nan
        else:
            return Unreadable(name, f"values of type {type(value).__name__}")
    return floats.reshape(values.shape)


def _from_list(values: list[Any] | tuple[Any, ...], name: str) -> Any:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return jax.numpy.asarray(values, float)
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(
            f"{name} is a list of lists of unequal length. For a matrix, give every row the same length; "
            "for separate samples, pass a tuple and independent=True."
        ) from None
    return array.astype(float) if array.dtype.kind in "biu" else _from_array(array, name)


def _from_array(array: np.ndarray, name: str) -> PyTree:
    if array.dtype.names:
        return collections.OrderedDict((f, _from_array(array[f], f"{name}[{f!r}]")) for f in array.dtype.names)
    if array.dtype.kind in "USTMm":
        return Unreadable(name, "dates or times" if array.dtype.kind in "Mm" else "text")
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(object if array.dtype == object else float), np.nan)
    return _from_objects(np.asarray(array), name) if array.dtype == object else np.asarray(array)


def _from_frame_library(value: Any, name: str) -> PyTree:
    import narwhals

    try:
        wrapped = narwhals.from_native(value, allow_series=True, pass_through=True)
    except narwhals.exceptions.DuplicateError as error:
        raise ValueError(f"{name} has columns of the same name. Rename them. {error}") from None
    if isinstance(wrapped, narwhals.LazyFrame):
        raise TypeError(f"{name} is a lazy frame. Collect it first, or pass its batches to jboot.bootstrap_stream.")
    if isinstance(wrapped, narwhals.DataFrame):
        # JAX would sort the keys of a plain dict, and a design's columns have an order.
        return collections.OrderedDict(
            (column.name, _from_frame_library(column.to_native(), f"{name}[{column.name!r}]"))
            for column in wrapped.iter_columns()
        )
    if isinstance(wrapped, narwhals.Series) and (wrapped.dtype == narwhals.String or wrapped.dtype.is_temporal()):
        return Unreadable(name, "text" if wrapped.dtype == narwhals.String else "dates or times")
    if isinstance(wrapped, narwhals.Series) and wrapped.dtype in (narwhals.Int128, narwhals.UInt128):
        value = wrapped.cast(narwhals.Float64).to_native()
    if hasattr(value, "column_names"):  # an Arrow record batch, which narwhals does not wrap
        return collections.OrderedDict((c, _from_frame_library(value[c], f"{name}[{c!r}]")) for c in value.column_names)
    if not hasattr(value, "__array__"):
        raise TypeError(f"{name} must be an array, a list, a series or a data frame, but got {describe(value)}.")
    # A dictionary-encoded Arrow array loses its nulls on the way to NumPy.
    by_value = hasattr(value, "to_pylist") and bool(getattr(value, "null_count", False))
    try:
        array = np.array(value.to_pylist(), object) if by_value else np.asarray(value)
    except ValueError:
        return Unreadable(name, "values that NumPy cannot hold")
    return _from_array(array, name)


def _convert(value: Any, name: str) -> PyTree:
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple):
        return _from_list(value, name)
    if isinstance(value, np.ndarray | np.generic | numbers.Number | range | str):
        return _from_array(np.asanyarray(value), name)
    if isinstance(value, Mapping):
        return as_arrays(dict(value), name)
    if callable(value):
        raise TypeError(f"{name} must hold arrays, but got {describe(value)}. The order is (key, estimator, data).")
    return _from_frame_library(value, name)


def as_arrays(data: Any, name: str = "data") -> PyTree:
    """A pytree whose leaves are NumPy or JAX arrays. The caller's objects are only read."""
    if isinstance(data, jax.Array):
        return data
    converted = jax.tree.map_with_path(
        lambda path, leaf: _convert(leaf, name + jax.tree_util.keystr(path)), data, is_leaf=is_numbers
    )
    if not jax.tree.leaves(converted):
        refuse_unreadable(converted)
    return converted
