"""The autoregressive sieve."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jboot._built_in.series import autocovariances, levinson, order_by_aic, standardised
from jboot._core.gathers import take
from jboot._core.numerics import float_dtype
from jboot._core.records import static
from jboot._core.types import AnyArray, Matrix, PyTree, Vector
from jboot._inputs import options
from jboot._inputs.text import is_non_numeric, refuse_non_numeric
from jboot._random.indices import indices
from jboot._sampling.design import Design
from jboot._sampling.sampler import Draw, Sampler
from jboot._sampling.scheme import Observed, Scheme
from jboot._tracing.tasks import Task

_BURN_IN = 200
# A longer block costs more for each value, and a shorter one more turns of the loop.
_BLOCK, _LONGEST_BLOCK, _MOST_BLOCKS = 64, 512, 900


class Sieve(Scheme):
    """A new series from an autoregression fitted by Yule–Walker, with its residuals redrawn (Bühlmann 1997).

    Args:
        order: Of the autoregression. `None` chooses it by AIC, up to 10 log₁₀ n.

    Examples:
        >>> jboot.resamples(0, np.sin(np.arange(30.0)), 4, scheme=jboot.schemes.Sieve(2)).shape
        (4, 30)
    """

    _makes_data: ClassVar[bool] = True
    order: int | None = static()

    def __init__(self, order: int | None = None) -> None:
        self._set(order=None if order is None else options.whole_number("order", order, least=0))

    def _prepare(self, observed: Observed) -> Sampler:
        n, read = observed.n, observed.concrete_columns("order") if self.order is None else observed.columns_read()
        if [leaf.size for leaf in read.values()] != [n]:
            count = sum(leaf.size for leaf in read.values()) // n
            raise ValueError(f"Sieve is for one series, but got {count}. For several, use a block scheme.")
        ((leaf, series),) = read.items()
        most, order = n // 2 - 1, self.order
        if order is None and most >= 2:
            with jax.core.eval_context():
                values: AnyArray = np.asarray(series, float_dtype()).ravel()
                order = int(order_by_aic(values, most=min(most, int(10 * math.log10(n)))))
        if order is None:
            raise ValueError(f"A series of {n} rows is too short to choose an order from. Give Sieve its order.")
        if order > n - 2:
            raise ValueError(f"order must be at most {n - 2} for {n} rows, to leave two residuals, but got {order}.")
        task = Task(Sieve._resample, scheme := self._replace(order=order), series=leaf)
        return Sampler(repr(scheme), Design(n), draw_data=task, size=n, reads_values=True)

    def _resample(self, draw: Draw, data: PyTree, *, series: int) -> PyTree:
        """`series` is its number among the columns."""
        leaves, structure = jax.tree.flatten(data, is_leaf=is_non_numeric)
        refuse_non_numeric(old := leaves[series])
        z, mean, unit = standardised(old.ravel().astype(float_dtype()))
        leaves[series] = (mean + unit * self._simulate(draw, z)).reshape(old.shape)
        return jax.tree.unflatten(structure, leaves)

    def _simulate(self, draw: Draw, z: Vector) -> Vector:
        n, order = len(z), self.order or 0
        if order == 0:
            return take(z, indices(draw.seed, draw.b, n, n))
        phi = levinson(autocovariances(z, order))[0]
        residuals = z[order:] - jnp.convolve(z[:-1], phi, mode="valid")
        length = max(order, min(max(_BLOCK, n // _MOST_BLOCKS), _LONGEST_BLOCK))
        drawn = indices(draw.seed, draw.b, -(-(_BURN_IN + n) // length) * length, n - order)
        shocks, response = take(residuals - residuals.mean(), drawn), _block_response(phi, length)

        def step(recent: Vector, shocks: Vector) -> tuple[Vector, Vector]:
            block = jnp.concatenate([recent, shocks]) @ response
            return block[-order:], block

        # A stretch of the real series has the model's own variance, however slowly the model forgets.
        start = indices(draw.seed, draw.b, 1, n - order + 1, stream=1)[0]
        blocks = lax.scan(step, lax.dynamic_slice_in_dim(z, start, order), shocks.reshape(-1, length))[1]
        return blocks.ravel()[-n:]


def _block_response(phi: Vector, length: int) -> Matrix:
    """The next `length` values are linear in the last p values and the new shocks. This is that matrix.

    With it, a batch of series advances a whole block by one matrix product.
    """
    inputs = jnp.eye(len(phi) + length, dtype=phi.dtype)

    def step(recent: Matrix, shock: Vector) -> tuple[Matrix, Vector]:
        value = phi[::-1] @ recent + shock
        return jnp.concatenate([recent[1:], value[None]]), value

    return lax.scan(step, inputs[: len(phi)], inputs[len(phi) :])[1].T
