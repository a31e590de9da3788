"""Classes of functions whose supremum has a closed form."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._built_in.arguments import as_matrix
from jboot._core.numerics import magnitude, rescaled, safe_sqrt
from jboot._core.records import Record, static
from jboot._core.tracing import is_concrete
from jboot._core.types import Matrix, PyTree, Scalar, Vector
from jboot._inputs import options
from jboot._inputs.loading import read_whole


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


def length_of(v: Vector) -> Scalar:
    unit = magnitude(v)
    return safe_sqrt((rescaled(v, unit) ** 2).sum()) * unit


class _Linear(FunctionClass):
    _radius: Any
    _norm: float = static()

    def _supremum(self, multipliers: Vector) -> Scalar:
        sums = multipliers @ self._data
        if self._norm == 2:
            return self._radius * length_of(sums)
        return self._radius * (jnp.abs(sums).max() if self._norm == 1 else jnp.abs(sums).sum())


class _Kernel(FunctionClass):
    _radius: Any

    def _supremum(self, multipliers: Vector) -> Scalar:
        square = multipliers @ self._data @ multipliers
        rounding = 100 * jnp.finfo(square.dtype).eps * (multipliers**2 @ jnp.abs(jnp.diagonal(self._data)))
        return self._radius * safe_sqrt(jnp.where((square < 0) & (square >= -rounding), 0, square))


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
