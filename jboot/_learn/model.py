"""A model is a fit and a loss. This checks the two against the data, and holds what their users share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboot._core.alerts import explaining_failures, share, warn
from jboot._core.numerics import count_rows, real
from jboot._core.records import Record, static
from jboot._core.tracing import compiled, full_precision, is_concrete
from jboot._core.types import Column, PyTree, Scalar, Seed, Vector, Weights
from jboot._functions.functions import Function, inputs_read, takes_any_arguments, weights_parameter
from jboot._functions.hints import hinting
from jboot._functions.inspection import cached_by_shape
from jboot._functions.models import row_losses
from jboot._inputs.data import Samples, load
from jboot._reductions.cautions import count_failures, report_failures
from jboot._reductions.moments import mean_excess
from jboot._schemes.problem import as_scheme, make_resampler
from jboot._schemes.resampler import Resampler, require_weights


def has_failed(params: PyTree) -> Array:
    """A fit that fails returns an array of NaN. A loss may hide that: NaN > 0 is just false."""
    leaves = [x for x in jax.tree.leaves(params) if jnp.issubdtype(jnp.result_type(x), jnp.inexact) and jnp.size(x)]
    return jnp.stack([jnp.isnan(x).all() for x in leaves]).any() if leaves else jnp.array(False)


def weighted_risk(losses: Vector, weights: Weights) -> Scalar:
    """A row of weight 0 does not count, whatever its loss."""
    return (weights * jnp.where(weights > 0, losses, 0)).sum() / weights.sum()


class Model(Record):
    fit: Function = static()
    loss: Function | None = static()

    def params(self, data: PyTree, weights: Weights | None = None) -> PyTree:
        if weights_parameter(self.fit.function) is None and not takes_any_arguments(self.fit.function):
            raise TypeError(f"fit must be a weighted function, fit(data, weights), but {self.fit} takes no weights.")
        with hinting("fit"):
            return self.fit(data, jnp.ones(count_rows(data), real()) if weights is None else weights)

    def losses(self, params: PyTree, data: PyTree) -> Vector:
        assert self.loss is not None
        return jnp.where(has_failed(params), jnp.nan, row_losses(self.loss, params, data))

    def refitted_losses(self, data: PyTree, weights: Weights | None = None) -> Vector:
        return self.losses(self.params(data, weights), data)

    def apparent_error(self, data: PyTree) -> Scalar:
        error = _apparent_error(self, data)
        if is_concrete(error) and error != error:
            self.explain(data)
            warn("The model's loss on the full sample is NaN.")
        return error

    def explain(self, data: PyTree) -> None:
        """Raises, if a built-in fit knows why it fails on the full sample."""
        with explaining_failures(), full_precision():
            self.params(data)


@compiled
def _apparent_error(model: Model, data: PyTree) -> Scalar:
    return model.refitted_losses(data).mean()


def as_model(fit: Any, loss: Any) -> Model:
    return Model(Function(fit, "fit"), Function(loss, "loss"))


@cached_by_shape
def _leaves_read(model: Model, samples: Samples) -> list[bool]:
    weights = jax.ShapeDtypeStruct(samples.sizes, real())
    with full_precision():
        *by_fit, reads_weights = inputs_read(jax.make_jaxpr(Model.params)(model, samples.data, weights))
        if any(by_fit) and not reads_weights:
            raise ValueError("fit never reads its weights, so every resample would give the same model. Use them.")
        if model.loss is None:
            return by_fit
        return inputs_read(jax.make_jaxpr(Model.refitted_losses)(model, samples.data, weights))[:-1]


def resampler_for(
    seed: Seed, models: Sequence[Model], data: Any, scheme: Any, n_resamples: int, user: str
) -> Resampler:
    scheme, loaded = as_scheme(scheme), load(data)
    require_weights(scheme, user)
    read = [_leaves_read(model, loaded.samples) for model in models]
    return make_resampler(seed, loaded, scheme, n_resamples, lambda i: any(flags[i] for flags in read), None)


def optimism_of(losses: Vector, weights: Weights) -> Scalar:
    """Risk − Risk_W."""
    return losses.mean() - weighted_risk(losses, weights)


@compiled
def mean_of_successes(values: Column, factor: Any = 1.0) -> Scalar:
    return factor * mean_excess(values, jnp.zeros((), values.dtype))


def report_failed_fits(values: Column, model: Model, data: Any, what: str = "fits") -> None:
    if count_failures(values) == len(values):
        model.explain(data)
    report_failures(values, what)


def report_never_out(times: Array, fate: str) -> None:
    if is_concrete(times) and (never := (np.asarray(times) == 0).sum()):
        warn(
            f"{share(never, len(times))} rows were never out of bag, and {fate}. "
            "Raise n_resamples, with a scheme that omits rows."
        )
