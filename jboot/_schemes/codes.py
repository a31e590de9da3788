"""Codes for the labels of a design. Most are whole numbers in a short range, which a table encodes with no sort."""

from typing import Any

import numpy as np

from jboot._core.tracing import is_concrete
from jboot._inputs.labels import Coded, as_numpy, encode_levels

_PLACES_FOR_A_ROW = 4  # a longer table would cost more than it saves


def _places(values: np.ndarray) -> np.ndarray | None:
    """Each number's place in a table, if they suit one."""
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf":
        return None
    low, high = values.min().item(), values.max().item()
    if not (high - low < _PLACES_FOR_A_ROW * len(values) and max(high, -low) < 2**53):  # NaN fails too
        return None
    whole = values.astype(np.int64, copy=False)
    return None if values.dtype.kind == "f" and (whole != values).any() else whole - int(low)


def encode_design(labels: Any, name: str) -> Coded:
    """What `encode_levels` gives: codes in order of first appearance."""
    if not (hasattr(labels, "dtype") and is_concrete(labels)):
        return encode_levels(labels, name)
    values = as_numpy(labels)
    if (places := _places(values)) is None:
        return encode_levels(values if values.ndim == 1 else labels, name)
    n = len(values)
    table = np.full(places.max() + 1, n, np.int32)
    np.minimum.at(table, places, np.arange(n, dtype=np.int32))
    first_rows = np.sort(table[table < n])
    table[places[first_rows]] = np.arange(len(first_rows))
    return Coded(table[places], values[first_rows].tolist())
