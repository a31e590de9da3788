"""What a result keeps so as to run its estimator again, and the passes that it makes with it."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jboot._bootstrap.nested import calibration_share, influence_at, resample_std_error, std_error_at
from jboot._core.alerts import warn
from jboot._core.numerics import epsilon, finite_or_zero, float_dtype, ravel_on_host
from jboot._core.records import Record, static
from jboot._core.tracing import is_eager, jax_option, require_concrete
from jboot._core.types import Index, Matrix, PyTree, Scalar, Vector, Weights
from jboot._driver.driver import map_resamples, run_resamples
from jboot._driver.estimates import Estimates
from jboot._driver.plan import Execution
from jboot._driver.program import Outputs
from jboot._functions.estimators import Estimator, as_estimator
from jboot._functions.host_setup import with_layout
from jboot._functions.inspection import Gradient, weight_gradient
from jboot._influence.by_group import delta_method, jackknife_acceleration
from jboot._influence.influence import NO_GRADIENT, all_finite, count_components
from jboot._inputs.data import Samples
from jboot._inputs.grouping import Grouping
from jboot._reductions.dispatch import reduction
from jboot._reductions.distribution import Distribution
from jboot._reductions.moments import deviation
from jboot._sampling.scheme import require_weights
from jboot._schemes.modifiers import with_groups, with_sample_weight
from jboot._schemes.problem import checked_estimator, estimate_and_replicates
from jboot._schemes.resampler import Resampler
from jboot._tracing.function import functions_in, with_functions
from jboot._tracing.tasks import Task, compiled

_COMPARED = 1000  # replicates, from whose spread comes the tolerance for a changed function
_std_error_at = compiled(std_error_at)


class Errors(NamedTuple):
    """What a second pass found."""

    std_error: Vector | None  # on the sample; None where it is the replicates' own spread
    acceleration: Vector | None = None
    inner: Matrix | None = None  # the standard errors on each resample


@reduction
def _sample_and_resamples(std_errors: Matrix, accelerations: Matrix) -> Errors:
    return Errors(std_errors[0], accelerations[0], std_errors[1:])


def _excess_weights(resampler: Resampler, b: Index) -> Outputs:
    return Outputs(summed=[w - 1 for w in resampler.weights(b)])  # a sum near zero keeps its digits


@compiled
def _at_mean_weights(estimator: Estimator, samples: Samples, excess: list[Weights], count: float) -> PyTree:
    return estimator(samples, [1 + total / count for total in excess])


class RunSpec(Record):
    """No weights are stored: resample b is drawn again from the seed."""

    estimator: Estimator
    resampler: Resampler
    n_resamples: int = static()
    execution: Execution = static()
    numbers: Samples | None = None  # the data, where the resampler holds only its row numbers for a host function

    @property
    def _later(self) -> Execution:
        """A batch size that suited the estimator need not suit a pass that does more with each resample."""
        return dataclasses.replace(self.execution, batch_size=None)

    def run(self, first: int = 0) -> Estimates:
        """The estimate, and the replicates from number `first` on."""
        return estimate_and_replicates(self.estimator, self.resampler, self.n_resamples - first, self.execution, first)

    def kept(self) -> "RunSpec":
        """With its functions as they have been read, for a result to hold."""
        return with_functions(self, remembers=False, kept=True, in_doubt=False)

    @contextlib.contextmanager
    def reopened(self, distribution: Distribution) -> Iterator["RunSpec"]:
        """A copy for one later pass, in the precision of the first. It warns if a function has changed since."""
        wide = jax.tree.leaves(distribution.estimate)[0].dtype == np.float64
        with jax.enable_x64(wide) if is_eager() and wide != jax_option("jax_enable_x64") else contextlib.nullcontext():
            spec = with_functions(self, remembers=True)
            yield spec
            if self.estimator.host is not None or any(function.in_doubt for function in functions_in(spec)):
                self._warn_if_changed(distribution)

    def _warn_if_changed(self, then: Distribution) -> None:
        """Runs the functions, as they are now, on the sample and on the first resample."""
        if not is_eager():
            return
        fresh = with_functions(self, readings={}, remembers=True, kept=False)
        first, estimate, _ = estimate_and_replicates(fresh.estimator, fresh.resampler, 1, Execution(progress=False))
        replicates = ravel_on_host(then.replicates, 1)[:_COMPARED]
        now, before = (
            np.vstack([ravel_on_host(estimate), ravel_on_host(first, 1)]),
            np.vstack([ravel_on_host(then.estimate), replicates[0]]),
        )
        with np.errstate(all="ignore"):  # an iterative fit may end a little differently in another batch
            slack = 0.01 * finite_or_zero(deviation(replicates.T)[:, 0]) + 100 * epsilon() * np.abs(before)
            same = (
                now.shape == before.shape
                and ((np.abs(now - before) <= slack) | (now == before) | np.isnan(now) & np.isnan(before)).all()
            )
        if not same:
            warn(
                "The estimator, or a function of the scheme, has changed since the bootstrap: it no longer gives the "
                "stored values. This result mixes the old function with the new, so run the bootstrap again."
            )

    def at_mean_weights(self) -> PyTree:
        require_weights(self.resampler.sampler, "improved=True")
        if not self.estimator.weighted:
            raise ValueError("improved=True needs a weighted estimator, f(data, weights), but this one is plain.")
        excess = run_resamples(Task(_excess_weights, self.resampler), self.n_resamples, self._later).summed
        return _at_mean_weights(self.estimator, self.resampler.samples, excess, float(self.n_resamples))

    def with_groups_up_to(self, size: int) -> "RunSpec":
        """For a pass that may skip the larger groups."""
        assert self.estimator.by is not None
        return self._replace(estimator=self.estimator._replace(by=self.estimator.by.up_to(size)))

    def gradient(self) -> Gradient:
        return weight_gradient(self.estimator, self.resampler.samples)

    def _influence(self, size: int, of_resamples: bool) -> Errors:
        resampler = self.resampler
        if of_resamples and not resampler.sampler.makes_data:
            task = Task(influence_at, self.estimator, resampler, size=size)
            return _sample_and_resamples(*map_resamples(task, self.n_resamples + 1, self._later))
        found = Errors(*delta_method(self.estimator, resampler.samples, None, resampler.groups(), size))
        return found._replace(inner=self._inner_errors(None, resampler, "influence", size)) if of_resamples else found

    def _from_gradient(self, estimate: PyTree, option: str, source: str, as_it_is: bool) -> Errors | None:
        """What the gradient gives, if it was asked for or is usable. `as_it_is` takes one that is not finite too."""
        if source not in ("auto", "influence"):
            return None
        cause = NO_GRADIENT
        if self.gradient() is not Gradient.NONE:
            found = self._influence(count_components(estimate), of_resamples=option == "std_error")
            if (as_it_is and source == "auto") or all_finite((found.std_error, found.acceleration)):
                return found
            cause = "needs a finite gradient in the weights, but on this sample it is not."
        if source == "influence":
            raise ValueError(f"{option}='influence' {cause} Pass {option}='jackknife'.")
        return None

    def require_rows(self) -> None:
        if (sampler := self.resampler.sampler).makes_data:
            raise ValueError(
                f"BCa's acceleration comes from independent rows, so it is unknown under {sampler.name}. "
                "Use 'basic', 'bc' or 'studentized', or pass a number as acceleration."
            )

    def _require_influence(self, what: str, cure: str = "") -> None:
        for sampler in self.resampler.samplers:
            if not sampler.has_influence:
                raise ValueError(
                    f"{what} from influence values or inner resamples, which do not follow the design of "
                    f"{sampler.name}. Use the default method, 'normal', 'basic' or 'bc'{cure}."
                )

    def acceleration(self, estimate: PyTree, source: str, as_it_is: bool) -> Vector | None:
        self._require_influence("The acceleration comes", ", or pass a number as acceleration")
        if (found := self._from_gradient(estimate, "acceleration", source, as_it_is)) is not None:
            return found.acceleration
        resampler = self.resampler
        return jackknife_acceleration(
            self.estimator, estimate, resampler.samples, resampler.groups(), resampler.seed, self._later
        )

    def _with_function(self, source: Any) -> tuple[Estimator, Resampler]:
        """A function for the standard error, and the resampler that gives it the data in the form it needs."""
        function, resampler, own = as_estimator(source, "std_error"), self.resampler, self.estimator.host
        if self.estimator.sample_weight is not None:
            function = with_sample_weight(function, self.estimator.sample_weight, resampler.samplers)
        if function.host is not None and own is not None:
            if function.host.frame and not own.frame:
                raise ValueError("std_error can have frame=True only if the estimator has.")
            function = function.with_host(data=own.data)
        elif self.numbers is not None:
            resampler = resampler._replace(samples=self.numbers)
        function = function._replace(seed=resampler.seed) if function.takes_key else function
        if (by := self.estimator.by) is not None and not self.estimator.maps:
            require_concrete(by, "With by, a function as std_error", "Use a result that was made outside jit.")
            function = with_groups(function, resampler, Grouping(np.asarray(by.codes), (), by.separate))
        function = with_layout(function, resampler.samples)
        return checked_estimator(function, resampler.samples, not resampler.sampler.makes_data), resampler

    def _inner_errors(
        self, function: Estimator | None, resampler: Resampler, kind: str, size: int, n_inner: int = 0
    ) -> Matrix:
        task = Task(resample_std_error, self.estimator, function, resampler, kind=kind, size=size, n_inner=n_inner)
        return map_resamples(task, self.n_resamples, self._later)

    def std_errors(self, estimate: PyTree, source: Any, n_inner: int, as_it_is: bool) -> Errors:
        if not callable(source):
            self._require_influence("The standard errors come", ", or pass a function as std_error")
        function, resampler, on_sample, size = None, self.resampler, None, count_components(estimate)
        if callable(source):
            kind, (function, resampler) = "function", self._with_function(source)
        elif (found := self._from_gradient(estimate, "std_error", source, as_it_is)) is not None:
            return found
        else:
            kind = "bootstrap" if source == "auto" else source
        if kind != "bootstrap":
            groups = resampler.groups()
            on_sample = _std_error_at(self.estimator, function, resampler.samples, None, groups, kind=kind, size=size)
        return Errors(on_sample, inner=self._inner_errors(function, resampler, kind, size, n_inner))

    def calibration(self, estimate: PyTree, scale: Scalar, n_inner: int) -> Matrix:
        self._require_influence("The calibration comes")
        task = Task(
            calibration_share, self.estimator, self.resampler, estimate, scale.astype(float_dtype()), n_inner=n_inner
        )
        return map_resamples(task, self.n_resamples, self._later)
