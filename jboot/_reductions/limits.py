"""Intervals, p-values and their Monte Carlo error, with the checks from which their warnings come."""

import math
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jboot._core.numerics import count_rows, real, unravel
from jboot._core.tracing import compiled, is_concrete, require_concrete
from jboot._core.types import Index, Matrix, PyTree, Scalar, Vector
from jboot._driver.driver import bind, stack
from jboot._driver.loop import Execution
from jboot._inputs import options
from jboot._inputs.keys import as_seed
from jboot._random.gathers import take
from jboot._random.variates import indices
from jboot._reductions.cautions import Checks, check
from jboot._reductions.component import Component
from jboot._reductions.evidence import Evidence, at_each_point
from jboot._reductions.intervals import METHODS, band_half_widths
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
    if expand_for is not None:
        from scipy.special import stdtrit

        require_concrete(level, "level, with expand=True,", "Pass it as a Python number.")
        score = math.sqrt(expand_for / (expand_for - 1)) * float(stdtrit(expand_for - 1, tail))
        tail = statistics.NormalDist().cdf(score)
    elif is_concrete(level):
        score = statistics.NormalDist().inv_cdf(tail)
    else:
        return jnp.stack([tail, 1 - tail]).astype(real()), jnp.stack([ndtri(tail), -ndtri(tail)]).astype(real())
    return np.array([tail, 1 - tail], real()), np.array([score, -score], real())


@compiled(static=("method", "alternative"))
def interval(evidence: Evidence, p: Vector, z: Vector, method: str, alternative: str) -> tuple[Interval, Checks]:
    def of(c: Component) -> tuple[Vector, Checks]:
        limits, levels = METHODS[method](c, p, z)
        if alternative != "two-sided":
            closed = int(alternative == "less")
            limits, levels = (limits.at[1 - closed].set(-jnp.inf if closed else jnp.inf), levels[closed : closed + 1])
        return limits, check(c, levels, compares=method in ("bc", "bca", "calibrated"))

    limits, checks = jax.vmap(of)(evidence.components())
    return Interval(*(unravel(end, evidence.estimate) for end in limits.T)), checks


@compiled
def band(evidence: Evidence, level: Scalar) -> tuple[Interval, Checks]:
    components = evidence.components()
    level = jnp.asarray(level, real())
    half = band_half_widths(components, level)
    checks = jax.vmap(lambda c: check(c, jnp.maximum(level, 0.5)[None], compares=False))(components)
    return Interval(*(unravel(components.estimate + sign * half, evidence.estimate) for sign in (-1, 1))), checks


@compiled(static=("method", "alternative", "expand_for"))
def pvalue(
    evidence: Evidence, null: Array, method: str, alternative: str, expand_for: int | None
) -> tuple[PyTree, Checks]:
    def of(c: Component, nulls: Array) -> Array:
        return at_each_point(lambda value: interval_pvalue(c, value, method, alternative, expand_for), nulls)

    components = evidence.components()
    values = jax.vmap(of, out_axes=-1)(components, jnp.moveaxis(null, -1, 0))
    return unravel(values, evidence.estimate), jax.vmap(lambda c: check(c, None, compares=True))(components)


def _redrawn_limits(evidence: Evidence, p: Vector, z: Vector, b: Index, *, method: str, size: int) -> Matrix:
    rows = indices(jnp.asarray(as_seed(0)), b, size, count_rows(evidence.replicates))
    replicates, inner = jax.tree.map(lambda x: take(x, rows), (evidence.replicates, evidence.inner))
    redrawn = evidence._replace(replicates=replicates, inner=inner)
    return jax.vmap(lambda c: METHODS[method](c, p, z)[0], out_axes=1)(redrawn.components())


@compiled
def _spread_of_limits(limits: Array, estimate: PyTree, factor: Scalar) -> Interval:
    spreads = jax.vmap(jax.vmap(deviation, 1), 1)(limits) * factor
    return Interval(*(unravel(end, estimate) for end in spreads))


def mc_error(evidence: Evidence, p: Vector, z: Vector, method: str) -> Interval:
    """The replicates are themselves a random sample, so bootstrapping them gives any limit's error."""
    count = count_rows(evidence.replicates)
    size = min(count, max(_ERROR_SIZE, int(100 / p[0]) if is_concrete(p) else 0))
    task = bind(_redrawn_limits, evidence, p, z, method=method, size=size)
    limits = stack(task, _ERROR_DRAWS, Execution(progress=False))
    return _spread_of_limits(limits, evidence.estimate, math.sqrt(size / count))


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
