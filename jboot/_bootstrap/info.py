"""What a result knows of its run without its data: for its title, its default interval and small samples."""

from typing import Any

import numpy as np

from jboot._core.alerts import warn
from jboot._core.records import Record, static
from jboot._core.types import PyTree
from jboot._inputs.grouping import Grouping
from jboot._reductions.distribution import for_components
from jboot._reductions.levels import Expansion
from jboot._sampling.sampler import Default
from jboot._schemes.resampler import Resampler, geometric_mean

_SMALL_STRATA = 1.1  # the factor on a standard error past which its absence is worth a warning


class RunInfo(Record):
    """How the replicates came about."""

    description: str = static()
    default: Default = static()
    expansion: Expansion | None = static(default=None)
    bias_power: int = static(default=2)  # of the scale C
    n_omitted: int = static(default=0)
    unbiasing: float = static(default=1.0)  # the factor that the scaling "unbiased" put into C
    unbiasing_of_strata: float = static(default=1.0)  # the part of it that is for strata
    shortfall: float = static(default=1.0)  # the factor for strata, where the user has not chosen a scale
    names: tuple[str, ...] | None = static(default=None)  # of one group's components, where their paths do not serve
    checks_bias: bool = static(default=True)
    groups: tuple[Any, ...] | None = static(default=None)  # the labels of `by`
    group_sizes: tuple[int, ...] | None = static(default=None)  # where each group is a bootstrap of its own

    def with_groups(self, grouping: Grouping) -> "RunInfo":
        """The other fields go on describing the run as a whole, which is what remains after `map`."""
        if not grouping.separate:
            return self._replace(groups=grouping.labels)
        sizes = tuple(grouping.sizes.tolist())
        return self._replace(
            groups=grouping.labels, group_sizes=sizes, description="Efron() in each group", shortfall=1.0
        )

    def _group_expansion(self) -> Expansion:
        sizes = np.maximum(self.group_sizes or (), 2)
        return expansion_for(sizes - 1, sizes)

    def group_scales(self) -> np.ndarray:
        factors = self._group_expansion().factor
        return np.ones_like(factors) if self.unbiasing == 1 else factors

    def group_by_group(self, estimate: PyTree) -> "RunInfo":
        """With the corrections that each group would have had alone, as arrays."""
        if self.group_sizes is None:
            return self
        expansion = Expansion(*(for_components(x, estimate) for x in self._group_expansion()))
        return self._replace(expansion=expansion, unbiasing=self.group_scales(), unbiasing_of_strata=1.0)

    def warn_of_small_strata(self) -> None:
        if self.shortfall > _SMALL_STRATA:
            warn(
                f"The strata are small, so the standard error should be about {self.shortfall - 1:.0%} larger. "
                "Pass scaling='unbiased' to bootstrap, or use schemes.Survey. The default interval allows for it."
            )


def expansion_for(freedom: Any, n_units: Any) -> Expansion:
    return Expansion(freedom, (n_units / freedom) ** 0.5)


def describe_run(resampler: Resampler, scaling: str, n_omitted: int) -> RunInfo:
    """Of several samples, the one with the least to go on decides the expansion."""
    samplers = resampler.samplers
    expansions = [expansion_for(*(sampler.freedom or sampler.design.freedom)) for sampler in samplers]
    unbiasing = geometric_mean([sampler.unbiasing for sampler in samplers])
    of_strata = [1.0 if sampler.design.strata is None else sampler.unbiasing for sampler in samplers]
    return RunInfo(
        description=" and ".join(dict.fromkeys(sampler.name for sampler in samplers)),
        default=resampler.sampler.default,
        expansion=Expansion(min(e.freedom for e in expansions), max(e.factor for e in expansions)),
        bias_power=2 if resampler.sampler.rate == 0.5 else 1,  # a smooth estimator's bias is of order 1/n
        n_omitted=n_omitted,
        unbiasing=unbiasing if scaling == "unbiased" else 1.0,
        unbiasing_of_strata=geometric_mean(of_strata) if scaling == "unbiased" else 1.0,
        shortfall=max(of_strata) if scaling in ("auto", "plugin") else 1.0,
    )
