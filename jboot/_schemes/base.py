"""What every scheme can do. A scheme turns (seed, b) into weights, or into new data."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jboot._core.gathers import take_rows
from jboot._core.numerics import count_rows
from jboot._core.records import Record
from jboot._core.types import Index, PyTree, Rows, Seed, Weights
from jboot._inputs.options import describe
from jboot._schemes.groups import Groups

SCALINGS = ("auto", "plugin", "unbiased", "none")

Columns = Callable[[], dict[int, Array]]
"""Gives the columns that the estimator reads, by number: what an automatic setting is chosen from."""

Lookup = Callable[[str, str], Any]
"""Gives the data's column of a name. The second argument says who asks, for an error."""


def no_columns(name: str, user: str) -> Any:
    """The `Lookup` of a caller that has no data."""
    raise TypeError(f"{user} names the column {name!r}, but this call has no data to look in. Pass the column itself.")


class Draw(NamedTuple):
    """Names one resample."""

    seed: Seed
    b: Index


class Default(NamedTuple):
    """What the method "auto" stands for."""

    method: str
    expand: bool = False
    if_cheap: str | None = None  # in its place, for a small problem whose estimator has a gradient
    block_length: float = 1  # its expansion counts blocks of this many rows


GUARDED = Default("bca", expand=True, if_cheap="guarded")


class Scheme(Record):
    """Members start with an underscore because the classes are public and these are not.

    Work that ignores `draw` may stand in any method: the driver lifts it out of the loop.
    """

    _makes_data: ClassVar[bool] = False
    _extends: ClassVar[bool] = True  # resample b does not depend on how many there are
    _has_influence: ClassVar[bool] = True  # `_groups` describes its design, for influence values and inner resamples

    @property
    def _picks_rows(self) -> bool:
        """Whether it only picks or weights rows, and never looks at their values."""
        return not self._makes_data

    def _has_labels(self) -> bool:
        """Whether it holds a label for each row, and so suits one sample only."""
        return False

    def _with_columns(self, lookup: Lookup) -> "Scheme":
        """With the labels that it was given by name."""
        return self

    def _without_rows(self, kept: np.ndarray) -> "Scheme":
        """The scheme for data from which rows were omitted."""
        return self

    def _for_run(self, n_resamples: int) -> "Scheme":
        """The scheme for a run of this length, which only balancing needs to know."""
        return self

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> "Scheme":
        """Checks the scheme against the data, which may be None, and settles its automatic settings."""
        return self

    def _reads(self, data: PyTree) -> PyTree:
        """Something computed from all of the data that the scheme itself reads."""
        return None

    def _weights(self, draw: Draw, n: int) -> Weights:
        raise NotImplementedError

    def _unit_weights(self, draw: Draw, n: int) -> Weights:
        """One for each cluster, where there are clusters."""
        return self._weights(draw, n)

    def _raw_weights(self, draw: Draw, n: int) -> tuple[Weights, Any]:
        """Weights of mean 1 that are not divided by their own mean, and the standard deviation of one."""
        raise NotImplementedError

    def _size(self, n: int) -> int | None:
        """The rows in a plain resample, or None if there is no such thing."""
        return n

    def _rows(self, draw: Draw, n: int) -> Rows:
        raise NotImplementedError

    def _resample(self, draw: Draw, data: PyTree) -> PyTree:
        return take_rows(data, self._rows(draw, count_rows(data)))

    def _constant(self, n: int, scaling: str) -> Any:
        """C, by which the replicates' deviations are multiplied."""
        return 1.0

    def _rate(self) -> float:
        return 0.5

    def _default(self) -> Default:
        return Default("basic")

    def _unbiasing(self, n: int) -> float:
        """C under the scaling "unbiased", over C under "plugin"."""
        return 1.0

    def _freedom(self, n: int) -> tuple[int, int]:
        """The degrees of freedom of a mean's variance, and the units from which they come."""
        units = self._groups(n).n_units
        return units - 1, units

    def _groups(self, n: int) -> Groups:
        return Groups(n)

    def _is_efron(self) -> bool:
        """Whether the weights are the counts of as many draws as there are units."""
        return False

    def _has_whole_counts(self) -> bool:
        return self._is_efron()

    def _require_influence(self, what: str, cure: str = "") -> None:
        if not self._has_influence:
            raise ValueError(
                f"{what} from influence values or inner resamples, which do not follow the design of {self}. "
                f"Use the default method, 'normal', 'basic' or 'bc'{cure}."
            )

    def _nested(self, n: int) -> "Scheme":
        """The scheme that resamples one of this scheme's plain resamples."""
        return self

    def _settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _name(self) -> str:
        """For messages and summaries; arrays are left out."""
        shown = {k: v for k, v in self._settings().items() if v is not None and not getattr(v, "shape", ())}
        settings = (f"{k}={v._name() if isinstance(v, Scheme) else repr(v)}" for k, v in shown.items())
        return f"{type(self).__name__}({', '.join(settings)})"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__repr__ = Scheme._name  # type: ignore[assignment, method-assign]


def check_scheme(scheme: Any, name: str = "scheme") -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    is_class = isinstance(scheme, type) and issubclass(scheme, Scheme)
    cure = f"Call it: {scheme.__name__}(...)." if is_class else "For example, jboot.schemes.Poisson()."
    raise TypeError(f"{name} must be one of the schemes in jboot.schemes, but got {describe(scheme)}. {cure}")
