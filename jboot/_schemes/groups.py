"""Strata and clusters as influence sees them. A unit is a cluster where there are clusters, else a row."""

import jax
import jax.numpy as jnp
from jax import Array

from jboot._core.gathers import take
from jboot._core.numerics import along_rows, safe_divide
from jboot._core.records import Record, static
from jboot._core.types import Rows, Vector, Weights
from jboot._driver.rewrites import spread_to_rows


class Groups(Record):
    n_rows: int = static()
    strata: Rows | None = None
    clusters: Rows | None = None
    count: int = static(default=1)  # of the strata or of the clusters
    width: int | None = static(default=1)  # the rows in a unit, if all have as many

    @property
    def n_units(self) -> int:
        return self.n_rows if self.clusters is None else self.count

    @property
    def has_strata(self) -> bool:
        return self.strata is not None

    def add_by_unit(self, values: Array) -> Array:
        return values if self.clusters is None else jax.ops.segment_sum(values, self.clusters, self.count)

    def to_rows(self, values: Vector) -> Vector:
        return values if self.clusters is None else spread_to_rows(jnp.asarray(values), self.clusters)

    def unit_weights(self, weights: Weights) -> Vector:
        if self.clusters is None:
            return weights
        return jnp.zeros(self.count, weights.dtype).at[self.clusters].set(weights)

    def unit_rows(self) -> Rows:
        """The rows of each unit, as a matrix."""
        if self.width is None:
            raise ValueError(
                "A plain estimator cannot leave out clusters of unequal size. Write it as f(data, weights)."
            )
        rows = jnp.arange(self.n_rows) if self.clusters is None else jnp.argsort(self.clusters)
        return rows.reshape(-1, self.width)

    def is_alone(self) -> Array:
        """Which units are all of their stratum. Those are never resampled, and have no influence."""
        if self.strata is None:
            return jnp.zeros(self.n_units, bool)
        return take(jnp.bincount(self.strata, length=self.count), self.strata) == 1

    def centre(self, values: Array, weights: Vector) -> Array:
        """Takes from each unit's value the weighted mean of its stratum."""
        weights = along_rows(weights, values)
        if self.strata is None:
            return values - (weights * values).sum(axis=0, keepdims=True) / weights.sum()
        sums, totals = (jax.ops.segment_sum(x, self.strata, self.count) for x in (weights * values, weights))
        return values - take(safe_divide(sums, totals), self.strata)
