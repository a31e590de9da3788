"""Adjusted p-values from a test's own draws."""

import functools

import jax
import numpy as np
import pytest

import jboot
from jboot import compare
from tests.support import close

X = np.random.default_rng(0).normal(size=(8, 4)) * [1, 100, 0.01, 0] + [1.5, 0, 0.005, 0]


@pytest.mark.parametrize("n_resamples", [199, 9999], ids=["drawn", "enumerated"])
@pytest.mark.parametrize(("alternative", "fold"), [("two-sided", np.abs), ("less", np.negative)])
def test_against_the_definition(n_resamples, alternative, fold):
    test = jboot.permutation_test(0, lambda x: x.mean(axis=0), X, n_resamples, kind="signs")
    values = np.vstack([test.statistic, test.null_distribution])[:, :3]
    among = values[n_resamples > 256 :]
    z = fold(values - among.mean(axis=0)) / among.std(axis=0)
    order = np.argsort(-z[0])
    raw = [(z[-len(among) :, order[i:]].max(axis=1) >= z[0, j] - 1e-9).mean() for i, j in enumerate(order)]
    expected = [*np.maximum.accumulate(raw)[np.argsort(order)], 1]
    adjust = functools.partial(compare.stepdown, alternative=alternative)
    close([adjust(test), jax.jit(adjust)(test)], [expected] * 2)
    close(test.mc_error, np.sqrt(test.pvalue * (1 - test.pvalue) / 199) * (n_resamples == 199))
    with pytest.raises(ValueError, match="null"):
        compare.stepdown(test, 1.0)
