"""Influence values from the estimator's gradient in its weights, and what follows from them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.alerts import warn
from jboot._core.numerics import epsilon, float_dtype, magnitude, ravel, rescaled, safe_divide, safe_sqrt, unravel
from jboot._core.tracing import is_concrete, is_eager, library_call
from jboot._core.types import Index, PyTree, Scalar, Vector
from jboot._driver.driver import map_resamples
from jboot._driver.plan import Execution
from jboot._driver.program import rewritten
from jboot._functions.estimators import Estimator, as_estimator
from jboot._functions.inspection import has_weight_gradient
from jboot._inputs.data import Samples
from jboot._inputs.loading import load
from jboot._reductions.dispatch import reduction
from jboot._sampling.design import Design
from jboot._schemes.problem import estimate_of, prepare_unsampled
from jboot._tracing.tasks import Task

_AT_ONCE = 8  # components; inside another program, so few need no loop of their own
NO_GRADIENT = (
    "needs an estimator f(data, weights) that JAX can differentiate in its weights, in reverse mode. This one "
    "is plain, runs on the host, or has no such derivative."
)


def centred(values: Vector, weights: Vector, groups: Design) -> Vector:
    """u, with exact zeros where the values differ by rounding alone: the skewness of noise is not small."""
    values = jnp.where(weights == 0, 0, values)  # √w, say, has no derivative there
    u = groups.centre(values, weights)
    flat = (jnp.abs(u) <= 4 * epsilon() * jnp.abs(values)) | (weights == 0)
    return jnp.where(~flat.all(), u, 0)


def spread_and_acceleration(u: Vector, weights: Vector) -> tuple[Scalar, Scalar]:
    """√(Σ W u²), and a = Σ W u³ / (6 (Σ W u²)^1.5)."""
    u = jnp.where(weights == 0, 0, u)
    unit = magnitude(u)
    z = rescaled(u, unit)
    norm = safe_sqrt((weights * z**2).sum())
    return norm * unit, safe_divide((weights * z**3).sum(), 6 * norm**3)


def gradient_influence(
    estimator: Estimator, samples: Samples, units: Sequence[Vector], groups: Sequence[Design], j: Index
) -> list[Vector]:
    """u of component j, for each sample, given the weight of each unit."""

    def of_units(units: Sequence[Vector]) -> Vector:
        return ravel(estimator(samples, [group.to_rows(w) for group, w in zip(groups, units, strict=True)]))

    by_totals = any(group.clusters is not None for group in groups)
    value, pull_back = jax.vjp(functools.partial(rewritten, of_units) if by_totals else of_units, tuple(units))
    (gradients,) = pull_back((lax.iota(jnp.int32, len(value)) == j).astype(value.dtype))
    return list(map(centred, gradients, units, groups))


def _summary(
    estimator: Estimator, samples: Samples, units: Sequence[Vector] | None, groups: Sequence[Design], j: Index
) -> tuple[Scalar, Scalar]:
    units = units or [jnp.ones(group.n_units, float_dtype()) for group in groups]
    u = gradient_influence(estimator, samples, units, groups, j)
    return spread_and_acceleration(jnp.concatenate(u), jnp.concatenate(units))


def delta_method(
    estimator: Estimator, samples: Samples, units: Sequence[Vector] | None, groups: Sequence[Design], size: int
) -> tuple[Vector, Vector]:
    """The standard error and the acceleration of each of `size` components."""
    return for_each_component(Task(_summary, estimator, samples, units, tuple(groups)), size)


def for_each_component(task: Task, size: int) -> PyTree:
    if size <= _AT_ONCE and not is_eager():
        return jax.vmap(task)(np.arange(size, dtype=np.int32))
    return map_resamples(task, size, Execution(progress=False))


def _values(estimator: Estimator, samples: Samples, j: Index) -> list[Vector]:
    u = gradient_influence(estimator, samples, samples.ones(), [Design(n) for n in samples.sizes], j)
    return [len(part) * part for part in u]


@reduction
def _as_trees(values: list[Array], estimate: PyTree) -> list[PyTree]:
    return [unravel(part.T, estimate) for part in values]


def count_components(estimate: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(estimate))


def differentiable(estimator: Any, data: Any, independent: bool, user: str) -> tuple[Estimator, Samples]:
    estimator, samples = prepare_unsampled(as_estimator(estimator), load(data, independent))
    if not has_weight_gradient(estimator, samples):
        raise TypeError(f"{user} {NO_GRADIENT} jboot.jackknife and jboot.bootstrap take any estimator.")
    return estimator, samples


def all_finite(tree: PyTree) -> bool:
    """True under a trace, where it cannot be known."""
    return not is_concrete(tree) or all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(tree))


@library_call
def influence(estimator: Any, data: Any, *, independent: bool = False) -> PyTree:
    """The empirical influence values L, from one backward pass for each component.

    L is n times the gradient in the weights, less its mean. For the mean, Lᵢ = xᵢ − x̄.

    Returns:
        A pytree like the estimate, with leaves of shape `(n, ...)`; a tuple of them if `independent`.

    Examples:
        >>> np.round(jboot.influence(jboot.stats.mean, [1.0, 2.0, 6.0]), 4).tolist()
        [-2.0, -1.0, 3.0]
    """
    estimator, samples = differentiable(estimator, data, independent, "influence")
    estimate = estimate_of(estimator, samples)
    values = map_resamples(Task(_values, estimator, samples), count_components(estimate))
    if not all_finite(values):
        warn("The estimator's gradient in its weights is not finite on this sample. Try jboot.jackknife.")
    return samples.pack(_as_trees(values, estimate))
