"""The scheme of `by` when none is given: Efron's draws inside each group."""

import numpy as np

from jboot._core.gathers import take, take_shared
from jboot._core.records import static
from jboot._core.types import PyTree, Rows, Weights
from jboot._functions.partition import Lines, padded_widths, partition
from jboot._inputs.data import resident
from jboot._random.indices import indices_below
from jboot._random.rows import tally
from jboot._schemes.base import Columns, Draw, Scheme
from jboot._schemes.grouped import Stratified


class EachGroup(Stratified):
    """`Stratified` in law. It draws places in the lines of a padded `Partition`, not rows.

    An estimator that is padded alike takes those weights as they are, which halves the time.
    """

    _members: Rows  # the row at each place
    _places: Rows  # of each row
    _starts: Rows  # of each place's line; −1 for padding, whose draw a tally then drops
    _bounds: Rows
    _width: int = static()

    def __init__(self, codes: np.ndarray) -> None:
        self._set(_members=None, _places=None, _starts=None, _bounds=None, _width=0, _order=None, _column=None)
        self._label(codes)

    def _label(self, labels: np.ndarray) -> None:
        """The groups keep their order, so that the lines are the estimator's."""
        present = np.bincount(labels + 1) > 0  # a row that is still to be omitted has the label −1
        codes = (np.cumsum(present, dtype=np.int32) - 1)[labels + 1]
        sizes = np.bincount(codes).astype(np.int32)
        self._set(_codes=codes, _sizes=sizes, _n_alone=int((sizes == 1).sum()))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        if len(self._sizes) == n:
            raise ValueError("by puts every row in a group of its own, so nothing can vary. Use coarser labels.")
        buckets = partition(self._codes, True, padded_widths(np.asarray(self._sizes))).buckets
        members = np.concatenate([bucket.rows.ravel() for bucket in buckets])
        sizes = np.concatenate([bucket.sizes for bucket in buckets])
        widths = np.repeat([bucket.width for bucket in buckets], [len(bucket.sizes) for bucket in buckets])
        starts, bounds = np.repeat(np.cumsum(widths) - widths, widths), np.repeat(sizes, widths)
        is_real, places = np.arange(len(members)) - starts < bounds, np.empty(n, np.int32)
        places[members[is_real]] = np.flatnonzero(is_real)
        starts = np.where(is_real, starts, -1).astype(np.int32)
        arrays = {"_members": members, "_places": places, "_starts": starts, "_bounds": bounds * is_real}
        return self._replace(**resident(arrays), _width=buckets[-1].width)

    def _drawn(self, draw: Draw) -> Rows:
        return self._starts + indices_below(draw.seed, draw.b, self._bounds, self._width)

    def _lines(self, draw: Draw) -> Lines:
        drawn = self._drawn(draw)
        return Lines(tally(drawn, len(drawn)))

    def _weights(self, draw: Draw, n: int) -> Weights:
        return take_shared(self._lines(draw).weights, self._places)

    def _rows(self, draw: Draw, n: int) -> Rows:
        return take(self._members, take_shared(self._drawn(draw), self._places))
