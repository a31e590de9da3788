"""Data as people hold it, and the mistakes that they make."""

import decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jboot
from jboot import schemes
from tests.support import FIVE, SKEWED, close, mean

SERIES = {
    "list": list,
    "bytes": lambda x: x.astype("uint8"),
    "half": lambda x: x.astype("float16"),
    "big_endian": lambda x: x.astype(">i4"),
    "decimals": lambda x: np.array([decimal.Decimal(v) for v in x]),
    "shuffled_index": lambda x: pd.Series(x, index=[3, 3, 1, 0, 0]),
    "nullable": lambda x: pd.Series(x, dtype="Float32"),
    "categorical": lambda x: pd.Series(x, dtype="category"),
    "polars": pl.Series,
    "arrow": pa.array,
    "chunked": lambda x: pa.chunked_array([x[:2], x[2:]]),
    "jax": jnp.asarray,
}
WITH_GAP = [1, None, 2, 4]
GAPS = {
    "list": WITH_GAP,
    "masked": np.ma.masked_equal([1, -9, 2, 4], -9),
    "nullable": pd.Series(WITH_GAP, dtype="Int64"),
    "objects": np.array([1, pd.NA, 2, 4]),
    "categorical": pd.Series(WITH_GAP, dtype="category"),
    "polars": pl.Series(WITH_GAP),
    "arrow": pa.array(WITH_GAP).dictionary_encode(),
}
COLUMNS = {"x": [np.nan, *SKEWED], "name": ["a"] * 31, "day": np.arange(31).astype("M8[D]"), "gaps": [np.nan] * 31}
FRAMES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "batch": pa.record_batch, "dict": dict}


def mean_square(x, weights):
    return mean(x * x, weights)


def mean_of_x(frame, weights):
    return mean(frame["x"], weights)


@pytest.mark.parametrize("wrap", SERIES.values(), ids=SERIES)
def test_the_container_makes_no_difference(wrap):
    close(jboot.bootstrap(0, mean_square, wrap(FIVE), 20).replicates, jboot.weights(0, 5, 20) @ FIVE**2 / 5)


@pytest.mark.parametrize("values", GAPS.values(), ids=GAPS)
def test_every_kind_of_gap(values):
    with pytest.raises(ValueError, match=r"row 1.*nan_policy"):
        jboot.bootstrap(0, mean, values, 20)
    close(jboot.bootstrap(0, mean, values, 20, nan_policy="omit").estimate, 7 / 3)


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_only_the_columns_read_matter(make):
    result = jboot.bootstrap(0, mean_of_x, make(COLUMNS), 99, nan_policy="omit")
    close(result.replicates, jboot.bootstrap(0, mean, SKEWED, 99).replicates)
    assert "1 row with missing values omitted" in str(result.summary(0.5, "basic"))
    for estimator in (lambda d: jnp.mean(d["name"]), lambda d: d["name"] * 1.0, lambda d: d["name"]):
        with pytest.raises(TypeError, match="'name'"):
            jboot.bootstrap(0, estimator, make(COLUMNS))


def test_propagate_hands_the_gaps_over():
    close(jboot.bootstrap(0, jnp.nanmean, [np.nan, *SKEWED], 20, nan_policy="propagate").estimate, SKEWED.mean())


@pytest.mark.filterwarnings("ignore:One cluster")  # each component is one row
def test_omitted_rows_leave_the_labels_and_the_fitted_values():
    labels, fitted, y = np.arange(31) % 4, np.linspace(0, 1, 31), np.append(np.nan, SKEWED)

    def replicates(start, **options):
        scheme = schemes.Wild(fitted[start:], clusters=labels[start:])
        return jboot.bootstrap(0, lambda d: d[1], (labels[start:], y[start:]), 20, scheme=scheme, **options).replicates

    close(replicates(0, nan_policy="omit"), replicates(1))


def test_a_list_of_lists_is_a_matrix_and_a_tuple_of_them_a_pair():
    rows = [[1, 2], [3, 4], [5, 6]]
    assert jboot.resamples(0, rows, 4).shape == (4, 3, 2)
    assert [leaf.shape for leaf in jboot.resamples(0, tuple(rows), 4)] == [(4, 2)] * 3


def test_integers_in_32_bits(x32):
    close(jboot.bootstrap(0, mean_square, np.array([50_000, 60_000, 70_000]), 20).estimate, 11e9 / 3, rtol=1e-6)
    identifiers = np.array([2**30, 2**30 + 1], "int32")
    assert set(np.ravel(jboot.resamples(0, identifiers, 20))) == set(identifiers)


@pytest.mark.parametrize(
    "x", [1e8 + np.arange(5.0), 10**12 + np.arange(5), 1e-50 * FIVE], ids=["offset", "integers", "tiny"]
)
def test_a_lossy_cast_warns_only_if_the_column_is_read(x, x32):
    jboot.bootstrap(0, mean_of_x, {"x": FIVE, "y": x}, 20)
    with pytest.warns(jboot.PrecisionWarning, match=r"data\['x'\].*jax_enable_x64"):
        jboot.bootstrap(0, mean_of_x, {"x": x, "y": FIVE}, 20)


@pytest.mark.parametrize(
    ("arguments", "error", "hint"),
    [
        ((mean, FIVE, 99), TypeError, "key"),
        (((FIVE,), np.mean, 99), TypeError, "key"),
        ((0, FIVE, mean), TypeError, "before the data"),
        ((0, mean, [3.0]), ValueError, "rows"),
        ((0, mean, 3.0), ValueError, "single number"),
        ((0, mean, [[1, 2], [3]]), ValueError, "unequal"),
        ((0, mean, (FIVE, SKEWED)), ValueError, "independent=True"),
        ((0, mean, ["1", "2"]), TypeError, "not numeric"),
        ((0, mean, FIVE, 1e4), TypeError, "10_000"),
        ((0, mean, FIVE, 0), ValueError, "n_resamples"),
        ((0, lambda x, w: x.mean(), FIVE), ValueError, "never reads its weights"),
        ((0, lambda x, w: x.sum() / len(w), FIVE), ValueError, "never reads its weights"),
        ((0, lambda x, y: x.mean() - y.mean(), (FIVE, FIVE)), TypeError, "SciPy-style"),
        ((0, np.median, FIVE), TypeError, r"jboot\.stats.*jboot\.host"),
        ((0, lambda x: x[x > 2].mean(), FIVE), TypeError, r"jnp\.where"),
        ((0, lambda x: None, FIVE), TypeError, "must return"),
    ],
)
def test_mistakes_get_a_message_that_helps(arguments, error, hint):
    with pytest.raises(error, match=hint):
        jboot.bootstrap(*arguments)


def test_large_unsigned_and_offset_integers(x32):
    close(jboot.bootstrap(0, mean_square, np.uint16([50_000, 60_000, 65_000]), 20).estimate, 10.325e9 / 3, rtol=1e-6)
    close(jboot.stats.var(np.int32(10**8 + np.arange(4))), 1.25)
