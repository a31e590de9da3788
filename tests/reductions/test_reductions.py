"""Moments and quantiles of given replicates, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jboot
from tests.support import SKEWED, close, quick, slope

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates failed:jboot.BootstrapWarning")

numbers = st.integers(-1000, 1000).map(lambda i: i / 8)
replicates = arrays(float, 15, elements=numbers | st.just(np.nan), fill=st.nothing()).filter(
    lambda x: (x == x).sum() > 1
)


@quick
@given(replicates, numbers, st.floats(0, 1), st.sampled_from([1.0, 0.25]))
def test_reductions_skip_failures_and_match_numpy(x, t, q, c):
    result, kept = jboot.from_replicates(t, x, scale=c), x[x == x]
    r = np.sort(t + c * (kept - t))
    assert result.n_failed == 15 - len(r)
    close([result.bias(), result.bias_corrected()], [c**2 * (kept.mean() - t), t - c**2 * (kept.mean() - t)])
    close([result.variance(), result.std_error(ddof=0)], [r.var(ddof=1), r.std()])
    close(result.mse(target=1.0), c**2 * ((kept - 1) ** 2).mean())
    close(result.quantile(q), np.quantile(r, q), atol=1e-9)
    close(result.cdf(r), scipy.stats.rankdata(r, "max") / len(r))
    if 1e-6 < q < 1 - 1e-6:
        shares = np.diff(np.clip(np.arange(len(r) + 1) / len(r), q, 1))
        close(result.tail_mean(q), shares @ r / (1 - q), atol=1e-6)
        close(result.tail_mean(q, side="lower"), (1 / len(r) - shares) @ r / q, atol=1e-6)
        close(result.quantile(q, smooth=True), scipy.stats.mstats.hdquantiles(r, q)[0], atol=1e-6)


def test_a_smooth_quantile_of_many_replicates_in_32_bits(x32):
    x = np.random.default_rng(0).normal(size=50_000)
    levels = [0.001, 0.5, 0.975]
    close(
        jboot.from_replicates(0.0, x).quantile(levels, smooth=True),
        scipy.stats.mstats.hdquantiles(x, levels),
        atol=1e-4,
    )


def test_covariance_is_in_ravel_order_and_pairwise():
    x = SKEWED.reshape(10, 3).copy()
    x[2, 0] = np.nan
    matrix = jboot.from_replicates({"b": 0.0, "a": np.zeros(2)}, {"b": x[:, 2], "a": x[:, :2]}, scale=2.0).covariance()
    close(matrix[1:, 1:], 4 * np.cov(x[:, 1:].T))
    close(matrix[0], 4 * np.cov(np.delete(x, 2, axis=0).T)[0])


def test_infinite_replicates_are_values():
    result = jboot.from_replicates(5.0, np.array([-np.inf, *range(1, 10), np.inf]))
    close(result.quantile([0, 0.05, 0.1, 0.55, 0.9, 0.95, 1]), [-np.inf, -np.inf, 1, 5.5, 9, np.inf, np.inf])
    assert (result.n_failed, result.variance(), result.tail_mean(0.5)) == (0, np.inf, np.inf)
    gradient = jax.grad(lambda x: jboot.from_replicates(5.0, x).interval(0.5, "basic").low)(result.replicates)
    close(gradient, -0.5 * np.isin(np.arange(11), [7, 8]))


def test_all_failed_gives_nan_and_a_warning():
    with pytest.warns(jboot.BootstrapWarning, match="100%"):
        result = jboot.from_replicates(0.0, np.full(15, np.nan))
    assert np.isnan(
        [result.bias(), result.std_error(), result.quantile(0.5), result.tail_mean(0.5), result.pvalue()]
    ).all()


@pytest.mark.parametrize(("offset", "unit"), [(1e5, 1), (0, 1e-30), (0, 1e30)])
def test_offsets_and_units_in_32_bits(offset, unit, x32):
    x = (offset + unit * SKEWED).astype("float32")
    result, exact = jboot.from_replicates(x[0], x), x.astype(float)
    close([result.std_error(), result.bias()], [exact.std(ddof=1), exact.mean() - exact[0]], rtol=1e-5, atol=0)


def test_gradients_of_every_reduction():
    def reduce(x):
        result = jboot.from_replicates(x[0], jax.numpy.append(x[1:], np.nan), scale=0.5)
        ends = [result.interval(0.7, method) for method in ("normal", "basic", "symmetric")]
        tails = [result.quantile(0.8, smooth=True), result.tail_mean(0.8), result.band(0.7)]
        return jax.numpy.stack(jax.tree.leaves([result.bias(), result.variance(), result.mse(), ends, tails]))

    direction = np.cos(np.arange(30.0))
    close(
        jax.jit(jax.jacrev(reduce))(SKEWED) @ direction, slope(jax.jit(reduce), SKEWED, direction), rtol=1e-6, atol=1e-9
    )


def test_a_constant_has_a_gradient_of_zero():
    close(jax.grad(lambda x: jboot.from_replicates(1.0, x).std_error())(np.ones(15)), 0)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda r: r.interval(95), r"0\.95"),
        (lambda r: r.interval(0.9, "perc"), "'percentile'"),
        (lambda r: r.interval(alternative="left"), "'less'"),
        (lambda r: r.interval(0.9, "symmetric", expand=True), "expand"),
        (lambda r: r.interval(0.9, "bca"), "acceleration"),
        (lambda r: r.extend(5), "from_replicates"),
        (lambda r: r.quantile(1.5), "q must"),
        (lambda r: r.bias(target=[1.0, 2.0]), "target"),
        (lambda r: jboot.from_replicates(np.zeros(3), np.zeros((3, 10))), "axis 0"),
        (lambda r: jboot.from_replicates(0.0, []), "axis 0"),
    ],
)
def test_bad_arguments_are_refused(call, hint):
    with pytest.raises(ValueError, match=hint):
        call(jboot.from_replicates(1.0, SKEWED))


def test_an_infinite_estimate_cannot_be_rescaled_about():
    with pytest.warns(jboot.BootstrapWarning, match="infinite"):
        jboot.from_replicates(np.inf, SKEWED, scale=0.5)
