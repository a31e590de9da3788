"""The passes that a result makes over its resamples again, for what the replicates alone do not tell."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jboot._core.alerts import warn
from jboot._core.numerics import count_components, epsilon, finite_or_zero, float_dtype, ravel_on_host
from jboot._core.tracing import is_eager, jax_option
from jboot._core.types import Index, Matrix, PyTree, Scalar, Vector, Weights
from jboot._driver.driver import map_resamples, run_resamples
from jboot._driver.plan import Execution
from jboot._driver.program import Outputs
from jboot._estimator.deletion import jackknife_acceleration
from jboot._estimator.estimator import Estimator
from jboot._estimator.gradient import NO_GRADIENT, all_finite, delta_method
from jboot._estimator.inspection import Gradient, checked_estimator
from jboot._estimator.statistic import as_estimator
from jboot._inputs.data import Samples
from jboot._reductions.dispatch import reduction
from jboot._reductions.distribution import Distribution
from jboot._reductions.moments import deviation
from jboot._run.nested import calibration_share, influence_at, resample_std_error, std_error_at
from jboot._run.run import Run
from jboot._sampling.scheme import require_weights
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


def _excess_weights(run: Run, b: Index) -> Outputs:
    return Outputs(summed=[w - 1 for w in run.weights(b)])  # a sum near zero keeps its digits


@compiled
def _at_mean_weights(estimator: Estimator, samples: Samples, excess: list[Weights], count: float) -> PyTree:
    return estimator(samples, [1 + total / count for total in excess])


def kept(run: Run) -> Run:
    """With its functions as they have been read, for a result to hold."""
    return with_functions(run, remembers=False, kept=True, in_doubt=False)


@contextlib.contextmanager
def reopened(run: Run, then: Distribution) -> Iterator[Run]:
    """For one later pass, in the precision of the first. It warns if a function has changed since."""
    wide = jax.tree.leaves(then.estimate)[0].dtype == np.float64
    with jax.enable_x64(wide) if is_eager() and wide != jax_option("jax_enable_x64") else contextlib.nullcontext():
        own = with_functions(run, remembers=True)
        yield own
        if not run.estimator.statistic.stays_as_it_ran or any(function.in_doubt for function in functions_in(own)):
            _warn_if_changed(run, then)


def _warn_if_changed(run: Run, then: Distribution) -> None:
    """Runs the functions, as they are now, on the sample and on the first resample."""
    if not is_eager():
        return
    found = with_functions(run, readings={}, remembers=True, kept=False).estimates(1, Execution(progress=False))
    replicates = ravel_on_host(then.replicates, 1)[:_COMPARED]
    now = np.vstack([ravel_on_host(found.estimate), ravel_on_host(found.replicates, 1)])
    before = np.vstack([ravel_on_host(then.estimate), replicates[0]])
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


class RunSpec(NamedTuple):
    run: Run
    n_resamples: int
    execution: Execution

    def at_mean_weights(self) -> PyTree:
        require_weights(self.run.sampler, "improved=True")
        if not self.run.estimator.weighted:
            raise ValueError("improved=True needs a weighted estimator, f(data, weights), but this one is plain.")
        excess = run_resamples(Task(_excess_weights, self.run), self.n_resamples, self.execution).summed
        return _at_mean_weights(self.run.estimator, self.run.samples, excess, float(self.n_resamples))

    def up_to(self, size: int) -> "RunSpec":
        return self._replace(run=self.run._replace(estimator=self.run.estimator.up_to(size)))

    def gradient(self) -> Gradient:
        return self.run.estimator.statistic.gradient(self.run.estimator, self.run.samples)

    def _influence(self, size: int, of_resamples: bool) -> Errors:
        run = self.run
        if of_resamples and not run.sampler.makes_data:
            task = Task(influence_at, run, size=size)
            return _sample_and_resamples(*map_resamples(task, self.n_resamples + 1, self.execution))
        found = Errors(*delta_method(self.run.estimator, run.samples, None, run.designs, size))
        return found._replace(inner=self._inner_errors(None, run, "influence", size)) if of_resamples else found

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
        if (sampler := self.run.sampler).makes_data:
            raise ValueError(
                f"BCa's acceleration comes from independent rows, so it is unknown under {sampler.name}. "
                "Use 'basic', 'bc' or 'studentized', or pass a number as acceleration."
            )

    def _require_influence(self, what: str, cure: str = "") -> None:
        for sampler in self.run.samplers:
            if not sampler.has_influence:
                raise ValueError(
                    f"{what} from influence values or inner resamples, which do not follow the design of "
                    f"{sampler.name}. Use the default method, 'normal', 'basic' or 'bc'{cure}."
                )

    def acceleration(self, estimate: PyTree, source: str, as_it_is: bool) -> Vector | None:
        self._require_influence("The acceleration comes", ", or pass a number as acceleration")
        if (found := self._from_gradient(estimate, "acceleration", source, as_it_is)) is not None:
            return found.acceleration
        run = self.run
        return jackknife_acceleration(self.run.estimator, estimate, run.samples, run.designs, run.seed, self.execution)

    def _with_function(self, source: Any) -> tuple[Estimator, Run]:
        """A function for the standard error, and the run that gives it the data in the form it needs."""
        run, statistic = self.run, as_estimator(source, "std_error", self.run.seed)
        values = run.estimator.statistic.values_of(run.samples)
        function = run.estimator.around(statistic).prepared(values, run.samplers, [None] * len(run.samplers))
        function, samples = function.statistic.beside(function, run.estimator.statistic, run.samples)
        found = function.statistic.inspect(function, samples)
        return checked_estimator(function, found, samples, not run.sampler.makes_data), run._replace(samples=samples)

    def _inner_errors(self, function: Estimator | None, run: Run, kind: str, size: int, n_inner: int = 0) -> Matrix:
        task = Task(resample_std_error, run, function, kind=kind, size=size, n_inner=n_inner)
        return map_resamples(task, self.n_resamples, self.execution)

    def std_errors(self, estimate: PyTree, source: Any, n_inner: int, as_it_is: bool) -> Errors:
        if not callable(source):
            self._require_influence("The standard errors come", ", or pass a function as std_error")
        function, run, on_sample, size = None, self.run, None, count_components(estimate)
        if callable(source):
            kind, (function, run) = "function", self._with_function(source)
        elif (found := self._from_gradient(estimate, "std_error", source, as_it_is)) is not None:
            return found
        else:
            kind = "bootstrap" if source == "auto" else source
        if kind != "bootstrap":
            on_sample = _std_error_at(
                self.run.estimator, function, run.samples, None, run.designs, kind=kind, size=size
            )
        return Errors(on_sample, inner=self._inner_errors(function, run, kind, size, n_inner))

    def calibration(self, estimate: PyTree, scale: Scalar, n_inner: int) -> Matrix:
        self._require_influence("The calibration comes")
        task = Task(calibration_share, self.run, estimate, scale.astype(float_dtype()), n_inner=n_inner)
        return map_resamples(task, self.n_resamples, self.execution)
