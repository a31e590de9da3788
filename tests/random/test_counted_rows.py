"""The law of the weights on rows with counts."""

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pytest
import scipy.stats

import jboot
from jboot import schemes
from jboot._random.binomials import tree_over
from tests.support import assert_lowers_for_accelerators, close, fits_law, quick, within_noise

RNG = np.random.default_rng(0)
TABLES = {
    "few": np.array([1, 0, 3, 12, 40, 1000]),
    "light": RNG.integers(1, 4, 100),
    "heavy": RNG.integers(200, 5000, 70),
    "mixed": np.r_[np.ones(450, int), RNG.integers(2, 100, 20), 129, 10**6],
}


def fits(draws, law):
    """In cells of about equal chance, and finer ones in the tails."""
    edges = np.unique(law.ppf(np.r_[1e-3, 0.01, np.arange(1, 20) / 20, 0.99, 0.999]))
    chances = np.diff(np.r_[0, law.cdf(edges), 1])
    fits_law(np.bincount(np.searchsorted(edges, draws), minlength=len(chances)), chances)


@pytest.mark.parametrize("name", TABLES)
def test_rows_and_sums_of_rows_are_binomial(name):
    counts = TABLES[name]
    w, total = np.asarray(jboot.weights(0, len(counts), 20_000, counts=counts)), counts.sum()
    assert (w.sum(axis=1) == total).all()
    assert not w[:, counts == 0].any()
    for rows in ([0], [-1], [-2], [-3], slice(0, -1, 2), slice(len(counts) // 2)):
        fits(w[:, rows].sum(axis=1), scipy.stats.binom(total, counts[rows].sum() / total))


def test_the_joint_law_of_a_small_table():
    w = np.asarray(jboot.weights(0, 3, 30_000, counts=[1, 2, 3]), int)
    cells = [(a, b, 6 - a - b) for a in range(7) for b in range(7 - a)]
    seen = [(w == cell).all(axis=1).sum() for cell in cells]
    fits_law(seen, scipy.stats.multinomial.pmf(cells, 6, np.array([1, 2, 3]) / 6))


def test_two_billion_rows_in_32_bits(x32):
    counts = np.array([2, 11, 300_000_001, 1_700_000_000])
    w = np.asarray(jboot.weights(0, 4, 400_000, counts=counts), float)
    for j in range(3):
        fits(w[:, j], scipy.stats.binom(counts.sum(), counts[j] / counts.sum()))
    with jax.enable_x64(True):
        wide = np.asarray(jboot.weights(0, 4, 1000, counts=counts))
    assert (wide.sum(axis=1) == counts.sum()).all()
    assert (wide.astype(np.float32) == w[:1000]).all()


def test_each_stratum_keeps_its_total():
    counts = TABLES["mixed"]
    strata = np.r_[np.arange(len(counts) - 2) % 3, 1, 3]
    w = np.asarray(jboot.weights(0, len(counts), 10_000, counts=counts, scheme=schemes.Stratified(strata)))
    totals = np.bincount(strata, counts)
    assert (w @ np.eye(4)[strata] == totals).all()
    for j in (0, 1, 455, -2):
        fits(w[:, j], scipy.stats.binom(int(totals[strata[j]]), counts[j] / totals[strata[j]]))


@pytest.mark.parametrize("concentration", [1.0, 0.2])
def test_bayesian_weights_are_dirichlet(concentration):
    counts = np.array([1, 2, 50, 10**7])
    w = np.asarray(jboot.weights(0, 4, 10_000, counts=counts, scheme=schemes.Bayesian(concentration))) / counts.sum()
    for j, count in enumerate(counts):
        fits(w[:, j], scipy.stats.beta(concentration * count, concentration * (counts.sum() - count)))


@pytest.mark.parametrize("counts", [[1, 2], [1, 30, 5000]])
def test_poisson_weights_have_the_variance_of_the_repeated_rows(counts):
    w, total = np.asarray(jboot.weights(0, len(counts), 20_000, counts=counts, scheme=schemes.Poisson())), sum(counts)
    close(w.sum(axis=1), total)
    within_noise(w, counts)
    within_noise((w[:, 0] - 1) ** 2, schemes.Poisson().weight_variance(total))


@quick
@hypothesis.given(st.lists(st.integers(1, 40), min_size=1, max_size=6))
def test_no_split_needs_a_node_of_its_own_step(sizes):
    tree = tree_over(np.array(sizes))
    width = tree.parents.shape[1]
    assert (tree.parents < len(sizes) + 2 * width * np.arange(len(tree.parents))[:, None]).all()
    assert len(set(tree.leaves)) == sum(sizes)


def test_it_lowers_for_accelerators(x32):
    counts = TABLES["mixed"]
    assert_lowers_for_accelerators(lambda key: jboot.weights(key, len(counts), 8, counts=counts), jax.random.key(0))
