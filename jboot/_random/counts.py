"""Poisson and multinomial counts, held eight to a word until they are needed as floats."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.numerics import real
from jboot._core.types import Index, Rows, Seed, Vector, Weights
from jboot._random.batching import batched
from jboot._random.bits import unpack
from jboot._random.cpu import lanes, stage
from jboot._random.threefry import U32, hash_words, words
from jboot._random.totals import summing_to_n
from jboot._random.variates import indices

_PACKED_FROM = 128  # below this many rows, the packed sampler's top-up is most of the sample
_SIGN = U32(2**31)
_MARGIN = 2.5  # standard deviations between the Poisson total and each end of what the top-up can mend


def poisson_law(mean: float) -> tuple[int, np.ndarray]:
    """The least count that matters, and the probabilities from there until they vanish."""
    reach = 8 * math.sqrt(mean) + 24
    first = max(0, int(mean - reach))
    counts = np.arange(first + 1, int(mean + reach))
    logs = np.append(0, np.cumsum(np.log(mean / counts)))
    probabilities = np.exp(logs - logs.max())
    return first, probabilities / probabilities.sum()


def _thresholds(probabilities: np.ndarray) -> np.ndarray:
    """A uniform word has passed k of these with the k-th probability."""
    scaled = np.round(np.cumsum(probabilities) * 2.0**32)
    return scaled[scaled < 2**32].astype(U32)


def _count_passed(level: Array, thresholds: np.ndarray) -> Array:
    """Comparing signed words, and adding as a tree, takes a tenth off the packed sampler with AVX2."""
    signed = lax.bitcast_convert_type(level ^ _SIGN, jnp.int32)
    sums = [lax.ge(signed, t).astype(U32) for t in (thresholds ^ _SIGN).view(np.int32)] or [jnp.zeros_like(level)]
    while len(sums) > 1:
        sums = [*sums[2:], lax.add(*sums[:2])]
    return sums[0]


def packed_poisson(seed: Array, b: Array, position: Array, mean: float) -> Array:
    """Eight independent Poisson counts of a mean up to 1 at each position, as the nibbles of a word.

    One word draws their total, as that many set bits; three more each split every set in two at random.
    A count of 16 would overflow its nibble, about once in 5e13 cells.
    """
    level, *splits = (*hash_words(seed, b, position, 0), *hash_words(seed, b, position, 1))
    masks = [(U32(1) << _count_passed(level, _thresholds(poisson_law(8 * mean)[1]))) - U32(1)]
    for split in splits:
        masks = [part for mask in masks for part in (mask & split, mask & ~split)]
    return functools.reduce(lax.bitwise_or, (lax.population_count(m) << U32(4 * i) for i, m in enumerate(masks)))


def poisson_counts(seed: Seed, b: Index, n: int, mean: float, first_row: Any = 0) -> Vector:
    """Independent counts for the n rows from `first_row`, a multiple of 8, if the mean is at most 1."""
    if mean <= 1:
        position = lax.iota(U32, lanes(-(-n // 8))) + jnp.asarray(first_row // 8).astype(U32)
        return unpack(stage(lambda: packed_poisson(seed, b, position, mean)), 4, n)
    first, probabilities = poisson_law(mean)
    table, level = _thresholds(probabilities), stage(lambda: words(seed, b, lanes(n))[0])[:n]
    if len(table) > 48:
        return first + jnp.searchsorted(table, level, side="right").astype(real())
    return stage(lambda: functools.reduce(jnp.add, ((level >= t).astype(real()) for t in table)) + first)


def _scatter_add(table: Array, columns: Array, values: Array) -> Array:
    """Adds values[r, j] to table[r, columns[r, j]]. Flat indices halve the cost."""
    if table.size >= 2**31:
        return jax.vmap(lambda row, where, what: row.at[where].add(what))(table, columns, values)
    starts = lax.broadcasted_iota(jnp.int32, columns.shape, 0) * table.shape[1]
    flat = table.ravel().at[(columns + starts).ravel()]
    return flat.add(values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False).reshape(table.shape)


def tally(rows: Rows, n: int) -> Weights:
    """How many times each of n rows was drawn."""

    def count(rows: Array) -> Array:
        return stage(lambda: _scatter_add(jnp.zeros((len(rows), n), real()), rows, jnp.ones(rows.shape, real())))

    return batched(count, rows)


def _add_draws(packed: Array, rows: Array, wanted: Any) -> Array:
    """Counts in the first `wanted` of the drawn rows."""
    ones = U32(1) << (4 * (rows & 7)).astype(U32)
    kept = lax.broadcasted_iota(jnp.int32, rows.shape, 1) < wanted
    return _scatter_add(packed, rows >> 3, jnp.where(kept, ones, U32(0)))


def _totals(packed: Array, n: int) -> Array:
    pairs = (packed & U32(0x0F0F0F0F)) + ((packed >> 4) & U32(0x0F0F0F0F))
    per_word = ((pairs * U32(0x01010101)) >> 24).astype(jnp.int32)
    # Floats add faster, and exactly so long as the total is under 2**24.
    return per_word.astype(jnp.float32 if n < 2**23 else jnp.int32).sum(axis=1).astype(jnp.int32)


def _packed_multinomial(seeds: Array, b: Array, n: int) -> Array:
    """Independent Poisson counts, topped up with uniform draws until they total n, are multinomial."""
    width, spare = lanes(-(-n // 8)), 16 * math.ceil(2 * _MARGIN * math.sqrt(n) / 16)

    def first_counts() -> Array:
        position = lax.iota(U32, width)[None]
        packed = packed_poisson(seeds[:, None], b[:, None], position, 1 - spare / 2 / n)
        beyond = U32(4) * jnp.clip(n - 8 * position.astype(jnp.int32), 0, 8).astype(U32)
        return packed & ((U32(1) << beyond) - U32(1))

    packed = stage(first_counts)
    missing = n - stage(lambda: _totals(packed, n))
    extra = indices(seeds, b, spare, n, stream=2)
    packed = stage(lambda: _add_draws(packed, extra, missing[:, None]))

    # About one resample in 100 overshoots n or lacks too many. That depends on the total alone, so
    # drawing those afresh keeps the law exact.
    def redraw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        packed, pending = state
        r = jnp.argmax(pending)
        number = jnp.where(pending[r], b[r], 0)  # always b[r], but XLA would hoist that out of a batch of one
        fresh = _add_draws(jnp.zeros((1, width), U32), indices(seeds[r], number, n, n, stream=3)[None], n)
        return lax.dynamic_update_index_in_dim(packed, fresh, r, 0), pending.at[r].set(False)

    return lax.while_loop(lambda state: state[1].any(), redraw, (packed, (missing < 0) | (missing > spare)))[0]


def multinomial_counts(seed: Seed, b: Index, n: int) -> Weights:
    """Efron's weights: the counts of n uniform draws among n rows."""
    if n < _PACKED_FROM:
        return summing_to_n(lambda: tally(indices(seed, b, n, n), n))
    return summing_to_n(lambda: unpack(batched(functools.partial(_packed_multinomial, n=n), seed, b), 4, n))
