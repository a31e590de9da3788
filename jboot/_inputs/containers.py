"""Lists, series, frames and masked arrays become pytrees of plain arrays, with every digit kept."""

import collections
import decimal
import numbers
import sys
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np

from jboot._core.types import PyTree
from jboot._inputs.labels import as_numpy, is_missing
from jboot._inputs.options import describe
from jboot._inputs.text import TEXT, NonNumeric, refuse_non_numeric

_NUMBER = numbers.Real | decimal.Decimal | np.bool_
_DATES = "dates or times"
_TEXT_TYPES, _DATE_TYPES = ("str", "large_string", "enum"), ("date", "time", "duration")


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


def _from_objects(values: np.ndarray, name: str, source: Any) -> np.ndarray | NonNumeric:
    floats = np.empty(values.size)
    for i, value in enumerate(values.flat):
        if isinstance(value, _NUMBER) or (isinstance(value, np.ndarray | jax.Array) and value.ndim == 0):
            floats[i] = value
        elif not isinstance(value, Collection) and is_missing(value):
            floats[i] = np.nan
        else:
            kind = TEXT if isinstance(value, str) else f"values of type {type(value).__name__}"
            return NonNumeric._of(source, name, kind)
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
    if array.dtype.kind == "U":  # NumPy has made text of any number or NaN among it
        array = np.array(values, object)
    return array.astype(float) if array.dtype.kind in "biu" else _from_array(array, name)


def _from_array(array: np.ndarray, name: str, source: Any = None) -> PyTree:
    source = array if source is None else source
    if array.dtype.names:
        return collections.OrderedDict((f, _from_array(array[f], f"{name}[{f!r}]")) for f in array.dtype.names)
    if array.dtype.kind in "USTMm":
        return NonNumeric._of(source, name, {"M": _DATES, "m": _DATES, "S": "bytes"}.get(array.dtype.kind, TEXT))
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(object if array.dtype == object else float), np.nan)
    return _from_objects(np.asarray(array), name, source) if array.dtype == object else np.asarray(array)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame | pandas.Series)


def frame_columns(value: Any, name: str = "data") -> dict[Any, Any] | None:
    """The columns of a data frame, as its own library holds them, or None for anything else."""
    if not hasattr(type(value), "columns"):
        return None
    if is_pandas(value):
        pairs = list(value.items())
    elif hasattr(type(value), "column_names"):  # Arrow
        pairs = list(zip(value.column_names, value.columns, strict=True))
    else:
        import narwhals.stable.v2 as narwhals

        frame = narwhals.from_native(value, pass_through=True)
        if not isinstance(frame, narwhals.DataFrame):
            return None
        pairs = [(column.name, column.to_native()) for column in frame.iter_columns()]
    if repeated := [key for key, count in collections.Counter(key for key, _ in pairs).items() if count > 1]:
        raise ValueError(f"{name} has columns of the same name, {repeated[0]!r}. Rename them.")
    return dict(pairs)


def _from_frame_library(value: Any, name: str) -> PyTree:
    if hasattr(type(value), "toarray"):
        raise TypeError(f"{name} is a sparse matrix, but jboot needs a dense one. Pass its toarray().")
    if hasattr(type(value), "collect") and not hasattr(value, "__array__"):
        raise TypeError(f"{name} is a lazy frame. Collect it first, or pass its batches to jboot.bootstrap_stream.")
    # JAX would sort the keys of a plain dict, and a design's columns have an order.
    if (columns := frame_columns(value, name)) is not None:
        return collections.OrderedDict((c, _from_frame_library(x, f"{name}[{c!r}]")) for c, x in columns.items())
    if not hasattr(value, "__array__"):
        raise TypeError(f"{name} must be an array, a list, a series or a data frame, but got {describe(value)}.")
    # The type's name shows text without copying it, and is the only sign of integers that NumPy cannot hold.
    declared = str(value.dtype if hasattr(value, "dtype") else getattr(value, "type", "")).lower()
    if declared.startswith(_TEXT_TYPES):
        return NonNumeric._of(value, name, TEXT)
    if declared.startswith(_DATE_TYPES):
        return NonNumeric._of(value, name, _DATES)
    try:
        return _from_array(as_numpy(value.cast(float) if declared.endswith("int128") else value), name, value)
    except ValueError:
        return NonNumeric._of(value, name, "values that NumPy cannot hold")


def _convert(value: Any, name: str) -> PyTree:
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, list | tuple):
        return _from_list(value, name)
    if isinstance(value, np.ndarray | np.generic | numbers.Number | range | str):
        return _from_array(np.asanyarray(value), name)
    if isinstance(value, Mapping):
        return as_columns(dict(value), name)
    if callable(value):
        raise TypeError(f"{name} must hold arrays, but got {describe(value)}. The order is (key, estimator, data).")
    return _from_frame_library(value, name)


def as_columns(data: Any, name: str = "data") -> PyTree:
    """A pytree of NumPy or JAX arrays, and of `NonNumeric` columns. The caller's objects are only read."""
    if isinstance(data, jax.Array | np.ndarray):
        return _convert(data, name)

    def convert(path: Any, leaf: Any) -> PyTree:
        return leaf if isinstance(leaf, NonNumeric) else _convert(leaf, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(convert, data, is_leaf=is_given_whole)


def is_given_whole(node: Any) -> bool:
    return isinstance(node, NonNumeric) or is_numbers(node)


def as_arrays(data: Any, name: str = "data") -> PyTree:
    """As `as_columns`, for data of which some must be numbers."""
    converted = as_columns(data, name)
    if not jax.tree.leaves(converted):
        refuse_non_numeric(converted)
    return converted


def match_columns(tree: PyTree, like: PyTree, name: str, other: str) -> PyTree:
    """Puts the columns of each frame in the order of the frame in the same place of `like`."""
    if isinstance(tree, tuple | list) and type(tree) is type(like) and type(tree) in (tuple, list):
        matched = (match_columns(x, y, name, other) for x, y in zip(tree, like, strict=False))
        return type(tree)(matched) if len(tree) == len(like) else tree
    if not (isinstance(tree, dict) and isinstance(like, dict)):
        return tree
    if set(tree) != set(like):
        raise ValueError(f"{name} must have the same columns as {other}, {list(like)}, but has {list(tree)}.")
    kind = collections.OrderedDict if isinstance(like, collections.OrderedDict) else dict
    return kind((column, match_columns(tree[column], like[column], name, other)) for column in like)
