"""Rademacher complexity and its kin: how well a class of functions can follow random weights."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jboot._core.numerics import count_rows, magnitude, real, rescaled, safe_divide, safe_sqrt
from jboot._core.records import Record, static
from jboot._core.tracing import is_concrete
from jboot._core.types import Index, Key, Matrix, PyTree, Scalar, Seed, Vector
from jboot._engine.driver import bind, stack
from jboot._estimators.arguments import as_matrix
from jboot._inference.problem import report_failures
from jboot._inputs import options
from jboot._inputs.data import load, read_whole
from jboot._inputs.functions import Function, lazily_read
from jboot._inputs.keys import as_seed
from jboot._inputs.models import as_parameters, check_optimizer, row_losses
from jboot._learn.penalties import mean_of_successes
from jboot._schemes.base import Draw, Scheme, check_scheme
from jboot._schemes.independent import Rademacher
from jboot._schemes.resampler import require_weights

_LAST_STEP = 1e-3  # of the default search, as a share of its first


class FunctionClass(Record):
    _data: PyTree

    def _supremum(self, multipliers: Vector) -> Scalar:
        """The most that Σ multipliersᵢ cᵢ(f) can be."""
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__repr__ = lambda self: f"<a {type(self).__name__[1:].lower()} class of functions>"  # type: ignore[method-assign]


class _Finite(FunctionClass):
    _temperature: Any

    def _supremum(self, multipliers: Vector) -> Scalar:
        sums = multipliers @ self._data
        return (
            sums.max() if self._temperature is None else self._temperature * jax.nn.logsumexp(sums / self._temperature)
        )


def _length(v: Vector) -> Scalar:
    unit = magnitude(v)
    return safe_sqrt((rescaled(v, unit) ** 2).sum()) * unit


class _Linear(FunctionClass):
    _radius: Any
    _norm: float = static()

    def _supremum(self, multipliers: Vector) -> Scalar:
        sums = multipliers @ self._data
        if self._norm == 2:
            return self._radius * _length(sums)
        return self._radius * (jnp.abs(sums).max() if self._norm == 1 else jnp.abs(sums).sum())


class _Kernel(FunctionClass):
    _radius: Any

    def _supremum(self, multipliers: Vector) -> Scalar:
        square = multipliers @ self._data @ multipliers
        rounding = 100 * jnp.finfo(square.dtype).eps * (multipliers**2 @ jnp.abs(jnp.diagonal(self._data)))
        return self._radius * safe_sqrt(jnp.where((square < 0) & (square >= -rounding), 0, square))


class _Parametric(FunctionClass):
    _loss: Function = static()
    _init: PyTree
    _optimizer: Any = static()
    _project: Function | None = static()
    _steps: int = static()

    def _supremum(self, multipliers: Vector) -> Scalar:
        init, unravel = ravel_pytree(self._init)

        def gain(position: Vector) -> Scalar:
            return multipliers @ row_losses(self._loss, unravel(position), self._data)

        def project(position: Vector) -> Vector:
            return lax.stop_gradient(
                position if self._project is None else ravel_pytree(self._project(unravel(position)))[0]
            )

        start = project(init)
        memory, ascend = (self._normalised_steps if self._optimizer is None else self._optax_steps)(
            gain, project, start, unravel
        )

        def step(state: tuple[Any, ...], count: Array) -> tuple[tuple[Any, ...], None]:
            position, memory, best, record = state
            value, gradient = lax.stop_gradient(jax.value_and_grad(gain)(position))
            best, record = jnp.where(value > record, position, best), jnp.fmax(value, record)
            update, memory = lax.stop_gradient(ascend(position, memory, value, gradient, count))
            return (project(position + update), memory, best, record), None

        first = (start, memory, start, jnp.full((), -jnp.inf, real()))
        last, _, best, _ = lax.scan(step, first, jnp.arange(self._steps + 1, dtype=real()))[0]
        return jnp.where(jnp.isnan(last).any(), jnp.nan, gain(best))  # Danskin: the maximiser is held fixed

    def _normalised_steps(self, gain: Any, project: Any, start: Vector, unravel: Any) -> tuple[Any, Any]:
        """Steps that shrink geometrically from the size of the feasible set, found by trying to leave it."""
        size, direction = jnp.maximum(_length(start), 1), lax.stop_gradient(jax.grad(gain)(start))
        reach = _length(project(start + 1e6 * size * safe_divide(direction, _length(direction))) - start)
        first = jnp.where((reach > 0) & (reach < 1e5 * size), jnp.maximum(reach, _length(start)), size / 4)

        def ascend(
            position: Vector, memory: None, value: Scalar, gradient: Vector, count: Scalar
        ) -> tuple[Vector, None]:
            return first * _LAST_STEP ** (count / self._steps) * safe_divide(gradient, _length(gradient)), None

        return None, ascend

    def _optax_steps(self, gain: Any, project: Any, start: Vector, unravel: Any) -> tuple[Any, Any]:
        import optax

        optimizer = optax.with_extra_args_support(self._optimizer)

        def cost(params: PyTree) -> Scalar:
            return -gain(ravel_pytree(params)[0])

        def ascend(position: Vector, memory: Any, value: Scalar, gradient: Vector, count: Scalar) -> tuple[Vector, Any]:
            downhill = unravel(-gradient)
            update, memory = optimizer.update(
                downhill, memory, unravel(position), value=-value, grad=downhill, value_fn=cost
            )
            return ravel_pytree(update)[0], memory

        return optimizer.init(unravel(start)), ascend


def _matrix(values: Any, name: str) -> Matrix:
    return as_matrix(read_whole(values, name), name)


def _radius(radius: Any) -> Any:
    return options.traceable_number("radius", radius, 0, ends="[)")


def finite_class(losses: Any, *, temperature: Any = None) -> FunctionClass:
    """K functions, given by their losses, of shape (n, K). A `temperature` softens the maximum to a logsumexp.

    Examples:
        >>> opposites = jboot.learn.finite_class([[1.0, -1.0], [0.0, 0.0]])
        >>> float(jboot.learn.rademacher_complexity(0, opposites))
        0.5
    """
    softness = None if temperature is None else options.traceable_number("temperature", temperature, 0)
    return _Finite(_matrix(losses, "losses"), softness)


def linear_class(x: Any, *, radius: Any = 1.0, norm: float = 2) -> FunctionClass:
    """The functions x ↦ xβ whose coefficients have a `norm` (1, 2 or inf) of at most `radius`.

    Examples:
        >>> float(jboot.learn.rademacher_complexity(0, jboot.learn.linear_class(np.eye(4), radius=2.0)))
        1.0
    """
    if (norm := options.number("norm", norm, ends="(]")) not in (1, 2, math.inf):
        raise ValueError(f"norm must be 1, 2 or inf, but got {norm:g}.")
    return _Linear(_matrix(x, "x"), _radius(radius), norm)


def kernel_class(gram: Any, *, radius: Any = 1.0) -> FunctionClass:
    """The ball of `radius` in the function space of a kernel, given by its Gram matrix.

    Examples:
        >>> float(jboot.learn.rademacher_complexity(0, jboot.learn.kernel_class(np.eye(4))))
        0.5
    """
    gram = _matrix(gram, "gram")
    if gram.shape[0] != gram.shape[1]:
        raise ValueError(f"gram must be square, but has shape {gram.shape}. For features x, use linear_class(x).")
    if is_concrete(gram) and (np.diagonal(np.asarray(gram)) < 0).any():
        raise ValueError("gram must be positive semidefinite, but its diagonal has a negative entry.")
    return _Kernel(gram, _radius(radius))


def parametric_class(
    loss: Any,
    data: Any,
    init: Any,
    *,
    optimizer: Any = None,
    project: Callable[[Any], Any] | None = None,
    steps: int = 200,
) -> FunctionClass:
    """Any JAX model, searched by projected gradient ascent. The best value found is a lower bound.

    Its gradient holds the best parameters fixed, so none reaches what `project` closes over. The default
    search takes steps of one size in every direction, so give the parameters similar scales.

    Args:
        loss: `loss(params, data)` gives one value for each row.
        data: An array, a data frame or a pytree of them.
        init: The parameters from which each search starts.
        optimizer: Any optax optimizer. By default, normalised gradients with decaying steps.
        project: Takes parameters back into the class, as `optax.projections` do.
        steps: Of each search.

    Examples:
        >>> box = lambda beta: jnp.clip(beta, -1, 1)
        >>> linear = jboot.learn.parametric_class(lambda beta, x: x @ beta, np.eye(4), np.zeros(4), project=box)
        >>> round(float(jboot.learn.rademacher_complexity(0, linear, 10)), 4)
        1.0
    """
    loss, init, loaded = Function(loss, "loss"), as_parameters(init), load(data, least=1)
    data = loaded.screen(lazily_read(lambda data: row_losses(loss, init, data), loaded.samples.data))[0].data
    projection = None if project is None else Function(project, "project")
    return _Parametric(data, loss, init, check_optimizer(optimizer), projection, options.whole_number("steps", steps))


def _supremum(function_class: FunctionClass, scheme: Scheme, seed: Seed, b: Index, *, total: int) -> Scalar:
    n = count_rows(function_class._data)
    raw, deviation = scheme._raw_weights(Draw(seed, b, total), n)
    return function_class._supremum((1 - raw) / (n * deviation))


def global_penalty(
    key: Key, function_class: FunctionClass, n_resamples: int = 1000, *, scheme: Scheme | None = None
) -> Scalar:
    """E sup (1/n) Σ (1 − Vᵢ) cᵢ(f) / sd(V₁), for a scheme's raw weights V of mean 1; `Rademacher` by default.

    Examples:
        >>> ball = jboot.learn.linear_class(np.eye(100))
        >>> round(float(jboot.learn.global_penalty(0, ball, scheme=jboot.schemes.Efron())), 2)
        0.1
    """
    seed, count = as_seed(key), options.whole_number("n_resamples", n_resamples)
    if not isinstance(function_class, FunctionClass):
        raise TypeError(
            "function_class must come from finite_class, linear_class, kernel_class or parametric_class, "
            f"but got {options.describe(function_class)}."
        )
    scheme = Rademacher() if scheme is None else check_scheme(scheme)
    require_weights(scheme, "global_penalty")
    scheme = scheme._prepared(count_rows(function_class._data), None, dict)
    values = stack(bind(_supremum, function_class, scheme, seed, total=count), count)
    report_failures(values, "suprema")
    return mean_of_successes(values)


def rademacher_complexity(key: Key, function_class: FunctionClass, n_resamples: int = 1000) -> Scalar:
    """E sup (1/n) Σ εᵢ cᵢ(f) over random signs ε, with no absolute value and no factor of 2.

    Examples:
        >>> float(jboot.learn.rademacher_complexity(0, jboot.learn.linear_class(np.eye(16))))
        0.25
    """
    return global_penalty(key, function_class, n_resamples)
