"""From a user's arguments to a checked estimator and something that draws its resamples."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jboot._core.alerts import warn
from jboot._core.tracing import is_concrete, to_device
from jboot._core.types import Index, PyTree, Seed
from jboot._driver.driver import run_resamples
from jboot._driver.plan import Execution
from jboot._functions.estimators import Estimator
from jboot._functions.function import with_functions
from jboot._functions.hints import read_as_weighted
from jboot._functions.inspection import inspect_estimator, lazily_read, leaves_read
from jboot._functions.parameters import weights_parameter
from jboot._functions.tasks import Task, compiled
from jboot._inputs.data import Loaded, Samples, named_leaves
from jboot._schemes.base import Scheme, check_scheme
from jboot._schemes.exchangeable import Efron
from jboot._schemes.resampler import Resampler, require_plain_form


def as_scheme(scheme: Any) -> Scheme:
    """A copy for one call into jboot, which reads the scheme's functions as they are now."""
    return Efron() if scheme is None else with_functions(check_scheme(scheme), remembers=True)


def _resident(samples: Samples) -> Samples:
    """Large data moves to the device once. Small data costs less to pass with each call."""
    return to_device(samples) if sum(leaf.size for leaf in jax.tree.leaves(samples)) > 10_000 else samples


def make_resampler(
    seed: Seed, loaded: Loaded, scheme: Scheme, n_resamples: int, is_read: Callable[[int], bool], nan_policy: str | None
) -> Resampler:
    scheme_reads = lazily_read(lambda samples: [scheme._reads(part) for part in samples.parts], loaded.samples)
    samples, kept = loaded.screen(lambda i: is_read(i) or scheme_reads(i), nan_policy)
    scheme, schemes, first = scheme._for_run(n_resamples), [], 0
    for part, n, keep in zip(samples.parts, samples.sizes, kept, strict=True):
        leaves = jax.tree.leaves(part)

        def columns(leaves: list[Any] = leaves, first: int = first) -> dict[int, Any]:
            return {i: leaf for i, leaf in enumerate(leaves) if is_read(first + i)}

        schemes.append((scheme if keep is None else scheme._without_rows(keep))._prepared(n, part, columns))
        first += len(leaves)
    return Resampler(_resident(samples), tuple(schemes), seed)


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
                + read_as_weighted(weights_parameter(estimator.function.python))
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


def on_sample(estimator: Estimator, resampler: Resampler, *_: Any) -> PyTree:
    return estimator(resampler.samples)


def replicate(estimator: Estimator, resampler: Resampler, first: Index, b: Index) -> PyTree:
    return estimator(*resampler.draw(first + b, estimator.weighted))


def _nan_flags(estimate: PyTree) -> list[np.ndarray]:
    return [np.isnan(np.asarray(leaf)) for leaf in jax.tree.leaves(estimate)] if is_concrete(estimate) else []


def explain_failure(estimator: Estimator, samples: Samples, estimate: PyTree) -> None:
    """Where a built-in model fails outright on the sample, raises an error that says why."""
    if (flags := _nan_flags(estimate)) and all(leaf.all() for leaf in flags):
        estimator.explain(samples)


def warn_of_nan(estimate: PyTree) -> None:
    if any(failed := [leaf.any() for leaf in _nan_flags(estimate)]):
        names = [name for name, _ in itertools.compress(named_leaves(estimate, "estimate"), failed)]
        warn(f"The estimator gives NaN on the sample itself, in {', '.join(names[:3])}.")


_evaluate = compiled(Estimator.__call__)


def estimate_of(estimator: Estimator, samples: Samples) -> PyTree:
    """The estimator on the sample, for a caller that draws no replicates of it."""
    estimate = _evaluate(estimator, samples)
    explain_failure(estimator, samples, estimate)
    warn_of_nan(estimate)
    return estimate


def estimate_and_replicates(
    estimator: Estimator, resampler: Resampler, count: int, execution: Execution | None = None, first: int = 0
) -> tuple[PyTree, PyTree]:
    """Both from one run, which compiles only once what they share."""
    task = Task(replicate, estimator, resampler, np.int32(first))
    check = functools.partial(explain_failure, estimator, resampler.samples)
    outputs = run_resamples(task, count, execution, on_sample, check)
    return outputs.once, outputs.stacked
