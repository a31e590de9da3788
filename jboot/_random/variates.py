"""Independent random numbers for one resample, from the counter-based generator."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.numerics import epsilon, real
from jboot._core.types import Index, Rows, Seed, Vector
from jboot._random.cpu import lanes, stage, stage_pairs
from jboot._random.threefry import U32, hash_words

_HALF = U32(0xFFFF)
_ONE_WORD_LIMIT = 2**20  # below it, 32 bits favour no row by more than 1 part in 4,096


def _high_product(word: Array, bound: Any, most: int) -> Array:
    """⌊word × bound / 2³²⌋ from 16-bit pieces, since 32-bit mode has no wider integer."""
    high, low, bound = word >> 16, word & _HALF, U32(bound) if isinstance(bound, int) else bound.astype(U32)
    if most < 2**16:
        return (high * bound + ((low * bound) >> 16)) >> 16
    middle = high * (bound & _HALF) + ((low * (bound & _HALF)) >> 16)
    return high * (bound >> 16) + (middle >> 16) + ((low * (bound >> 16) + (middle & _HALF)) >> 16)


def below(pair: tuple[Array, Array], bound: Any, most: int | None = None) -> Array:
    """A uniform integer in [0, bound), from both words of a hash where one would favour some."""
    (first, second), most = pair, most or bound
    index = _high_product(first, bound, most)
    if most <= _ONE_WORD_LIMIT:
        return index
    remainder = first * jnp.asarray(bound).astype(U32)
    return index + (remainder + _high_product(second, bound, most) < remainder).astype(U32)


def indices(seed: Array, b: Array, count: int, bound: Any, stream: int = 0, most: int | None = None) -> Rows:
    """`count` uniform integers in [0, bound), along a last axis added to the shape of `b`.

    For one resample, `bound` may be a vector with an entry for each, none of them above `most`.
    """
    seed, b = seed[..., None, :], b[..., None]
    most, half = most or bound, -(-count // 2)

    def bounds(start: int, size: int, step: int = 1) -> Any:
        return bound if isinstance(bound, int) else jnp.pad(bound, (0, 2 * lanes(count)))[start::step][: lanes(size)]

    def hashes(size: int) -> tuple[Array, Array]:
        return hash_words(seed, b, lax.iota(U32, lanes(size)), stream)

    if most > _ONE_WORD_LIMIT:
        return stage(lambda: below(hashes(count), bounds(0, count), most).astype(jnp.int32))[..., :count]

    # A CPU kernel has one output, so two indices travel as a pair of floats or in one word: that halves the hashing.
    def floats() -> tuple[Array, Array]:
        first, second = (_high_product(word, bounds(i, half, 2), most) for i, word in enumerate(hashes(half)))
        return first.astype(jnp.int32).astype(jnp.float32), second.astype(jnp.int32).astype(jnp.float32)

    def packed() -> Array:
        first, second = hashes(half)
        return _high_product(first, bounds(0, half), most) | (_high_product(second, bounds(half, half), most) << 16)

    if most >= 2**16:
        return stage_pairs(floats, lambda index: index.astype(jnp.int32), count)
    both = stage(packed)
    shifts = (16 * lax.iota(U32, 2)).reshape((1,) * (both.ndim - 1) + (2, 1))
    halves = stage(lambda: ((both[..., None, :half] >> shifts) & _HALF).astype(jnp.int32))
    return halves.reshape(*both.shape[:-1], 2 * half)[..., :count]


def to_uniform(pair: tuple[Array, Array]) -> Array:
    """Uniform on the open interval (0, 1), on a grid as fine as the float type allows."""
    first, second = pair
    if real() == np.float32:
        uniform = (first >> 1).astype(jnp.int32).astype(real()) * 2.0**-31 + 2.0**-32
    else:
        uniform = (first.astype(real()) + (second.astype(real()) + 0.5) * 2.0**-32) * 2.0**-32
    return jnp.minimum(uniform, 1 - float(np.finfo(real()).epsneg))


def uniforms(seed: Seed, b: Index, count: int, stream: Any = 0, then: Callable[[Array], Array] = jnp.asarray) -> Vector:
    """`count` uniforms, each mapped by `then`. A hash serves two; in 64 bits, another gives their low digits."""

    def pair() -> tuple[Array, Array]:
        position = lax.iota(U32, lanes(-(-count // 2)))
        high = hash_words(seed, b, position, stream)
        low = high if real() == np.float32 else hash_words(seed, b, ~position, stream)
        return to_uniform((high[0], low[0])), to_uniform((high[1], low[1]))

    return stage_pairs(pair, then, count)


def exponentials(seed: Seed, b: Index, count: int, stream: Any = 0) -> Vector:
    return uniforms(seed, b, count, stream, lambda u: -jnp.log(u))


def normals(seed: Seed, b: Index, count: int, stream: Any = 0) -> Vector:
    least = float(np.finfo(real()).epsneg) - 1
    return uniforms(seed, b, count, stream, lambda u: math.sqrt(2) * lax.erf_inv(jnp.maximum(2 * u - 1, least)))


def log_gammas(seed: Seed, b: Index, count: int, shape: float) -> Vector:
    """Logarithms of gamma variates, which for a small shape would underflow (Marsaglia and Tsang 2000)."""
    d = (shape + 1 if shape < 1 else shape) - 1 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, accepted = state
        normal = normals(seed, b, count, 2 * attempt + 1)
        log_cube = 3 * jnp.log1p(normal / math.sqrt(9 * d))  # NaN, and so refused, below zero
        slack = normal**2 / 2 + d * (log_cube - jnp.expm1(log_cube))
        passes = -exponentials(seed, b, count, 2 * attempt + 2) < slack
        return attempt + 1, jnp.where(jnp.isnan(accepted) & passes, log_cube, accepted)

    start = (jnp.int32(0), jnp.full(count, jnp.nan, real()))
    logs = lax.while_loop(lambda state: jnp.isnan(state[1]).any(), propose, start)[1] + math.log(d)
    return logs - exponentials(seed, b, count) / shape if shape < 1 else logs


def poissons(seed: Seed, b: Index, means: Vector) -> Vector:
    """A Poisson count at each mean: by inversion below 10, and else by Hörmann's (1993) transformed rejection."""
    small, level = means < 10, uniforms(seed, b, len(means))

    def invert(k: Array, state: tuple[Vector, ...]) -> tuple[Vector, ...]:
        count, chance, total = state
        going = (level > total) & (chance > 1e-2 * epsilon())  # the running total may round to just under 1
        chance = chance * means / jnp.asarray(k).astype(real())
        return count + going.astype(real()), chance, total + chance

    start: tuple[Vector, ...] = (jnp.zeros_like(level), jnp.exp(-means), jnp.exp(-means))
    mean = jnp.where(small | ~jnp.isfinite(means), 10, means)
    width = 0.931 + 2.53 * jnp.sqrt(mean)
    bend, ceiling = 0.02483 * width - 0.059, 1.1239 + 1.1328 / (width - 3.4)

    def propose(state: tuple[Array, Vector]) -> tuple[Array, Vector]:
        attempt, accepted = state
        u, v = (uniforms(seed, b, len(means), 2 * attempt + i) for i in (1, 2))
        edge = jnp.minimum(u, 1 - u)
        k = jnp.floor((2 * bend / edge + width) * (u - 0.5) + mean + 0.43)
        # Stirling's form has no large terms to cancel.
        stirling = k - mean - k * jnp.log1p((k - mean) / mean) - jnp.log(2 * math.pi * k) / 2 - 1 / (12 * k)
        log_chance = jnp.where(k < 100, k * jnp.log(mean) - mean - lax.lgamma(k + 1), stirling)
        passes = (k >= 0) & (jnp.log(v * ceiling / (bend / edge**2 + width)) <= log_chance)
        return attempt + 1, jnp.where((accepted < 0) & passes, k, accepted)

    counts = jnp.where(small, lax.fori_loop(1, 46, invert, start, unroll=9)[0], -1)
    return lax.while_loop(lambda state: (state[1] < 0).any(), propose, (jnp.int32(0), counts))[1]
