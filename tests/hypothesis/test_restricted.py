"""Restricted permutations against enumeration."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import jboot
from tests.support import SKEWED, assert_lowers_for_accelerators, close, fits_law

STRATA, CLUSTERS = np.array(list("abababab")), np.array([0, 0, 1, 0, 2, 1, 2, 1])  # 3 clusters in a, and 2 in b
VALUES = 10.0 * (STRATA == "b") + CLUSTERS


def shuffled(n_resamples, last, **options):
    return jboot.permutation_test(0, lambda d: d[1], (SKEWED[:8], last), n_resamples, kind="pairings", **options)


def test_clusters_inside_strata_are_enumerated():
    test = shuffled(99, VALUES, strata=STRATA, clusters=VALUES)
    orders = itertools.product(itertools.permutations([0, 1, 2]), itertools.permutations([10, 11]))
    expected = [[own[s == "b"][c] for s, c in zip(STRATA.tolist(), CLUSTERS, strict=True)] for own in orders]
    assert sorted(test.null_distribution.tolist()) == sorted(expected)
    assert not test.mc_error.any()


def test_random_orders_inside_strata_are_uniform():
    strata = np.arange(24) % 6
    test = jboot.permutation_test(0, lambda d: d[1], (strata, np.arange(24)), 10_000, kind="pairings", strata=strata)
    drawn = np.asarray(test.null_distribution, int)
    assert (drawn % 6 == strata).all()
    assert (np.sort(drawn) == np.arange(24)).all()
    fits_law(np.unique(drawn[:, [0, 6, 12, 1]], axis=0, return_counts=True)[1], np.ones(24 * 4))


def test_a_clusters_signs_flip_together():
    frame = {"y": SKEWED[:8] - 0.3, "school": CLUSTERS}
    test = jboot.permutation_test(0, lambda d: d["y"].sum(), frame, kind="signs", clusters="school")
    totals = np.bincount(CLUSTERS, frame["y"])
    close(np.sort(test.null_distribution), np.sort(np.array(list(itertools.product([-1, 1], repeat=3))) @ totals))


@pytest.mark.parametrize(
    ("options", "words"),
    [({"clusters": CLUSTERS}, "constant"), ({"strata": STRATA[1:]}, "8 rows"), ({"strata": np.arange(8)}, "nothing")],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        shuffled(9, VALUES, **options)
    with pytest.raises(ValueError, match="pairings"):
        jboot.permutation_test(0, jnp.mean, (VALUES, VALUES), **options)


def test_it_lowers_for_accelerators(x32):
    assert_lowers_for_accelerators(lambda x: shuffled(99, x, strata=STRATA).pvalue, jnp.ones(8))


def test_strata_never_split_a_cluster():
    with pytest.raises(ValueError, match="one stratum"):
        shuffled(99, CLUSTERS, strata=STRATA, clusters=CLUSTERS)
    test = jboot.permutation_test(0, jnp.sum, VALUES, kind="signs", strata=STRATA, clusters=CLUSTERS)
    assert len(test.null_distribution) == 2**3


def test_strata_in_which_nothing_varies_warn():
    with pytest.warns(jboot.BootstrapWarning, match="as clusters"):
        test = jboot.permutation_test(
            0, lambda d: d[0] @ d[1], (SKEWED[:8], CLUSTERS), kind="pairings", strata=CLUSTERS
        )
    assert test.pvalue == 1
