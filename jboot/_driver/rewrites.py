"""Steps that `Program` replaces by cheaper ones with the same values.

A sampler marks its weights by drawing them through a function here, which shortens the sums that read them:

- Counts of n draws add up to n. Not adding them takes a tenth off a mean.
- `w[groups] @ x` is `w @ totals(x)`, and the totals are the same for every resample. With ten rows to a cluster,
  a mean then takes a third of the time, or less.

And on a CPU, where XLA sorts at 100 ns an element or more, a sort becomes the native `argsort` and a gather.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jboot._core.gathers import take, take_shared
from jboot._core.types import Rows, Scalar, Vector, Weights
from jboot._functions.steps import Step
from jboot._random.rows import argsort

LARGEST_GROUP = 1024  # a total is added up row by row, so a longer one would lose digits
SUMMING_TO_N, SPREAD = "_summing_to_n", "_weights_of_groups"  # the names by which a traced program shows the marks


def summing_to_n(draw: Callable[[], Weights]) -> Weights:
    """Weights whose sum is exactly their number."""

    def _summing_to_n() -> Weights:
        return draw()

    return jax.jit(_summing_to_n)()


@jax.jit
def _weights_of_groups(weights: Vector, groups: Rows) -> Weights:
    return take_shared(weights, groups)


def spread_to_rows(weights: Vector, groups: Rows, small: bool) -> Weights:
    """Gives each row its group's weight. `small` says that none has more than `LARGEST_GROUP` rows."""
    return (_weights_of_groups if small else take_shared)(weights, groups)


def _known_sum(weights: Weights) -> Scalar:
    # XLA would divide by a constant inexactly, through its reciprocal.
    return len(weights) + 0 * weights[0]


def _sum_by_groups(weights: Vector, groups: Rows) -> Scalar:
    return (weights * jnp.bincount(groups, length=len(weights)).astype(weights.dtype)).sum()


def shorter_sum(mark: str, step: Step, side: int) -> Callable[..., Array] | None:
    """What may stand for a step whose operand `side` is marked.

    It takes the weights as they were drawn, their groups if they have any, and the other operand if there is one.
    """
    name, params = step.name, step.params
    if name == "reduce_sum" and tuple(params["axes"]) == (0,):
        return _sum_by_groups if mark == SPREAD else _known_sum
    if mark != SPREAD or name != "dot_general":
        return None
    summed = params["dimension_numbers"][0][1 - side]
    if len(summed) != 1 or len({v.aval.dtype for v in (*step.inputs, *step.outputs)}) > 1:
        return None

    def product(weights: Vector, groups: Rows, other: Array) -> Array:
        totals = jax.ops.segment_sum(jnp.moveaxis(other, summed[0], 0), groups, len(weights))
        return lax.dot_general(weights, totals, (((0,), (0,)), ((), ())), params["precision"])

    return product


def faster_sort(step: Step) -> Callable[..., list[Array]] | None:
    """What may stand for a step that sorts by one key of real numbers."""
    if step.name != "sort" or step.params["num_keys"] != 1:
        return None
    key, axis = step.inputs[0].aval, step.params["dimension"]
    if not key.size or not (jnp.issubdtype(key.dtype, jnp.floating) or jnp.issubdtype(key.dtype, jnp.integer)):
        return None
    return functools.partial(_sort_along, axis)


def _sort_along(axis: int, *operands: Array) -> list[Array]:
    if operands[0].ndim > 1:
        other = int(axis == 0)
        return jax.vmap(functools.partial(_sort_along, max(axis - 1, 0)), other, other)(*operands)
    order = argsort(operands[0])
    return [take(operand, order) for operand in operands]
