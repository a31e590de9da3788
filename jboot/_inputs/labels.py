"""Labels of any kind become the codes 0, 1, 2, ..., on the host, before JAX can narrow them."""

import contextlib
import numbers
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from jboot._core.tracing import require_concrete
from jboot._inputs.integers import EXACT_BELOW, reaches_limit
from jboot._inputs.options import describe

_PLACES_FOR_A_ROW = 4  # a longer table would cost more than it saves


class Coded(NamedTuple):
    codes: np.ndarray  # −1 where the label is missing
    levels: list[Any]


def is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    if value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA):
        return True
    if isinstance(value, tuple):
        return any(map(is_missing, value))
    try:
        return (differs := value != value) is True or differs is np.True_
    except (TypeError, ValueError, ArithmeticError):  # a cell may hold any object
        return False


def _as_list(column: Any) -> list[Any] | None:
    """The values as the column's own library gives them to Python."""
    methods = (getattr(column, name, None) for name in ("to_pylist", "to_list", "tolist"))
    return next((method() for method in methods if method is not None), None)


def as_numpy(column: Any) -> np.ndarray:
    """Any column, with every digit, and its missing values still missing. It may share the column's memory."""
    if isinstance(column, list | tuple):
        # NumPy would turn 1 and "1" into the same text, and tuples into a matrix.
        return np.fromiter((v.item() if isinstance(v, jax.Array) else v for v in column), object, len(column))
    if hasattr(column, "to_pylist") and column.null_count:  # Arrow's dictionary encoding would lose them
        return as_numpy(column.to_pylist())
    if isinstance(column, np.ma.MaskedArray) and column.mask.any():
        return np.where(column.mask, np.array(None), column.data.astype(object))
    try:
        array = np.asarray(column)
    except Exception:  # each library has its own error for a type that NumPy lacks, such as 128-bit integers
        if (values := _as_list(column)) is None:
            raise
        return as_numpy(values)
    # Integers beside a null have become floats.
    if array.dtype == float and array.ndim == 1 and not isinstance(column, np.ndarray) and reaches_limit(array):
        values = _as_list(column) or []
        if any(isinstance(value, numbers.Integral) for value in values):
            return as_numpy(values)
    return array.astype(object) if array.dtype.kind == "T" else array  # its missing values equal themselves


def find_missing(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values != values
    flags = (not isinstance(value, tuple) and is_missing(value) for value in values.flat)
    return np.fromiter(flags, bool, values.size).reshape(values.shape)


def _typed(label: Any) -> Any:
    """Python takes 1, 1.0 and True for one key."""
    if isinstance(label, tuple):
        return tuple(map(_typed, label))
    return label, isinstance(label, bool | np.bool_), isinstance(label, numbers.Integral)


def _factorise_objects(values: np.ndarray, typed: bool) -> Coded:
    mixed = typed and set(map(type, values)) not in ({str}, {int})
    keys = list(map(_typed, values)) if mixed else values.tolist()
    places = {key: i for i, key in enumerate(dict.fromkeys(keys))}
    codes = np.fromiter(map(places.__getitem__, keys), np.int32, len(keys))
    distinct = values[np.unique(codes, return_index=True)[1]]
    return Coded(codes, [value.item() if isinstance(value, np.str_ | np.number) else value for value in distinct])


def _keeping(coded: Coded, levels: Any) -> Coded:
    """With only the levels of these numbers, in this order."""
    places = np.full(len(coded.levels) + 1, -1, np.int32)
    places[np.asarray(levels, int)] = np.arange(len(levels))
    return Coded(places[coded.codes], [coded.levels[i] for i in levels])


def places_in_table(values: np.ndarray) -> np.ndarray | None:
    """Each number's place in a table, if they suit one."""
    if not values.size or values.dtype.kind not in "iuf":
        return None
    low, high = values.min().item(), values.max().item()
    if not (high - low < _PLACES_FOR_A_ROW * len(values) and max(high, -low) < EXACT_BELOW):  # NaN fails too
        return None
    whole = values.astype(np.int64, copy=False)
    return None if values.dtype.kind == "f" and (whole != values).any() else whole - int(low)


def _factorise_by_table(values: np.ndarray, places: np.ndarray) -> Coded:
    """Most labels are whole numbers in a short range, which need no sort."""
    n = len(values)
    table = np.full(places.max() + 1, n, np.int32)
    np.minimum.at(table, places, np.arange(n, dtype=np.int32))
    first_rows = np.sort(table[table < n])
    table[places[first_rows]] = np.arange(len(first_rows))
    return Coded(table[places], values[first_rows].tolist())


def factorise(labels: Any, name: str, *, typed: bool = False) -> Coded:
    """Levels in order of first appearance. If `typed`, labels that differ only in type are distinct."""
    require_concrete(labels, name, "Build the scheme outside jit, or close over the labels as a NumPy array.")
    values = as_numpy(labels)
    if values.ndim != 1:
        error = ValueError if values.ndim else TypeError
        raise error(f"{name} must hold one label for each row, such as a frame's column, but got {describe(labels)}.")
    if values.dtype == object:
        try:
            coded = _factorise_objects(values, typed)
        except TypeError:
            raise TypeError(
                f"{name} must hold hashable values, such as numbers, text or tuples, but got {describe(labels)}."
            ) from None
        return _keeping(coded, [i for i, level in enumerate(coded.levels) if not is_missing(level)])
    if (places := places_in_table(values)) is not None:
        return _factorise_by_table(values, places)
    distinct, first, codes = np.unique(values, return_index=True, return_inverse=True)
    order = np.argsort(first)
    levels = list(distinct) if distinct.dtype.kind in "Mm" else distinct.tolist()
    return _keeping(Coded(codes, levels), order[(distinct == distinct)[order]])


def _arrow_dictionary(column: Any) -> Any:
    """The column as one dictionary array, if it is one of Arrow's, or an ordered one that pandas holds."""
    if getattr(getattr(getattr(column, "dtype", None), "pyarrow_dtype", None), "ordered", False):
        column = sys.modules["pyarrow"].array(column)
    if not hasattr(getattr(column, "type", None), "index_type"):
        return None
    return column.combine_chunks() if hasattr(column, "combine_chunks") else column


def declared_levels(column: Any) -> list[Any] | None:
    """The categories of a pandas, polars or Arrow column that has an order of its own."""
    categories: Any = getattr(getattr(column, "dtype", None), "categories", None)
    if hasattr(categories, "to_list"):
        return categories.to_list()
    if (whole := _arrow_dictionary(column)) is not None:
        return whole.dictionary.drop_null().to_pylist()
    return None


def is_ordered(column: Any) -> bool:
    """Whether its own library lets `<` compare a column by its declared levels."""
    if (whole := _arrow_dictionary(column)) is not None:
        return whole.type.ordered
    dtype = getattr(column, "dtype", None)
    return type(dtype).__name__ == "Enum" or bool(getattr(dtype, "ordered", False))


def in_order(coded: Coded, declared: list[Any] | None = None) -> Coded:
    """With its levels as they were declared, or else sorted. Labels of mixed kinds have no order, and keep theirs."""
    ranks: Any = coded.levels
    if declared is not None:
        places = {level: i for i, level in enumerate(declared)}
        ranks = [places.get(level, len(places)) for level in coded.levels]
    with contextlib.suppress(TypeError):
        return _keeping(coded, sorted(range(len(ranks)), key=ranks.__getitem__))
    return coded


def encode_levels(labels: Any, name: str) -> Coded:
    """In order of first appearance, so that renaming the groups changes no draw. None may be missing."""
    coded = factorise(labels, name)
    if (missing := coded.codes < 0).any():
        raise ValueError(f"{name} has a missing label, first in row {missing.argmax()}. Label or remove those rows.")
    return coded


def encode(labels: Any, name: str, *, sort: bool = False) -> np.ndarray:
    coded = encode_levels(labels, name)
    return (in_order(coded) if sort else coded).codes


def check_length(values: Any, n: int, name: str) -> None:
    if len(values) != n:
        raise ValueError(f"{name} has {len(values):,} entries, but the data has {n:,} rows. Give one for each row.")
