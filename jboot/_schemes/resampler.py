"""The samples, a prepared scheme for each and a seed: all that is needed to draw resample b again."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import warn
from jboot._core.records import Record
from jboot._core.tracing import is_concrete
from jboot._core.types import Index, PyTree, Seed, Weights
from jboot._driver.estimates import Resample
from jboot._inputs.data import Samples
from jboot._random.threefry import Purpose, child_seed
from jboot._schemes.base import GUARDED, Draw, Scheme
from jboot._schemes.cells import by_unit
from jboot._schemes.each_group import EachGroup
from jboot._schemes.groups import Groups
from jboot._tracing.tasks import Task


def draws(seed: Seed, b: Index, n_samples: int, independent: bool) -> list[Draw]:
    return [Draw(child_seed(seed, i) if independent else seed, b) for i in range(n_samples)]


def require_weights(scheme: Scheme, user: str) -> None:
    if scheme._makes_data:
        raise ValueError(
            f"{user} needs a scheme that draws weights, such as Efron(), but {scheme} makes new data. "
            "To see that data, use jboot.resamples."
        )


def require_plain_form(scheme: Scheme, n: int) -> None:
    if scheme._size(n) is None:
        cause = ", since its clusters differ in size" if scheme._groups(n).width is None else ""
        raise ValueError(
            f"{scheme} has no resample of a fixed number of rows, only weights{cause}. Write the estimator as "
            "f(data, weights), as those in jboot.stats are, or choose a scheme such as Efron()."
        )


class Resampler(Record):
    samples: Samples
    schemes: tuple[Scheme, ...]
    seed: Seed

    @property
    def scheme(self) -> Scheme:
        """The one that decides for all: any that makes data, or else any under which BCa is not the default."""
        return max(self.schemes, key=lambda scheme: (scheme._makes_data, scheme._default() != GUARDED))

    def _each(self, b: Index) -> Iterator[tuple[Scheme, Draw, PyTree, int]]:
        named = draws(self.seed, b, len(self.schemes), self.samples.independent)
        return zip(self.schemes, named, self.samples.parts, self.samples.sizes, strict=True)

    def weights(self, b: Index) -> tuple[Weights, ...]:
        return tuple(scheme._weights(draw, n) for scheme, draw, _, n in self._each(b))

    def unit_weights(self, b: Index) -> tuple[Weights, ...]:
        return tuple(scheme._unit_weights(draw, n) for scheme, draw, _, n in self._each(b))

    def plain(self, b: Index) -> Samples:
        return self.samples.holding([scheme._resample(draw, part) for scheme, draw, part, _ in self._each(b)])

    def weights_by_group(self, b: Index) -> tuple[Any, ...]:
        """The weights, in the form from which the groups of `by` take theirs at least cost."""
        (scheme,), (groups,) = self.schemes, self.groups()
        if isinstance(scheme, EachGroup):
            return (scheme._lines(Draw(self.seed, b)),)
        return self.weights(b) if groups.clusters is None else (by_unit(self.unit_weights(b)[0], groups.clusters),)

    def draw(self, first: Index | int, b: Index, *, weighted: bool, by_group: bool = False) -> Resample:
        """Resample `first + b`, for an estimator of either form."""
        if weighted and not self.scheme._makes_data:
            return Resample(self.samples, (self.weights_by_group if by_group else self.weights)(first + b), first + b)
        return Resample(self.plain(first + b), None, first + b)

    def task(self, weighted: bool, first: int = 0, by_group: bool = False) -> Task:
        return Task(Resampler.draw, self, np.int32(first), weighted=weighted, by_group=by_group)

    def groups(self) -> tuple[Groups, ...]:
        return tuple(scheme._groups(n) for scheme, n in zip(self.schemes, self.samples.sizes, strict=True))

    def nested_seed(self, b: Index) -> Seed:
        return child_seed(self.seed, b, Purpose.NESTED)

    def nested(self, resample: Samples, b: Index) -> "Resampler":
        """Resamples plain resample b in its turn."""
        schemes = tuple(scheme._nested(n) for scheme, n in zip(self.schemes, self.samples.sizes, strict=True))
        return Resampler(resample, schemes, self.nested_seed(b))

    def shrinkage(self, resample: Samples) -> float:
        """Takes a spread computed from a plain resample's m rows to the scale of n rows."""
        ratios = [m / n for m, n in zip(resample.sizes, self.samples.sizes, strict=True)]
        return math.prod(ratios) ** (self.scheme._rate() / len(ratios))

    def constant(self, scaling: str) -> Any:
        pairs = list(zip(self.schemes, self.samples.sizes, strict=True))
        constants = [scheme._constant(n, scaling) for scheme, n in pairs]
        if is_concrete(constants) and not _are_close(constants):
            problem = (
                f"Under {self.scheme} the samples need different scales ({min(constants):.3g} to "
                f"{max(constants):.3g}), and no one scale is right for all."
            )
            if not _are_close([s._constant(n, "plugin" if s._groups(n).has_strata else scaling) for s, n in pairs]):
                raise ValueError(f"{problem} Use Efron(), or give m as a fraction.")
            warn(f"{problem} Their strata differ in size. Survey is exact for any sizes.")
        mean = geometric_mean(constants)
        return jnp.asarray(mean) if isinstance(mean, jax.Array) else np.asarray(mean)


def geometric_mean(values: Sequence[Any]) -> Any:
    return math.prod(values) ** (1 / len(values))


def _are_close(constants: Sequence[Any]) -> bool:
    return max(constants) <= 1.1 * min(constants)
