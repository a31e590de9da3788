"""Labels stay what they were, and columns that nobody reads do no harm."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jboot
from jboot import regression, stats
from jboot._inputs.labels import declared_levels, encode_levels
from tests.support import close, mean

Y = np.arange(12.0) ** 2


def masked(values, dtype):
    return np.ma.array([v or 0 for v in values], dtype, mask=[v is None for v in values])


def on_arrow(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


# Each has the smallest of its labels, and a way to hold them.
INTEGERS = {
    "list": (2**60, list),
    "list with NaN": (2**60, lambda v: [np.nan if x is None else x for x in v]),
    "list across 63 bits": (2**63 - 2, list),
    "list past 64 bits": (2**70, list),
    "objects": (-(2**60), lambda v: np.array(v, object)),
    "masked": (2**53, lambda v: masked(v, np.int64)),
    "masked unsigned": (2**63, lambda v: masked(v, np.uint64)),
    "nullable": (2**60, lambda v: pd.Series(v, dtype="Int64")),
    "nullable array": (2**63, lambda v: pd.array(v, dtype="UInt64")),
    "index": (2**60, lambda v: pd.Index(v, dtype="Int64")),
    "categorical": (2**60, lambda v: pd.Series(pd.Categorical(np.array(v, object)))),
    "pandas on Arrow": (2**60, lambda v: on_arrow(pa.array(v))),
    "polars": (2**60, pl.Series),
    "polars unsigned": (2**63, lambda v: pl.Series(v, dtype=pl.UInt64)),
    "polars 128": (2**70, lambda v: pl.Series(v, dtype=pl.Int128)),
    "Arrow": (2**60, lambda v: pa.chunked_array([v[:5], v[5:]])),
    "Arrow dictionary": (2**60, lambda v: pa.array(pd.Categorical(np.array(v, object)))),
    "Arrow decimal": (2**60, lambda v: pa.array(v, pa.decimal128(20))),
}


def mean_y(d, weights):
    return mean(d["y"], weights)


@pytest.mark.parametrize("start", [0, 1], ids=["whole", "with a null"])
@pytest.mark.parametrize(("low", "hold"), INTEGERS.values(), ids=INTEGERS)
def test_large_integers_stay_apart(low, hold, start):
    offsets = np.arange(12) % 3
    ids = [None] * start + [low + int(k) for k in offsets[start:]]
    data = {"y": Y, "id": hold(ids)}

    result = jboot.bootstrap(0, mean_y, data, 2, by="id", nan_policy="omit")
    assert result.groups == (low, low + 1, low + 2)
    close(result.estimate, [Y[start:][offsets[start:] == k].mean() for k in range(3)])

    seen = []
    jboot.bootstrap(0, jboot.host(lambda d: seen.append(d["id"]) or 0.0), data, 2, nan_policy="omit")
    assert ids[start:] in [column.tolist() for column in seen]
    assert abs(low) > 2**64 or all(column.dtype.kind in "iu" for column in seen)

    x, _ = regression.design("y ~ 0 + C(id)", data)
    assert list(x) == [f"C(id)[{low + k}]" for k in range(3)]
    close(x[start:], np.eye(3)[offsets[start:]])
    assert x[:start].isna().all(axis=None)

    if abs(low) < 2**64 and declared_levels(data["id"]) is None:  # else it is a factor
        x, _ = regression.design(f"y ~ 0 + id + I(id == {low + 1}) + I(id > {low}):y", data)
        close(x[start:], np.c_[low + 0.0 * offsets, offsets == 1, (offsets > 0) * Y][start:])
        assert x[:start].isna().all(axis=None)

    if start:
        with pytest.raises(ValueError, match="missing label, first in row 0"):
            encode_levels(data["id"], "labels")
    else:
        assert encode_levels(data["id"], "labels").codes.tolist() == offsets.tolist()


def test_a_host_function_gets_large_integers_beside_their_gaps():
    ids = pl.Series([None, 2**60, 2**60 + 1, 2**60 + 1])
    count = jboot.host(lambda x: [len({v for v in x if v == v}), pd.isna(x).sum()])
    close(jboot.bootstrap(0, count, ids, 2, nan_policy="propagate").estimate, [2, 1])


@pytest.mark.parametrize("ids", [[2**60, 2**60 + 1, 5], np.uint64([2**63, 2**63 + 1, 5])])
def test_integers_that_merge_on_the_way_to_jax_are_reported(ids):
    jboot.bootstrap(0, mean_y, {"y": Y[:3], "id": ids}, 2)
    jboot.bootstrap(0, mean, ids[1:], 2)
    with pytest.warns(jboot.PrecisionWarning, match="become equal"):
        jboot.bootstrap(0, mean, ids, 2)


def test_labels_may_be_the_names_of_columns():
    data = {"A": np.arange(12) % 2, "B": np.arange(12) % 3, "y": Y}
    for kind in (list, tuple):
        close(jboot.bootstrap(0, mean_y, data, 2, by=kind("AAAAAABBBBBB")).estimate, [Y[:6].mean(), Y[6:].mean()])
        assert len(jboot.bootstrap(0, mean_y, data, 2, by=kind("AB")).groups) == 6
    with pytest.raises(ValueError, match="11 entries"):
        jboot.bootstrap(0, mean_y, data, 2, by=list("AAAAAABBBBB"))


LEVELS, RANKS = ["low", "mid", "high"], np.array([2, 0, 1] * 4)
DICTIONARY = pa.DictionaryArray.from_arrays(RANKS, LEVELS, ordered=True)
ORDERED = {
    "pandas": pd.Categorical.from_codes(RANKS, LEVELS, ordered=True),
    "polars": pl.Series([LEVELS[k] for k in RANKS], dtype=pl.Enum(LEVELS)),
    "Arrow": DICTIONARY,
    "chunked": pa.chunked_array([DICTIONARY[:1], DICTIONARY[1:]]),
    "pandas on Arrow": on_arrow(DICTIONARY),
    "null level": pa.DictionaryArray.from_arrays(RANKS, [*LEVELS, None], ordered=True),
}


@pytest.mark.parametrize("column", ORDERED.values(), ids=ORDERED)
def test_declared_levels_keep_their_order(column):
    data = {"y": Y, "g": column}
    assert jboot.bootstrap(0, mean_y, data, 2, by="g").groups == tuple(LEVELS)
    close(jboot.bootstrap(0, lambda d, w: w @ (d["g"].codes * d["y"]), data, 2).estimate, RANKS @ Y)
    assert list(regression.design("y ~ g", data)[0]) == ["Intercept", "g[T.mid]", "g[T.high]"]
    close(regression.design("I(g >= 'mid') ~ y", data)[1], RANKS >= 1)


DAY = datetime.date(2020, 1, 1)
CELLS = {
    "lists": [[1], [2, 3], None],
    "lists of text": [["a", "b"], None, []],
    "nested": [[[1], [2, 3]], None, [[4]]],
    "records": [{"a": 1, "b": "x"}, None, {"a": None, "b": "y"}],
    "decimals": [decimal.Decimal("1.5"), None, decimal.Decimal(2)],
    "bytes": [b"a", None, b"\xff"],
    "nulls": [None] * 3,
    "dates": [DAY, None, DAY],
    "times": [datetime.time(1), None, datetime.time(2)],
}
OBJECTS = {
    "complex": [1j, None, 2],
    "huge": [10**400, 1, None],
    "signalling": [decimal.Decimal("sNaN"), None, 1],
    "mixed": ["a", {1}, [2]],
    "tuples": [(1, 2), None, (3,)],
}
LIBRARIES = {"dict": dict, "pandas": pd.DataFrame, "polars": pl.DataFrame, "Arrow": pa.table}


def frame(make, column):
    return make({"y": Y[:3], "other": column})


UNREAD = {
    **{f"{kind} in {name}": frame(make, x) for kind, x in CELLS.items() for name, make in LIBRARIES.items()},
    **{f"{kind} in pandas on Arrow": frame(pd.DataFrame, on_arrow(pa.array(x))) for kind, x in CELLS.items()},
    **{f"{kind} in a dict": frame(dict, x) for kind, x in OBJECTS.items()},
    **{f"{kind} in a series": frame(pd.DataFrame, pd.Series(x, dtype=object)) for kind, x in OBJECTS.items()},
    "arrays": frame(pd.DataFrame, pd.Series([np.ones(2), None, np.array("a")])),
    "periods": frame(pd.DataFrame, pd.PeriodIndex(["2020-01", None, "2020-02"], freq="M")),
    "intervals": frame(pd.DataFrame, pd.arrays.IntervalArray.from_tuples([(0, 1), None, (1, 2)])),
    "bins": frame(pd.DataFrame, pd.cut([1, 2, 9], [0, 1, 2])),
    "zoned": frame(pd.DataFrame, pd.to_datetime([DAY, None, DAY], utc=True)),
    "sparse": frame(pd.DataFrame, pd.arrays.SparseArray([1, np.nan, 2])),
    "complex": frame(pd.DataFrame, [1j, np.nan, 2]),
    "masked complex": frame(dict, np.ma.array([1j, 1, 2], mask=[0, 1, 0])),
    "raw": frame(dict, np.zeros(3, "V4")),
    "wide lists": frame(pl.DataFrame, pl.Series([[2**70], None, [1]], dtype=pl.List(pl.Int128))),
    "polars arrays": frame(pl.DataFrame, pl.Series([[1, 2], None, [3, 4]], dtype=pl.Array(pl.Int8, 2))),
    "polars objects": frame(pl.DataFrame, pl.Series([object(), None, {1}], dtype=pl.Object)),
    "maps": frame(pa.table, pa.array([[("a", 1)], None, []], pa.map_(pa.string(), pa.int8()))),
    "spans": frame(pa.table, pa.array([(1, 2, 3)] * 3, pa.month_day_nano_interval())),
    "unions": frame(pa.table, pa.UnionArray.from_sparse(pa.array([0, 1, 0], "int8"), [pa.array(Y[:3])] * 2)),
    "far dates": frame(pa.table, pa.array([2**30, None, 0], pa.date32())),
    "nanoseconds": frame(pa.table, pa.array([1, None, 2], pa.time64("ns"))),
    "one name twice": pd.DataFrame(np.c_[Y[:3], Y[:3], Y[:3]], columns=["y", "other", "other"]),
    "one name twice in Arrow": pa.table([Y[:3]] * 3, names=["y", "other", "other"]),
}


@pytest.mark.parametrize("data", UNREAD.values(), ids=UNREAD)
def test_a_column_that_is_not_read_stops_nothing(data):
    for estimator in (mean_y, jboot.host(mean_y)):
        close(jboot.bootstrap(0, estimator, data, 4).replicates, jboot.weights(0, 3, 4) @ Y[:3] / 3)
    total = jboot.host(lambda pair: pair[0]["y"] @ pair[1])
    close(jboot.bootstrap(0, total, (data, Y[:3]), 2, scheme=jboot.schemes.Wild(np.ones(3))).estimate, 17)
    close(regression.design("y ~ 1", data)[1], Y[:3])


def test_a_name_that_two_columns_share_cannot_be_used():
    data = UNREAD["one name twice"]
    for use in (
        lambda: jboot.bootstrap(0, lambda d, w: w @ d["other"], data, 2),
        lambda: jboot.bootstrap(0, jboot.host(lambda d: d["other"].mean()), data, 2),
        lambda: jboot.bootstrap(0, mean_y, data, 2, by="other"),
        lambda: jboot.bootstrap(0, mean_y, data, 2, sample_weight="other"),
        lambda: regression.design("y ~ other", data),
        lambda: regression.ols((data, Y[:3])),
    ):
        with pytest.raises(ValueError, match="Rename"):
            use()


@pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)
def test_numbers_that_were_read_as_text(make):
    data = make({"y": ["1,5", "2,5", "3"], "x": Y[:3]})
    for use in (
        lambda: jboot.bootstrap(0, mean_y, data, 2),
        lambda: jboot.bootstrap(0, lambda d: d["y"].mean(), data, 2),
        lambda: jboot.bootstrap(0, lambda d: jboot.stats.mean(d["y"]), data, 2),
        lambda: jboot.bootstrap(0, mean, Y[:3], 2, sample_weight=data["y"]),
        lambda: stats.mean(data["y"]),
        lambda: regression.design("y ~ x", data),
        lambda: regression.design("x ~ log(y)", data),
    ):
        with pytest.raises((TypeError, ValueError), match="convert them"):
            use()
