"""The cast to JAX's number types, and the warning when it costs too much."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import PrecisionWarning, warn
from jboot._core.numerics import float_dtype
from jboot._core.types import PyTree
from jboot._inputs.containers import as_arrays, refuse_unreadable

_TOLERATED = 1e-3  # of a column's standard deviation


def working_type(leaf: Any) -> np.dtype[Any]:
    """Narrow integers widen, since their sums and differences would wrap round."""
    kind, integer = leaf.dtype.kind, jax.dtypes.canonicalize_dtype(np.int64)
    if kind == "b":
        return np.dtype(bool)
    if kind == "c":
        return jax.dtypes.canonicalize_dtype(np.complex128)
    if kind not in "iu":
        return float_dtype()
    if kind == "i" and np.can_cast(leaf.dtype, integer):
        return integer
    limit = math.isqrt(np.iinfo(integer).max)  # the largest whose square fits
    if isinstance(leaf, jax.core.Tracer):
        return integer if np.iinfo(leaf.dtype).max <= limit else float_dtype()
    return integer if leaf.size == 0 or max(int(leaf.max()), -int(leaf.min())) <= limit else float_dtype()


def narrow(leaf: Any) -> Any:
    """A NumPy leaf is always copied: JAX may share its memory, and the caller may write to it later."""
    dtype = working_type(leaf)
    if isinstance(leaf, jax.Array):
        return leaf if leaf.dtype == dtype else jnp.asarray(leaf, dtype)
    with np.errstate(over="ignore"):
        return np.array(leaf, dtype, order="C")


def as_numbers(data: Any, name: str = "data") -> PyTree:
    """For a function that reads all of its argument."""
    arrays = as_arrays(data, name)
    refuse_unreadable(arrays)
    return jax.tree.map(narrow, arrays)


def as_floats(data: Any, name: str) -> Any:
    """One array of floats."""
    array = as_numbers(data, name)
    if not isinstance(array, np.ndarray | jax.Array):
        raise TypeError(f"{name} must be one array, but got a {type(array).__name__} of them.")
    return array.astype(float_dtype())


def loses_digits(original: Any, narrowed: Any) -> bool:
    if narrowed.dtype != np.float32 or original.dtype == np.float32 or isinstance(original, jax.core.Tracer):
        return False
    before, after = (np.asarray(x).reshape(len(x), -1) for x in (original, narrowed))
    if before.dtype.itemsize < 4 or not before.size:
        return False
    with np.errstate(all="ignore"):
        # The range of a few rows bounds the standard deviation from below, which clears most columns.
        worst = float(np.maximum(after.max(), -after.min())) * 2.0**-24 + 2.0**-126
        floor = np.ptp(after[:: max(1, len(after) // 32)], axis=0) / np.sqrt(2 * len(after))
        doubtful = np.flatnonzero(~(worst < _TOLERATED * floor))
        return any(_column_loses_digits(before[:, j], after[:, j]) for j in doubtful)


def _column_loses_digits(before: np.ndarray, after: np.ndarray) -> bool:
    finite = np.isfinite(before)
    before, after = before[finite], after[finite].astype(float)
    rounding = 8 * np.finfo(float).eps * np.abs(before).max(initial=0) if before.dtype.kind == "f" else 0
    if not len(before) or before.max() <= before.min() + rounding:  # a constant
        return not np.isfinite(after).all()
    after[np.abs(after) < 2.0**-126] = 0  # XLA flushes these
    deviations = (before - before.min()).astype(float)
    spread = (deviations / deviations.max()).std() * deviations.max()
    return bool(np.abs(before - after).max() > _TOLERATED * spread or after.min() == after.max())


def warn_of_lost_digits(name: str) -> None:
    warn(
        f"{name} loses more than 0.1% of its spread in 32 bits. Subtract a constant from it, change its "
        "units, or turn on 64 bits at start-up with jax.config.update('jax_enable_x64', True).",
        PrecisionWarning,
    )
