"""Efron's draws on rows that each stand for many, at a cost that grows with the rows and not with their counts.

A heavy count is a leaf in a tree of binomials. Light ones are pooled into one leaf for each stratum, whose draws
then fall uniformly on the pool's units. With many rows and no strata, the first unit of every row is in a pool of its
own, which the packed sampler fills in place.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jboot._core.gathers import take, take_shared
from jboot._core.numerics import float_dtype
from jboot._core.records import Record, static
from jboot._core.types import Index, Seed, Weights
from jboot._random.binomials import Tree, multinomials, tree_over
from jboot._random.counts import PACKED_FROM, counts_near_one
from jboot._random.indices import indices_below
from jboot._random.rows import tally
from jboot._random.threefry import Purpose, child_seed

HEAVY = 128  # a binomial costs about as much as drawing this many units
_FEW_ROWS = 64  # up to this many are all leaves, so that other counts compile nothing new


class _Pools(NamedTuple):
    """A slot is a draw that a pool may have to make."""

    owners: Any  # the row of each unit
    leaves: Any  # for each slot: its pool's leaf,
    turns: Any  # its number in the pool,
    starts: Any  # the pool's first unit,
    sizes: Any  # and the pool's number of units


class CountedRows(Record):
    tree: Tree
    totals: Any  # of each stratum
    masses: Any  # of each leaf
    rows: Any  # of each leaf; past the end for a pool
    pools: _Pools | None
    n_rows: int = static()
    is_packed: bool = static()  # leaf 0 is the pool of first units

    def draw(self, seed: Seed, b: Index) -> Weights:
        seeds = [child_seed(seed, part, Purpose.COUNTS) for part in range(2)]
        drawn, n = multinomials(seed, b, self.tree, self.totals, self.masses), self.n_rows
        weights = counts_near_one(seeds[0], b, n, drawn[0], n) if self.is_packed else None
        if (pools := self.pools) is not None:
            units = pools.starts + indices_below(seeds[1], b, pools.sizes, len(pools.owners))
            light = tally(jnp.where(pools.turns < take_shared(drawn, pools.leaves), take(pools.owners, units), -1), n)
            weights = light if weights is None else weights + light
        weights = jnp.zeros(n, float_dtype()) if weights is None else weights
        return weights.at[self.rows].add(drawn.astype(float_dtype()), mode="drop", wrap_negative_indices=False)


def _pools(light: np.ndarray, strata: np.ndarray, totals: np.ndarray, leaves: np.ndarray) -> _Pools:
    """A pool's draws pass its slots less than once in 10⁹ resamples."""
    order, sizes = np.argsort(strata, kind="stable"), np.bincount(strata, light).astype(np.int64)
    room = np.minimum(totals, np.ceil(sizes + 6.5 * np.sqrt(sizes) + 8).astype(np.int64))[sizes > 0]
    starts, sizes = (np.cumsum(sizes) - sizes)[sizes > 0], sizes[sizes > 0]
    leaves, firsts, starts, sizes = (np.repeat(x, room) for x in (leaves, np.cumsum(room) - room, starts, sizes))
    parts = np.repeat(order, light[order]), leaves, np.arange(room.sum()) - firsts, starts, sizes
    return _Pools._make(x.astype(np.int32) for x in parts)


def counted_rows(counts: np.ndarray, strata: np.ndarray | None = None) -> CountedRows:
    """For positive counts."""
    n, is_packed = len(counts), strata is None and len(counts) >= PACKED_FROM
    strata = np.zeros(n, np.intp) if strata is None else strata
    totals, left = np.bincount(strata, counts).astype(np.int32), counts - is_packed
    light = left * ((counts <= HEAVY) & (n > _FEW_ROWS))
    heavy, pooled = np.flatnonzero(left > light), np.bincount(strata, light)
    (with_pool,), first = np.nonzero(pooled), np.zeros(int(is_packed), int)
    homes = np.concatenate([first, with_pool, strata[heavy]])
    masses = np.concatenate([first + n, pooled[with_pool], left[heavy]]).astype(np.int32)
    rows = np.append(np.full(len(first) + len(with_pool), n), heavy).astype(np.int32)
    order = np.argsort(homes, kind="stable")
    pools = _pools(light, strata, totals, np.flatnonzero(rows[order] == n)[len(first) :]) if len(with_pool) else None
    tree = tree_over(np.bincount(homes), int(masses.min()))
    return CountedRows(tree, totals, masses[order], rows[order], pools, n, is_packed)


class InnerRows(Record):
    """Draws as many as each stratum stands for, in proportion to any weights: a resample of a resample."""

    tree: Tree
    totals: Any
    order: Any  # the rows, stratum by stratum
    bits: int = static()  # that are free for the fraction of a weight

    def draw(self, weights: Weights, seed: Seed, b: Index) -> Weights:
        masses = jnp.round(take(lax.stop_gradient(weights), self.order) * 2.0**self.bits)
        drawn = multinomials(seed, b, self.tree, self.totals, masses, self.bits)
        return jnp.zeros_like(weights).at[self.order].set(drawn.astype(weights.dtype))


def inner_rows(counts: np.ndarray, strata: np.ndarray | None) -> InnerRows:
    strata = np.zeros(len(counts), np.intp) if strata is None else strata
    totals, order = np.bincount(strata, counts).astype(np.int32), np.argsort(strata, kind="stable").astype(np.int32)
    return InnerRows(tree_over(np.bincount(strata)), totals, order, 31 - int(counts.sum()).bit_length())
