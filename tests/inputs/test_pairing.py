"""Rows pair by position, and an index in another order is reported."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jboot
from jboot import regression, stats
from jboot._inputs.grouping import read_grouping
from jboot._inputs.loading import load
from jboot._inputs.pairing import warn_if_reordered
from jboot._inputs.sample_weights import read_sample_weight
from tests.support import SKEWED, close

X = pd.Series(SKEWED)
SORTED = X.sort_values()
ROW = np.arange(30)
INDEXES = {
    "range": pd.RangeIndex(30),
    "text": pd.Index([f"row {i}" for i in ROW]),
    "repeats": pd.Index(ROW // 3),
    "gaps": pd.Index(np.where(ROW < 3, np.nan, ROW)),
    "mixed": pd.Index([*"abc", *range(27)]),
    "dates": pd.date_range("2020", periods=30, tz="UTC"),
    "periods": pd.period_range("2020", periods=30, freq="M"),
    "intervals": pd.interval_range(0, 30),
    "categories": pd.CategoricalIndex(ROW % 4),
    "levels": pd.MultiIndex.from_arrays([ROW // 5, ROW % 5]),
}


def alarms(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run()
    return sum("index" in str(warning.message) for warning in caught)


def read(data, by=None, sample_weight=None, independent=False):
    loaded = load(data, independent)
    if sample_weight is not None:
        loaded = read_sample_weight(sample_weight, loaded, False)[1]
    if by is not None:
        read_grouping(by, loaded, True, False)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_only_the_same_labels_in_another_order_warn(index):
    assert alarms(lambda: warn_if_reordered({"a": index, "b": None, "c": index[::-1], "d": index[ROW - 1]})) == 1
    assert not warn_if_reordered({"a": index, "b": index[ROW], "c": index.astype(object), "d": index[:0:-1]})
    assert not warn_if_reordered({"a": index, "b": index[np.r_[0, ROW[:-1]][::-1]]})
    assert not warn_if_reordered(INDEXES | {"a": index})


@pytest.mark.parametrize(
    "run",
    [
        lambda: read((X, SORTED)),
        lambda: read({"a": [X.to_frame(), SKEWED], "b": SORTED}),
        lambda: read((X.set_axis(ROW + 100), X, SORTED)),
        lambda: read(((X, SORTED), X), independent=True),
        lambda: read((X, X), sample_weight=(X, SORTED), independent=True),
        lambda: read(X, sample_weight=SORTED),
        lambda: read(X.to_frame("x"), by=("x", SORTED > 1)),
        lambda: read(SKEWED, by=SORTED > 1, sample_weight=X),
        lambda: read(X, by=SORTED > 1, sample_weight=SORTED),
        lambda: read({"x": X, "v": SORTED}, by="v", sample_weight="v"),
        lambda: stats.corr((X, SORTED)),
        lambda: jboot.jackknife(stats.corr, (X, SORTED)),
        lambda: jboot.bootstrap_stream(0, lambda d: d[0] * d[1], [(X, SORTED)] * 2, 2),
        lambda: regression.design("y ~ x", {"y": X, "x": SORTED}),
    ],
)
def test_things_used_together_warn_once(run):
    assert alarms(run) == 1


def test_a_regression_test_warns_once(x32):
    assert alarms(lambda: regression.wild_test(0, (X.to_frame().assign(one=1), SORTED), 0, 9)) == 1


def test_the_rows_still_pair_by_position():
    with pytest.warns(jboot.BootstrapWarning, match=r"index of data\[1\].*data\[0\].*reindex"):
        result = jboot.bootstrap(0, stats.corr, (X, SORTED), 2)
    close(result.estimate, np.corrcoef(SKEWED, np.sort(SKEWED))[0, 1])


def test_independent_samples_and_other_labels_are_left_alone():
    read((X, SORTED), sample_weight=(X, SORTED), independent=True)
    read((SORTED, SKEWED), by=SORTED.index, sample_weight=X.set_axis(ROW + 1))
    assert load((SKEWED, SORTED)).index() is SORTED.index
    assert load((SKEWED, SORTED), independent=True).index(0) is None
