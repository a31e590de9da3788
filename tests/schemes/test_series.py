"""Block schemes and the sieve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from statsmodels.tsa.stattools import acovf, levinson_durbin

import jboot
from jboot import schemes, stats, timeseries
from tests.support import close, fits_law, within_noise

TICKS = np.arange(17.0)
SERIES = scipy.signal.lfilter([1], [1, -0.5, 0.3], np.random.default_rng(0).normal(size=400)) + 5
AUTOMATIC = [schemes.MovingBlock(), schemes.NonOverlappingBlock(), schemes.Stationary(), schemes.Sieve()]


@pytest.mark.parametrize(
    ("kind", "starts"),
    [(schemes.MovingBlock, range(13)), (schemes.CircularBlock, range(17)), (schemes.NonOverlappingBlock, [0, 5, 10])],
)
def test_blocks_start_where_they_may_and_keep_columns_together(kind, starts):
    rows, pairs = jboot.resamples(0, (TICKS, np.column_stack([TICKS, -TICKS])), 2000, scheme=kind(5))
    rows = np.asarray(rows)
    seen, counts = np.unique(rows[:, ::5], return_counts=True)
    assert seen.tolist() == list(starts)
    fits_law(counts, np.ones(len(counts)))
    close(rows, (np.repeat(rows[:, ::5], 5, axis=1) + np.arange(20) % 5)[:, :17] % 17)
    close(pairs[..., 1], -rows)


def test_stationary_blocks_break_independently():
    rows = np.asarray(jboot.resamples(0, np.arange(70), 10_000, scheme=schemes.Stationary(3.5)))
    breaks = np.diff(rows, axis=1) % 70 != 1
    chance = 69 / 70 / 3.5
    fits_law(np.bincount(breaks.sum(axis=1), minlength=70), scipy.stats.binom(69, chance).pmf(np.arange(70)))
    within_noise(breaks, chance)
    for position in (0, 32, 69):
        fits_law(np.bincount(rows[:, position]), np.ones(70))


def test_an_automatic_length_is_the_largest_of_the_columns_read():
    data = {"short": SERIES, "long": np.convolve(SERIES, np.ones(5), "same"), "unread": np.arange(400.0)}
    result = jboot.bootstrap(0, lambda d: d["short"] @ d["long"], data, 5, scheme=schemes.CircularBlock())
    assert f"length={int(np.ceil(timeseries.block_length(data['long']).circular))})" in repr(result)


def test_the_sieve_picks_its_order_by_aic_and_keeps_the_autocovariances():
    gamma = acovf(SERIES, nlag=26)
    variances = np.append(gamma[0], levinson_durbin(gamma, 26, isacov=True)[3][1:])
    order = np.argmin(400 * np.log(variances) + 2 * np.arange(27))
    result = jboot.bootstrap(0, lambda x: x[:2], SERIES, 20_000, scheme=schemes.Sieve())
    assert f"order={order})" in repr(result)
    first, second = np.asarray(result.replicates).T - SERIES.mean()
    within_noise(np.column_stack([first, first**2, first * second]), [0, gamma[0], gamma[1]])


@pytest.mark.parametrize("scheme", AUTOMATIC, ids=repr)
def test_a_constant_gets_a_point_and_a_short_series_an_error(scheme):
    with pytest.warns(jboot.BootstrapWarning, match="width"):
        close(jboot.bootstrap(0, stats.mean, np.full(40, 0.1), 99, scheme=scheme).interval(), [0.1, 0.1])
    with pytest.raises(ValueError, match="too short"):
        jboot.bootstrap(0, stats.mean, TICKS[:4], scheme=scheme)
    with pytest.raises(TypeError, match="concrete"):
        jax.jit(lambda x: jboot.bootstrap(0, stats.mean, x, scheme=scheme))(SERIES)


@pytest.mark.parametrize(
    ("scheme", "data", "hint"),
    [
        (schemes.CircularBlock(17), TICKS, "length must be less"),
        (schemes.Stationary(40.0), TICKS, "length must be less"),
        (schemes.NonOverlappingBlock(9), TICKS, "one whole block"),
        (schemes.Sieve(16), TICKS, "order"),
    ],
)
def test_settings_that_cannot_work_are_refused(scheme, data, hint):
    with pytest.raises(ValueError, match=hint):
        jboot.bootstrap(0, jnp.mean, data, scheme=scheme)


def test_bca_needs_a_number_under_blocks():
    result = jboot.bootstrap(0, stats.mean, SERIES, 999, scheme=schemes.MovingBlock(5))
    close(result.interval(0.9, "bca", acceleration=0.0), result.interval(0.9, "bc"))
    with pytest.raises(ValueError, match="BCa"):
        result.interval(0.9, "bca")
