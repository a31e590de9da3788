"""Settles which interval method is meant, and gathers what it needs beyond the replicates."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jboot._core.namespace import namespace
from jboot._core.numerics import count_components
from jboot._core.types import PyTree
from jboot._estimator.info import RunInfo, expansion_for
from jboot._estimator.inspection import Gradient
from jboot._inputs import options
from jboot._reductions.dispatch import reduction
from jboot._reductions.distribution import Distribution, flat_spread, for_components, like_estimate
from jboot._reductions.intervals import EXPANDABLE, METHODS, STUDENTIZED
from jboot._reductions.levels import Expansion, Levels, levels_of
from jboot._run.passes import RunSpec
from jboot._run.run import Run

# Up to these sizes the default can afford a backward pass for each component of each resample.
_MOST_UNITS = 500
_MOST_COMPONENTS = 50

Rerun = Callable[..., contextlib.AbstractContextManager[RunSpec]]


class Method(NamedTuple):
    name: str
    expansion: Expansion | None
    is_default: bool
    too_large: np.ndarray | None = None  # the components whose group is, so that "guarded" falls back on BCa

    @property
    def title(self) -> str:
        if self.too_large is not None:
            return f"guarded (past {_MOST_UNITS} rows, expanded bca)"
        return f"expanded {self.name}" if self.expansion is not None and self.name in EXPANDABLE else self.name

    def levels(self, level: Any, alternative: str = "two-sided") -> Levels:
        """Whoever asked for an expansion is warned if the replicates do not reach its levels."""
        levels = levels_of(level, alternative, self.expansion)
        return levels if self.is_default or self.name == "guarded" else Levels(levels.p, levels.z, levels.p, levels.z)


def _is_cheap(info: RunInfo, run: Run | None, estimate: PyTree) -> bool:
    """From shapes and programs alone, so that the answer is the same under `jit`. One cheap part is enough."""
    sizes = np.ravel(info.n_units)
    if run is None or count_components(estimate) > _MOST_COMPONENTS * len(sizes):
        return False
    is_small = bool(((sizes > 1) & (sizes <= _MOST_UNITS)).any())
    return is_small and run.estimator.statistic.gradient(run.estimator, run.samples) is Gradient.SMOOTH


def choose_method(name: Any, expand: Any, info: RunInfo, run: Run | None, estimate: PyTree) -> Method:
    name, expand = options.choice("method", name, ("auto", *METHODS)), options.flag("expand", expand)
    info = info._replace(expansion=info.expansion and Expansion(*(for_components(x, estimate) for x in info.expansion)))
    if is_default := name == "auto":
        default = info.default
        name = default.if_cheap if default.if_cheap and _is_cheap(info, run, estimate) else default.method
        expand = (expand or default.expand) and name in EXPANDABLE
        if default.block_length > 1 and info.expansion is not None:
            n_blocks = np.maximum((info.expansion.freedom + 1) / default.block_length, 2)
            return Method(name, expansion_for(n_blocks - 1, n_blocks), is_default)
    if name == "guarded":
        large = np.greater(info.n_units, _MOST_UNITS) & is_default
        return Method(name, info.expansion, is_default, for_components(large, estimate) if large.any() else None)
    if expand and name not in EXPANDABLE:
        raise ValueError(f"expand=True applies to {', '.join(EXPANDABLE)}, but the method is {name!r}.")
    if expand and info.expansion is None:
        raise ValueError("expand=True needs the sample's size, which from_replicates does not know.")
    return Method(name, info.expansion if expand else None, is_default)


@reduction
def _divided(scale: Array, factor: Any) -> Array:
    return (scale / factor).astype(scale.dtype)


@reduction
def _zero_where(flags: Any, values: Array) -> Array:
    return namespace(flags, values).where(flags, 0, values)


def _corrected_once(found: Distribution, method: Method, info: RunInfo) -> Distribution:
    """An expansion, or a studentized pivot, already makes the correction that the scaling "unbiased" makes."""
    factor: Any = info.unbiasing_of_strata if method.name in STUDENTIZED else 1.0
    factor = factor if method.expansion is None else np.asarray(info.unbiasing)
    return found if np.all(factor == 1) else found._replace(scale=_divided(found.scale, factor))


def completed(
    found: Distribution,
    method: Method,
    info: RunInfo,
    rerun: Rerun,
    std_error: Any = "auto",
    acceleration: Any = "auto",
    n_inner: Any = None,
) -> Distribution:
    """The distribution with the standard errors, the acceleration or the calibration that the method reads."""
    sources, name, estimate = ("auto", "influence", "jackknife"), method.name, found.estimate
    if not callable(std_error):
        std_error = options.choice("std_error", std_error, (*sources, "bootstrap"), " or a function")
    if is_named := isinstance(acceleration, str) or acceleration is None:
        acceleration = options.choice("acceleration", acceleration, sources, " or a number")
    if n_inner is not None:
        n_inner = options.whole_number("n_inner", n_inner, least=2)
    found = _corrected_once(found, method, info)._replace(falls_back=method.is_default or name == "guarded")
    if name in ("bca", "guarded") and not is_named:
        found = found._replace(acceleration=like_estimate(acceleration, estimate, "acceleration"))
    if name == "bca" and is_named:
        with rerun("BCa", "Pass a number as acceleration, or use 'bc'.") as spec:
            spec.require_rows()
            return found._replace(acceleration=spec.acceleration(estimate, acceleration, method.is_default))
    if name in (*STUDENTIZED, "guarded"):
        with rerun(f"The method {name!r}") as spec:
            if needs_acceleration := name == "guarded" and is_named:
                spec.require_rows()
            cheap = spec if method.too_large is None else spec.up_to(_MOST_UNITS)
            own, by_gradient, inner = cheap.std_errors(estimate, std_error, n_inner or 100, method.is_default)
            own = flat_spread(found) if own is None else own
            if method.too_large is not None:
                own, by_gradient = _zero_where(method.too_large, own), None
            if needs_acceleration and (by_gradient is None or acceleration == "jackknife"):
                by_gradient = spec.acceleration(estimate, acceleration, method.is_default)
        found = found._replace(acceleration=by_gradient) if needs_acceleration else found
        return found._replace(std_error=own, inner=inner)
    if name == "calibrated":
        with rerun("The method 'calibrated'") as spec:
            return found._replace(inner=spec.calibration(estimate, found.flat_scale(), n_inner or 200))
    return found
