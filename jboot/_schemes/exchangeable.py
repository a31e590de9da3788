"""Exchangeable weights that sum to n: their common ground, and the schemes that draw rows."""

import math
import numbers
from typing import Any, ClassVar

import numpy as np

from jboot._core.records import static
from jboot._core.tracing import library_call
from jboot._core.types import PyTree, Rows, Weights
from jboot._inputs import options
from jboot._random.counts import multinomial_counts
from jboot._random.indices import indices
from jboot._random.rows import tally
from jboot._random.shuffles import part_of_permutation, permutation, subset
from jboot._schemes.base import GUARDED, Columns, Default, Draw, Scheme
from jboot._tracing.marks import Mark, marked


class ExchangeableScheme(Scheme):
    @library_call
    def weight_variance(self, n: int) -> Any:
        """R = E[(W₁ − 1)²] for n rows, from which the scale C follows."""
        n = options.whole_number("n", n, least=2)
        return self._prepared(n, None, dict)._variance(n)  # type: ignore[attr-defined]

    def _variance(self, n: int) -> Any:
        raise NotImplementedError

    def _raw_weights(self, draw: Draw, n: int) -> tuple[Weights, Any]:
        return self._weights(draw, n), math.sqrt(self._variance(n))

    def _constant(self, n: int, scaling: str) -> Any:
        if scaling == "none":
            return 1.0
        return ((1 if scaling == "unbiased" else (n - 1) / n) / self._variance(n)) ** self._rate()

    def _unbiasing(self, n: int) -> float:
        return (n / (n - 1)) ** self._rate()

    def _nested(self, n: int) -> Scheme:
        return Efron()


class Efron(ExchangeableScheme):
    """The ordinary bootstrap: n rows drawn with replacement.

    Examples:
        >>> jboot.schemes.Efron().weight_variance(10)
        0.9
    """

    def _variance(self, n: int) -> float:
        return (n - 1) / n

    def _weights(self, draw: Draw, n: int) -> Weights:
        return marked(multinomial_counts(draw.seed, draw.b, n, n), Mark.SUMS_TO_N)

    def _rows(self, draw: Draw, n: int) -> Rows:
        return indices(draw.seed, draw.b, n, n)

    def _default(self) -> Default:
        return GUARDED

    def _is_efron(self) -> bool:
        return True


class Balanced(Efron):
    """Efron's draws, with each row used exactly B times in all, which steadies the bias.

    Examples:
        >>> jboot.weights(0, 3, 50, scheme=jboot.schemes.Balanced()).sum(axis=0).tolist()
        [50.0, 50.0, 50.0]
    """

    _extends: ClassVar[bool] = False
    _n_resamples: int = static()

    def __init__(self) -> None:
        self._set(_n_resamples=1)

    def _for_run(self, n_resamples: int) -> Scheme:
        return self._replace(_n_resamples=n_resamples)

    def _weights(self, draw: Draw, n: int) -> Weights:
        return marked(tally(self._rows(draw, n), n), Mark.SUMS_TO_N)

    def _rows(self, draw: Draw, n: int) -> Rows:
        # One permutation of B copies of the rows, of which resample b works out only its own part.
        return part_of_permutation(draw.seed, draw.b, self._n_resamples, n)


class _OfSize(ExchangeableScheme):
    m: int | float = static()
    rate: float = static()

    def __init__(self, m: int | float, *, rate: float = 0.5) -> None:
        if isinstance(m, numbers.Integral) or np.issubdtype(getattr(m, "dtype", float), np.integer):
            m = options.whole_number("m", m)
        elif not 0 < (m := options.number("m", m)) < 1:
            raise ValueError(f"m is a count if it is an integer, and else a fraction between 0 and 1, but got {m}.")
        self._set(m=m, rate=options.number("rate", rate, 0))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        count = self.m if isinstance(self.m, int) else math.floor(self.m * n + 0.5)
        if count < 1:
            raise ValueError(f"m = {self.m} of {n:,} rows rounds to no row at all. Raise m.")
        return self._replace(m=count)

    def _size(self, n: int) -> int:
        return int(self.m)

    def _rate(self) -> float:
        return self.rate


class MOutOfN(_OfSize):
    """m rows drawn with replacement. It mends the bootstrap of extremes, if m is much less than n.

    Args:
        m: A count, or a fraction of n.
        rate: The estimator converges like n to this power: 1 for the extreme of a uniform law.

    Examples:
        >>> jboot.resamples(0, np.arange(10.0), 5, scheme=jboot.schemes.MOutOfN(4)).shape
        (5, 4)
    """

    __init__ = _OfSize.__init__

    def _variance(self, n: int) -> float:
        return (n - 1) / self.m

    def _weights(self, draw: Draw, n: int) -> Weights:
        return multinomial_counts(draw.seed, draw.b, n, self._size(n)) * (n / self.m)

    def _rows(self, draw: Draw, n: int) -> Rows:
        return indices(draw.seed, draw.b, self._size(n), n)


class Subsample(_OfSize):
    """m distinct rows: subsampling, or a random hold-out.

    Args:
        m: A count below n, or a fraction of n.
        rate: The estimator converges like n to this power: 1 for the extreme of a uniform law.

    Examples:
        >>> sorted(jboot.weights(0, 4, 1, scheme=jboot.schemes.Subsample(0.5))[0].tolist())
        [0.0, 0.0, 2.0, 2.0]
    """

    __init__ = _OfSize.__init__

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        scheme = super()._prepared(n, data, columns)
        if (scheme._size(n) or 0) >= n:
            raise ValueError(f"Subsample needs m below the {n:,} rows, but m = {self.m} leaves none out. Lower m.")
        return scheme

    def _variance(self, n: int) -> float:
        return (n - self.m) / self.m

    def _weights(self, draw: Draw, n: int) -> Weights:
        return subset(draw.seed, draw.b, n, self._size(n)) * (n / self.m)

    def _rows(self, draw: Draw, n: int) -> Rows:
        return permutation(draw.seed, draw.b, n, self._size(n))
