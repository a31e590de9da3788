"""A function of a statistic, applied to its estimate and to each replicate."""

import jax
from jax import Array
from jax.sharding import Mesh

from jboot._core.gathers import take_rows
from jboot._core.numerics import along_rows, count_rows, finite_or_zero
from jboot._core.types import Index, PyTree, Vector
from jboot._driver.driver import run_resamples
from jboot._driver.plan import Execution
from jboot._driver.program import Outputs
from jboot._functions.estimators import as_statistic
from jboot._tracing.function import AnyFunction
from jboot._tracing.tasks import Task


def _mapped(function: AnyFunction, estimate: PyTree, replicates: PyTree, b: Index) -> PyTree:
    return as_statistic(function(take_rows(replicates, b)))


def _mapped_estimate(function: AnyFunction, estimate: PyTree, replicates: PyTree) -> PyTree:
    return as_statistic(function(estimate))


def map_statistic(function: AnyFunction, estimate: PyTree, replicates: PyTree, mesh: Mesh | None = None) -> Outputs:
    """The function of each replicate, stacked, and once of the estimate."""
    task, execution = Task(_mapped, function, estimate, replicates), Execution(mesh=mesh, progress=False)
    return run_resamples(task, count_rows(replicates), execution, _mapped_estimate)


def stretched(estimate: PyTree, factors: Vector, value: PyTree) -> PyTree:
    """Multiplies each group's deviation from the estimate by its factor."""

    def stretch(centre: Array, leaf: Array) -> Array:
        return leaf + (along_rows(factors, leaf) - 1) * finite_or_zero(leaf - centre)

    return jax.tree.map(stretch, estimate, value)
