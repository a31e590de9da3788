"""The levels at which an interval's endpoints are read, and their widening for a small sample."""

import functools
import statistics
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jboot._core.namespace import beta_cdf, eps_of, namespace, normal_cdf, normal_quantile
from jboot._core.numerics import float_dtype
from jboot._core.tracing import is_concrete
from jboot._inputs import options

_REACH = 9.0  # of normal scores: beyond it, a tail is 0 even in 64 bits
_DEGREE = 96


class Expansion(NamedTuple):
    """Hesterberg (2015): a normal score is replaced by `factor` times Student's. Each is a number, or a column."""

    freedom: Any
    factor: Any


class Levels(NamedTuple):
    """For the low and the high endpoint, side by side: the levels and their normal scores."""

    p: Array
    z: Array
    nominal_p: Array  # before any expansion
    nominal_z: Array


@functools.lru_cache(maxsize=256)
def _score_series(freedom: float) -> np.ndarray:
    """Chebyshev coefficients of log(t / z) as a function of z. JAX has no inverse of Student's distribution."""
    from scipy.special import ndtr, stdtrit

    def log_ratio(u: np.ndarray) -> np.ndarray:
        z = -_REACH * abs(u)
        return np.log(stdtrit(freedom, ndtr(z)) / z)

    return np.polynomial.chebyshev.chebinterpolate(log_ratio, _DEGREE - 1)  # an even count of points avoids z = 0


def _student_score(freedom: np.ndarray, tail: Any, z: Any) -> Any:
    if is_concrete(tail):
        from scipy.special import stdtrit

        return stdtrit(freedom, tail)
    distinct, places = np.unique(freedom, return_inverse=True)
    xp, series = namespace(z), np.stack([_score_series(float(value)) for value in distinct]).astype(z.dtype)
    terms = xp.cos(np.arange(_DEGREE, dtype=z.dtype) * xp.arccos(z / _REACH))
    return z * xp.exp((series * terms[None]).sum(axis=1))[places.reshape(freedom.shape)]


def _both_ends(tail: Any, score: Any) -> tuple[Array, Array]:
    xp = namespace(tail, score)
    tail, score = (xp.reshape(x, (-1, 1)) for x in (tail, score))
    p, z = xp.concatenate([tail, 1 - tail], axis=1), xp.concatenate([score, -score], axis=1)
    return p.astype(float_dtype()), z.astype(float_dtype())


def levels_of(level: Any, alternative: str = "two-sided", expansion: Expansion | None = None) -> Levels:
    level = options.traceable_number("level", level, 0, 1)
    tail = (1 - level) / (2 if alternative == "two-sided" else 1)
    score = statistics.NormalDist().inv_cdf(tail) if is_concrete(level) else normal_quantile(tail)
    nominal = _both_ends(tail, score)
    if expansion is None:
        return Levels(*nominal, *nominal)
    freedom, factor = (np.reshape(x, (-1, 1)).astype(float) for x in expansion)
    wide = factor * _student_score(freedom, tail, score)
    return Levels(*_both_ends(normal_cdf(wide), wide), *nominal)


def _student_cdf(x: Array, freedom: Any) -> Array:
    xp = namespace(x)
    large = freedom * eps_of(x) > 1e-4  # `betainc` runs out of digits, and the first correction is enough
    corrected = normal_cdf(x * (1 - 1 / (4 * freedom)) / xp.sqrt(1 + xp.minimum(x**2, 1e4) / (2 * freedom)))
    freedom = xp.where(large, 1, freedom)
    tail = beta_cdf(freedom / 2, 0.5, freedom / (freedom + x**2)) / 2
    return xp.where(large, corrected, xp.where(x > 0, 1 - tail, tail))


def level_of_scores(scores: Array, expansion: Expansion | None) -> Array:
    """The nominal levels at which endpoints are read at these scores."""
    if expansion is None:
        return normal_cdf(scores)
    freedom, factor = (namespace(scores).asarray(x, scores.dtype).reshape(-1, 1) for x in expansion)
    return _student_cdf(scores / factor, freedom)
