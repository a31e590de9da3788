"""Permutation tests, exact where the arrangements are few."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.gathers import take_rows
from jboot._core.numerics import along_rows, epsilon, finite_or_zero, float_dtype, ravel
from jboot._core.tracing import library_call
from jboot._core.types import Index, Key, PyTree, Rows, Seed, Vector
from jboot._driver.driver import map_resamples, run_resamples
from jboot._driver.program import Outputs
from jboot._functions.estimators import Estimator, as_estimator
from jboot._functions.hints import read_as_weighted
from jboot._functions.parameters import WEIGHT_NAMES, weights_parameter
from jboot._functions.tasks import Task
from jboot._hypothesis.hypothesis import HypothesisTest, conclude
from jboot._inputs import options
from jboot._inputs.data import Samples, load
from jboot._inputs.keys import as_seed
from jboot._random.shuffles import permutation
from jboot._random.variates import coin_flips
from jboot._schemes.problem import estimate_of, prepare_unsampled


def signs(seed: Seed, b: Index, count: int, exact: bool) -> Vector:
    """Random signs or, in an enumeration, the binary digits of b."""
    flips = ((b >> lax.iota(jnp.int32, count)) & 1).astype(float_dtype()) if exact else coin_flips(seed, b, count)
    return 1 - 2 * flips


def _flipped(statistic: Estimator, samples: Samples, seed: Seed, b: Index, *, exact: bool) -> PyTree:
    flips = signs(seed, b, samples.sizes[0], exact)

    def flip(leaf: Array) -> Array:
        leaf = leaf.astype(float_dtype()) if leaf.dtype == bool else leaf
        return leaf * along_rows(flips, leaf).astype(leaf.dtype)

    return statistic(jax.tree.map(flip, samples))


def _paired_anew(statistic: Estimator, samples: Samples, seed: Seed, table: Array | None, b: Index) -> PyTree:
    *fixed, last = samples.data
    order = permutation(seed, b, samples.sizes[0]) if table is None else table[b]
    members = jax.tree.leaves([*fixed, take_rows(last, order)])
    return statistic(jax.tree.unflatten(jax.tree.structure(samples), members))


def _choices(rows: Sequence[int], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    """Every way to fill samples of these sizes from the rows."""
    for chosen in itertools.combinations(rows, sizes[0]):
        if len(sizes) == 1:
            yield chosen
        else:
            yield from (chosen + rest for rest in _choices([row for row in rows if row not in chosen], sizes[1:]))


def _with_the_rest(chosen: Rows, sizes: Sequence[int]) -> Rows:
    """The table leaves out the largest sample, which could be most of the rows."""
    largest = int(np.argmax(sizes))
    rest = jnp.nonzero(jnp.ones(sum(sizes), bool).at[chosen].set(False), size=sizes[largest])[0]
    return jnp.concatenate([chosen[: sum(sizes[:largest])], rest.astype(chosen.dtype), chosen[sum(sizes[:largest]) :]])


def _regrouped(statistic: Estimator, samples: Samples, seed: Seed, table: Array | None, b: Index) -> PyTree:
    def pool(*leaves: Array) -> Array:
        mixed = len({leaf.dtype for leaf in leaves}) > 1
        return jnp.concatenate([leaf.astype(float_dtype()) if mixed else leaf for leaf in leaves])

    sizes, pooled = samples.sizes, jax.tree.map(pool, *samples.parts)
    order = permutation(seed, b, sum(sizes)) if table is None else _with_the_rest(table[b], sizes)
    return statistic(samples.holding([take_rows(pooled, rows) for rows in jnp.split(order, np.cumsum(sizes)[:-1])]))


def _table(kind: str, sizes: Sequence[int], n_resamples: int) -> np.ndarray | None:
    """All the arrangements, if there are no more than `n_resamples`."""
    n = sum(sizes)
    log_count = math.lgamma(n + 1) - (sum(math.lgamma(size + 1) for size in sizes) if kind == "independent" else 0)
    if log_count > math.log(n_resamples) + 0.1:
        return None
    smaller = [size for i, size in enumerate(sizes) if i != np.argmax(sizes)]
    arrangements = _choices(range(n), smaller) if kind == "independent" else itertools.permutations(range(n))
    table = np.fromiter(arrangements, np.dtype((np.int32, (sum(smaller) if kind == "independent" else n,))))
    return table if len(table) <= n_resamples else None


def _rounding_from(statistic: Estimator, samples: Samples, j: Index) -> Outputs:
    """How far rounding in leaf j could move the statistic. A difference of two large means inherits theirs."""
    stretch = 2.0**-7
    leaves, structure = jax.tree.flatten(samples)
    factors = [1 + stretch * (j == i).astype(float_dtype()) for i in range(len(leaves))]
    stretched = [x * factor if x.dtype.kind == "f" else x for x, factor in zip(leaves, factors, strict=True)]
    change = ravel(statistic(jax.tree.unflatten(structure, stretched))) - ravel(statistic(samples))
    return Outputs(summed=lax.stop_gradient(finite_or_zero(jnp.abs(change)) * (2 * epsilon() / stretch)))


def _check_alike(samples: Samples) -> None:
    layouts = {
        (jax.tree.structure(part), *(leaf.shape[1:] for leaf in jax.tree.leaves(part))) for part in samples.parts
    }
    if len(layouts) > 1:
        raise ValueError("The samples in data must have the same columns, so that rows can move between them.")


@library_call
def permutation_test(
    key: Key,
    statistic: Any,
    data: Any,
    n_resamples: int = 9999,
    *,
    kind: str = "independent",
    alternative: str = "two-sided",
) -> HypothesisTest:
    """Compares a statistic with its values on rearrangements of the data.

    Where there are at most `n_resamples` arrangements, all are used and the p-value is exact.

    Args:
        key: A JAX key or an integer seed.
        statistic: A plain function of the data.
        data: A tuple of samples, or for "signs" one sample.
        n_resamples: B.
        kind: "independent" shuffles rows between the samples, "pairings" shuffles the last member of the
            tuple against the others, and "signs" flips the sign of each row.
        alternative: "two-sided", "less" or "greater".

    Examples:
        >>> difference = lambda samples: samples[0].mean() - samples[1].mean()
        >>> round(float(jboot.permutation_test(0, difference, ([4, 5, 6], [1, 2, 3])).pvalue), 4)
        0.1
    """
    seed, estimator = as_seed(key), as_estimator(statistic, "statistic")
    n_resamples = options.whole_number("n_resamples", n_resamples)
    if (parameter := weights_parameter(statistic)) not in (None, *WEIGHT_NAMES):
        raise TypeError(f"statistic must take the data as one argument. {read_as_weighted(parameter)}")
    kind = options.choice("kind", kind, ("independent", "pairings", "signs"))
    alternative = options.choice("alternative", alternative, options.ALTERNATIVES)
    if kind != "signs" and not (isinstance(data, tuple | list) and len(data) > 1 and not np.isscalar(data[0])):
        raise TypeError(
            f"With kind={kind!r}, data must be a tuple of two or more samples, but got {options.describe(data)}. "
            "For one sample, pass kind='signs'."
        )
    data = tuple(data) if kind != "signs" and isinstance(data, list) else data
    loaded = load(data, kind == "independent", least=1 if kind == "independent" else 2)
    estimator, samples = prepare_unsampled(estimator, loaded, needs_weights=False)
    if kind == "signs":
        exact = samples.sizes[0] < n_resamples.bit_length()
        task = Task(_flipped, estimator, samples, seed, exact=exact)
        count = 2 ** samples.sizes[0] if exact else n_resamples
    else:
        _check_alike(samples)
        table = _table(kind, samples.sizes, n_resamples)
        task = Task(_regrouped if kind == "independent" else _paired_anew, estimator, samples, seed, table)
        exact, count = table is not None, n_resamples if table is None else len(table)
    observed, draws = estimate_of(estimator, samples), map_resamples(task, count)
    rounding = run_resamples(Task(_rounding_from, estimator, samples), len(jax.tree.leaves(samples))).summed
    return conclude(observed, draws, samples, alternative, exact, rounding)
