"""`Nested`, the numbering of a cluster's copies, and signed multipliers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jboot
from jboot import schemes, stats
from tests.support import assert_lowers_for_accelerators, close, mean, within_noise

RNG = np.random.default_rng(0)


def variance_of_a_total(y, levels, rows):
    """A parent's m children are m independent draws, each a mixture of the children's totals."""
    if not levels:
        return len(y) * y.var() * rows
    members = [levels[0] == label for label in np.unique(levels[0])]
    inside = [variance_of_a_total(y[own], [x[own] for x in levels[1:]], rows) for own in members]
    return len(members) * np.var([y[own].sum() for own in members]) + sum(inside)


@pytest.mark.parametrize("rows", [True, False])
def test_nested_has_the_closed_form_variance_on_a_ragged_hierarchy(rows):
    y, levels = RNG.normal(size=60), [RNG.choice(4, 60, p=[0.6, 0.2, 0.1, 0.1]), RNG.integers(3, size=60)]
    result = jboot.bootstrap(0, stats.total, y, 40_000, scheme=schemes.Nested(*levels, rows=rows))
    within_noise(result.replicates, y.sum())
    within_noise((result.replicates - y.sum()) ** 2, variance_of_a_total(y, levels, rows))
    assert result._info.expansion.freedom == 3


def test_nested_for_plain_estimators_and_groups():
    frame = {"y": RNG.normal(size=48), "animal": np.arange(48) % 6, "cell": np.arange(48) // 24}
    run = functools.partial(jboot.bootstrap, 0, data=frame, n_resamples=20, scheme=schemes.Nested("animal", "cell"))
    close(run(lambda d: d["y"].mean()).replicates, run(lambda d, w: mean(d["y"], w)).replicates)
    assert run(lambda d, w: w @ d["y"], n_resamples=2, by=frame["animal"] % 2)._info.expansion.freedom == (2, 2)


IDS = np.array(list("uvwx") * 3)
Y = RNG.exponential(size=12)
LARGEST = pd.Series(Y).groupby(IDS).max().to_numpy()


@pytest.mark.parametrize(
    "estimator",
    [
        lambda d: jax.ops.segment_max(d["y"], d["id"], 4).sum(),
        jboot.host(lambda d: d.groupby("id").y.max().sum(), frame=True),
        jboot.host(lambda d: sum(d["y"][d["id"] == i].max() for i in range(4))),
    ],
)
def test_relabel_numbers_the_copies(estimator):
    frame = pd.DataFrame({"id": IDS, "y": Y})
    result = jboot.bootstrap(0, estimator, frame, 20, scheme=schemes.Clustered("id", relabel=True))
    close(result.estimate, LARGEST.sum())
    close(result.replicates, jboot.resamples(0, LARGEST, 20).sum(axis=1))
    assert frame["id"].tolist() == IDS.tolist()


def test_relabel_of_unequal_clusters_with_one_omitted():
    frame = pd.DataFrame({"id": IDS[1:], "y": np.where(IDS == "v", np.nan, Y)[1:]})
    scheme, numbers = schemes.Clustered("id", relabel=True), jboot.host(lambda d: [d["id"].max(), 0 * d["y"][0]])
    close(jboot.bootstrap(0, numbers, frame, 9, scheme=scheme, nan_policy="omit").replicates[:, 0], 2)


def test_merged_copies_warn_unless_the_user_has_chosen():
    def run(estimator, **options):
        return jboot.bootstrap(
            0, estimator, {"id": np.arange(12) % 4, "y": Y}, 9, scheme=schemes.Clustered("id", **options)
        )

    def merging(d):
        return jnp.maximum(jax.ops.segment_max(d["y"], d["id"], 4), 0).sum()

    with pytest.warns(jboot.BootstrapWarning, match="relabel"):
        run(merging)
    run(merging, relabel=False)
    run(jboot.host(lambda d: d["y"].mean() + 0 * d["id"][0]))
    with pytest.raises(ValueError, match="name of that column"):
        schemes.Clustered(IDS, relabel=True)


@pytest.mark.parametrize("scheme", [schemes.Clustered, schemes.Nested])
def test_merged_copies_warn_where_the_labels_are_given_as_values(scheme):
    frame = pd.DataFrame({"size": pd.factorize(IDS)[0] + 0.5, "id": IDS, "y": np.append(np.nan, Y[1:])})
    by_id = jboot.host(lambda d: d.groupby("id").y.max().sum() + d["size"].mean(), frame=True)
    with pytest.warns(jboot.BootstrapWarning, match="Clustered\\('id', relabel=True"):
        jboot.bootstrap(0, by_id, frame, 9, scheme=scheme(IDS), nan_policy="omit")
    pooled = jboot.host(lambda d: d.y.mean() + d["size"].mean(), frame=True)
    jboot.bootstrap(0, pooled, frame, 9, scheme=scheme(IDS), nan_policy="omit")


@pytest.mark.parametrize("by_name", [True, False])
def test_a_trend_in_the_clusters_own_column_merges_nothing(by_name):
    data = {"year": 2000.0 + np.arange(12) // 2, "y": Y}
    scheme, slope = (
        schemes.Clustered("year" if by_name else data["year"]),
        jboot.host(lambda d: np.cov(*d.values())[0, 1]),
    )
    close(jboot.bootstrap(0, slope, data, 9, scheme=scheme).estimate, np.cov(data["year"], Y)[0, 1])


def test_multipliers_serve_only_as_a_null(x32):
    def test(x):
        return jboot.bootstrap_test(0, lambda x, w: w @ x, x, schemes.Multiplier("mammen"), 20_000)

    draws = test(Y).null_distribution
    within_noise(np.column_stack([draws, draws**2, draws**3]), [0, (Y**2).sum(), (Y**3).sum()])
    assert_lowers_for_accelerators(lambda x: test(x).pvalue, jnp.ones(12))
    with pytest.raises(ValueError, match="bootstrap_test"):
        jboot.weights(0, 5, 5, scheme=schemes.Multiplier())


@pytest.mark.parametrize("scheme", [schemes.Clustered("id"), schemes.Nested("id")], ids=repr)
def test_merged_copies_are_noticed_beside_a_large_estimate(scheme, x32):
    by_id = jboot.host(lambda d: d.groupby("id").y.max().mean(), frame=True)
    with pytest.warns(jboot.BootstrapWarning, match="merges the copies"):
        jboot.bootstrap(0, by_id, pd.DataFrame({"id": IDS, "y": Y + 10_000}), 9, scheme=scheme)


def test_resamples_number_the_copies_in_a_member_of_a_tuple():
    _, drawn = jboot.resamples(0, (Y, {"id": IDS}), 5, scheme=schemes.Clustered("id", relabel=True))
    close(np.sort(drawn["id"], axis=1), np.tile(np.arange(12) // 3, (5, 1)))


def test_multipliers_warn_of_a_statistic_that_divides_by_their_sum():
    with pytest.warns(jboot.BootstrapWarning, match="sum of the weights"):
        jboot.bootstrap_test(0, stats.mean, Y[:11], schemes.Multiplier(), 9)
