"""The estimator with rows left out: the jackknife's values, and the influence that they stand for."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.alerts import share, warn
from jboot._core.gathers import take
from jboot._core.numerics import along_rows, float_dtype, ravel, safe_divide
from jboot._core.tracing import is_concrete
from jboot._core.types import Index, Matrix, PyTree, Rows, Seed, Vector, Weights
from jboot._driver.estimates import Resample, map_estimator
from jboot._driver.plan import Execution
from jboot._functions.estimators import Estimator
from jboot._influence.influence import centred, spread_and_acceleration
from jboot._inputs.data import Samples
from jboot._random.shuffles import permutation
from jboot._random.threefry import Purpose, child_seed
from jboot._reductions.distribution import concatenate
from jboot._sampling.design import Design
from jboot._tracing.tasks import Task, compiled

MOST_DELETIONS = 2000  # for BCa, so that its cost stays linear in n


class Deal(NamedTuple):
    """Units in groups, which are deleted in turn."""

    turn: Rows  # of each unit
    by_turn: Rows  # the units, group by group


def _without_weight(
    samples: Samples,
    weights: Sequence[Weights] | None,
    groups: Design,
    deal: Deal | None,
    j: Index,
    *,
    part: int,
) -> Resample:
    """Takes a weight of up to 1 off the units whose turn it is."""
    changed = list(weights or samples.ones())
    chosen = (lax.iota(jnp.int32, groups.n_units) if deal is None else deal.turn) == j
    changed[part] -= jnp.where(groups.to_rows(chosen), jnp.minimum(changed[part], 1), 0)
    return Resample(samples, changed)


def _without_rows(
    samples: Samples,
    groups: Design,
    deal: Deal | None,
    j: Index,
    *,
    part: int,
    skip: int,
    units: int,
) -> Resample:
    """Cuts out the j-th run of `units` units after the first `skip`, with the rows sorted by their turn."""
    rows = groups.unit_rows()
    order, width = (rows if deal is None else rows[deal.by_turn]).ravel(), rows.shape[1]
    before = lax.iota(jnp.int32, groups.n_rows - units * width) < (skip + j * units) * width

    def cut(leaf: Array) -> Array:
        leaf = take(leaf, order)
        return jnp.where(along_rows(before, leaf), leaf[: len(before)], leaf[units * width :])

    parts = list(samples.parts)
    parts[part] = jax.tree.map(cut, parts[part])
    return Resample(samples.holding(parts))


def n_dealt(groups: Design) -> int:
    """How many units the deletions cover. Among many small strata, no two large groups would be alike."""
    many_strata = groups.strata is not None and groups.n_strata > MOST_DELETIONS // 4
    return min(groups.n_units, MOST_DELETIONS) if many_strata else groups.n_units


def leave_out(
    estimator: Estimator,
    samples: Samples,
    weights: Sequence[Weights] | None,
    groups: Design,
    part: int,
    deal: Deal | None = None,
    execution: Execution | None = None,
) -> PyTree:
    """The estimator without each unit of one sample or, given a deal, without each group of units."""
    count = groups.n_units if deal is None else MOST_DELETIONS
    if estimator.uses_weights:
        task = Task(_without_weight, samples, weights, groups, deal, part=part)
        return map_estimator(estimator, task, count, execution).replicates
    size, larger = divmod(groups.n_units if deal is None else n_dealt(groups), count)
    runs = [(0, size + 1, larger), (larger * (size + 1), size, count - larger)]  # shapes are static
    values = []
    for skip, units, many in runs:
        if many:
            task = Task(_without_rows, samples, groups, deal, part=part, skip=skip, units=units)
            values.append(map_estimator(estimator, task, many, execution).replicates)
    return values[0] if len(values) == 1 else concatenate(*values)


def _changes(estimate: PyTree, values: PyTree, total: Array | int, removed: Vector) -> Matrix:
    """The influence of what each deletion removed, as components by deletions."""
    return ((ravel(estimate)[None] - ravel(values, 1)) * (1 - removed / total)[:, None]).T


def jackknife_spread(
    estimator: Estimator, samples: Samples, weights: Sequence[Weights] | None, groups: Sequence[Design]
) -> Vector:
    """The standard error of each component, with the jackknife in place of the gradient."""
    estimate, influences, units = estimator(samples, weights), [], []
    for part, (group, w) in enumerate(zip(groups, weights or samples.ones(), strict=True)):
        w = group.unit_weights(w)
        removed = jnp.minimum(w, 1)
        changes = _changes(estimate, leave_out(estimator, samples, weights, group, part), w.sum(), removed)
        changes = jnp.where(group.is_alone()[None], 0, safe_divide(changes, removed[None]))
        influences.append(jax.vmap(centred, (0, None, None))(changes, w, group))
        units.append(w)
    return jax.vmap(spread_and_acceleration, (0, None))(jnp.concatenate(influences, 1), jnp.concatenate(units))[0]


@compiled
def deal_units(seed: Seed, groups: Design) -> tuple[Deal, Design]:
    """Deals the units, shuffled inside their strata, into groups as cards are dealt.

    Design that hold as many units of every stratum differ by chance alone, so those form the new strata.
    With many strata, only the units of a random few are dealt, one to a group.
    """
    seed, n = child_seed(seed, 0, Purpose.DELETIONS), groups.n_units
    order, dealt, places = permutation(seed, 0, n), Design(MOST_DELETIONS), lax.iota(jnp.int32, n)
    if groups.strata is not None:
        strata = permutation(seed, 1, groups.n_strata)[groups.strata]
        order = order[jnp.argsort(strata[order])]
        ends = jnp.cumsum(jnp.bincount(strata, length=groups.n_strata))
        ends = jnp.where(ends <= n_dealt(groups), ends % MOST_DELETIONS, 0)
        kinds = jnp.cumsum(jnp.zeros(MOST_DELETIONS, jnp.int32).at[ends].set(1).at[0].set(0))
        dealt = Design(MOST_DELETIONS, strata=kinds, n_strata=MOST_DELETIONS)
    is_dealt, (size, larger) = places < n_dealt(groups), divmod(n_dealt(groups), MOST_DELETIONS)
    turns = jnp.where(is_dealt, places % MOST_DELETIONS, MOST_DELETIONS)
    ranks = jnp.where(is_dealt, turns * size + jnp.minimum(turns, larger) + places // MOST_DELETIONS, places)
    return Deal(jnp.zeros_like(order).at[order].set(turns), jnp.zeros_like(order).at[ranks].set(order)), dealt


@compiled
def _acceleration(
    estimate: PyTree, values: list[PyTree], units: Sequence[Design], deletions: list[Design]
) -> tuple[Vector, Array]:
    influences, weights, failed = [], [], []
    for value, whole, group in zip(values, units, deletions, strict=True):
        size, larger = divmod(n_dealt(whole), group.n_units)
        removed = (size + (jnp.arange(group.n_units) < larger).astype(jnp.int32)).astype(float_dtype())
        changes = jnp.where(group.is_alone()[None], 0, _changes(estimate, value, whole.n_units, removed))
        usable = jnp.isfinite(changes)
        u = jax.vmap(centred, (0, 0, None))(jnp.where(usable, changes, 0), usable.astype(float_dtype()), group)
        influences.append(jnp.where(usable, u, 0))
        weights.append(jnp.full(group.n_units, whole.n_units / n_dealt(whole), float_dtype()))
        failed.append(~usable.all(axis=0))
    found = jax.vmap(spread_and_acceleration, (0, None))(jnp.concatenate(influences, 1), jnp.concatenate(weights))
    return found[1], jnp.concatenate(failed)


def jackknife_acceleration(
    estimator: Estimator, estimate: PyTree, samples: Samples, groups: Sequence[Design], seed: Seed, execution: Execution
) -> Vector:
    values, deletions = [], []
    for part, group in enumerate(groups):
        deal, dealt = deal_units(seed, group) if group.n_units > MOST_DELETIONS else (None, group)
        values.append(leave_out(estimator, samples, None, group, part, deal, execution))
        deletions.append(dealt)
    acceleration, failed = _acceleration(estimate, values, groups, deletions)
    warn_of_failures(failed, len(failed))
    return acceleration


def warn_of_failures(failed: Array, total: int) -> None:
    if is_concrete(failed) and (count := np.asarray(failed).sum()):
        warn(f"{share(count, total)} jackknife values are not finite, and are left out of the acceleration.")
