"""Whether groups may be filled out with rows of weight 0, so that a few shapes serve them all."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboot._core.gathers import take_rows
from jboot._core.numerics import float_dtype, ravel
from jboot._core.tracing import is_eager
from jboot._core.types import Rows
from jboot._estimator.estimator import Estimator
from jboot._groups.partition import padded_widths
from jboot._inputs.data import Samples
from jboot._tracing.function import functions_in, map_functions
from jboot._tracing.row_proof import reads_only_sums
from jboot._tracing.tasks import Task, by_shape, compiled
from jboot._tracing.traced import same_constants

_FEW_SIZES = 4  # it costs little to compile for each of these


def _is_proved(task: Task) -> bool:
    (estimator, samples), (sizes, repeats) = task.arguments, dict(task.settings).values()

    def program(n: int) -> Any:
        def of_size(rows: Rows) -> tuple[Any, ...]:
            return estimator.of_rows(rows), take_rows(samples, rows), rows.astype(float_dtype())

        def call(own: Estimator, rows: Samples, weights: Array) -> Any:
            # Each trace has its own copy of what a function closes over. As constants, the two are matched by place.
            functions = iter(functions_in(estimator))
            return map_functions(lambda _: next(functions), own)(rows, [weights])

        return jax.make_jaxpr(call)(*jax.eval_shape(of_size, jax.ShapeDtypeStruct((n,), np.int32)))

    return reads_only_sums(list(map(program, sizes)), sizes, repeats)


def reads_sums(estimator: Estimator, samples: Samples, least: int, most: int, repeats: bool = False) -> bool:
    """A proof for samples of `least` to `most` rows. Tracing at both ends finds any test of the size between them."""
    sizes = least, most + (most - least + 1) % 2  # one odd and one even
    try:
        proved, (task,) = by_shape(_is_proved, Task(_is_proved, estimator, samples, sizes=sizes, repeats=repeats))
    except Exception:  # it may suit only some sizes; the run reports any real fault
        return False
    # A number that was worked out from the size in Python may have become an array that the function closes over.
    traces = [traced for function in functions_in(task) for traced in function.traces]
    return proved and all(same_constants(traces[0], traced) for traced in traces[1:])


@compiled
def _is_finite(estimator: Estimator, samples: Samples) -> Array:
    return jnp.isfinite(ravel(estimator(samples))).all()


def safe_widths(estimator: Estimator, samples: Samples, codes: np.ndarray) -> np.ndarray | None:
    """The widths to which the groups may be padded, or None if each must have exactly its rows."""
    sizes, statistic = np.bincount(codes), estimator.statistic
    distinct, widths = np.unique(sizes), padded_widths(sizes)
    if not (estimator.weighted and statistic.vectorises) or len(distinct) == len(widths):
        return None
    if statistic.is_built_in:  # all of those ignore rows of weight 0
        return widths
    if len(distinct) <= _FEW_SIZES or not reads_sums(
        estimator, samples, int(distinct[distinct > 1][0]), int(widths[-1])
    ):
        return None
    # The proof is about real numbers. Where some row's value is infinite, padding would add 0 × inf.
    if is_eager() and not _is_finite(estimator, samples):
        return None
    return np.union1d(widths, distinct[distinct == 1])  # a group of one row is outside the proof
