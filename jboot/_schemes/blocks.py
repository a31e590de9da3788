"""Block schemes: a new series of n rows, joined from stretches of the old one."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.numerics import count_rows, real
from jboot._core.records import static
from jboot._core.tracing import require_concrete
from jboot._core.types import PyTree, Rows
from jboot._estimators.series import lengths_of
from jboot._inputs import options
from jboot._random.bits import coin_bits, to_bytes
from jboot._random.cpu import stage
from jboot._random.gathers import take_rows
from jboot._random.threefry import U32
from jboot._random.variates import indices
from jboot._schemes.base import Columns, Draw, Scheme


def concrete_columns(columns: Columns, what: str) -> dict[int, Any]:
    """The leaves from which to choose a setting."""
    read = columns()
    require_concrete(read, f"An automatic {what}", f"Under jit, vmap or grad, give the scheme its {what}.")
    if not read or not all(np.isfinite(np.asarray(leaf)).all() for leaf in read.values()):
        raise ValueError(f"An automatic {what} needs data with only finite values. Give the scheme its {what}.")
    return read


class _Blocks(Scheme):
    _makes_data: ClassVar[bool] = True
    length: Any = static(default=None)

    def _choose(self, columns: Columns) -> tuple[float, float]:
        """The largest of the columns' best lengths: the stationary, and the fixed."""
        leaves = concrete_columns(columns, "length").values()
        with jax.core.eval_context():
            lengths = [lengths_of(np.asarray(leaf, real())) for leaf in leaves]  # type: ignore[arg-type]
        stationary, fixed = (max(1.0, *(float(np.max(np.asarray(pair[i]))) for pair in lengths)) for i in (0, 1))
        return stationary, fixed

    def _with_length(self, length: float, n: int) -> Scheme:
        if length >= n:
            raise ValueError(
                f"length must be less than the {n:,} rows, but got {length:g}: one block would be the whole "
                "series, and the interval would have no width. Shorten it, or leave it as None."
            )
        return self._replace(length=length)


class _FixedBlocks(_Blocks):
    def __post_init__(self) -> None:
        if self.length is not None:
            self._set(length=options.whole_number("length", self.length))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        return self._with_length(self.length or math.ceil(self._choose(columns)[1]), n)

    def _starts(self, draw: Draw, n: int, count: int) -> Rows:
        raise NotImplementedError

    def _resample(self, draw: Draw, data: PyTree) -> PyTree:
        n = count_rows(data)
        starts = self._starts(draw, n, -(-n // self.length))

        def join(leaf: Array) -> Array:
            # Whole slices copy several times faster than rows. Only circular blocks reach the wrapped part.
            wrapped = jnp.concatenate([leaf, leaf[: self.length - 1]])
            dimensions = lax.GatherDimensionNumbers(tuple(range(1, leaf.ndim + 1)), (), (0,))
            shape = (self.length, *leaf.shape[1:])
            blocks = stage(lambda: lax.gather(wrapped, starts[:, None], dimensions, shape, mode="promise_in_bounds"))
            return blocks.reshape(len(starts) * self.length, *leaf.shape[1:])[:n]

        return jax.tree.map(join, data)


class MovingBlock(_FixedBlocks):
    """Blocks of `length` rows that start anywhere they fit (Künsch 1989). `None` chooses the length.

    Examples:
        >>> rows = jboot.resamples(0, np.arange(6.0), 1, scheme=jboot.schemes.MovingBlock(3))[0]
        >>> np.diff(rows[:3]).tolist()
        [1.0, 1.0]
    """

    def _starts(self, draw: Draw, n: int, count: int) -> Rows:
        return indices(draw.seed, draw.b, count, n - self.length + 1)


class CircularBlock(_FixedBlocks):
    """Blocks of `length` rows that start anywhere and wrap round the end. `None` chooses the length.

    Examples:
        >>> rows = jboot.resamples(0, np.arange(6.0), 1, scheme=jboot.schemes.CircularBlock(3))[0]
        >>> (np.diff(rows[:3]) % 6).tolist()
        [1.0, 1.0]
    """

    def _starts(self, draw: Draw, n: int, count: int) -> Rows:
        return indices(draw.seed, draw.b, count, n)


class NonOverlappingBlock(_FixedBlocks):
    """Whole blocks that start at multiples of `length` (Carlstein 1986). `None` chooses the length.

    Rows after the last whole block are in no resample.

    Examples:
        >>> rows = jboot.resamples(0, np.arange(6.0), 50, scheme=jboot.schemes.NonOverlappingBlock(3))
        >>> np.unique(rows[:, 0]).tolist()
        [0.0, 3.0]
    """

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        if self.length is not None and n / 2 < self.length < n:
            raise ValueError(
                f"length = {self.length} leaves only one whole block in {n:,} rows, so every resample would be "
                f"the same. Make it at most {n // 2}."
            )
        return super()._prepared(n, data, columns)

    def _starts(self, draw: Draw, n: int, count: int) -> Rows:
        return self.length * indices(draw.seed, draw.b, count, n // self.length)


def _plus_low_bits(totals: Array, marks: Array, widths: Array) -> Array:
    """Each total, plus in turn how many of its word's lowest `widths` bits are set."""
    masks = (U32(1) << widths) - U32(1)
    return stage(lambda: totals[:, None] + lax.population_count(marks[:, None] & masks[None])).ravel()


class Stationary(_Blocks):
    """Wrapping blocks of geometric lengths with mean `length` (Politis and Romano 1994). `None` chooses it.

    Examples:
        >>> jboot.resamples(0, np.arange(6.0), 4, scheme=jboot.schemes.Stationary(2.5)).shape
        (4, 6)
    """

    def __post_init__(self) -> None:
        if self.length is not None:
            self._set(length=options.number("length", self.length, 1, ends="[)"))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        return self._with_length(self.length or self._choose(columns)[0], n)

    def _settings(self) -> dict[str, Any]:
        return {"length": self.length and round(self.length, 2)}

    def _resample(self, draw: Draw, data: PyTree) -> PyTree:
        n = count_rows(data)
        if 2 * n > options.LIMIT:
            raise ValueError(f"Stationary takes at most {options.LIMIT // 2:,} rows. Use CircularBlock.")
        # Two copies of the series, end to end, save wrapping each index.
        return take_rows(jax.tree.map(lambda leaf: jnp.concatenate([leaf, leaf]), data), self._rows(draw, n))

    def _rows(self, draw: Draw, n: int) -> Rows:
        if self.length == 1:
            return indices(draw.seed, draw.b, n, n)
        p = 1 / self.length
        count = min(n, math.ceil(n * p + 7 * math.sqrt(n * p * (1 - p)) + 10))  # too few once in 1e12
        # A bit marks each row that starts a block. Counting bits then numbers the blocks with a running
        # sum over words, which is 32 times shorter than one over rows.
        marks = coin_bits(draw.seed, draw.b, -(-n // 32), p, stream=1)
        in_word = lax.population_count(marks)
        before = stage(lambda: jnp.cumsum(in_word, dtype=U32) - in_word)
        before = _plus_low_bits(before, marks, 8 * lax.iota(U32, 4))
        blocks = _plus_low_bits(before, to_bytes(marks), 1 + lax.iota(U32, 8)).astype(jnp.int32)
        shifts = indices(draw.seed, draw.b, count + 1, n)
        return stage(
            lambda: shifts.at[blocks[:n]].get(mode="clip", wrap_negative_indices=False) + lax.iota(jnp.int32, n)
        )
