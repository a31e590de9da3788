"""Estimators made of the weight that lies below each row. The sort ignores the weights, so it runs once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jboot._core.gathers import take
from jboot._core.tracing import is_concrete
from jboot._core.types import Scalar, Vector, Weights
from jboot._estimators.arguments import pair_of_vectors, rows_and_weights
from jboot._functions.tasks import compiled
from jboot._random.rows import argsort


@compiled
def _auc(labels: Vector, scores: Vector, weights: Weights) -> Scalar:
    order = argsort(scores)
    ranked, positive, masses = scores[order], labels[order] == 1, take(weights, order)
    hits = jnp.where(positive, masses, 0)
    beaten = jnp.pad(jnp.cumsum(masses - hits), (1, 0))
    below, up_to = (take(beaten, jnp.searchsorted(ranked, ranked, side=side)) for side in ("left", "right"))
    invalid = (jnp.isnan(scores) | ((labels != 0) & (labels != 1))) & (weights > 0)
    return jnp.where(invalid.any(), jnp.nan, (hits * (below + up_to)).sum() / (2 * hits.sum() * beaten[-1]))


def _centred_ranks(x: Vector, weights: Weights) -> Vector:
    """Each row's mid-rank less the mean rank, as a share of the total weight."""
    order = argsort(x)
    running = jnp.pad(jnp.cumsum(take(weights, order)), (1, 0))
    below, up_to = (take(running, jnp.searchsorted(x[order], x, side=side)) for side in ("left", "right"))
    return (below + up_to - running[-1]) / (2 * running[-1])


@compiled
def _spearman(x: Vector, y: Vector, weights: Weights) -> Scalar:
    a, b = _centred_ranks(x, weights), _centred_ranks(y, weights)
    value = weights @ (a * b) / jnp.sqrt(weights @ a**2) / jnp.sqrt(weights @ b**2)
    return jnp.where(((jnp.isnan(x) | jnp.isnan(y)) & (weights > 0)).any(), jnp.nan, value)


def spearman(data: Any, weights: Any = None) -> Array:
    """Spearman's rank correlation of a pair `(x, y)`, with mid-ranks for ties. NaN if either is constant.

    Examples:
        >>> round(float(jboot.stats.spearman(([1.0, 2.0, 30.0], [1.0, 3.0, 2.0]))), 4)
        0.5
    """
    data, weights = rows_and_weights(data, weights, shift=True)
    return _spearman(*pair_of_vectors(data), weights)


def auc(data: Any, weights: Any = None) -> Array:
    """The area under the ROC curve of `(labels, scores)`, ties counting half. NaN if a class is absent.

    Examples:
        >>> float(jboot.stats.auc(([0, 0, 1, 1], [0.1, 0.4, 0.35, 0.8])))
        0.75
    """
    data, weights = rows_and_weights(data, weights)
    labels, scores = pair_of_vectors(data, ("labels", "scores"))
    if is_concrete(labels) and (stray := set(np.unique(labels[labels == labels]).tolist()) - {0, 1}):
        raise ValueError(f"auc takes (labels, scores) with labels of 0 and 1, but one is {max(stray):g}.")
    return _auc(labels, scores, weights)
