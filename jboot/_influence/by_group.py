"""Standard errors and accelerations of any estimator, with or without `by`.

As an ordinary estimator, one with G groups would need G backward passes over all the rows. But no row is in two
groups, so one pass serves them all. That ends once a `map` has mixed the groups.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.gathers import take, take_rows, take_shared
from jboot._core.numerics import float_dtype, ravel, safe_divide, safe_sqrt, unravel
from jboot._core.types import Index, Matrix, PyTree, Seed, Vector, Weights
from jboot._driver.driver import map_resamples
from jboot._driver.plan import Execution
from jboot._driver.program import rewritten
from jboot._functions.estimators import Estimator
from jboot._functions.partition import Bucket
from jboot._influence import deletion, influence
from jboot._inputs.data import Samples
from jboot._sampling.design import Design
from jboot._schemes.cells import by_unit
from jboot._tracing.function import AnyFunction
from jboot._tracing.tasks import Task, compiled


def _as_components(estimator: Estimator, samples: Samples, values: Matrix) -> Vector:
    """From a row for each group, to the estimate's own order. A group of one row has no influence."""
    assert estimator.by is not None
    values = values if estimator.by.lone is None else jnp.where(estimator.by.lone[:, None], 0, values)
    return ravel(unravel(values, jax.eval_shape(lambda: estimator.on_one_group(samples))))


def _across_groups(estimator: Estimator, samples: Samples, units: Vector, groups: Design, j: Index) -> Matrix:
    """Component j's standard error and acceleration in each group, where the scheme draws on the whole sample.

    The units outside a group have a gradient of 0. Within a stratum they are all alike, so one entry stands for them.
    """
    assert estimator.by is not None
    cells, count = estimator.by.cells, estimator.by.n_groups
    inside, n_blocks = take_shared(units, cells.units), len(cells.strata)

    def of_cells(weights: Vector) -> Matrix:
        return ravel(estimator(samples, [by_unit(weights, cells.of_rows)]), 1)

    value, pull_back = jax.vjp(functools.partial(rewritten, of_cells), inside)
    (gradient,) = pull_back((lax.broadcasted_iota(jnp.int32, value.shape, 1) == j).astype(value.dtype))
    totals = units.sum()[None] if groups.strata is None else jax.ops.segment_sum(units, groups.strata, groups.n_strata)
    outside = jnp.maximum(take(totals, cells.strata) - jax.ops.segment_sum(inside, cells.blocks, n_blocks), 0)
    weights, blocks = jnp.append(inside, outside), jnp.append(cells.blocks, lax.iota(jnp.int32, n_blocks))
    values = jnp.pad(jnp.where(inside == 0, 0, gradient), (0, n_blocks))
    u = jnp.where(weights == 0, 0, Design(len(blocks), strata=blocks, n_strata=n_blocks).centre(values, weights))
    owners = take(cells.groups, blocks)
    unit = jax.ops.segment_max(jnp.abs(lax.stop_gradient(u)), owners, count)
    z = u * take(safe_divide(jnp.ones_like(unit), unit), owners)
    squares, cubes = (jax.ops.segment_sum(weights * z**power, owners, count) for power in (2, 3))
    return jnp.stack([safe_sqrt(squares) * unit, safe_divide(cubes, 6 * safe_sqrt(squares) ** 3)])


def _in_each_group(
    function: Callable[..., PyTree], estimator: Estimator, samples: Samples, weights: Sequence[Weights] | None
) -> PyTree:
    """`function(estimator, samples, weights, groups)` of each group, as if it were the whole sample."""
    assert estimator.by is not None
    found = estimator.by.with_rows_to_spare().map(
        lambda group: function(*estimator.of_group(group, samples, weights), [Design(group.width)]), weights
    )
    return jax.tree.map(lambda values: _as_components(estimator, samples, values), found)


@compiled
def _delta_method(
    estimator: Estimator, samples: Samples, units: Sequence[Vector] | None, groups: Sequence[Design], *, size: int
) -> tuple[Vector, Vector]:
    if estimator.separates_groups:
        return _in_each_group(functools.partial(influence.delta_method, size=size), estimator, samples, units)
    weights = units[0] if units else jnp.ones(groups[0].n_units, float_dtype())
    found = influence.for_each_component(Task(_across_groups, estimator, samples, weights, groups[0]), size)
    return _as_components(estimator, samples, found[:, 0].T), _as_components(estimator, samples, found[:, 1].T)


def delta_method(
    estimator: Estimator, samples: Samples, units: Sequence[Vector] | None, groups: Sequence[Design], size: int
) -> tuple[Vector, Vector]:
    """The standard error and the acceleration of each of `size` components."""
    by = estimator.by
    if by is None or estimator.maps or not (by.separate or by.cells is not None):
        return influence.delta_method(estimator, samples, units, groups, size)
    return _delta_method(estimator, samples, units, tuple(groups), size=size // by.n_groups)


def _on_rows_left(function: AnyFunction, data: PyTree, weights: Weights, *keys: Array, turns: int | None) -> PyTree:
    """A plain function on the rows of weight 1. Deletion in `turns` leaves a group one of two sizes."""
    most = len(weights) - (len(weights) // turns if turns else 0)
    order = jnp.argsort(weights == 0)
    longer, shorter = (function(take_rows(data, order[:n]), *keys) for n in (most, max(most - 1, 1)))
    return jax.tree.map(lambda x, y: jnp.where((weights != 0).sum() == most, x, y), longer, shorter)


def _with_rows_in_place(estimator: Estimator, turns: int | None) -> Estimator:
    """Cutting a row out of the sample would move the later groups' rows, so the jackknife has to use weights."""
    if estimator.by is None or estimator.weighted:
        return estimator
    if estimator.host is not None:
        return estimator.with_host(repeats_rows=True)._replace(weighted=True)
    return estimator._replace(function=Task(_on_rows_left, estimator.function, turns=turns), weighted=True)


def jackknife_spread(
    estimator: Estimator, samples: Samples, weights: Sequence[Weights] | None, groups: Sequence[Design]
) -> Vector:
    if estimator.separates_groups:
        return _in_each_group(deletion.jackknife_spread, estimator, samples, weights)
    return deletion.jackknife_spread(_with_rows_in_place(estimator, None), samples, weights, groups)


def _acceleration_of_group(
    estimator: Estimator, samples: Samples, bucket: Bucket, seed: Seed, line: Index
) -> tuple[Vector, Array]:
    """With the number of its deletions that failed."""
    group = take_rows(bucket, line)
    own, rows, weights = estimator.of_group(group, samples, None)
    units, deal = Design(group.width), None
    if group.width > deletion.MOST_DELETIONS:
        deal = deletion.deal_units(seed, units)[0]
        if group.is_padded:  # the turns go round the real rows
            turns = (jnp.cumsum(deal.by_turn < group.sizes, dtype=jnp.int32) - 1) % deletion.MOST_DELETIONS
            deal = deal._replace(turn=deal.turn.at[deal.by_turn].set(turns))
    changes = (ravel(own(rows, weights))[None] - ravel(deletion.leave_out(own, rows, weights, units, 0, deal), 1)).T
    count = changes.shape[1]
    is_real = ((lax.iota(jnp.int32, count) < group.sizes) & (group.sizes > 1))[None]
    usable = jnp.isfinite(changes) & is_real
    counted = usable.astype(changes.dtype)
    u = jax.vmap(influence.centred, (0, 0, None))(jnp.where(usable, changes, 0), counted, Design(count))
    return jax.vmap(influence.spread_and_acceleration)(u, counted)[1], (is_real & ~usable).any(axis=0).sum()


@compiled
def _joined(estimator: Estimator, samples: Samples, parts: list[Any]) -> tuple[Vector, Array]:
    assert estimator.by is not None
    accelerations, failed = estimator.by.join(parts)
    return _as_components(estimator, samples, accelerations), failed.sum()


def jackknife_acceleration(
    estimator: Estimator, estimate: PyTree, samples: Samples, groups: Sequence[Design], seed: Seed, execution: Execution
) -> Vector:
    if not estimator.separates_groups:
        deals_all = deletion.MOST_DELETIONS < groups[0].n_units == deletion.n_dealt(groups[0])
        estimator = _with_rows_in_place(estimator, deletion.MOST_DELETIONS if deals_all else None)
        return deletion.jackknife_acceleration(estimator, estimate, samples, groups, seed, execution)
    assert estimator.by is not None
    estimator = estimator._replace(by=(by := estimator.by.with_rows_to_spare()))
    alone, parts, total = estimator._replace(by=None), [], 0
    for bucket in by.buckets:
        shown = Execution(mesh=execution.mesh, progress=False)
        parts.append(map_resamples(Task(_acceleration_of_group, alone, samples, bucket, seed), len(bucket.rows), shown))
        total += len(bucket.rows) * min(bucket.width, deletion.MOST_DELETIONS)
    acceleration, failed = _joined(estimator, samples, parts)
    deletion.warn_of_failures(failed, int(np.minimum(total, samples.sizes[0])))
    return acceleration
