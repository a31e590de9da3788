"""Resampling within strata, and of whole clusters."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jboot._core.gathers import take
from jboot._core.records import static
from jboot._core.types import PyTree, Rows, Weights
from jboot._inputs.labels import check_length, encode_levels
from jboot._random.indices import indices_below
from jboot._random.rows import tally
from jboot._schemes.base import GUARDED, Columns, Default, Draw, Lookup, Scheme, check_scheme, no_columns
from jboot._schemes.exchangeable import Efron, ExchangeableScheme
from jboot._schemes.groups import Groups
from jboot._tracing.marks import Mark, marked


class _Grouped(Scheme):
    _codes: Rows
    _order: Rows  # the rows, group by group
    _sizes: Rows
    _column: str | None = static()  # the name of the labels, until the data is known

    def _take(self, labels: Any) -> None:
        self._set(_codes=None, _order=None, _sizes=None, _column=labels if isinstance(labels, str) else None)
        if self._column is None:
            self._label(labels)

    def _has_labels(self) -> bool:
        return self._column is None

    def _with_columns(self, lookup: Lookup) -> Scheme:
        if self._column is None:
            return self
        scheme = self._replace()
        scheme._take(lookup(self._column, type(self).__name__))
        return scheme

    def _check(self, n: int) -> None:
        if self._column is not None:
            no_columns(self._column, type(self).__name__)
        check_length(self._codes, n, "labels")

    def _label(self, labels: Any) -> None:
        codes = encode_levels(labels, "labels").codes
        order = np.argsort(codes, kind="stable").astype(np.int32)
        self._set(_codes=codes, _order=order, _sizes=np.bincount(codes).astype(np.int32))

    def _without_rows(self, kept: np.ndarray) -> Scheme:
        self._check(len(kept))
        scheme = self._replace()
        scheme._label(np.asarray(self._codes)[kept])
        return scheme


class Stratified(_Grouped):
    """Efron's draws inside each stratum, so that every stratum keeps its size.

    In a plain resample, each row is replaced by one of its own stratum.

    Args:
        labels: One for each row, of any hashable kind, in any order; or the name of a column of the data.

    Examples:
        >>> scheme = jboot.schemes.Stratified(["a", "b", "a", "a"])
        >>> jboot.weights(0, 4, 3, scheme=scheme)[:, 1].tolist()
        [1.0, 1.0, 1.0]
    """

    _n_alone: int = static()  # strata of one row

    def __init__(self, labels: Any) -> None:
        self._set(_n_alone=0)
        self._take(labels)

    def _label(self, labels: Any) -> None:
        super()._label(labels)
        self._set(_n_alone=int((self._sizes == 1).sum()))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        self._check(n)
        if len(self._sizes) == n:
            raise ValueError("labels puts every row in a stratum of its own, so nothing can vary. Merge strata.")
        return self

    def _rows(self, draw: Draw, n: int) -> Rows:
        starts = take(jnp.cumsum(self._sizes, dtype=jnp.int32) - self._sizes, self._codes)
        return take(self._order, starts + indices_below(draw.seed, draw.b, take(self._sizes, self._codes), n))

    def _weights(self, draw: Draw, n: int) -> Weights:
        return marked(tally(self._rows(draw, n), n), Mark.SUMS_TO_N)

    def _raw_weights(self, draw: Draw, n: int) -> tuple[Weights, Any]:
        return self._weights(draw, n), (1 - len(self._sizes) / n) ** 0.5

    def _constant(self, n: int, scaling: str) -> Any:
        return self._unbiasing(n) if scaling == "unbiased" else 1.0

    def _unbiasing(self, n: int) -> float:
        freedom, units = self._freedom(n)
        return (units / freedom) ** 0.5

    def _freedom(self, n: int) -> tuple[int, int]:
        return n - len(self._sizes), n - self._n_alone

    def _default(self) -> Default:
        return GUARDED

    def _groups(self, n: int) -> Groups:
        return Groups(n, strata=self._codes, count=len(self._sizes))

    def _is_efron(self) -> bool:
        return True


class Clustered(_Grouped):
    """Whole clusters are resampled: each row gets its cluster's weight.

    A plain estimator needs clusters of one size, and gets them one after another. A cluster that is drawn twice
    comes twice, whole, and both copies keep its label.

    Args:
        labels: One for each row, of any hashable kind, in any order; or the name of a column of the data.
        base: The exchangeable scheme that draws the clusters; `Efron` by default.

    Examples:
        >>> w = jboot.weights(0, 4, 100, scheme=jboot.schemes.Clustered(["a", "b", "a", "b"]))
        >>> bool((w[:, 0] == w[:, 2]).all())
        True
    """

    base: Scheme
    _width: int | None = static()  # the rows in a cluster, if all have as many

    def __init__(self, labels: Any, base: Scheme | None = None) -> None:
        base = Efron() if base is None else check_scheme(base, "base")
        if not isinstance(base, ExchangeableScheme):
            raise TypeError(f"base must be an exchangeable scheme, such as Efron() or Bayesian(), but got {base}.")
        self._set(base=base, _width=None)
        self._take(labels)

    def _label(self, labels: Any) -> None:
        super()._label(labels)
        check_several(len(self._sizes), "labels")
        self._set(_width=int(self._sizes[0]) if np.ptp(self._sizes) == 0 else None)

    @property
    def _extends(self) -> bool:  # type: ignore[override]
        return self.base._extends

    def _for_run(self, n_resamples: int) -> Scheme:
        return self._replace(base=self.base._for_run(n_resamples))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        self._check(n)
        return self._replace(base=self.base._prepared(len(self._sizes), None, dict))

    def _unit_weights(self, draw: Draw, n: int) -> Weights:
        return self.base._weights(draw, len(self._sizes))

    def _weights(self, draw: Draw, n: int) -> Weights:
        return self._groups(n).to_rows(self._unit_weights(draw, n))

    def _raw_weights(self, draw: Draw, n: int) -> tuple[Weights, Any]:
        raw, deviation = self.base._raw_weights(draw, len(self._sizes))
        return self._groups(n).to_rows(raw), deviation

    def _size(self, n: int) -> int | None:
        drawn = self.base._size(len(self._sizes))
        return None if drawn is None or self._width is None else drawn * self._width

    def _rows(self, draw: Draw, n: int) -> Rows:
        members = self._order.reshape(len(self._sizes), -1)
        return take(members, self.base._rows(draw, len(self._sizes))).ravel()

    def _constant(self, n: int, scaling: str) -> Any:
        return self.base._constant(len(self._sizes), scaling)

    def _rate(self) -> float:
        return self.base._rate()

    def _unbiasing(self, n: int) -> float:
        return self.base._unbiasing(len(self._sizes))

    def _default(self) -> Default:
        return self.base._default()

    def _groups(self, n: int) -> Groups:
        return Groups(n, clusters=self._codes, count=len(self._sizes), width=self._width)

    def _is_efron(self) -> bool:
        return self.base._is_efron()

    def _nested(self, n: int) -> Scheme:
        size = self._size(n)
        assert size is not None
        assert self._width is not None
        rows = jnp.arange(size, dtype=jnp.int32)
        sizes = jnp.full(size // self._width, self._width, jnp.int32)
        return self._replace(_codes=rows // self._width, _order=rows, _sizes=sizes, base=Efron())


def check_several(n_clusters: int, name: str) -> None:
    if n_clusters < 2:
        raise ValueError(f"{name} must name at least two clusters, but names {n_clusters}: one cluster cannot vary.")
