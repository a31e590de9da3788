"""Schemes for regression that keep x and make a new y."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.alerts import explaining_failures, warn
from jboot._core.numerics import count_rows, epsilon, magnitude, real, rescaled, safe_divide, safe_sqrt
from jboot._core.records import static
from jboot._core.tracing import is_concrete
from jboot._core.types import PyTree, Rows, Vector
from jboot._engine.variates import coin_flips, indices, normals, poissons, take, take_rows, uniforms
from jboot._estimators.arguments import as_vector, is_pair, regression_pair
from jboot._estimators.glm import FAMILIES, check_drawable, check_response, fit_glm, in_range, mean_of, row_terms
from jboot._estimators.least_squares import ols
from jboot._estimators.linalg import orthonormal, project_out
from jboot._inputs import options
from jboot._inputs.containers import as_arrays, refuse_unreadable
from jboot._inputs.data import check_rows, rows_with_nan
from jboot._inputs.estimators import hinting
from jboot._inputs.functions import Function
from jboot._inputs.labels import check_length, encode
from jboot._schemes.base import Columns, Draw, Scheme
from jboot._schemes.grouped import check_several
from jboot._schemes.groups import Groups

_WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1]


def _per_row(values: Any, name: str) -> Any:
    if values is None:
        return None
    arrays = as_arrays(values, name)
    check_rows(arrays, name, least=1)
    # A copy with every digit: the precision in force when the scheme is used decides how many stay.
    return as_vector(arrays, name, float if isinstance(jax.tree.leaves(arrays)[0], np.ndarray) else None)


def _as_fitted(fitted: Any) -> Any:
    return Function(fitted) if callable(fitted) else _per_row(fitted, "fitted")


class _NewResponse(Scheme):
    _makes_data: ClassVar[bool] = True
    fitted: Any  # None, an array or a `Function`
    leverage: Vector | None

    def _arrays(self) -> dict[str, Any]:
        given = {"fitted": self.fitted, "leverage": self.leverage}
        return {name: values for name, values in given.items() if hasattr(values, "dtype")}

    def _without_rows(self, kept: np.ndarray) -> Scheme:
        # A library that dropped those rows itself gave values for the others alone.
        whole = {name: values for name, values in self._arrays().items() if len(values) != kept.sum()}
        for name, values in whole.items():
            check_length(values, len(kept), name)
        return self._replace(**{name: values[kept] for name, values in whole.items()})

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        self._response(data)
        for name, values in self._arrays().items():
            check_length(values, n, name)
            if (gaps := rows_with_nan(values)) is not None:
                raise ValueError(f"{name} has NaN, first in row {gaps.argmax()}. Give a value for every row.")
        if self.leverage is not None and is_concrete(self.leverage):
            options.number("leverage", np.min(np.asarray(self.leverage)), -1e-5, 1 + 1e-5, "[]")
            options.number("leverage", np.max(np.asarray(self.leverage)), -1e-5, 1 + 1e-5, "[]")
        if self.fitted is None:
            refuse_unreadable(data)
        if self.fitted is None and is_concrete(data):
            with jax.core.eval_context(), explaining_failures():
                self._check_model(data)
        return self._replace(**{name: values.astype(real()) for name, values in self._arrays().items()})

    def _check_model(self, data: PyTree) -> None:
        if len(ols(data)) >= count_rows(data):
            raise ValueError("x has as many columns as rows, so there are no residuals to draw. Drop columns.")

    def _response(self, data: PyTree) -> Vector:
        if not is_pair(data):
            raise TypeError(f"{type(self).__name__} needs data as the pair (x, y), but got {options.describe(data)}.")
        refuse_unreadable(data[1])
        return as_vector(data[1], "y")

    def _given_fit(self, data: PyTree) -> Vector:
        if not isinstance(self.fitted, Function):
            return self.fitted
        with hinting("fitted"):
            values = _per_row(self.fitted(data), "fitted")
        check_length(values, count_rows(data), "fitted")
        return values

    def _reads(self, data: PyTree) -> PyTree:
        return data if self.fitted is None else (self._response(data), self._given_fit(data))

    def _residuals(self, data: PyTree) -> tuple[Vector, Vector, Vector]:
        """The fitted values, the residuals and the leverages."""
        y = self._response(data)
        if self.fitted is None:
            basis = orthonormal(regression_pair(data)[0])
            residuals = jnp.where(basis.full_rank, project_out(basis.z, y), jnp.nan)
            fitted, leverage = y - residuals, (basis.z**2).sum(axis=1)
        else:
            fitted = self._given_fit(data)
            residuals, leverage = y - fitted, jnp.zeros_like(y)
        return fitted, residuals, leverage if self.leverage is None else self.leverage

    def _new_response(self, draw: Draw, data: PyTree) -> Vector:
        raise NotImplementedError

    def _resample(self, draw: Draw, data: PyTree) -> PyTree:
        *leaves, y = jax.tree.leaves(data)
        return jax.tree.unflatten(jax.tree.structure(data), [*leaves, self._new_response(draw, data).reshape(y.shape)])

    def _nested(self, n: int) -> Scheme:
        if "fitted" in self._arrays():
            raise ValueError(
                "A nested bootstrap fits the model again to each resample, which an array of fitted values cannot "
                "do. Pass fitted as a function of the data, or use std_error='influence' or 'jackknife'."
            )
        return self


def modified(residuals: Vector, leverage: Vector) -> Vector:
    """e / √(1 − h). A row that the model must pass through has no residual."""
    free = 1 - leverage > 100 * epsilon()
    return jnp.where(free, residuals * jax.lax.rsqrt(jnp.where(free, 1 - leverage, 1)), 0)


def redraw(pool: Vector, draw: Draw, count: int) -> Vector:
    return take_rows(pool, indices(draw.seed, draw.b, count, len(pool)))


class Residual(_NewResponse):
    """y* = fitted + residuals drawn with replacement, for errors that all have one law.

    Args:
        fitted: Fitted values from any model, or a function of the data that gives them. By default,
            those of least squares.
        kind: "modified" divides each residual by √(1 − h), and "raw" does not. "studentized", for least
            squares, also measures each against the spread of the others.
        leverage: h. By default that of least squares if `fitted` is None, and else 0.

    Examples:
        >>> x = jboot.regression.add_intercept(np.arange(5.0))
        >>> jboot.resamples(0, (x, [1.0, 3.0, 2.0, 5.0, 4.0]), 3, scheme=jboot.schemes.Residual())[1].shape
        (3, 5)
    """

    kind: str = static()

    def __init__(self, fitted: Any = None, *, kind: str = "modified", leverage: Any = None) -> None:
        kind = options.choice("kind", kind, ("raw", "modified", "studentized"))
        if kind == "studentized" and fitted is not None:
            raise ValueError("kind='studentized' is for least squares alone. Leave fitted as None, or use 'modified'.")
        self._set(fitted=_as_fitted(fitted), leverage=_per_row(leverage, "leverage"), kind=kind)

    def _new_response(self, draw: Draw, data: PyTree) -> Vector:
        fitted, residuals, leverage = self._residuals(data)
        pool = residuals if self.kind == "raw" else modified(residuals, leverage)
        if self.kind == "studentized":
            freedom, unit = len(pool) - regression_pair(data)[0].shape[1], magnitude(residuals)
            if freedom < 2:
                raise ValueError("kind='studentized' needs at least two more rows than columns. Use 'modified'.")
            total = (rescaled(residuals, unit) ** 2).sum()
            others = jnp.maximum(total - rescaled(pool, unit) ** 2, epsilon() * total)
            pool = pool * safe_sqrt(safe_divide(total / freedom, others / (freedom - 1)))
        return fitted + redraw(pool - pool.mean(), draw, len(pool))


class Wild(_NewResponse):
    """y* = fitted + v e / √(1 − h), with a random v of mean 0 and variance 1: for errors of uneven spread.

    Args:
        fitted: As for `Residual`.
        law: Of v: "rademacher", "mammen", "webb" (six points, for few clusters) or "normal".
        leverage: As for `Residual`, but with clusters it is 0 unless given.
        clusters: One label for each row. The rows of a cluster share their v.

    Examples:
        >>> scheme = jboot.schemes.Wild(np.zeros(3))
        >>> abs(jboot.resamples(0, (np.ones(3), [1.0, 2.0, 3.0]), 1, scheme=scheme)[1]).tolist()
        [[1.0, 2.0, 3.0]]
    """

    law: str = static()
    _codes: Rows | None
    _count: int = static()
    _width: int | None = static()

    def __init__(
        self, fitted: Any = None, *, law: str = "rademacher", leverage: Any = None, clusters: Any = None
    ) -> None:
        law = options.choice("law", law, ("rademacher", "mammen", "webb", "normal"))
        self._set(fitted=_as_fitted(fitted), leverage=_per_row(leverage, "leverage"), law=law, **_cluster(clusters))

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"n_clusters": None if self._codes is None else self._count}

    def _without_rows(self, kept: np.ndarray) -> Scheme:
        if self._codes is None:
            return super()._without_rows(kept)
        check_length(self._codes, len(kept), "clusters")
        return super()._without_rows(kept)._replace(**_cluster(np.asarray(self._codes)[kept]))

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        if self._codes is not None:
            check_length(self._codes, n, "clusters")
        return super()._prepared(n, data, columns)

    def _groups(self, n: int) -> Groups:
        return Groups(n, clusters=self._codes, count=self._count, width=self._width)

    def _multipliers(self, draw: Draw, count: int) -> Vector:
        if self.law == "normal":
            return normals(draw.seed, draw.b, count)
        if self.law == "webb":
            return take(jnp.asarray(_WEBB, real()), indices(draw.seed, draw.b, count, 6))
        if self.law == "mammen":
            root = math.sqrt(5)
            return (1 + root) / 2 - root * coin_flips(draw.seed, draw.b, count, (1 + root) / (2 * root))
        return 1 - 2 * coin_flips(draw.seed, draw.b, count)

    def _new_response(self, draw: Draw, data: PyTree) -> Vector:
        fitted, residuals, leverage = self._residuals(data)
        if self._codes is None or self.leverage is not None:
            residuals = modified(residuals, leverage)
        groups = self._groups(len(fitted))
        return fitted + residuals * groups.to_rows(self._multipliers(draw, groups.n_units))


def _cluster(clusters: Any) -> dict[str, Any]:
    if clusters is None:
        return {"_codes": None, "_count": 1, "_width": 1}
    codes = encode(clusters, "clusters")
    sizes = np.bincount(codes)
    check_several(len(sizes), "clusters")
    return {"_codes": codes, "_count": len(sizes), "_width": int(sizes[0]) if np.ptp(sizes) == 0 else None}


class Glm(_NewResponse):
    """A new y from a logistic or Poisson model.

    Args:
        family: "binomial" or "poisson".
        fitted: The fitted means, or a function of the data that gives them. By default, the model's own.
        errors: "parametric" draws from the family. "pearson" and "deviance" redraw those residuals and round
            to a possible response; for binary data that textbook recipe is inconsistent, so it warns.

    Examples:
        >>> y = jboot.resamples(0, (np.ones(4), [0, 1, 1, 0]), 50, scheme=jboot.schemes.Glm())[1]
        >>> np.unique(y).tolist()
        [0.0, 1.0]
    """

    family: str = static()
    errors: str = static()

    def __init__(self, family: str = "binomial", fitted: Any = None, *, errors: str = "parametric") -> None:
        family = options.choice("family", family, FAMILIES)
        errors = options.choice("errors", errors, ("parametric", "pearson", "deviance"))
        self._set(fitted=_as_fitted(fitted), leverage=None, family=family, errors=errors)

    def _check_model(self, data: PyTree) -> None:
        fit_glm(data, None, self.family)

    def _prepared(self, n: int, data: PyTree, columns: Columns) -> Scheme:
        check_drawable(self._response(data), self.family)
        if "fitted" in self._arrays():
            check_response(self.fitted, self.family, "fitted")
        if self.family == "binomial" and self.errors != "parametric":
            warn(
                f"For binary data, redrawing {self.errors} residuals is inconsistent: it does not reproduce the "
                "fitted coefficients. Use errors='parametric', or resample the rows."
            )
        return super()._prepared(n, data, columns)

    def _new_response(self, draw: Draw, data: PyTree) -> Vector:
        y, binary = self._response(data), self.family == "binomial"
        if self.fitted is None:
            mean = mean_of(regression_pair(data)[0] @ fit_glm(data, None, self.family), self.family)
        else:
            mean = self._given_fit(data)
        mean, y = jax.lax.stop_gradient((mean, y))
        if self.errors != "parametric":
            spread = jnp.sqrt(mean * (1 - mean) if binary else mean)
            eta = jnp.clip(jax.scipy.special.logit(mean) if binary else jnp.log(mean), -70, 70)
            sizes = safe_sqrt(2 * jnp.maximum(row_terms(eta, y, self.family)[0], 0))
            pool = safe_divide(y - mean, spread) if self.errors == "pearson" else jnp.sign(y - mean) * sizes
            drawn = jnp.clip(jnp.round(mean + spread * redraw(pool, draw, len(y))), 0, 1 if binary else None)
        elif binary:
            drawn = (uniforms(draw.seed, draw.b, len(y)) < mean).astype(real())
        else:
            drawn = poissons(draw.seed, draw.b, mean)
        return jnp.where(in_range(mean, self.family) & jnp.isfinite(mean), drawn, jnp.nan)
