"""Whether an estimator notices rows of weight 0, as `len(x)` does. It is found by trying."""

from typing import Any

import jax
import numpy as np

from jboot._core.numerics import epsilon, float_dtype, ravel
from jboot._core.tracing import is_concrete
from jboot._core.types import Matrix
from jboot._estimator.estimator import Estimator
from jboot._groups.partition import Bucket, alone, padded_widths
from jboot._inputs.data import Samples
from jboot._tracing.tasks import compiled

_FEW_SIZES = 4  # it costs no more to compile for each of these than to try padding
_LEAST_TRIALS = 8


@compiled
def _on_each(estimator: Estimator, samples: Samples, weights: Matrix, buckets: list[Bucket]) -> list[jax.Array]:
    """For each bucket, an array of weightings by lines by components."""

    def on_line(w: jax.Array, line: Bucket) -> jax.Array:
        own, rows, own_weights = alone(estimator, line, samples, [w])
        return ravel(own(rows, own_weights))

    return [jax.vmap(jax.vmap(on_line, (None, 0)), (0, None))(weights, bucket) for bucket in buckets]


def _made_up(leaf: Any, order: np.ndarray, rng: np.random.Generator) -> Any:
    """A stand-in for traced values. It runs from shares, through whole numbers, to both signs and every size."""
    if is_concrete(leaf):
        return leaf
    kinds = [
        rng.uniform(size=leaf.shape),
        rng.integers(2, size=leaf.shape),
        rng.geometric(0.2, leaf.shape),
        rng.normal(size=leaf.shape) * 10 ** rng.uniform(-2, 6, leaf.shape),
    ]
    values = np.empty(leaf.shape)
    for kind, rows in zip(kinds, np.array_split(order, len(kinds)), strict=True):
        values[rows] = kind[rows]
    return values > 0.5 if leaf.dtype == bool else values.astype(leaf.dtype)


def _agree(exact: np.ndarray, padded: np.ndarray) -> bool:
    """Up to rounding, and a small share of what the weights do to the value."""
    effect = np.nan_to_num(abs(exact[0] - exact[1]), posinf=0)
    slack = epsilon() ** 0.4 * np.maximum(effect, np.median(effect, axis=0)) + 64 * epsilon() * abs(exact)
    is_close = np.isfinite(exact) & (abs(exact - padded) <= slack)
    return bool((is_close | (exact == padded) | np.isnan(exact) & np.isnan(padded)).all())


def _passes_trial(estimator: Estimator, samples: Samples, codes: np.ndarray, sizes: tuple[int, int]) -> bool:
    """Runs of rows, of a small and of the largest size, with and without padding and under uneven weights.

    The long runs cover all the rows, since a term such as `w @ x / len(w)` is 0 wherever an event is rare.
    """
    n, order, rng = len(codes), np.argsort(codes, kind="stable").astype(np.int32), np.random.default_rng(0)
    count = max(_LEAST_TRIALS, -(-n // sizes[1]))
    starts = np.arange(count) * n // count

    def runs(lengths: np.ndarray, width: int) -> Bucket:
        # Copies of one row upset an unweighted median, say, more than the run's own padding would.
        steps = np.where(np.arange(width) < lengths[:, None], np.arange(width), 0)
        rows = order[(np.resize(starts, len(lengths))[:, None] + steps) % n]
        return Bucket(rows, lengths, 0 * lengths, int(lengths.min()))  # type: ignore[arg-type]

    lengths, width = np.repeat(sizes, count).astype(np.int32), sizes[1] + (sizes[1] | 1)  # of the other parity
    buckets = [runs(lengths[:count], sizes[0]), runs(lengths[count:], sizes[1]), runs(lengths, width)]
    arguments = jax.tree.map(lambda leaf: _made_up(leaf, order, rng), samples)
    estimator = estimator if is_concrete(estimator) else estimator.statistic
    weights: Any = rng.integers(1, 5, (2, n)).astype(float_dtype())
    small, large, padded = map(np.asarray, _on_each(estimator, arguments, weights, buckets))
    if np.isinf(large).any():  # some row may be infinite, and 0 × inf is NaN
        return False
    values = np.ma.masked_invalid(large.reshape(-1, large.shape[-1]))
    # Made-up rows have shown nothing of a component that they leave constant, and NaN shows nothing at all.
    shown = values.count(axis=0) > 0 if is_concrete(samples) else np.ma.filled(values.ptp(axis=0), 0) > 0
    return bool(shown.all()) and _agree(small, padded[:, :count]) and _agree(large, padded[:, count:])


def safe_widths(estimator: Estimator, samples: Samples, codes: np.ndarray) -> np.ndarray | None:
    """The widths to which the groups may be padded, or None if each must have exactly its rows."""
    sizes = np.bincount(codes)
    distinct, widths = np.unique(sizes), padded_widths(sizes)
    if not (estimator.weighted and estimator.statistic.vectorises) or len(distinct) == len(widths):
        return None
    if estimator.statistic.is_built_in:  # the built-in estimators ignore rows of weight 0
        return widths
    if len(distinct) <= _FEW_SIZES:
        return None
    try:
        with jax.core.eval_context(), np.errstate(all="ignore"):
            passed = _passes_trial(estimator, samples, codes, (int(distinct[distinct > 1][0]), int(distinct[-1])))
    except Exception:  # it may close over traced values, or suit its own sizes only; the run reports any real fault
        return None
    return widths if passed else None
