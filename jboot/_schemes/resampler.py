"""The samples, a prepared scheme for each and a seed: all that is needed to draw resample b again."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import warn
from jboot._core.records import Record
from jboot._core.tracing import is_concrete
from jboot._core.types import Index, Seed, Weights
from jboot._driver.estimates import Resample
from jboot._inputs.data import Samples
from jboot._random.threefry import Purpose, child_seed
from jboot._sampling.design import Design
from jboot._sampling.sampler import GUARDED, Draw, Sampler, draws
from jboot._schemes.cells import by_unit
from jboot._schemes.each_group import LineSampler
from jboot._tracing.tasks import Task


class Resampler(Record):
    samples: Samples
    samplers: tuple[Sampler, ...]
    seed: Seed

    @property
    def sampler(self) -> Sampler:
        """The one that decides for all: any that makes data, or else any under which BCa is not the default."""
        return max(self.samplers, key=lambda sampler: (sampler.makes_data, sampler.default != GUARDED))

    def each(self, method: Callable[[Sampler, Draw], Any], b: Index) -> tuple[Any, ...]:
        return tuple(map(method, self.samplers, draws(self.seed, b, len(self.samplers), self.samples.independent)))

    def weights(self, b: Index) -> tuple[Weights, ...]:
        return self.each(Sampler.weights, b)

    def unit_weights(self, b: Index) -> tuple[Weights, ...]:
        return self.each(Sampler.unit_weights, b)

    def plain(self, b: Index) -> Samples:
        named = draws(self.seed, b, len(self.samplers), self.samples.independent)
        return self.samples.holding(list(map(Sampler.resample, self.samplers, named, self.samples.parts)))

    def weights_by_group(self, b: Index) -> tuple[Any, ...]:
        """The weights, in the form from which the groups of `by` take theirs at least cost."""
        (sampler,), (groups,) = self.samplers, self.groups()
        if isinstance(sampler, LineSampler):
            return (sampler.lines(Draw(self.seed, b)),)
        return self.weights(b) if groups.clusters is None else (by_unit(self.unit_weights(b)[0], groups.clusters),)

    def draw(self, first: Index | int, b: Index, *, weighted: bool, by_group: bool = False) -> Resample:
        """Resample `first + b`, for an estimator of either form."""
        if weighted and not self.sampler.makes_data:
            return Resample(self.samples, (self.weights_by_group if by_group else self.weights)(first + b), first + b)
        return Resample(self.plain(first + b), None, first + b)

    def task(self, weighted: bool, first: int = 0, by_group: bool = False) -> Task:
        return Task(Resampler.draw, self, np.int32(first), weighted=weighted, by_group=by_group)

    def groups(self) -> tuple[Design, ...]:
        return tuple(sampler.design for sampler in self.samplers)

    def nested_seed(self, b: Index) -> Seed:
        return child_seed(self.seed, b, Purpose.NESTED)

    def nested(self, resample: Samples, b: Index) -> "Resampler":
        """Resamples plain resample b in its turn."""
        schemes = tuple(sampler.nested() for sampler in self.samplers)
        return Resampler(resample, schemes, self.nested_seed(b))

    def shrinkage(self, resample: Samples) -> float:
        """Takes a spread computed from a plain resample's m rows to the scale of n rows."""
        ratios = [m / n for m, n in zip(resample.sizes, self.samples.sizes, strict=True)]
        return math.prod(ratios) ** (self.sampler.rate / len(ratios))

    def constant(self, scaling: str) -> Any:
        constants = [sampler.constant(scaling) for sampler in self.samplers]
        if is_concrete(constants) and not _are_close(constants):
            problem = (
                f"Under {self.sampler.name} the samples need different scales ({min(constants):.3g} to "
                f"{max(constants):.3g}), and no one scale is right for all."
            )
            if not _are_close([s.constant(scaling if s.design.strata is None else "plugin") for s in self.samplers]):
                raise ValueError(f"{problem} Use Efron(), or give m as a fraction.")
            warn(f"{problem} Their strata differ in size. Survey is exact for any sizes.")
        mean = geometric_mean(constants)
        return jnp.asarray(mean) if isinstance(mean, jax.Array) else np.asarray(mean)


def geometric_mean(values: Sequence[Any]) -> Any:
    return math.prod(values) ** (1 / len(values))


def _are_close(constants: Sequence[Any]) -> bool:
    return max(constants) <= 1.1 * min(constants)
