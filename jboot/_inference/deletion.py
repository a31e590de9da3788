"""The estimator with rows left out: the jackknife's values, and the influence that they stand for."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboot._core.numerics import along_rows, ravel, safe_divide
from jboot._core.tracing import compiled
from jboot._core.types import Index, Matrix, PyTree, Rows, Seed, Vector, Weights
from jboot._engine.driver import Execution, bind, stack
from jboot._engine.shuffles import permutation
from jboot._engine.threefry import child_seed
from jboot._engine.variates import take
from jboot._inference.influence import centred, spread_and_acceleration
from jboot._inputs.data import Samples
from jboot._inputs.estimators import Estimator
from jboot._schemes.groups import Groups

MOST_DELETIONS = 2000  # for BCa, so that its cost stays linear in n


def _without_weight(
    estimator: Estimator,
    samples: Samples,
    weights: Sequence[Weights] | None,
    groups: Groups,
    turn: Rows | None,
    j: Index,
    *,
    part: int,
) -> PyTree:
    """Takes a weight of up to 1 off the units whose `turn` it is."""
    changed = list(weights or samples.ones())
    chosen = (lax.iota(jnp.int32, groups.n_units) if turn is None else turn) == j
    changed[part] -= jnp.where(groups.to_rows(chosen), jnp.minimum(changed[part], 1), 0)
    return estimator(samples, changed)


def _without_rows(
    estimator: Estimator,
    samples: Samples,
    groups: Groups,
    turn: Rows | None,
    j: Index,
    *,
    part: int,
    skip: int,
    units: int,
) -> PyTree:
    """Cuts out the j-th run of `units` units after the first `skip`, with the rows sorted by their turn."""
    rows = groups.unit_rows()
    order, width = (rows if turn is None else rows[jnp.argsort(turn)]).ravel(), rows.shape[1]
    before = lax.iota(jnp.int32, groups.n_rows - units * width) < (skip + j * units) * width

    def cut(leaf: Array) -> Array:
        leaf = take(leaf, order)
        return jnp.where(along_rows(before, leaf), leaf[: len(before)], leaf[units * width :])

    parts = list(samples.parts)
    parts[part] = jax.tree.map(cut, parts[part])
    return estimator(samples.holding(parts))


def leave_out(
    estimator: Estimator,
    samples: Samples,
    weights: Sequence[Weights] | None,
    groups: Groups,
    part: int,
    turn: Rows | None = None,
    execution: Execution | None = None,
) -> PyTree:
    """The estimator without each unit of one sample or, given their turns, without each group of units."""
    count = groups.n_units if turn is None else MOST_DELETIONS
    if estimator.uses_weights:
        return stack(bind(_without_weight, estimator, samples, weights, groups, turn, part=part), count, execution)
    size, larger = divmod(groups.n_units, count)
    runs = [(0, size + 1, larger), (larger * (size + 1), size, count - larger)]  # shapes are static
    values = [
        stack(bind(_without_rows, estimator, samples, groups, turn, part=part, skip=skip, units=units), many, execution)
        for skip, units, many in runs
        if many
    ]
    return values[0] if len(values) == 1 else jax.tree.map(lambda *x: jnp.concatenate(x), *values)


def _changes(estimate: PyTree, values: PyTree, total: Array, removed: Vector) -> Matrix:
    """The influence of what each deletion removed, as components by deletions."""
    return ((ravel(estimate)[None] - ravel(values, 1)) * (1 - removed / total)[:, None]).T


def jackknife_spread(
    estimator: Estimator, samples: Samples, weights: Sequence[Weights] | None, groups: Sequence[Groups]
) -> Vector:
    """The standard error of each component, with the jackknife in place of the gradient."""
    estimate, influences, units = estimator(samples, weights), [], []
    for part, (group, w) in enumerate(zip(groups, weights or samples.ones(), strict=True)):
        w = group.unit_weights(w)
        removed = jnp.minimum(w, 1)
        changes = _changes(estimate, leave_out(estimator, samples, weights, group, part), w.sum(), removed)
        influences.append(jax.vmap(centred, (0, None, None))(safe_divide(changes, removed[None]), w, group))
        units.append(w)
    return jax.vmap(spread_and_acceleration, (0, None))(jnp.concatenate(influences, 1), jnp.concatenate(units))[0]


@compiled
def _deal(seed: Seed, groups: Groups) -> tuple[Rows, Groups]:
    """Deals the units, shuffled inside their strata, into groups as cards are dealt.

    Groups that hold as many units of every stratum differ by chance alone, so those form the new strata.
    """
    order = permutation(child_seed(seed, 0, purpose=4), 0, groups.n_units)
    dealt = Groups(MOST_DELETIONS)
    if groups.strata is not None:
        order = order[jnp.argsort(groups.strata[order])]
        ends = jnp.cumsum(jnp.bincount(groups.strata, length=groups.count)) % MOST_DELETIONS
        kinds = jnp.cumsum(jnp.zeros(MOST_DELETIONS, jnp.int32).at[ends].set(1).at[0].set(0))
        dealt = Groups(MOST_DELETIONS, strata=kinds, count=MOST_DELETIONS)
    return jnp.zeros_like(order).at[order].set(lax.iota(jnp.int32, len(order)) % MOST_DELETIONS), dealt


@compiled(static=("totals",))
def _acceleration(estimate: PyTree, values: list[PyTree], groups: list[Groups], totals: tuple[int, ...]) -> Vector:
    influences = []
    for value, group, total in zip(values, groups, totals, strict=True):
        size, larger = divmod(total, group.n_units)
        removed = (size + (jnp.arange(group.n_units) < larger).astype(jnp.int32)).astype(ravel(estimate).dtype)
        changes = _changes(estimate, value, removed.sum(), removed)
        usable = jnp.isfinite(changes)
        u = jax.vmap(centred, (0, 0, None))(jnp.where(usable, changes, 0), usable.astype(changes.dtype), group)
        influences.append(jnp.where(usable, u, 0))
    u = jnp.concatenate(influences, axis=1)
    return jax.vmap(spread_and_acceleration)(u, jnp.ones_like(u))[1]


def jackknife_acceleration(
    estimator: Estimator, estimate: PyTree, samples: Samples, groups: Sequence[Groups], seed: Seed, execution: Execution
) -> tuple[Vector, list[PyTree]]:
    """The acceleration of each component, and the values that it came from, of which it skips any NaN."""
    values, deletions = [], []
    for part, group in enumerate(groups):
        turn, dealt = _deal(seed, group) if group.n_units > MOST_DELETIONS else (None, group)
        values.append(leave_out(estimator, samples, None, group, part, turn, execution))
        deletions.append(dealt)
    return _acceleration(estimate, values, deletions, totals=tuple(group.n_units for group in groups)), values
