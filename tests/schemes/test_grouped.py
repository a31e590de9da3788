"""Strata and clusters, in the draws and in everything computed from them."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jboot
from jboot import schemes
from tests.support import SKEWED, close, fits_law, mean, within_noise

CODES = np.array([0, 1, 2, 1, 0] * 5 + [1, 1, 1, 2, 3])
EVEN = np.arange(30) % 10


def acceleration(u):
    return (u**3).sum() / 6 / (u**2).sum() ** 1.5


@pytest.mark.parametrize(
    "labels",
    [
        np.array(list("zyxw"))[CODES],
        CODES / 7,
        2**62 - CODES,
        [("a", c) for c in CODES],
        [[1, "1", 2.5, "b"][c] for c in CODES],
        pd.Series(CODES, dtype="category"),
    ],
    ids=["text", "floats", "huge", "tuples", "mixed", "categorical"],
)
def test_labels_of_any_kind_give_the_same_draws(labels):
    for kind in (schemes.Stratified, schemes.Clustered):
        close(jboot.weights(0, 30, 50, scheme=kind(labels)), jboot.weights(0, 30, 50, scheme=kind(CODES)))


def test_strata_keep_their_sizes_and_give_the_within_variance():
    w = np.asarray(jboot.weights(0, 30, 20_000, scheme=schemes.Stratified(CODES)))
    close(w @ np.eye(4)[CODES], np.tile(np.bincount(CODES), (20_000, 1)))
    within_noise((w @ SKEWED - SKEWED.sum()) ** 2, sum((c == CODES).sum() * SKEWED[c == CODES].var() for c in range(4)))


def test_strata_of_many_rows():
    n = 2**16 + 5  # an index no longer fits in half a word
    codes = np.minimum(np.arange(n) % 7, 2)
    rows = np.asarray(jboot.resamples(0, np.arange(n), 10, scheme=schemes.Stratified(codes)))
    assert (codes[rows] == codes).all()
    fits_law(np.bincount(rows.ravel() // 70), np.bincount(np.arange(n) // 70))


@pytest.mark.parametrize("method", ["bca", "studentized", "calibrated"])
def test_shifting_a_stratum_shifts_the_interval(method):
    intervals = [
        jboot.bootstrap(0, mean, x, 1000, scheme=schemes.Stratified(CODES)).interval(0.6, method, n_inner=50)
        for x in (SKEWED, SKEWED + 90 * (CODES == 0))
    ]
    close(intervals[1], np.array(intervals[0]) + 30)


@pytest.mark.parametrize("estimator", [mean, jnp.mean], ids=["weighted", "plain"])
def test_clusters_act_as_rows_of_their_means(estimator):
    means = np.bincount(EVEN, SKEWED) / 3
    whole = jboot.bootstrap(0, estimator, SKEWED, 1000, scheme=schemes.Clustered(EVEN))
    rows = jboot.bootstrap(0, estimator, means, 1000)
    close(whole.replicates, rows.replicates)
    close(
        whole.interval(0.8, "bca", expand=True),
        rows.interval(0.8, "bca", expand=True, acceleration=acceleration(means - means.mean())),
    )
    for source in ("jackknife", "bootstrap"):
        close(whole.interval(0.8, "studentized", std_error=source), rows.interval(0.8, "studentized", std_error=source))


def test_a_cluster_that_is_drawn_twice_comes_whole_and_keeps_its_label():
    data, scheme = {"id": EVEN, "row": np.arange(30)}, schemes.Clustered("id")
    drawn = jboot.resamples(0, data, 20, scheme=scheme)
    ids, rows = (np.asarray(drawn[name]).reshape(20, 10, 3) for name in ("id", "row"))
    close(rows, ids[:, :, :1] + [0, 10, 20])
    close(ids, rows % 10)
    assert all(len(set(own[:, 0])) < 10 for own in ids[:5])


def test_the_grouped_jackknife_respects_strata():
    n = 4100
    x, strata = np.random.default_rng(1).exponential(size=n) ** 2, np.arange(n) % 3
    result = jboot.bootstrap(0, mean, x + 1000 * strata, 200, scheme=schemes.Stratified(strata))
    found = result._passes().acceleration("jackknife")
    # Pairing the rows at random adds 3 Σ u²u′ to Σ u³: a standard error of about 6e-4 in a, for this law.
    close(found, [acceleration(x - np.bincount(strata, x)[strata] / np.bincount(strata)[strata])], atol=5 * 6e-4)


@pytest.mark.parametrize(
    ("make", "hint"),
    [
        (lambda: schemes.Clustered([7] * 30), "two clusters"),
        (lambda: schemes.Stratified(["a", None, "b"]), "missing label, first in row 1"),
        (lambda: schemes.Stratified(pd.array([1, 2, None], "Int64")), "missing label, first in row 2"),
        (lambda: schemes.Clustered(CODES, schemes.MovingBlock(2)), "exchangeable"),
        (lambda: jboot.bootstrap(0, mean, SKEWED, scheme=schemes.Stratified(CODES[1:])), "29 entries"),
        (lambda: jboot.bootstrap(0, jnp.mean, SKEWED, scheme=schemes.Clustered(CODES)), "weights"),
    ],
)
def test_bad_groups_are_refused(make, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        make()


def test_both_forms_of_an_estimator_delete_the_same_groups():
    x, scheme = np.random.default_rng(1).exponential(size=4100), schemes.Stratified(np.arange(4100) % 3)
    results = [jboot.bootstrap(0, estimator, x, 2, scheme=scheme) for estimator in (mean, jnp.mean)]
    close(*(result._passes().acceleration("jackknife") for result in results), rtol=1e-6)


def test_the_jackknife_among_many_small_strata():
    x, strata = np.tile([0.0, 0, 1], 2000) + np.arange(6000) // 3, np.arange(6000) // 3
    result = jboot.bootstrap(0, jnp.mean, x, 2, scheme=schemes.Stratified(strata))
    # The strata are all alike, so the only error is from the one that is dealt in part.
    close(
        result._passes().acceleration("auto"),
        [acceleration(x - strata - 1 / 3)],
        rtol=0.005,
    )
