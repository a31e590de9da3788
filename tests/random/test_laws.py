"""The generator against published vectors, and each sampler against its law."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32

from jboot._random import counts, indices, shuffles, variates
from jboot._random.threefry import child_seed, threefry
from tests.support import fits_law, quick, within_noise

SEED = np.array([1, 2], np.uint32)
word = st.integers(0, 2**32 - 1)


def draw(sampler, count):
    return np.asarray(jax.jit(lambda seed: jax.vmap(lambda b: sampler(seed, b))(jnp.arange(count)))(SEED))


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # Random123's known-answer vectors
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, expected):
    assert tuple(map(int, threefry(*np.array([*key, *counter], np.uint32)))) == expected


@quick
@given(st.lists(word, min_size=4, max_size=4))
def test_threefry_is_jaxs(values):
    values = np.array(values, np.uint32)
    np.testing.assert_array_equal(threefry(*values), threefry_2x32(values[:2], values[2:]))


@quick
@given(word, word, st.integers(1, 2**31 - 1))
def test_an_index_is_the_high_part_of_a_product(first, second, bound):
    index = indices.below(jnp.uint32(first), jnp.uint32(second), jnp.uint32(bound), most=2**31)
    assert int(index) == ((first << 32 | second) * bound) >> 64


@pytest.mark.parametrize("bound", [7, 99, 1023, 65_535, 3 * 2**18, 3 * 2**29])
def test_indices_are_uniform_and_independent(bound):
    drawn = draw(lambda seed, b: indices.indices(seed, b, 101, bound), 4000)
    assert drawn.min() >= 0
    assert drawn.max() < bound
    classes = 7 if bound == 7 else 3
    for other in (1, 2):  # these may share its word, or its hash
        pairs = drawn[:, :90:3] % classes * classes + drawn[:, other : other + 90 : 3] % classes
        fits_law(np.bincount(pairs.ravel()), np.ones(classes**2))


def test_small_multinomials_have_the_exact_joint_law():
    drawn = draw(lambda seed, b: counts.multinomial_counts(seed, b, 4, 4), 100_000).astype(int)
    outcomes, seen = np.unique(drawn, axis=0, return_counts=True)
    assert len(outcomes) == 35
    fits_law(seen, scipy.stats.multinomial(4, [0.25] * 4).pmf(outcomes))


@pytest.mark.parametrize("n", [128, 400, 1003])
def test_large_multinomials(n):
    drawn = draw(lambda seed, b: counts.multinomial_counts(seed, b, n, n), 8_000_000 // n).astype(int)
    assert (drawn.sum(axis=1) == n).all()
    law = scipy.stats.binom(n, 1 / n).pmf(np.arange(16))
    fits_law(np.bincount(drawn.ravel(), minlength=16), law)
    fits_law(drawn.sum(axis=0), np.ones(n))
    # Rows that share a word must be no more alike than any others.
    fits_law(np.bincount(drawn[:, :8].sum(axis=1), minlength=40), scipy.stats.binom(n, 8 / n).pmf(np.arange(40)))
    for other in (1, 7, 8, n - 1):
        within_noise((drawn[:, 0] - 1) * (drawn[:, other] - 1), -1 / n)
    within_noise((drawn[:-1, 3] - 1) * (drawn[1:, 3] - 1), 0)


def test_counts_are_the_same_under_any_nest_of_vmaps():
    def one(seed, b):
        return counts.multinomial_counts(seed, b, 430, 430)

    seeds = np.array([SEED, SEED + 1])
    nested = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(seeds, jnp.arange(400))
    np.testing.assert_array_equal(nested[0], jax.lax.map(lambda b: one(SEED, b), jnp.arange(400)))
    assert (nested[0] != nested[1]).any()


def test_a_total_past_24_bits_is_exact(x32):
    n = 2**24 + 3
    assert draw(lambda seed, b: counts.multinomial_counts(seed, b, n, n), 1).sum(dtype=float) == n


@pytest.mark.parametrize("mean", [0.3, 1.0, 4.0, 300.0])
def test_poisson_counts(mean):
    drawn = draw(lambda seed, b: counts.poisson_counts(seed, b, 100, mean), 10_000).astype(int)
    fits_law(np.bincount(drawn.ravel(), minlength=500), scipy.stats.poisson(mean).pmf(np.arange(500)))
    within_noise((drawn[:, 0] - mean) * (drawn[:, 1] - mean), 0)


@pytest.mark.parametrize("p", [0.5, 0.25, 0.2, 0.999])
def test_coin_flips(p):
    drawn = draw(lambda seed, b: variates.coin_flips(seed, b, 70, p), 20_000).astype(int)
    fits_law(np.bincount(drawn.sum(axis=1), minlength=71), scipy.stats.binom(70, p).pmf(np.arange(71)))


@pytest.mark.parametrize(
    ("sampler", "law"),
    [
        (variates.exponentials, scipy.stats.expon),
        (variates.normals, scipy.stats.norm),
        (lambda *a: variates.log_gammas(*a, 0.05), scipy.stats.loggamma(0.05)),
        (lambda *a: variates.log_gammas(*a, 4.0), scipy.stats.loggamma(4.0)),
    ],
    ids=["exponential", "normal", "small_gamma", "gamma"],
)
def test_continuous_laws(sampler, law, x32):
    drawn = draw(lambda seed, b: sampler(seed, b, 100), 2000)
    assert scipy.stats.kstest(drawn.ravel().astype(float), law.cdf).pvalue > 1e-6


def test_uniforms_that_share_a_hash_are_independent_and_alike_in_both_precisions():
    wide = draw(lambda seed, b: variates.uniforms(seed, b, 101), 4000)
    fifths, low_digits = (5 * wide).astype(int), (5 * (wide * 2**32 % 1)).astype(int)
    for first, second in [(fifths[:, :100:2], fifths[:, 1::2]), (fifths, low_digits)]:
        fits_law(np.bincount((5 * first + second).ravel()), np.ones(25))
    with jax.enable_x64(False):
        np.testing.assert_allclose(draw(lambda seed, b: variates.uniforms(seed, b, 101), 4000), wide, atol=2**-23)


def test_every_subset_is_equally_likely():
    drawn = draw(lambda seed, b: shuffles.subset(seed, b, 7, 3), 50_000)
    outcomes, seen = np.unique(drawn, axis=0, return_counts=True)
    assert len(outcomes) == 35
    assert (outcomes.sum(axis=1) == 3).all()
    fits_law(seen, np.ones(35))


@pytest.mark.parametrize("n", [2, 6])
def test_every_permutation_is_equally_likely(n):
    outcomes, seen = np.unique(
        draw(lambda seed, b: shuffles.permutation(seed, b, n), 100_000), axis=0, return_counts=True
    )
    assert outcomes.tolist() == [list(order) for order in itertools.permutations(range(n))]
    fits_law(seen, np.ones(len(seen)))


def test_a_long_permutation_mixes_its_halves():
    drawn = draw(lambda seed, b: shuffles.permutation(seed, b, 200), 20_000)
    assert (np.sort(drawn, axis=1) == np.arange(200)).all()
    stayed = (drawn[:, :100] < 100).sum(axis=1)
    fits_law(np.bincount(stayed, minlength=101), scipy.stats.hypergeom(200, 100, 100).pmf(np.arange(101)))
    fits_law(np.bincount((drawn[:, 1] - drawn[:, 0]) % 200)[1:], np.ones(199))


def test_a_balanced_run_is_one_random_order_of_all_the_copies():
    def run(seed):
        return jax.vmap(lambda b: shuffles.part_of_permutation(seed, b, 3, 2))(jnp.arange(3)).ravel()

    outcomes, seen = np.unique(draw(lambda seed, b: run(child_seed(seed, b)), 100_000), axis=0, return_counts=True)
    assert (outcomes.sum(axis=1) == 3).all()
    fits_law(seen, np.ones(20))


def test_a_balanced_resample_is_hypergeometric():
    drawn = draw(lambda seed, b: shuffles.part_of_permutation(seed, b, 20_000, 300), 20_000)
    assert (np.bincount(drawn.ravel()) == 20_000).all()
    for chosen in (drawn < 150, drawn % 2 == 0):
        law = scipy.stats.hypergeom(6_000_000, 3_000_000, 300).pmf(np.arange(301))
        fits_law(np.bincount(chosen.sum(axis=1), minlength=301), law)


@pytest.mark.parametrize("mean", [0.01, 3.0, 9.99, 10.0, 95.0, 1e6])
def test_poisson_counts_at_any_mean(mean, x32):
    drawn = draw(lambda seed, b: variates.poissons(seed, b, jnp.full(100, mean)), 5000).ravel()
    law = scipy.stats.poisson(mean)
    edges = np.unique(law.ppf(np.linspace(0.0005, 0.9995, 50)))
    fits_law(np.bincount(np.searchsorted(edges, drawn)), np.diff(law.cdf([-1, *edges, np.inf])))
