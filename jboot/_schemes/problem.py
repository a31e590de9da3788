"""From a user's arguments to a checked estimator and something that draws its resamples."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import warn
from jboot._core.tracing import compiled, is_concrete, is_eager
from jboot._core.types import Index, PyTree, Seed
from jboot._functions.estimators import Estimator
from jboot._functions.functions import lazily_read, weights_parameter
from jboot._functions.hints import read_as_weighted
from jboot._functions.inspection import inspect_estimator, leaves_read
from jboot._inputs.data import Loaded, Samples, named_leaves
from jboot._schemes.base import Scheme, check_scheme
from jboot._schemes.exchangeable import Efron
from jboot._schemes.resampler import Resampler, require_plain_form


def as_scheme(scheme: Any) -> Scheme:
    return Efron() if scheme is None else check_scheme(scheme)


def on_device(tree: PyTree) -> PyTree:
    return jax.device_put(tree) if is_eager() else jax.tree.map(jnp.asarray, tree)


def _resident(samples: Samples) -> Samples:
    """Large data moves to the device once. Small data costs less to pass with each call."""
    return on_device(samples) if sum(leaf.size for leaf in jax.tree.leaves(samples)) > 10_000 else samples


def make_resampler(
    seed: Seed, loaded: Loaded, scheme: Scheme, n_resamples: int, is_read: Callable[[int], bool], nan_policy: str | None
) -> Resampler:
    scheme_reads = lazily_read(lambda samples: [scheme._reads(part) for part in samples.parts], loaded.samples)
    samples, kept = loaded.screen(lambda i: is_read(i) or scheme_reads(i), nan_policy)
    schemes, first = [], 0
    for part, n, keep in zip(samples.parts, samples.sizes, kept, strict=True):
        leaves = jax.tree.leaves(part)

        def columns(leaves: list[Any] = leaves, first: int = first) -> dict[int, Any]:
            return {i: leaf for i, leaf in enumerate(leaves) if is_read(first + i)}

        schemes.append((scheme if keep is None else scheme._without_rows(keep))._prepared(n, part, columns))
        first += len(leaves)
    return Resampler(_resident(samples), tuple(schemes), seed, n_resamples)


def checked_estimator(estimator: Estimator, samples: Samples, needs_weights: bool) -> Estimator:
    """Refuses a weighted estimator whose replicates would all be equal."""
    estimator = estimator.ready_for(samples)
    if not estimator.weighted:
        return estimator
    inspection = inspect_estimator(estimator, samples)
    if not any(inspection.weights_read):
        if needs_weights:
            raise ValueError(
                "The estimator never reads its weights, so all its replicates would be equal. Use them, or drop "
                "the argument to get the resampled rows. "
                + read_as_weighted(weights_parameter(estimator.function.function))
            )
        return estimator._replace(ignores_weights=True)
    ends = np.cumsum([len(jax.tree.leaves(part)) for part in samples.parts])
    for i, read in enumerate(np.split(inspection.data_read, ends[:-1])):
        if needs_weights and read.any() and not inspection.weights_read[i]:
            warn(f"The estimator reads data[{i}] but not weights[{i}], so that sample is held fixed.")
    return estimator


def prepare(
    seed: Seed, estimator: Estimator, loaded: Loaded, scheme: Scheme, n_resamples: int, nan_policy: str | None = None
) -> tuple[Estimator, Resampler]:
    resampler = make_resampler(seed, loaded, scheme, n_resamples, leaves_read(estimator, loaded.samples), nan_policy)
    if not estimator.weighted:
        for prepared, n in zip(resampler.schemes, resampler.samples.sizes, strict=True):
            require_plain_form(prepared, n)
    return checked_estimator(estimator, resampler.samples, not scheme._makes_data), resampler


def prepare_unsampled(estimator: Estimator, loaded: Loaded, needs_weights: bool = True) -> tuple[Estimator, Samples]:
    samples = _resident(loaded.screen(leaves_read(estimator, loaded.samples))[0])
    return checked_estimator(estimator, samples, needs_weights), samples


_evaluate = compiled(Estimator.__call__)


def estimate_of(estimator: Estimator, samples: Samples) -> PyTree:
    """The estimator on the sample. Where a built-in model fails on it outright, the error says why."""
    estimate = _evaluate(estimator, samples)
    if is_concrete(estimate):
        failed = {name: np.isnan(np.asarray(leaf)) for name, leaf in named_leaves(estimate, "estimate")}
        if all(flags.all() for flags in failed.values()):
            estimator.explain(samples)
        if names := [name for name, flags in failed.items() if flags.any()]:
            warn(f"The estimator gives NaN on the sample itself, in {', '.join(names[:3])}.")
    return estimate


def replicate(estimator: Estimator, resampler: Resampler, first: Index, b: Index) -> PyTree:
    return estimator(*resampler.draw(first + b, estimator.weighted))
