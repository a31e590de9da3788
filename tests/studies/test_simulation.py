"""Simulation studies and streams."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jboot
from jboot import schemes
from tests.support import SKEWED, close, mean, within_noise


def normals(key):
    return jax.random.normal(key, (10,))


def same(batch):
    return batch


def test_runs_are_independent_and_keep_their_types():
    runs = jboot.simulate(0, lambda key: {"x": normals(key), "positive": normals(key)[0] > 0}, 20_000)
    assert runs["positive"].dtype == bool
    assert scipy.stats.kstest(np.ravel(runs["x"]), "norm").pvalue > 1e-6
    within_noise(runs["x"][1:] * runs["x"][:-1], 0)
    close(jboot.simulate(0, normals, 50, batch_size=7), runs["x"][:50])


def test_coverage_of_the_normal_interval_is_students():
    study = jboot.coverage(0, normals, mean, 0.0, 8000, methods=["normal", "percentile"])
    row, miss = study["normal"], scipy.stats.t(9).sf(1.96 * np.sqrt(0.9))
    close(row.coverage, 1 - 2 * miss, atol=5 * row.mc_error)
    close([row.below, row.above], miss, atol=5 * np.sqrt(miss / 8000))
    close(row.length, 2 * 1.96 * scipy.stats.chi(9).mean() / 10, atol=5 * 0.28 / np.sqrt(8000))
    assert [line.split()[0] for line in str(study).splitlines()[1:]] == ["method", "normal", "percentile"]


def test_runs_with_no_interval_are_misses():
    def sample(key):
        return jnp.where(normals(key)[0] > 0, jnp.nan, normals(key))

    with pytest.warns(jboot.BootstrapWarning, match="misses|replicates failed"):
        row = jboot.coverage(0, sample, jnp.mean, 0.0, 400, methods=["auto"], scheme=schemes.MovingBlock(2))["auto"]
    close(row.coverage + row.below + row.above + row.n_failed / 400, 1)
    close(row.n_failed, 200, atol=5 * 10)
    assert np.isfinite(row.length)


def test_a_stream_ignores_its_cuts_and_its_length_in_resamples():
    x = np.tile(SKEWED, 700)
    whole = jboot.bootstrap_stream(0, same, [x], 4000)
    close(whole.estimate, x.mean())
    within_noise((whole.replicates - x.mean()) ** 2, x.var() / len(x))
    close(
        jboot.bootstrap_stream(0, same, iter(np.split(x, [0, 1, 9000, 9000, 20_999])), 4000).replicates,
        whole.replicates,
    )
    close(jboot.bootstrap_stream(0, same, [x], 10).replicates, whole.replicates[:10])


def test_a_short_stream_has_no_empty_resample():
    result = jboot.bootstrap_stream(0, same, [[1.0], [3.0]], 20_000)
    within_noise((result.scale * (result.replicates - 2)) ** 2, 0.5)


def test_a_stream_keeps_its_digits_in_32_bits(x32):
    batches = [1000 + np.tile(SKEWED, 1000)] * 20
    result = jboot.bootstrap_stream(0, same, batches, 500)
    close(result.estimate, 1000 + SKEWED.mean(), rtol=6e-8)
    close(result.std_error(), SKEWED.std() / np.sqrt(600_000), rtol=5 / np.sqrt(1000))


def test_a_stream_of_frames_reads_only_what_it_needs():
    frame = pd.DataFrame({"x": SKEWED, "name": "a", "gaps": np.nan})
    result = jboot.bootstrap_stream(
        0, lambda d: {"log": np.log(d["x"])}, [frame, frame[:0], frame], finalize=lambda m: jnp.exp(m["log"])
    )
    close(result.estimate, scipy.stats.gmean(SKEWED))


@pytest.mark.parametrize(
    ("features", "batches", "hint"),
    [
        (same, [], "at least 2 rows"),
        (same, SKEWED, "iterable of batches"),
        (lambda x: x > 0, [SKEWED, [], [1.0, np.nan]], "batch 2.*NaN"),
        (same, [SKEWED, np.ones((3, 2))], "batch 1.*structure"),
        (lambda d: d["a"], [{"a": SKEWED}, {"b": SKEWED}], "batch 1.*structure"),
        (jnp.log, [SKEWED, -SKEWED], "batch 1"),
        (np.mean, [SKEWED], "for each row"),
    ],
)
def test_bad_streams_are_refused(features, batches, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        jboot.bootstrap_stream(0, features, batches)


def test_a_stream_hands_over_whole_frames_and_wide_integers():
    frame = pd.DataFrame({"x": SKEWED, "byte": np.full(30, 200, "uint8")})
    result = jboot.bootstrap_stream(0, lambda d: jax.tree.map(np.square, d), [pd.DataFrame(), frame])
    close([result.estimate["x"], result.estimate["byte"]], [(SKEWED**2).mean(), 40_000])


def test_a_finalize_that_cancels_in_32_bits_warns(x32):
    with pytest.warns(jboot.PrecisionWarning):
        jboot.bootstrap_stream(
            0, lambda x: (x, x**2), [1000 + np.tile(SKEWED, 300)], finalize=lambda m: m[1] - m[0] ** 2
        )
