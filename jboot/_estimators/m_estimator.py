"""Any per-row loss, minimised with optax and differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jboot._core.alerts import explain
from jboot._core.numerics import count_rows, epsilon, real, safe_divide
from jboot._core.records import Record, static
from jboot._core.tracing import compiled
from jboot._core.types import Matrix, PyTree, Scalar, Vector, Weights
from jboot._engine.variates import coin_flips
from jboot._estimators.arguments import checked_weights
from jboot._estimators.linalg import Factored, factor
from jboot._inputs import options
from jboot._inputs.containers import as_arrays
from jboot._inputs.data import check_rows
from jboot._inputs.functions import Function
from jboot._inputs.models import as_parameters, check_optimizer, row_losses
from jboot._inputs.precision import narrow

_MOST_DENSE = 256  # parameters; past this the Hessian is never formed
_NEAR = 0.05  # a gradient this small beside one row's is close enough for Newton's steps to finish
_NOT_CONVERGED = (
    "The m_estimator found no strict minimum on this sample. Raise max_steps, change the optimizer or init, "
    "or check that the loss is smooth and determines every parameter."
)


def _factor_scaled(hessian: Matrix) -> tuple[Factored, Vector]:
    """With a unit diagonal, so that the parameters' units do not look like singularity."""
    diagonal = jnp.diagonal(lax.stop_gradient(hessian))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    return factor(hessian * scale[:, None] * scale[None]), scale


def _solve(linear: Callable[[Vector], Vector], right: Vector) -> tuple[Vector, Array]:
    """Solves with a Hessian given as a function, and says whether it is positive definite."""
    if len(right) > _MOST_DENSE:
        return jax.scipy.sparse.linalg.cg(linear, right, tol=epsilon() ** 0.75)[0], jnp.array(True)
    system, scale = _factor_scaled(jax.jacfwd(linear)(jnp.zeros_like(right)))
    return scale * system.solve(scale * right), system.regular


class MEstimator(Record):
    loss: Function = static()
    init: PyTree
    optimizer: Any = static()
    max_steps: int = static()
    tolerance: float | None = static()

    def __call__(self, data: Any, weights: Any = None) -> PyTree:
        data = jax.tree.map(narrow, as_arrays(data))
        n = check_rows(data, "data", least=1)
        parameters, converged = _fit(self, data, None if weights is None else checked_weights(weights, n))
        explain(converged, _NOT_CONVERGED)
        return parameters

    def _descend(self, objective: Callable[[Vector], Scalar], start: Vector, yardstick: Vector) -> Vector:
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer or optax.lbfgs())

        def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
            position, memory, value, gradient, count, _ = state
            update, memory = optimizer.update(
                gradient, memory, position, value=value, grad=gradient, value_fn=objective
            )
            moved = position + update
            new_value, gradient = jax.value_and_grad(objective)(moved)
            # A line search that gains nothing has run out of digits. A user's optimizer may just be warming up.
            stuck = ~jnp.isfinite(new_value) | ((self.optimizer is None) & ~(new_value < value))
            return moved, memory, new_value, gradient, count + 1, stuck

        def unfinished(state: tuple[Any, ...]) -> Array:
            *_, gradient, count, stuck = state
            if self.tolerance is None:
                small = (jnp.abs(gradient) <= epsilon() ** 0.4 * yardstick).all()
            else:
                small = jnp.linalg.norm(gradient) <= self.tolerance
            return ~small & ~stuck & (count < self.max_steps)

        first = (start, optimizer.init(start), *jax.value_and_grad(objective)(start), jnp.int32(0), jnp.array(False))
        return lax.while_loop(unfinished, advance, first)[0]

    def _polish(
        self, objective: Callable[[Vector], Scalar], position: Vector, yardstick: Vector
    ) -> tuple[Vector, Array]:
        """Newton's steps give the last digits, and tell a minimum from a slope that only flattens out.

        Near a minimum the curvature along a step hardly changes. Under separation it falls by a factor of e.
        """
        gradient_at = jax.grad(objective)

        def newton_step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            position, _, count = state
            gradient, curvature = jax.linearize(gradient_at, position)
            step, regular = _solve(curvature, -gradient)
            before, after = (step @ curvature(step), step @ jax.jvp(gradient_at, (position + step,), (step,))[1])
            negligible = (jnp.abs(step) <= epsilon() ** 0.5 * jnp.abs(position)).all()
            settled = regular & (before >= 0) & (negligible | (jnp.abs(safe_divide(after, before, 1) - 1) < 0.05))
            return position + step, jnp.where(settled, state[1] + 1, 0), count + 1

        near = (jnp.abs(gradient_at(position)) <= _NEAR * yardstick).all()
        start = (position, jnp.int32(0), jnp.int32(0))
        position, settled, _ = lax.while_loop(lambda s: (s[1] < 2) & (s[2] < 6), newton_step, start)
        gradient = gradient_at(position)
        if self.tolerance is None:
            rounding = jnp.abs(jax.jvp(gradient_at, (position,), (4 * epsilon() * position,))[1])
            small = (jnp.abs(gradient) <= epsilon() ** 0.4 * yardstick + rounding).all()
        else:
            small = jnp.linalg.norm(gradient) <= self.tolerance
        return position, near & small & (settled >= 2)


def _yardstick(losses: Callable[[Vector], Vector], position: Vector, n: int) -> Vector:
    """The size of one row's gradient, for each parameter, from a few sums with random signs."""
    pull_back = jax.vjp(losses, position)[1]
    seed = jnp.zeros(2, jnp.uint32)
    sums = jax.vmap(lambda b: pull_back(1 - 2 * coin_flips(seed, b, n))[0])(jnp.arange(16))
    return lax.stop_gradient(jnp.abs(sums).mean(axis=0) / n**0.5)


@compiled
def _fit(model: MEstimator, data: PyTree, weights: Weights | None) -> tuple[PyTree, Array]:
    init, unravel = ravel_pytree(model.init)
    n = count_rows(data)

    def losses(position: Vector) -> Vector:
        return row_losses(model.loss, unravel(position), data)

    def objective_for(w: Weights) -> Callable[[Vector], Scalar]:
        def objective(position: Vector) -> Scalar:
            values = losses(position)
            return w @ jnp.where(jnp.isfinite(values) | (w > 0), values, 0) / w.sum()

        return objective

    def minimise(objective: Callable[[Vector], Scalar], start: Vector) -> tuple[Vector, Scalar]:
        rough = _yardstick(losses, start, n)
        position = model._descend(objective, start, rough)
        # A perfect fit leaves the rows no gradient to measure by.
        position, converged = model._polish(
            objective, position, _yardstick(losses, position, n) + epsilon() ** 0.25 * rough
        )
        return position, converged.astype(real())  # an auxiliary output must be a float

    def solution(w: Weights, start: Vector) -> tuple[Vector, Array]:
        objective = objective_for(w)
        position, converged = lax.custom_root(
            jax.grad(objective),
            start,
            lambda _, start: minimise(objective, start),
            lambda linear, right: _solve(linear, right)[0],
            has_aux=True,
        )
        return position, converged > 0

    position, converged = solution(jnp.ones(n, real()), lax.stop_gradient(init))
    if weights is not None:  # the full sample's fit ignores the weights, so the driver makes it once
        position, converged = solution(weights, lax.stop_gradient(jnp.where(converged, position, init)))
    return unravel(jnp.where(converged, position, jnp.nan)), converged


def m_estimator(
    loss: Callable[[Any, Any], Any],
    init: Any,
    *,
    optimizer: Any = None,
    max_steps: int = 500,
    tolerance: float | None = None,
) -> Callable[..., PyTree]:
    """A weighted estimator that minimises Σ w loss / Σ w. It gives NaN where it finds no strict minimum.

    Each resample starts from the full sample's solution, and a few Newton steps finish and check each fit.
    Derivatives come from the implicit function theorem, so the loss needs a second derivative.

    Args:
        loss: `loss(params, data)`, with one value for each row.
        init: The starting parameters: any pytree.
        optimizer: Any optax optimizer; L-BFGS by default.
        max_steps: Of the optimizer.
        tolerance: The greatest norm of the gradient at a solution. By default the gradient must be
            negligible beside that of a single row, which no choice of units affects.

    Examples:
        >>> centre = jboot.regression.m_estimator(lambda m, y: (y - m) ** 2, 0.0)
        >>> round(float(centre([1.0, 2.0, 6.0])), 4)
        3.0
    """
    return MEstimator(
        Function(loss, "loss"),
        as_parameters(init),
        check_optimizer(optimizer),
        options.whole_number("max_steps", max_steps),
        None if tolerance is None else options.number("tolerance", tolerance, 0),
    )
