"""From a user's arguments to a checked estimator and something that draws its resamples."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jboot._core.alerts import warn
from jboot._core.tracing import is_concrete
from jboot._core.types import PyTree, Seed
from jboot._driver.estimates import Estimates, evaluate, map_estimator
from jboot._driver.plan import Execution
from jboot._functions.estimators import Estimator
from jboot._functions.host_data import host_data
from jboot._functions.host_setup import columns_taken, with_layout
from jboot._functions.inspection import inspect_estimator, lazily_read
from jboot._functions.partition import partition
from jboot._inputs.data import Samples, named_leaves, resident
from jboot._inputs.grouping import Grouping
from jboot._inputs.loading import IsRead, Loaded
from jboot._inputs.sample_weights import kept_weights
from jboot._inputs.text import NonNumeric, columns_of
from jboot._sampling.sampler import Sampler
from jboot._sampling.scheme import Observed, Scheme, check_scheme
from jboot._schemes.exchangeable import Efron
from jboot._schemes.modifiers import with_groups
from jboot._schemes.precision_check import check_precision
from jboot._schemes.resampler import Resampler
from jboot._tracing.function import with_functions
from jboot._tracing.hints import read_as_weighted
from jboot._tracing.parameters import weights_parameter

Reads = Callable[[Loaded], IsRead]


class Problem(NamedTuple):
    estimator: Estimator
    resampler: Resampler
    loaded: Loaded  # screened


def as_scheme(scheme: Any) -> Scheme:
    """A copy for one call into jboot, which reads the scheme's functions as they are now."""
    return Efron() if scheme is None else with_functions(check_scheme(scheme), remembers=True)


def as_schemes(scheme: Any, n_samples: int, independent: bool) -> list[Scheme]:
    """One for each sample."""
    if not (independent and isinstance(scheme, tuple | list)):
        if n_samples > 1 and as_scheme(scheme)._has_labels():
            warn(
                "The scheme's labels are applied to every sample, though they can hardly describe more than one. "
                "Pass a tuple with a scheme for each sample, or the name of a column."
            )
        return [as_scheme(scheme)] * n_samples
    if len(scheme) != n_samples:
        raise ValueError(f"scheme must have one entry for each of the {n_samples} samples, but has {len(scheme)}.")
    return list(map(as_scheme, scheme))


def _read_by(estimator: Estimator, loaded: Loaded) -> IsRead:
    if estimator.host is not None:
        return columns_taken(estimator.host, loaded)
    return inspect_estimator(estimator, loaded.samples).data_read.__getitem__


def _prepared_schemes(loaded: Loaded, schemes: Sequence[Scheme], n_resamples: int, is_read: IsRead) -> list[Sampler]:
    prepared, first = [], 0
    for i, (scheme, part, keep) in enumerate(zip(schemes, loaded.samples.parts, loaded.kept, strict=True)):
        own = columns_of(part)

        def columns(own: list[Any] = own, first: int = first) -> dict[int, Any]:
            read = ((j, x) for j, x in enumerate(own) if type(x) is not NonNumeric and is_read(first + j))
            return {j: jax.tree.leaves(x)[0] for j, x in read}

        column = functools.partial(loaded.column, sample=i)
        prepared.append(scheme._prepare(Observed(loaded.samples.sizes[i], n_resamples, part, keep, column, columns)))
        first += len(own)
    if len({sampler.rate for sampler in prepared}) > 1:
        raise ValueError("The samples' schemes must have the same rate, since one scale serves them all.")
    return prepared


def make_resampler(
    seed: Seed,
    loaded: Loaded,
    schemes: Sequence[Scheme],
    n_resamples: int,
    reads: Reads,
    nan_policy: str | None = None,
) -> tuple[Resampler, Loaded, IsRead]:
    """Also returns the data as screened, and which of its columns the user's functions or the schemes read."""

    def by_schemes(samples: Samples) -> list[Any]:
        return [scheme._reads(part) for scheme, part in zip(schemes, samples.parts, strict=True)]

    loaded, (by_user, by_scheme) = loaded.reading(lambda x: (reads(x), lazily_read(by_schemes, x.samples)))

    def is_read(i: int) -> bool:
        return by_user(i) or by_scheme(i)

    loaded = loaded.screen(is_read, nan_policy)
    prepared = _prepared_schemes(loaded, schemes, n_resamples, by_user)
    return Resampler(resident(loaded.samples), tuple(prepared), seed), loaded, is_read


def checked_estimator(estimator: Estimator, samples: Samples, needs_weights: bool) -> Estimator:
    """Refuses a weighted estimator whose replicates would all be equal."""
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
    ends = np.cumsum([len(columns_of(part)) for part in samples.parts])
    reads = np.split(inspection.data_read, ends[:-1]) if samples.independent and needs_weights else []
    fixed = [i for i, read in enumerate(reads) if read.any() and not inspection.weights_read[i]]
    for i in fixed:
        warn(f"The estimator reads data[{i}] but not weights[{i}], so that sample is held fixed.")
    if needs_weights and inspection.unweighted_outputs and not fixed:
        names = ", ".join(inspection.unweighted_outputs[:5])
        warn(f"{names} depends on the data but not on the weights, so it is the same in every resample. Use them.")
    return estimator


def for_host(estimator: Estimator, loaded: Loaded, by_rows: bool, pooled: bool = False) -> tuple[Estimator, Samples]:
    """A host function that holds the caller's data, and what JAX is to resample in its place."""
    assert estimator.host is not None
    data, samples = host_data(loaded, by_rows, estimator.host.frame, pooled)
    return with_layout(estimator.with_host(data=data), samples, loaded), samples


def _check_digits(estimator: Estimator, loaded: Loaded, is_read: IsRead, resampler: Resampler | None = None) -> None:
    if not loaded.warn_of_lost_digits(is_read) and estimator.host is None:
        check_precision(estimator, loaded, inspect_estimator(estimator, loaded.samples), resampler)


def _in_a_form_that_fits(estimator: Estimator, resampler: Resampler) -> Estimator:
    """Python needs no fixed shapes, so a plain host function can take whole counts as repeated rows."""
    if estimator.weighted and not resampler.sampler.makes_data:
        return estimator
    varies = any(sampler.size is None for sampler in resampler.samplers)
    if varies and estimator.host is not None and all(sampler.whole_counts for sampler in resampler.samplers):
        return estimator.with_host(repeats_rows=True)._replace(weighted=True)
    for sampler in resampler.samplers:
        sampler.require_plain_form()
    return estimator


def prepare(
    seed: Seed,
    estimator: Estimator,
    loaded: Loaded,
    schemes: Sequence[Scheme],
    n_resamples: int,
    nan_policy: str | None = None,
    grouping: Grouping | None = None,
) -> Problem:
    estimator = estimator._replace(seed=seed) if estimator.takes_key else estimator
    # What it reads decides which rows are kept, and so the groups. Until then, one of the largest size stands in.
    by = None if grouping is None else partition(np.zeros(grouping.sizes.max(), int), grouping.separate)
    reads = functools.partial(_read_by, estimator._replace(by=by))
    resampler, loaded, is_read = make_resampler(seed, loaded, schemes, n_resamples, reads, nan_policy)
    if estimator.sample_weight is not None:
        estimator = estimator._replace(sample_weight=resident(kept_weights(estimator.sample_weight, loaded)))
    if grouping is not None:
        estimator = with_groups(estimator, resampler, grouping.keeping(loaded.kept[0]))
    estimator = _in_a_form_that_fits(estimator, resampler)
    by_rows = estimator.host is not None and not any(sampler.reads_values for sampler in resampler.samplers)
    if estimator.host is not None:
        estimator, samples = for_host(estimator, loaded, by_rows)
        resampler = resampler._replace(samples=samples)
    estimator = checked_estimator(estimator, resampler.samples, not resampler.sampler.makes_data)
    if not by_rows:
        _check_digits(estimator, loaded, is_read, resampler)
    return Problem(estimator, resampler, loaded)


def screened(estimator: Estimator, loaded: Loaded, by_rows: bool = True) -> Loaded:
    """For a caller with no scheme. `by_rows` says that it only picks or weights rows."""
    loaded, is_read = loaded.reading(functools.partial(_read_by, estimator))
    loaded = loaded.screen(is_read)
    if estimator.host is None or not by_rows:
        _check_digits(estimator, loaded, is_read)
    return loaded


def prepare_unsampled(estimator: Estimator, loaded: Loaded) -> tuple[Estimator, Samples]:
    loaded = screened(estimator, loaded)
    estimator, samples = (estimator, loaded.samples) if estimator.host is None else for_host(estimator, loaded, True)
    return checked_estimator(estimator, samples, needs_weights=True), resident(samples)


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


def estimate_of(estimator: Estimator, samples: Samples) -> PyTree:
    """The estimator on the sample, for a caller that draws no replicates of it."""
    estimate = evaluate(estimator, samples)
    explain_failure(estimator, samples, estimate)
    warn_of_nan(estimate)
    return estimate


def estimate_and_replicates(
    estimator: Estimator, resampler: Resampler, count: int, execution: Execution | None = None, first: int = 0
) -> Estimates:
    """Both from one run, which compiles only once what they share."""
    check = functools.partial(explain_failure, estimator, resampler.samples)
    task = resampler.task(estimator.weighted, first, estimator.takes_weights_by_group)
    return map_estimator(estimator, task, count, execution, check, first)
