"""Coin flips and small counts, packed into words until they are needed as floats."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jboot._core.numerics import real
from jboot._core.types import Index, Seed, Vector
from jboot._random.cpu import lanes, stage
from jboot._random.threefry import U32, words


def _fields(packed: Array, width: int, count: int) -> Array:
    shifts = (width * lax.iota(U32, count)).reshape((1,) * packed.ndim + (-1,))
    return (packed[..., None] >> shifts) & U32(2**width - 1)


def to_bytes(packed: Array) -> Array:
    """Four entries for each word. A CPU spreads 8 bits three times as fast as it spreads 32."""
    return stage(lambda: _fields(packed, 8, 4)).reshape(*packed.shape[:-1], -1)


def unpack(packed: Array, width: int, count: int, unit: Any = None) -> Array:
    """The first `count` fields of 1 or 4 bits along the last axis, as floats, each times `unit`."""
    octets = packed[..., : -(-count * width // 32)]
    octets = to_bytes(octets) if width == 1 else octets

    def fields() -> Array:
        values = _fields(octets, width, 8).astype(jnp.int32).astype(real())
        return values if unit is None else values * unit

    return stage(fields).reshape(*packed.shape[:-1], -1)[..., :count]


def coin_bits(seed: Seed, b: Index, size: int, p: float, stream: int = 0) -> Array:
    """Words whose bits are set with probability p. Each binary digit of p costs one random bit."""
    numerator = min(max(round(p * 2**32), 1), 2**32 - 1)

    def add_two_digits(pair: Any, heads: Array) -> Array:
        digits = U32(numerator) >> (2 * jnp.asarray(pair)).astype(U32)
        for place, fair in enumerate(words(seed, b, lanes(size), stream + pair)):
            heads = jnp.where(digits & U32(1 << place) > 0, heads | fair, heads & fair)
        return heads

    first = ((numerator & -numerator).bit_length() - 1) // 2  # digits below the lowest 1 change nothing
    none = jnp.zeros(lanes(size), U32)
    heads = stage(lambda: add_two_digits(15, none)) if first == 15 else lax.fori_loop(first, 16, add_two_digits, none)
    return heads[:size]


def coin_flips(seed: Seed, b: Index, count: int, p: float = 0.5) -> Vector:
    """1 with probability p, else 0."""
    return unpack(coin_bits(seed, b, -(-count // 32), p), 1, count)
