"""A stream's batches, checked and cut again into blocks of one size."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jboot._core.numerics import count_rows
from jboot._core.tracing import require_concrete
from jboot._core.types import PyTree
from jboot._inputs.containers import as_arrays
from jboot._inputs.data import check_rows, named_leaves, rows_with_nan
from jboot._inputs.identifiers import identifiers_in
from jboot._inputs.options import describe
from jboot._inputs.pairing import indexes_in, warn_if_reordered
from jboot._inputs.precision import working_type
from jboot._inputs.text import NonNumeric
from jboot._inputs.untraced import for_numpy, leaves_taken


def _layout(batch: PyTree) -> Any:
    """What every batch must share. A column that is not numeric is as good as a missing one."""
    return [(name, leaf.shape[1:]) for name, leaf in named_leaves(batch, "batch")]


def _widened(leaf: Any) -> np.ndarray:
    return np.array(leaf, float) if working_type(leaf).kind == "f" else for_numpy(leaf)


def _outline(batch: PyTree, read: set[str]) -> Any:
    """The name of every column, numeric or not, and the shape of those that are read."""
    leaves = jax.tree.leaves_with_path(batch, is_leaf=lambda node: isinstance(node, NonNumeric))
    names = sorted(jax.tree_util.keystr(path) for path, _ in leaves)
    return names, sorted(entry for entry in _layout(batch) if entry[0] in read)


def checked_batches(batches: Any, features: Callable[[Any], Any], clusters: Any = None) -> Iterator[tuple[int, PyTree]]:
    """Each batch that has rows, with its number, as NumPy arrays in the structure of the first; and its ids."""
    if (
        not isinstance(batches, Iterable)
        or isinstance(batches, Mapping | np.ndarray | jax.Array)
        or hasattr(batches, "columns")
    ):
        raise TypeError(
            f"batches must be an iterable of batches, such as a list or a generator, but got {describe(batches)}. "
            "For data that fits in memory, use jboot.bootstrap."
        )
    first, read, warned = None, set(), False
    for number, given in enumerate(batches):
        label = f"batch {number}"
        require_concrete(given, "bootstrap_stream")
        if getattr(given, "shape", ())[:1] == (0,) or not check_rows(batch := as_arrays(given, label), label, least=0):
            continue
        warned = warned or warn_if_reordered(indexes_in(given, label))
        batch = jax.tree.map(np.asarray, batch)  # features may be JAX's, which takes no objects
        if first is None:
            first = batch
            read = {name for name, _ in itertools.compress(_layout(batch), leaves_taken(features, batch))}
        if _outline(batch, read) != _outline(first, read):
            raise ValueError(
                f"{label} (counting from 0) must have the structure of the first, {_layout(first)}, "
                f"but has {_layout(batch)}."
            )
        leaves, n = dict(named_leaves(batch, "batch")), count_rows(batch)
        for name in sorted(read):
            if (gaps := rows_with_nan(leaves[name])) is not None:
                raise ValueError(
                    f"{label}{name.removeprefix('batch')} (counting from 0) has NaN or missing values, "
                    f"first in its row {gaps.argmax()}. Remove or fill them as the batches are read."
                )
        # A column that is not read may be all null in one batch and text in the next.
        shapes = dict(_layout(batch))
        columns = [
            _widened(leaves[name]) if shapes.get(name) == shape else np.full((n, *shape), np.nan)
            for name, shape in _layout(first)
        ]
        ids = None if clusters is None else identifiers_in(clusters, given, n, label)
        yield number, (jax.tree.unflatten(jax.tree.structure(first), columns), ids)


class Blocks:
    """Cuts batches into blocks of `size` rows, so that one program serves all and the cuts leave no trace."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._pieces: list[tuple[int, PyTree]] = []
        self._held = 0

    def add(self, number: int, batch: PyTree) -> Iterator[tuple[PyTree, np.ndarray]]:
        n, start = count_rows(batch), 0
        while start < n:
            stop = min(n, start + self.size - self._held)
            self._pieces.append((number, jax.tree.map(lambda leaf: leaf[start:stop], batch)))  # noqa: B023
            self._held, start = self._held + stop - start, stop
            if self._held == self.size:
                yield from self.flush()

    def flush(self) -> Iterator[tuple[PyTree, np.ndarray]]:
        """A block, filled up with copies of its last row, and the batch that each real row came from."""
        if self._pieces:
            numbers, pieces = zip(*self._pieces, strict=True)
            sources = np.repeat(numbers, [count_rows(piece) for piece in pieces])
            padding = self.size - self._held
            self._pieces, self._held = [], 0
            block = jax.tree.map(lambda *x: np.concatenate([*x, np.repeat(x[-1][-1:], padding, axis=0)]), *pieces)
            yield block, sources
