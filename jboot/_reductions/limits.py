"""Intervals, p-values and their Monte Carlo error, with the diagnostics from which their warnings come."""

import math
import statistics
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jboot._core.gathers import take_rows
from jboot._core.namespace import map_columns, namespace, normal_quantile
from jboot._core.numerics import count_rows, float_dtype
from jboot._core.tracing import is_concrete, require_concrete
from jboot._core.types import Index, Matrix, PyTree, Scalar
from jboot._driver.driver import map_resamples
from jboot._driver.plan import Execution
from jboot._functions.tasks import Task
from jboot._inputs import options
from jboot._inputs.keys import as_seed
from jboot._random.indices import indices
from jboot._reductions.components import Components
from jboot._reductions.diagnostics import diagnose, with_shape
from jboot._reductions.dispatch import Diagnosed, reduction
from jboot._reductions.distribution import Distribution, as_columns, by_component
from jboot._reductions.intervals import METHODS, Limits, band_half_widths
from jboot._reductions.moments import deviation
from jboot._reductions.pvalues import interval_pvalue

_ERROR_DRAWS = 200
_ERROR_SIZE = 50_000  # past this many replicates, the error is found at this size and scaled


class Interval(NamedTuple):
    """Two limits, each shaped like the estimate.

    Examples:
        >>> low, high = jboot.from_replicates(50.0, np.arange(101.0)).interval(0.5)
        >>> float(low), float(high)
        (25.0, 75.0)
    """

    low: PyTree
    high: PyTree


def limit_levels(level: Any, alternative: str, expand_for: int | None) -> tuple[Any, Any]:
    """The levels p of the two limits, and their normal scores."""
    level = options.traceable_number("level", level, 0, 1)
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    score: Any
    if expand_for is not None:
        from scipy.special import stdtrit

        require_concrete(level, "level, with expand=True,", "Pass it as a Python number.")
        score = math.sqrt(expand_for / (expand_for - 1)) * float(stdtrit(expand_for - 1, tail))
        tail = statistics.NormalDist().cdf(score)
    elif is_concrete(level):
        score = statistics.NormalDist().inv_cdf(tail)
    else:
        score = normal_quantile(tail)
    xp = namespace(tail)
    return xp.array([[tail, 1 - tail]], float_dtype()), xp.array([[score, -score]], float_dtype())


def _limits(c: Components, p: Array, z: Array, method: str) -> Limits:
    return METHODS[method](c, p.astype(c.replicates.dtype), z.astype(c.replicates.dtype))


def _as_interval(distribution: Distribution, ends: Array) -> Interval:
    return Interval(distribution.as_tree(ends[:, :1]), distribution.as_tree(ends[:, 1:]))


class Checks(NamedTuple):
    """Which diagnostics to work out. Under a trace, no one could be warned of them."""

    shape: bool = False
    bias: bool = False
    holds_estimate: bool = False  # the interval is wide enough that it should


@reduction
def interval(
    distribution: Distribution, p: Array, z: Array, *, method: str, alternative: str, checks: Checks
) -> Diagnosed:
    c = distribution.components()
    ends, levels = _limits(c, p, z, method)
    if alternative != "two-sided":
        closed = np.array([[alternative == "greater", alternative == "less"]])
        ends, levels = (
            c.xp.where(closed, ends, np.array([[-np.inf, np.inf]], ends.dtype)),
            c.xp.where(closed, levels, 0.5),
        )
    found = diagnose(c, levels, compares=method in ("bc", "bca", "calibrated"))
    found = with_shape(found, c, ends if checks.holds_estimate else None, checks.bias) if checks.shape else found
    return Diagnosed(_as_interval(distribution, ends), found)


@reduction
def band(distribution: Distribution, level: Scalar) -> Diagnosed:
    c = distribution.components()
    level = c.xp.full((1, 1), level, c.replicates.dtype)
    ends = c.estimate + np.array([[-1, 1]], level.dtype) * band_half_widths(c, level)
    return Diagnosed(_as_interval(distribution, ends), diagnose(c, c.xp.maximum(level, 0.5), compares=False))


@reduction
def pvalue(
    distribution: Distribution, null: Array, *, method: str, alternative: str, expand_for: int | None, checks: Checks
) -> Diagnosed:
    c = distribution.components()
    diagnostics = diagnose(c, None, compares=True)  # first, so that what it caches belongs to no inner loop
    diagnostics = with_shape(diagnostics, c, None, True) if checks.bias else diagnostics
    values = map_columns(lambda value: interval_pvalue(c, value, method, alternative, expand_for), as_columns(null, c))
    return Diagnosed(distribution.as_tree(values, null.shape[:-1]), diagnostics)


def _redrawn_limits(distribution: Distribution, p: Array, z: Array, b: Index, *, method: str, size: int) -> Matrix:
    rows = indices(as_seed(0), b, size, count_rows(distribution.replicates))
    replicates, inner = take_rows((distribution.replicates, distribution.inner), rows)
    return _limits(distribution._replace(replicates=replicates, inner=inner).components(), p, z, method).ends


@reduction
def _spread_of_limits(distribution: Distribution, limits: Array, factor: float) -> Interval:
    return _as_interval(distribution, deviation(by_component(limits)).reshape(-1, 2) * factor)


def mc_error(distribution: Distribution, p: Array, z: Array, method: str) -> Interval:
    """The replicates are themselves a random sample, so bootstrapping them gives any limit's error."""
    count = count_rows(distribution.replicates)
    size = min(count, max(_ERROR_SIZE, int(100 / p[0, 0]) if is_concrete(p) else 0))
    task = Task(_redrawn_limits, distribution, p, z, method=method, size=size)
    limits = map_resamples(task, _ERROR_DRAWS, Execution(progress=False))
    return _spread_of_limits(distribution, limits, math.sqrt(size / count))


def resamples_needed(tolerance: float, confidence: float = 0.95) -> int:
    """How many resamples bring the bootstrap's distribution function within `tolerance` of its limit.

    It holds everywhere at once, with the given confidence: ⌈ln(2 / (1 − confidence)) / (2 tolerance²)⌉, by
    the inequality of Dvoretzky, Kiefer and Wolfowitz with Massart's constant.

    Examples:
        >>> jboot.resamples_needed(0.02)
        4612
    """
    tolerance = options.number("tolerance", tolerance, 1e-100, 1)
    confidence = options.number("confidence", confidence, 0, 1)
    return math.ceil(math.log(2 / (1 - confidence)) / (2 * tolerance**2))
