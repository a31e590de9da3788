"""Gives an estimator the run's `sample_weight` and `by`, where it and the scheme allow them."""

from collections.abc import Sequence

from jboot._core.tracing import is_concrete, is_eager
from jboot._core.types import Weights
from jboot._functions.estimators import Estimator
from jboot._functions.padding import safe_widths
from jboot._functions.partition import FEW_GROUPS, partition
from jboot._inputs.data import resident
from jboot._inputs.grouping import Grouping
from jboot._sampling.sampler import Sampler
from jboot._sampling.scheme import Scheme, require_weights
from jboot._schemes.cells import cells_of
from jboot._schemes.each_group import EachGroup
from jboot._schemes.resampler import Resampler


def with_sample_weight(
    estimator: Estimator, vectors: tuple[Weights, ...], schemes: Sequence[Scheme | Sampler]
) -> Estimator:
    for scheme in schemes:
        require_weights(scheme, "sample_weight")
    if not estimator.weighted:
        raise TypeError("sample_weight needs a weighted estimator, f(data, weights), but this one is plain.")
    return estimator._replace(sample_weight=vectors)


def scheme_for_groups(scheme: Scheme, grouping: Grouping) -> Scheme:
    require_weights(scheme, "by")
    return EachGroup(grouping.codes) if grouping.separate else scheme


def with_groups(estimator: Estimator, resampler: Resampler, grouping: Grouping) -> Estimator:
    """Where the scheme draws on the whole sample, a group's size varies, which only weights or Python can follow."""
    if not (grouping.separate or estimator.weighted):
        if estimator.host is None or not resampler.sampler.whole_counts:
            raise ValueError(
                f"Under {resampler.sampler.name}, a group has no resample of a fixed number of rows, so by needs a "
                "weighted estimator, f(data, weights). This one is plain. With no scheme, each group is resampled by "
                "itself."
            )
        estimator = estimator.with_host(repeats_rows=True)._replace(weighted=True)
    is_few = not grouping.separate and len(grouping.sizes) <= FEW_GROUPS
    widths = None if is_few else safe_widths(estimator, resampler.samples, grouping.codes)
    by = partition(grouping.codes, grouping.separate, widths)
    if not grouping.separate and is_concrete(groups := resampler.groups()[0]):
        by = by._replace(cells=cells_of(grouping.codes, groups))
    return estimator._replace(by=resident(by) if estimator.host is None and is_eager() else by)
