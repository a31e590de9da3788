"""Fixed weights for the rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jboot
from jboot import schemes, stats
from tests.support import SKEWED, close, mean, slope

V = np.random.default_rng(1).uniform(0.5, 3, size=30)
W = np.asarray(jboot.weights(0, 30, 200), float)


@pytest.mark.parametrize("estimator", [mean, stats.mean, jboot.host(lambda x, weights: np.average(x, weights=weights))])
def test_the_estimator_gets_the_product(estimator):
    result = jboot.bootstrap(0, estimator, SKEWED, 100, sample_weight=V).extend(100)
    close(result.estimate, np.average(SKEWED, weights=V))
    close(result.replicates, (W * V) @ SKEWED / (W @ V))


def test_later_passes_see_it():
    def error(x, weights):
        return stats.std(x, weights) / weights.sum() ** 0.5

    given = jboot.bootstrap(0, mean, SKEWED, 200, sample_weight=V)
    by_hand = jboot.bootstrap(0, lambda d, w: mean(d[0], w * d[1]), (SKEWED, V), 200)
    close(given.interval(0.8), by_hand.interval(0.8))
    close(given.interval(0.8, "bca", acceleration="jackknife"), by_hand.interval(0.8, "bca", acceleration="jackknife"))
    close(
        given.interval(0.8, "studentized", std_error=error),
        by_hand.interval(0.8, "studentized", std_error=lambda d, w: error(d[0], w * d[1])),
    )


@pytest.mark.parametrize("library", [pd, pl])
def test_a_column_of_each_sample_and_gaps(library):
    frame = library.DataFrame({"x": np.r_[SKEWED, np.nan, 1], "v": np.r_[V, 1, np.nan]})
    result = jboot.bootstrap(0, lambda d, w: mean(d["x"], w), frame, 200, sample_weight="v", nan_policy="omit")
    close(result.replicates, (W * V) @ SKEWED / (W @ V))
    for given in ("v", (V[:10], "v")):
        totals = jboot.bootstrap(
            0,
            lambda s, w: (w[0].sum(), w[1].sum()),
            (frame[:10], frame[10:30]),
            9,
            independent=True,
            sample_weight=given,
        )
        close(totals.estimate, [V[:10].sum(), V[10:].sum()])


def test_it_has_a_gradient():
    error = jax.jit(lambda v: jboot.bootstrap(0, mean, SKEWED, 200, sample_weight=v).std_error())
    close(jax.grad(error)(V) @ SKEWED, slope(error, V, SKEWED), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_weight": -V}, "negative"),
        ({"sample_weight": V * np.inf}, "finite"),
        ({"sample_weight": V * np.nan}, "nan_policy"),
        ({"sample_weight": 0 * V}, "every row"),
        ({"sample_weight": V[:5]}, "30 rows"),
        ({"sample_weight": 2.0}, "each row"),
        ({"sample_weight": ["a"] * 30}, "text"),
        ({"sample_weight": "v"}, "not a data frame"),
        ({"sample_weight": V, "estimator": jnp.mean}, "plain"),
        ({"sample_weight": V, "scheme": schemes.Parametric(lambda key, x: x)}, "makes new data"),
    ],
)
def test_bad_weights_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=f"(?s)sample_weight.*{message}"):
        jboot.bootstrap(**{"key": 0, "estimator": mean, "data": SKEWED} | options)
