"""The data of a run: its rows are counted and checked, and its gaps dealt with."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.numerics import count_rows, float_dtype
from jboot._core.records import Record, static
from jboot._core.tracing import is_concrete, is_on_host, require_concrete
from jboot._core.types import PyTree, Weights
from jboot._inputs import options
from jboot._inputs.containers import as_arrays, refuse_unreadable
from jboot._inputs.precision import loses_digits, narrow, warn_of_lost_digits

NAN_POLICIES = ("raise", "omit", "propagate")


class Samples(Record):
    """One sample or several independent ones, so that all later code treats the two alike."""

    parts: tuple[PyTree, ...]
    independent: bool = static()

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(count_rows, self.parts))

    @property
    def data(self) -> PyTree:
        return self.pack(self.parts)

    def pack(self, values: Sequence[Any]) -> Any:
        """One value for each sample, in the form that users see."""
        return tuple(values) if self.independent else values[0]

    def holding(self, parts: Sequence[PyTree]) -> "Samples":
        return Samples(tuple(parts), self.independent)

    def ones(self) -> tuple[Weights, ...]:
        return tuple(jnp.ones(n, float_dtype()) for n in self.sizes)


def named_leaves(tree: PyTree, name: str) -> list[tuple[str, Any]]:
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]


def check_rows(sample: PyTree, name: str, least: int = 2) -> int:
    leaves = named_leaves(sample, name)
    if not leaves:
        raise ValueError(f"{name} holds no array. Pass an array, a data frame or a pytree of arrays.")
    for label, leaf in leaves:
        if leaf.ndim == 0:
            raise ValueError(
                f"{label} is a single number, but data needs one row for each observation. "
                "Let the estimator close over any constant."
            )
        if len(leaf) != len(leaves[0][1]):
            raise ValueError(
                f"{leaves[0][0]} has {len(leaves[0][1]):,} rows but {label} has {len(leaf):,}. The leaves of "
                "data are resampled together, row by row. For separate samples, pass independent=True."
            )
    n = len(leaves[0][1])
    if not least <= n <= options.LIMIT:
        cure = "Observations run along axis 0." if n < least else "Use jboot.bootstrap_stream."
        raise ValueError(f"{name} must have from {least} to {options.LIMIT:,} rows, but has {n:,}. {cure}")
    return n


def rows_with_nan(leaf: Any) -> np.ndarray | None:
    if leaf.dtype.kind not in "fc" or not leaf.size or not is_concrete(leaf):
        return None
    with jax.core.eval_context():
        gaps = np.isnan(np.asarray(leaf)) if is_on_host(leaf) else jnp.isnan(leaf)
        return np.asarray(gaps.reshape(len(gaps), -1).any(axis=1)) if gaps.any() else None


@dataclasses.dataclass(frozen=True)
class Loaded:
    """Data before its values are checked. Which checks matter depends on what the estimator reads."""

    samples: Samples
    originals: tuple[PyTree, ...]
    names: tuple[str, ...]

    def screen(
        self, is_read: Callable[[int], bool], nan_policy: str | None = None
    ) -> tuple[Samples, list[np.ndarray | None]]:
        """Returns the clean samples and, for each, the rows that were kept, or None for all.

        `is_read` takes the number of a leaf. With no `nan_policy`, the caller offers none and NaN is an error.
        """
        parts, kept, first = [], [], 0
        for part, original, name in zip(self.samples.parts, self.originals, self.names, strict=True):
            keep = None
            for i, (label, leaf) in enumerate(named_leaves(part, name), first):
                if nan_policy == "omit":
                    require_concrete(leaf, "nan_policy='omit'", "Drop the rows before jit, vmap or grad.")
                gaps = None if nan_policy == "propagate" else rows_with_nan(leaf)
                if gaps is not None and is_read(i):
                    if nan_policy != "omit":
                        raise _missing_values(label, gaps, nan_policy is not None)
                    keep = ~gaps if keep is None else keep & ~gaps
            if keep is not None:
                part, original = jax.tree.map(lambda leaf: np.asarray(leaf)[keep], (part, original))  # noqa: B023
                check_rows(part, f"{name}, without its rows of NaN,")
            pairs = zip(named_leaves(part, name), jax.tree.leaves(original), strict=True)
            for i, ((label, leaf), before) in enumerate(pairs, first):
                if loses_digits(before, leaf) and is_read(i):
                    warn_of_lost_digits(label)
            first += len(jax.tree.leaves(part))
            parts.append(part)
            kept.append(keep)
        return self.samples.holding(parts), kept


def _missing_values(label: str, gaps: np.ndarray, has_policy: bool) -> ValueError:
    policy = " Or pass nan_policy='omit' to drop them, or 'propagate' to hand them to the estimator."
    return ValueError(
        f"{label} has NaN or missing values in {gaps.sum():,} of its rows, first in row {gaps.argmax()}. "
        f"Remove or fill those rows.{policy if has_policy else ''}"
    )


def load(data: Any, independent: bool = False, least: int = 2, name: str = "data") -> Loaded:
    independent = options.flag("independent", independent)
    if independent and not (isinstance(data, tuple | list) and data):
        raise TypeError(f"With independent=True, data must be a tuple of samples, but got {options.describe(data)}.")
    given = tuple(data) if independent else (data,)
    names = tuple(f"data[{i}]" for i in range(len(given))) if independent else (name,)
    originals = tuple(map(as_arrays, given, names))
    for sample, label in zip(originals, names, strict=True):
        check_rows(sample, label, least)
    return Loaded(Samples(jax.tree.map(narrow, originals), independent), originals, names)


def read_whole(data: Any, name: str, least: int = 1) -> PyTree:
    """Checked data, for a function that reads all of it."""
    arrays = load(data, least=least, name=name).screen(lambda _: True)[0].data
    refuse_unreadable(arrays)
    return arrays
