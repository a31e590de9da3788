"""The warnings that go with replicates, intervals and p-values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jboot._core.alerts import PrecisionWarning, share, warn
from jboot._core.numerics import count_rows, count_true, epsilon, real
from jboot._core.tracing import is_concrete
from jboot._core.types import PyTree, Scalar, Vector
from jboot._inputs.data import rows_with_nan
from jboot._reductions.component import WOBBLE, Component
from jboot._reductions.order import count_valid


class Checks(NamedTuple):
    """For each component, what the caller may have to be warned of."""

    wobble: Any  # the largest |t* − t|, in rounding errors of t
    rarest: Any  # (B + 1) × min(p, 1 − p) over the levels that were read
    coarse: Any
    lost: Any  # resamples with a replicate but nothing from the inner pass
    no_error: Any  # a standard error of 0 or NaN


def _is_coarse(c: Component, tolerance: Scalar) -> Array:
    """Whether the tolerance is over a tenth of the spread: a third of a normal law lies beyond one deviation."""
    sizes = jnp.abs(c.deviations)
    untied, far = count_true(sizes > tolerance, sizes > 10 * tolerance)
    return far <= untied // 3


def check(c: Component, levels: Vector | None, compares: bool, rounding: Any = 0.0) -> Checks:
    """`compares` says whether replicates were compared with a value, to within their rounding and `rounding`."""
    rarest = jnp.inf if levels is None else (count_valid(c.replicates) + 1) * jnp.minimum(levels, 1 - levels).min()
    lost = 0 if c.inner is None else (jnp.isnan(c.inner) & ~jnp.isnan(c.replicates)).sum()
    coarse = _is_coarse(c, c.tolerance() + rounding) if compares else c.std_error is not None and c.is_constant()
    return Checks(c.wobble(), rarest, coarse, lost, c.std_error is not None and ~(c.std_error > 0))


def _wobble_of_a_constant(data: PyTree) -> float:
    """Replicates that differ by rounding alone are those of a constant, or of data with too large an offset.

    They look alike, so the data has to say which.
    """
    if data is None or not is_concrete(data):
        return 0 if real() == np.float32 else WOBBLE
    allowed = WOBBLE
    for leaf in jax.tree.leaves(data):
        columns = np.asarray(leaf).real.astype(float).reshape(len(leaf), -1)
        with np.errstate(invalid="ignore"):
            varies, errors = np.ptp(columns, axis=0) > 0, columns.std(axis=0) / np.sqrt(len(columns))
            if (varies & (errors < 80 * epsilon() * np.abs(columns.mean(axis=0)))).any():
                return 0
        allowed = allowed if varies.all() else max(allowed, WOBBLE + len(columns) // 8)  # a long sum's error
    return allowed


def warn_of_coarse_rounding(spoiled: str = "z₀ and p-values mean nothing") -> None:
    warn(
        f"The replicates vary too little beside their rounding error, so {spoiled}. Subtract a constant from "
        "the data, or turn on 64 bits with jax.config.update('jax_enable_x64', True).",
        PrecisionWarning,
    )


def report(data: PyTree, n_resamples: int, checks: Checks, method: str) -> None:
    if not is_concrete(checks):
        return
    wobble, rarest, coarse, lost, no_error = map(np.asarray, checks)
    extreme = rarest < 0.999  # the margin is for a level such as 1 − 0.95, which is not exact in floats
    if not (extreme | coarse | (lost > 0) | no_error).any():
        return
    varies = ~(wobble <= _wobble_of_a_constant(data))
    if (coarse & varies).any():
        warn_of_coarse_rounding()
    if (extreme & varies).any():
        more = "n_resamples and n_inner" if method == "calibrated" else "n_resamples"
        warn(
            f"A limit of the {method} interval lies beyond the most extreme of the {n_resamples:,} replicates, so "
            f"the interval is too short. Raise {more}, or lower the level."
        )
    if count := (lost * varies).max():
        warn(f"The inner pass failed (gave NaN) on {share(count, n_resamples)} resamples, which are left out.")
    if (no_error & varies).any():
        warn(
            "The standard error on the sample is 0 or NaN although the replicates vary, so the studentized "
            "result means nothing. Pass std_error='bootstrap', or use another method."
        )


def count_failures(replicates: PyTree) -> int:
    """The resamples with a NaN in any component; 0 under a trace."""
    failed = [rows for rows in map(rows_with_nan, jax.tree.leaves(replicates)) if rows is not None]
    return int(np.any(failed, axis=0).sum()) if failed else 0


def report_failures(replicates: PyTree, what: str = "replicates", fate: str = "are left out") -> None:
    if failures := count_failures(replicates):
        total = count_rows(replicates)
        warn(f"{share(failures, total)} {what} failed (gave NaN) and {fate}.")
