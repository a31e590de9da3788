"""What `Survey` and `Crossed` have in common: meshes, gradients, groups, and the methods that they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jboot
from jboot import schemes, stats
from tests.support import assert_lowers_for_accelerators, close, slope

N, B = 48, 400
ROWS = np.arange(N)
Y, V = np.random.default_rng(0).exponential(size=(2, N))
DESIGNS = [schemes.Survey(ROWS % 12 // 3, ROWS % 12, population=7), schemes.Crossed(ROWS % 6, ROWS // 6)]
each_design = pytest.mark.parametrize("scheme", DESIGNS, ids=lambda scheme: type(scheme).__name__)


def run(scheme, y=Y, v=V, **options):
    return jboot.bootstrap(0, stats.mean, y, B, scheme=scheme, sample_weight=v, **options)


def by_hand(scheme, y=Y, v=V):
    weights = np.asarray(jboot.weights(0, N, B, scheme=scheme)) * v
    return weights @ y / weights.sum(axis=1)


@each_design
def test_a_mesh_changes_no_replicate(scheme):
    for mesh in (None, jax.make_mesh((jax.device_count(),), ("resamples",))):
        close(run(scheme, mesh=mesh).replicates, by_hand(scheme))


@each_design
def test_gradients_reach_the_data_and_the_sample_weights(scheme):
    found = jax.jit(jax.grad(lambda y, v: run(scheme, y, v).std_error(), (0, 1)))(Y, V)
    direction = np.cos(ROWS)
    close(found[0] @ direction, slope(lambda y: by_hand(scheme, y=y).std(ddof=1), Y, direction), rtol=1e-6)
    close(found[1] @ direction, slope(lambda v: by_hand(scheme, v=v).std(ddof=1), V, direction), rtol=1e-6)


@each_design
def test_the_default_interval_of_large_clusters_lowers_for_accelerators(scheme, x32):
    rows = np.arange(3000)
    scheme = type(scheme)(rows % 2, rows % 3)
    with jax.numpy_dtype_promotion("strict"):
        assert_lowers_for_accelerators(lambda y, v: run(scheme, y, v).interval(), jnp.ones(3000), jnp.ones(3000))


@each_design
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("bca", {}),
        ("bca", {"acceleration": "jackknife"}),
        ("studentized", {}),
        ("studentized", {"std_error": "bootstrap"}),
        ("guarded", {"acceleration": 0.0}),
        ("guarded", {"std_error": stats.std}),
        ("calibrated", {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "-".join(value),
)
def test_methods_that_would_ignore_the_design_are_refused(scheme, method, options):
    with pytest.raises(ValueError, match=f"design of {type(scheme).__name__}"):
        run(scheme).interval(0.8, method, **options)


def test_one_design_among_several_samples_is_enough_to_refuse():
    both = (schemes.Bayesian(), DESIGNS[0])
    result = jboot.bootstrap(0, lambda x, w: w[0] @ x[0] - w[1] @ x[1], (Y, V), B, scheme=both, independent=True)
    with pytest.raises(ValueError, match="design of Survey"):
        result.pvalue(0.0, method="bca")


@each_design
def test_the_user_may_supply_what_is_unknown(scheme):
    result = run(scheme)
    close(result.interval(0.8, "bca", acceleration=0.0), result.interval(0.8, "bc"))
    weights = np.asarray(jboot.weights(0, N, B, scheme=scheme)) * V
    pivots = (by_hand(scheme) - result.estimate) / weights.sum(axis=1)
    expected = result.estimate - V.sum() * np.quantile(pivots, [0.9, 0.1])
    close(result.interval(0.8, "studentized", std_error=lambda _, w: w.sum()), expected)
