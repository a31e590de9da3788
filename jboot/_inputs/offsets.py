"""Offsets are taken out of a regression's data before the cast to 32 bits, which would spend its digits on them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jboot._core.numerics import float_dtype
from jboot._inputs.containers import as_columns
from jboot._inputs.data import check_rows
from jboot._inputs.pairing import indexes_in, warn_if_reordered

_FAR = 16  # a column this many of its ranges from 0 has an offset
_ROWS_EXAMINED = 64


class Shifted(NamedTuple):
    """The pair (x − 1 x₀ᵀ, y − y₀), for an x that has a constant column."""

    data: Any
    x0: Any = None
    y0: float = 0.0
    ones: Any = None  # x @ ones is 1 in every row

    def contrast(self, contrast: Any) -> tuple[Any, Any]:
        """R′ and r for which R·β = R′·β′ + r, where β′ is the fit to the shifted data."""
        if self.ones is None:
            return contrast, 0.0
        share = contrast @ self.ones
        return contrast - share * self.x0, share * self.y0


def _offset(column: np.ndarray) -> float:
    """A middle value, or 0 if the column is near 0 or is constant up to its own rounding."""
    some = np.sort(column[:: max(1, len(column) // _ROWS_EXAMINED)].astype(float))
    middle = float(some[len(some) // 2])
    if not (np.isfinite(some).all() and abs(middle) > _FAR * (some[-1] - some[0])):
        return 0.0
    return middle if float(column.max()) - float(column.min()) > 64 * np.finfo(float).eps * abs(middle) else 0.0


def without_offsets(data: Any) -> Shifted:
    """Data that needs no shift, or cannot have one, comes back with the same values."""
    if float_dtype() == np.float64 or not (isinstance(data, tuple | list) and len(data) == 2):
        return Shifted(data)
    warn_if_reordered(indexes_in(data, "data"))  # the arrays that come back have no index
    data = as_columns(data)
    (x, structure), (y, y_structure) = map(jax.tree.flatten, data)
    if not (x and y and all(isinstance(v, np.ndarray) and v.dtype.kind in "biuf" and v.ndim < 3 for v in x + y)):
        return Shifted(data)
    n = check_rows(data, "data", least=1)
    columns = [column for leaf in x + y for column in leaf.reshape(n, -1).T]
    # A column that came in 32 bits has nothing more to lose, and its offset shows how exact it is.
    offsets = np.array([0.0 if column.dtype in (np.float16, np.float32) else _offset(column) for column in columns])
    p = sum(leaf.size // n for leaf in x)
    constant = (j for j, c in enumerate(columns[:p]) if 0 != c[0] == c[-1] and (c == c[0]).all())
    if not offsets.any() or (intercept := next(constant, None)) is None:
        return Shifted(data)
    parts = np.split(offsets, np.cumsum([leaf.size // n for leaf in x + y])[:-1])
    leaves = [leaf - part.reshape(leaf.shape[1:]) for leaf, part in zip(x + y, parts, strict=True)]
    shifted = jax.tree.unflatten(structure, leaves[: len(x)]), jax.tree.unflatten(y_structure, leaves[len(x) :])
    return Shifted(shifted, offsets[:p], offsets[-1], (np.arange(p) == intercept) / float(columns[intercept][0]))
