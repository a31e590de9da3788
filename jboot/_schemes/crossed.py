"""Rows that belong to several crossed factors, each of which is resampled by itself."""

import functools
import math
import operator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jboot._core.gathers import take_shared
from jboot._core.records import static
from jboot._core.types import PyTree, Weights
from jboot._driver.rewrites import spread_to_rows
from jboot._inputs.labels import check_length, encode_levels
from jboot._random.counts import multinomial_counts
from jboot._random.threefry import child_seed
from jboot._schemes.base import Columns, Default, Draw, Lookup, Scheme, no_columns

_CELLS_FOR_A_ROW = 2  # up to this many, weights for the whole table cost less than a gather for each factor


class Crossed(Scheme):
    """Crossed factors, such as seeds × test items or users × products: the pigeonhole bootstrap (Owen 2007).

    Each factor's levels get Efron's counts of their own, and a row's weight is the product of its levels' counts.
    A cell of the table may hold any number of rows, or none. The variance errs on the large side. The estimator
    must be weighted, or a host function.

    Args:
        *labels: For each factor, a label for each row, of any hashable kind; or the name of a column of the data.

    Examples:
        >>> scheme = jboot.schemes.Crossed(["ann", "ann", "bob", "bob"], ["tea", "jam", "tea", "jam"])
        >>> np.unique(jboot.weights(0, 4, 100, scheme=scheme)).tolist()
        [0.0, 1.0, 2.0, 4.0]
    """

    _has_influence: ClassVar[bool] = False
    _codes: tuple[Any, ...]  # for each factor
    _levels: tuple[Any, ...] = static()  # how many each factor has; or its column's name, until the data is known

    def __init__(self, *labels: Any) -> None:
        if len(labels) < 2:
            raise TypeError(
                f"Crossed takes two or more factors, each as an argument of its own, but got {len(labels)}. "
                "For one factor, use Clustered."
            )
        factors = [(None, x) if isinstance(x, str) else _factor(x, f"labels[{i}]") for i, x in enumerate(labels)]
        self._set(**_fields(factors))

    def _has_labels(self) -> bool:
        return any(codes is not None for codes in self._codes)

    def _with_columns(self, lookup: Lookup) -> "Crossed":
        factors = zip(self._codes, self._levels, strict=True)
        found = [_factor(lookup(k, "Crossed"), repr(k)) if codes is None else (codes, k) for codes, k in factors]
        return self._replace(**_fields(found))

    def _checked(self, n: int) -> "Crossed":
        scheme = self._with_columns(no_columns)
        for i, codes in enumerate(scheme._codes):
            check_length(codes, n, f"labels[{i}]")
        return scheme

    def _without_rows(self, kept: np.ndarray) -> Scheme:
        return Crossed(*(np.asarray(codes)[kept] for codes in self._checked(len(kept))._codes))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        return self._checked(n)

    def _weights(self, draw: Draw, n: int) -> Weights:
        counts = [multinomial_counts(child_seed(draw.seed, i), draw.b, k, k) for i, k in enumerate(self._levels)]
        if math.prod(self._levels) > _CELLS_FOR_A_ROW * n:
            return functools.reduce(operator.mul, map(take_shared, counts, self._codes))
        # The cells act as clusters, so that sums are taken over the cells' totals.
        table, cells = counts[0], self._codes[0]
        for own, codes in zip(counts[1:], self._codes[1:], strict=True):
            table, cells = jnp.outer(table, own).ravel(), cells * len(own) + codes
        return spread_to_rows(table, cells)

    def _raw_weights(self, draw: Draw, n: int) -> tuple[Weights, Any]:
        # A count among k levels has the mean square 2 − 1/k, and the factors are independent.
        return self._weights(draw, n), math.sqrt(math.prod(2 - 1 / k for k in self._levels) - 1)

    def _size(self, n: int) -> None:
        return None

    def _has_whole_counts(self) -> bool:
        return True

    def _default(self) -> Default:
        return Default("percentile", expand=True)

    def _freedom(self, n: int) -> tuple[int, int]:
        return min(self._levels) - 1, min(self._levels)

    def _settings(self) -> dict[str, Any]:
        return {"levels": self._levels}


def _factor(labels: Any, name: str) -> tuple[np.ndarray, int]:
    codes, levels = encode_levels(labels, name)
    if (count := len(levels)) < 2:
        raise ValueError(f"Each factor of Crossed needs two levels or more, but {name} has {count}. Leave it out.")
    return codes, count


def _fields(factors: list[tuple[Any, Any]]) -> dict[str, Any]:
    return dict(zip(("_codes", "_levels"), zip(*factors, strict=True), strict=True))
