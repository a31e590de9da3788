"""The argument `counts`: how many equal rows each row stands for."""

from typing import Any

import jax
import numpy as np

from jboot._core.tracing import require_concrete
from jboot._inputs import options
from jboot._inputs.containers import as_arrays
from jboot._inputs.labels import check_length
from jboot._inputs.loading import Loaded
from jboot._inputs.options import describe
from jboot._inputs.pairing import index_of
from jboot._inputs.sample_weights import one_for_each_sample

_MISSING = -1


def checked_counts(given: Any, n: int, name: str, omits: bool = False) -> np.ndarray:
    """If the caller `omits` gaps, a missing count is −1."""
    require_concrete(given, name, "They fix the compiled program, so close over them as a NumPy array.")
    array = as_arrays(given, name)
    if not isinstance(array, np.ndarray | jax.Array) or array.ndim != 1 or array.dtype.kind == "c":
        raise ValueError(f"{name} must hold one whole number for each row, but got {describe(given)}.")
    check_length(values := np.asarray(array, float), n, name)
    missing = np.isnan(values) & omits
    if (bad := ~((values >= 0) & (values == np.floor(values)) | missing)).any():
        value = values[row := int(bad.argmax())]
        cure = (
            "To drop such rows, pass nan_policy='omit'." if np.isnan(value) else "For other weights, use sample_weight."
        )
        raise ValueError(f"{name} must be whole numbers from 0, but is {value:g} in row {row}. {cure}")
    if not 2 <= (total := values[~missing].sum()) <= options.LIMIT:
        raise ValueError(f"{name} must add up to between 2 and {options.LIMIT:,} rows, but add up to {total:,.0f}.")
    return np.where(missing, _MISSING, values).astype(np.int32)


def read_counts(given: Any, loaded: Loaded, omits: bool) -> tuple[list[np.ndarray], Loaded]:
    """For each sample. A row with a count of 0 stands for none, so it is flagged to be left out."""
    found, named = [], one_for_each_sample(given, loaded, "counts")
    for i, ((name, own), n) in enumerate(zip(named, loaded.samples.sizes, strict=True)):
        counts = checked_counts(np.ones(n) if own is None else own, n, name, omits)
        loaded = loaded.pairing({name: index_of(own)}, i).omitting(counts <= 0, i)
        found.append(abs(counts))  # among the rows omitted, one with no count is reported as one
    return found, loaded
