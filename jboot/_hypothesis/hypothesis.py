"""Tests that draw under the null hypothesis."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jboot._core.numerics import count_rows, unravel
from jboot._core.records import Record
from jboot._core.tracing import compiled
from jboot._core.types import Key, PyTree, Scalar
from jboot._driver.driver import bind, stack
from jboot._functions.estimators import as_estimator
from jboot._inputs import options
from jboot._inputs.data import load
from jboot._inputs.keys import as_seed
from jboot._reductions.cautions import Checks, check, report, report_failures
from jboot._reductions.component import Component
from jboot._reductions.evidence import Evidence
from jboot._reductions.pvalues import null_pvalue
from jboot._schemes.base import Scheme, check_scheme
from jboot._schemes.problem import estimate_of, prepare, replicate


class HypothesisTest(Record):
    """The outcome of a test.

    Attributes:
        statistic: On the data.
        pvalue: (1 + the draws at least as extreme) / (B + 1), or the exact share of an enumeration.
        null_distribution: The statistic on each draw, stacked on axis 0.

    Examples:
        >>> test = jboot.permutation_test(0, jnp.mean, [1.0, 2.0, 3.0], kind="signs")
        >>> float(test.statistic), float(test.pvalue), len(test.null_distribution)
        (2.0, 0.25, 8)
    """

    statistic: PyTree
    pvalue: PyTree
    null_distribution: PyTree

    def __repr__(self) -> str:
        return f"HypothesisTest(statistic={self.statistic}, pvalue={self.pvalue})"


@compiled(static=("alternative", "exact"))
def _pvalues(evidence: Evidence, rounding: Any, alternative: str, exact: bool) -> tuple[PyTree, Checks]:
    def of(c: Component, rounding: Scalar) -> tuple[Scalar, Checks]:
        return null_pvalue(c, rounding, alternative, exact), check(c, None, True, rounding)

    components = evidence.components()
    values, checks = jax.vmap(of)(components, jnp.broadcast_to(rounding, components.estimate.shape))
    return unravel(values, evidence.estimate), checks


def conclude(
    observed: PyTree, draws: PyTree, data: PyTree, alternative: str, exact: bool = False, rounding: Any = 0.0
) -> HypothesisTest:
    """`rounding` is any error in the statistic beyond what its own size implies."""
    report_failures(draws, "draws under the null", "count as extreme")
    evidence = Evidence(observed, draws, 1.0)  # type: ignore[arg-type]
    pvalue, checks = _pvalues(evidence, rounding, alternative=alternative, exact=exact)
    report(data, count_rows(draws), checks, "")
    return HypothesisTest(observed, pvalue, draws)


def bootstrap_test(
    key: Key, statistic: Any, data: Any, null: Scheme, n_resamples: int = 9999, *, alternative: str = "greater"
) -> HypothesisTest:
    """Compares a statistic with its values on data that a scheme makes under the null hypothesis.

    Args:
        key: A JAX key or an integer seed.
        statistic: An estimator, in either form.
        data: The observed data.
        null: A scheme that makes new data, such as `Parametric`, or `Wild` with the null model's fit.
        n_resamples: B.
        alternative: "greater", "less" or "two-sided": which values of the statistic are extreme.

    Examples:
        >>> null = jboot.schemes.Parametric(lambda key, x: jax.random.normal(key, x.shape))
        >>> round(float(jboot.bootstrap_test(0, jnp.mean, [9.0, 10.0, 11.0], null, 999).pvalue), 4)
        0.001
    """
    seed, estimator, null = as_seed(key), as_estimator(statistic, "statistic"), check_scheme(null, "null")
    n_resamples = options.whole_number("n_resamples", n_resamples)
    alternative = options.choice("alternative", alternative, options.ALTERNATIVES)
    if not null._makes_data:
        raise ValueError(
            f"null must make data under the null hypothesis, but {null} only reweights the sample. "
            "Use schemes.Parametric, or jboot.bootstrap(...).pvalue(null)."
        )
    estimator, resampler = prepare(seed, estimator, load(data), null, n_resamples)
    observed = estimate_of(estimator, resampler.samples)
    draws = stack(bind(replicate, estimator, resampler, np.int32(0)), n_resamples)
    return conclude(observed, draws, resampler.samples, alternative)
