"""What a result keeps so as to run its estimator again, and the passes that it makes with it."""

import dataclasses
from typing import Any

import numpy as np

from jboot._bootstrap.nested import calibration_share, resample_std_error, std_error_at
from jboot._core.numerics import real
from jboot._core.records import Record, static
from jboot._core.tracing import compiled
from jboot._core.types import Index, Matrix, PyTree, Scalar, Vector, Weights
from jboot._driver.driver import bind, stack, stack_and_sum
from jboot._driver.loop import Execution
from jboot._functions.estimators import Estimator, as_estimator
from jboot._functions.inspection import has_weight_gradient
from jboot._influence.deletion import jackknife_acceleration
from jboot._influence.influence import NO_GRADIENT, all_finite, count_components, delta_method
from jboot._schemes.problem import checked_estimator, replicate
from jboot._schemes.resampler import Resampler, require_weights

_std_error_at = compiled(std_error_at, static=("kind", "size"))


def _excess_weights(resampler: Resampler, b: Index) -> tuple[None, list[Weights]]:
    return None, [w - 1 for w in resampler.weights(b)]  # a sum near zero keeps its digits


@compiled
def _at_mean_weights(estimator: Estimator, resampler: Resampler, excess: list[Weights]) -> PyTree:
    return estimator(resampler.samples, [1 + total / resampler.n_resamples for total in excess])


class Origin(Record):
    """No weights are stored: resample b is drawn again from the seed."""

    estimator: Estimator
    resampler: Resampler
    execution: Execution = static()

    @property
    def _later(self) -> Execution:
        """A batch size that suited the estimator need not suit a pass that does more with each resample."""
        return dataclasses.replace(self.execution, batch_size=None)

    def replicates(self, first: int = 0) -> PyTree:
        task = bind(replicate, self.estimator, self.resampler, np.int32(first))
        return stack(task, self.resampler.n_resamples - first, self.execution)

    def at_mean_weights(self) -> PyTree:
        require_weights(self.resampler.scheme, "improved=True")
        if not self.estimator.weighted:
            raise ValueError("improved=True needs a weighted estimator, f(data, weights), but this one is plain.")
        excess = stack_and_sum(bind(_excess_weights, self.resampler), self.resampler.n_resamples, self._later)[1]
        return _at_mean_weights(self.estimator, self.resampler, excess)

    def _from_gradient(self, estimate: PyTree, option: str, source: str) -> tuple[Vector, Vector] | None:
        """The standard error and the acceleration, if the gradient was asked for or is usable."""
        if source not in ("auto", "influence"):
            return None
        samples, cause = self.resampler.samples, NO_GRADIENT
        if has_weight_gradient(self.estimator, samples):
            found = delta_method(self.estimator, samples, None, self.resampler.groups(), count_components(estimate))
            if all_finite(found):
                return found
            cause = "needs a finite gradient in the weights, but on this sample it is not."
        if source == "influence":
            raise ValueError(f"{option}='influence' {cause} Pass {option}='jackknife'.")
        return None

    def acceleration(self, estimate: PyTree, source: str) -> Vector:
        resampler = self.resampler
        if resampler.scheme._makes_data:
            raise ValueError(
                f"BCa's acceleration comes from independent rows, so it is unknown under {resampler.scheme}. "
                "Use 'basic', 'bc' or 'studentized', or pass a number as acceleration."
            )
        if (found := self._from_gradient(estimate, "acceleration", source)) is not None:
            return found[1]
        return jackknife_acceleration(
            self.estimator, estimate, resampler.samples, resampler.groups(), resampler.seed, self._later
        )

    def std_errors(self, estimate: PyTree, source: Any, n_inner: int) -> tuple[Vector | None, Matrix]:
        """se on the sample, or None where it is the result's own, and se* on each resample."""
        samples, size = self.resampler.samples, count_components(estimate)
        function, on_sample = None, None
        if callable(source):
            needs_weights = not self.resampler.scheme._makes_data
            kind, function = "function", checked_estimator(as_estimator(source, "std_error"), samples, needs_weights)
        elif (found := self._from_gradient(estimate, "std_error", source)) is not None:
            kind, on_sample = "influence", found[0]
        else:
            kind = "bootstrap" if source == "auto" else source
        if kind in ("function", "jackknife"):
            groups = self.resampler.groups()
            on_sample = _std_error_at(self.estimator, function, samples, None, groups, kind=kind, size=size)
        task = bind(resample_std_error, self.estimator, function, self.resampler, kind=kind, size=size, n_inner=n_inner)
        return on_sample, stack(task, self.resampler.n_resamples, self._later)

    def calibration(self, estimate: PyTree, scale: Scalar, n_inner: int) -> Matrix:
        task = bind(calibration_share, self.estimator, self.resampler, estimate, scale.astype(real()), n_inner=n_inner)
        return stack(task, self.resampler.n_resamples, self._later)
