"""Labels of any kind become the codes 0, 1, 2, ..., on the host, before JAX can narrow them."""

import contextlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jboot._core.tracing import require_concrete
from jboot._inputs.containers import is_missing
from jboot._inputs.options import describe


def _as_array(labels: Any, name: str) -> np.ndarray:
    if isinstance(labels, list | tuple):
        # NumPy would turn 1 and "1" into the same text, and tuples into a matrix.
        values = (v.item() if isinstance(v, jax.Array) else v for v in labels)
        return np.fromiter(values, object, len(labels))
    if hasattr(labels, "to_pylist"):
        return _as_array(labels.to_pylist(), name)
    if np.ma.is_masked(labels):
        return _as_array(labels.tolist(), name)
    array = np.asarray(labels)
    if array.dtype.kind == "T":  # its missing values compare equal to themselves
        array = array.astype(object)
    if array.ndim != 1:
        error = ValueError if array.ndim else TypeError
        raise error(f"{name} must hold one label for each row, such as a frame's column, but got {describe(labels)}.")
    return array


def encode(labels: Any, name: str, *, sort: bool = False) -> np.ndarray:
    """Codes in order of first appearance, so that renaming the groups changes no draw, or else sorted."""
    require_concrete(labels, name, "Build the scheme outside jit, or close over the labels as a NumPy array.")
    values = _as_array(labels, name)
    if values.dtype == object and not all(isinstance(value, Hashable) for value in values):
        raise TypeError(
            f"{name} must hold hashable values, such as numbers, text or tuples, but got {describe(labels)}."
        )
    missing = np.fromiter(map(is_missing, values), bool) if values.dtype == object else values != values
    if missing.any():
        raise ValueError(f"{name} has a missing label, first in row {missing.argmax()}. Label or remove those rows.")
    if values.dtype == object:
        distinct = list(dict.fromkeys(values))
        with contextlib.suppress(TypeError):  # labels of mixed kinds have no order
            distinct = sorted(distinct) if sort else distinct
        return np.fromiter(map({value: i for i, value in enumerate(distinct)}.__getitem__, values), np.int32)
    _, first, codes = np.unique(values, return_index=True, return_inverse=True)
    return (codes if sort else np.argsort(np.argsort(first))[codes]).astype(np.int32)


def check_length(values: Any, n: int, name: str) -> None:
    if len(values) != n:
        raise ValueError(f"{name} has {len(values):,} entries, but the data has {n:,} rows. Give one for each row.")
