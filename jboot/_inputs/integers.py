"""Integers past 2⁵³, such as identifiers, which floats would merge."""

import decimal
import numbers
from typing import Any

import numpy as np

EXACT_BELOW = 2**53


class Rounded(np.ndarray):
    """Floats for JAX, which remember the integers that they stand for. Arrays made from them do not."""

    exact: np.ndarray | None = None  # Python's integers, and NaN where one is missing


def reaches_limit(floats: np.ndarray) -> bool:
    return bool((np.abs(floats) >= EXACT_BELOW).any())


def _is_integer(value: Any) -> bool:
    if isinstance(value, decimal.Decimal):  # as databases hand over long identifiers
        return value.is_finite() and value == value.to_integral_value()
    return isinstance(value, numbers.Integral) or getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u")


def _remembering(floats: np.ndarray, exact: np.ndarray) -> Rounded:
    rounded = floats.view(Rounded)
    rounded.exact = exact
    return rounded


def keeping_integers(floats: np.ndarray, values: Any) -> np.ndarray:
    """The floats that were made from the values, as `Rounded` if those are large integers."""
    if not reaches_limit(floats):
        return floats
    objects = np.asarray(values, object)
    if not any(map(_is_integer, objects[np.abs(floats) >= EXACT_BELOW])):
        return floats
    pairs = zip(objects.flat, floats.ravel().tolist(), strict=True)
    exact = [int(value) if _is_integer(value) else number for value, number in pairs]
    return _remembering(floats, np.array(exact, object).reshape(floats.shape))


def tightest(values: np.ndarray) -> np.ndarray:
    """Objects become integers of 64 bits, if that is what they all are."""
    if values.dtype == object and values.size and all(type(value) is int for value in values.flat):
        low, high = values.min(), values.max()
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
                return values.astype(dtype)
    return values


def exact_values(leaf: Any) -> np.ndarray | None:
    """A copy of what a `Rounded` stands for, and None for any other array."""
    return tightest(leaf.exact.copy()) if isinstance(leaf, Rounded) and leaf.exact is not None else None


def ignoring_gaps(leaf: Any, unused: np.ndarray) -> Any:
    """Gaps that are only in unused rows need not make objects of the integers in the others."""
    if not isinstance(leaf, Rounded) or leaf.exact is None or unused.all():
        return leaf
    exact = leaf.exact.copy()
    exact[unused] = exact[unused.argmin()]
    return _remembering(leaf, exact)


def merges_integers(original: Any) -> bool:
    """Whether a column that becomes floats even in 64 bits has integers that then become equal."""
    if isinstance(original, Rounded) and original.exact is not None:
        exact = original.exact[~np.isnan(original)]
    elif isinstance(original, np.ndarray) and original.dtype == np.uint64 and reaches_limit(original):
        exact = original
    else:
        return False
    distinct = np.unique(exact)
    return len(np.unique(distinct.astype(float))) < len(distinct)
