"""Whether an answer rests on a few rows: all but those have influences that are small, and alike."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.numerics import count_rows, epsilon, for_components, ravel, ravel_on_host
from jboot._core.tracing import in_place, is_concrete, is_eager
from jboot._core.types import PyTree, Vector
from jboot._estimator.deletion import row_influences
from jboot._estimator.estimator import Estimator
from jboot._estimator.inspection import Gradient
from jboot._inputs.data import Samples
from jboot._reductions.diagnostics import Parts
from jboot._run.passes import Passes
from jboot._run.run import Run
from jboot._tracing.tasks import compiled

_LEAST_ROWS, _FEW = 50, 5
_THEIR_SHARE = 0.9  # of the variance; 4 events among 50 rows have 0.92
_REPLICATES_SEEN, _MOST_CHECKED = 2000, 64
_MESSAGE = (
    "The answer rests on a few rows: fewer than 5 differ from the rest, as with rare events or discordant pairs. "
    "Intervals and p-values may be far off. Use an exact method for counts, or collect more events."
)


def _suspects(replicates: np.ndarray, tolerance: np.ndarray, has_atoms: bool, is_cheap: bool) -> np.ndarray:
    """The components that are worth a pass, the likeliest first. Each row of `replicates` is one component's.

    A resample lacks all of four rows with a chance of e⁻⁴, so one value is then shared by 1.8% of the replicates.
    Many rows of whole numbers give that too, but on a full lattice, on which no value is very common or extreme.
    """
    ordered, count = np.sort(replicates), replicates.shape[1]
    if not has_atoms:  # then a few weights show as heavy tails
        z = np.square(ordered - np.nanmean(ordered, axis=1, keepdims=True), dtype=float)
        return np.flatnonzero(np.nanmean(z**2, axis=1) > 3.4 * np.nanmean(z, axis=1) ** 2)

    def is_shared(share: float) -> np.ndarray:
        lag = max(1, round(share * count))
        return ordered[:, lag:] - ordered[:, :-lag] <= tolerance

    if not (has_one := (rare := is_shared(0.007)).any(axis=1)).any():
        return np.flatnonzero(has_one)
    is_coarse, is_extreme = is_shared(0.14).any(axis=1), rare[:, 0] | rare[:, -1]
    # On a full lattice, the number of values times the share of the commonest is about 3.
    n_values = (np.diff(ordered) > tolerance).sum(axis=1)
    is_irregular = np.any(
        [is_shared(share).any(axis=1) & (n_values * share > 3) for share in 0.007 * 1.5 ** np.arange(8)], 0
    )
    flags = (is_coarse | is_extreme | (is_irregular & is_cheap)) & (n_values > 0)
    return np.flatnonzero(flags)[np.argsort(n_values[flags], kind="stable")]


def _rests_on_few(influences: np.ndarray, counts: np.ndarray, rounding: float) -> bool:
    order = np.argsort(influences)
    order = order[np.isfinite(influences[order])]
    values, counts = influences[order].astype(float), counts[order]
    if (total := counts.sum()) < _LEAST_ROWS:
        return False
    breaks = np.diff(values) > rounding * abs(values).max()
    classes, median = np.append(0, np.cumsum(breaks)), values[np.searchsorted(np.cumsum(counts), total / 2)]
    is_rare, squares = np.bincount(classes, counts)[classes] < _FEW, counts * (values - median) ** 2
    return bool(0 < counts[is_rare].sum() < _FEW and squares[is_rare].sum() > _THEIR_SHARE * squares.sum())


@compiled
def _gradient(estimator: Estimator, samples: Samples, j: Any) -> Vector:
    return jnp.concatenate(jax.grad(lambda weights: ravel(estimator(samples, weights))[j])(samples.own_weights()))


def _influences(run: Run, estimate: PyTree, by_gradient: bool) -> Callable[[int], np.ndarray]:
    """For each row, and in any units. From a jackknife of many rows, for each block of them."""
    estimator, samples = run.estimator, run.samples
    units = np.concatenate(estimator.row_factors(samples))
    if by_gradient:
        return lambda j: np.asarray(_gradient(estimator, samples, np.int32(j))) / units
    changes = row_influences(estimator, estimate, samples, run.seed)
    return lambda j: changes[j] / units if len(units) == changes.shape[1] else changes[j]


def _flags(passes: Passes, run: Run, suspects: tuple[int, ...]) -> np.ndarray:
    estimate, by_gradient = passes.distribution.estimate, passes.gradient() is Gradient.SMOOTH
    flags, influences = np.zeros(passes.n_components, bool), _influences(run, estimate, by_gradient)
    pairs = zip(run.samples.sizes, run.samples.each_counts, strict=True)
    counts = np.concatenate([np.ones(n) if own is None else own for n, own in pairs])
    with np.errstate(all="ignore"):
        for j in suspects:  # a jackknife's values are small differences, and so have fewer digits
            values = influences(j)
            flags[j] = _rests_on_few(
                values,
                counts if len(counts) == len(values) else np.ones(len(values)),
                64 * epsilon() if by_gradient else 0.02,
            )
    return flags


def warn_of_few_rows(passes: Passes, rounding: Any, parts: Parts) -> None:
    """The replicates clear nearly every healthy problem, so it costs those no pass. `rounding` is their tolerance."""
    run, found = passes.run, passes.distribution
    if run is None or np.max(passes.info.n_rows) < _LEAST_ROWS or not (is_eager() and is_concrete(found.replicates)):
        return
    if run.sampler.reads_values or run.sampler.rate != 0.5 or count_rows(found.replicates) < 2:
        return  # the scheme has a model of its own, or is the cure for an estimator that rests on a few rows
    replicates = ravel_on_host(jax.tree.map(lambda x: in_place(x)[:_REPLICATES_SEEN], found.replicates), 1).T
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        suspects = _suspects(replicates, np.asarray(rounding), run.sampler.omits_rows, is_cheap=True)
        if not len(suspects) or (gradient := passes.gradient()) is Gradient.ROUGH:  # a quantile has its own warning
            return
        if gradient is Gradient.NONE:
            suspects = _suspects(replicates, np.asarray(rounding), run.sampler.omits_rows, is_cheap=False)
    n_rows = np.broadcast_to(for_components(passes.info.n_rows, found.estimate), passes.n_components)
    if chosen := tuple(suspects[n_rows[suspects] >= _LEAST_ROWS][:_MOST_CHECKED].tolist()):
        parts.warn(passes.once(_flags, chosen), _MESSAGE)
