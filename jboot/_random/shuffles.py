"""Draws without replacement: subsets and permutations."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jboot._core.types import Index, Rows, Seed, Vector
from jboot._random.bits import unpack
from jboot._random.cpu import lanes, stage
from jboot._random.threefry import U32, words
from jboot._random.variates import below

_ROUNDS = 40  # two positions stay in step through all of them with probability 2**-40


def subset(seed: Seed, b: Index, n: int, m: int, unit: float) -> Vector:
    """`unit` on m rows out of n, every choice equally likely, and 0 on the rest.

    Each round picks a random half of the rows still in play. If the half fits what is still needed it is
    taken whole; if not, the search goes on inside it. Rows are bits, so a round costs n / 32.
    """
    size = lanes(-(-n // 32))
    in_play = (U32(1) << jnp.clip(n - 32 * lax.iota(jnp.int32, size), 0, 32).astype(U32)) - U32(1)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, needed, taken, in_play = state
        half = stage(lambda: in_play & words(seed, b, size, step)[0])
        count = lax.population_count(half).astype(jnp.int32).sum(dtype=jnp.int32)
        fits = count <= needed
        rest = jnp.where(fits, in_play ^ half, half)
        return step + 1, jnp.where(fits, needed - count, needed), jnp.where(fits, taken | half, taken), rest

    start: tuple[Array, ...] = (jnp.int32(0), jnp.int32(m), jnp.zeros(size, U32), in_play)
    return unpack(lax.while_loop(lambda state: state[1] > 0, halve, start)[2], 1, n, unit)


def _scramble(word: Array) -> Array:
    """The multiplying steps of MurmurHash3's finaliser: every input bit reaches the top bit."""
    word = (word ^ (word >> 16)) * U32(0x85EBCA6B)
    return (word ^ (word >> 13)) * U32(0xC2B2AE35)


def shuffle(seed: Seed, b: Index | int, cells: tuple[Array, ...], shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Where one random permutation of a grid sends the given cells, at a cost that ignores its size.

    The swap-or-not shuffle (Hoang, Morris and Rogaway 2012): each round pairs every cell x with
    pivot − x, and each pair swaps on a coin of its own.
    """
    number = jnp.asarray(b)

    def pivots_along(axis: int) -> Array:
        return stage(lambda: below(words(seed, number, _ROUNDS, axis + 1), shape[axis]))

    pivots = [pivots_along(axis) for axis in range(len(shape))]
    salts = stage(lambda: words(seed, number, _ROUNDS)[0])

    def swap_or_not(step: Array, cells: tuple[Array, ...]) -> tuple[Array, ...]:
        mirrored = [pivot[step] - x for pivot, x in zip(pivots, cells, strict=True)]
        partners = [jnp.minimum(x, x + U32(n)) for x, n in zip(mirrored, shape, strict=True)]  # modulo n
        ahead = cells[-1] > partners[-1]
        for x, partner in zip(cells[-2::-1], partners[-2::-1], strict=True):
            ahead = jnp.where(x == partner, ahead, x > partner)
        coin = salts[step]
        for x, partner in zip(cells, partners, strict=True):
            coin = _scramble(coin + jnp.where(ahead, x, partner) * U32(0x9E3779B9))
        return tuple(jnp.where(coin >= U32(2**31), p, x) for x, p in zip(cells, partners, strict=True))

    start = tuple(x.astype(np.uint32) for x in jnp.broadcast_arrays(*cells))
    return tuple(x.astype(jnp.int32) for x in lax.fori_loop(0, _ROUNDS, swap_or_not, start))


def permutation(seed: Seed, b: Index | int, n: int, count: int | None = None) -> Rows:
    """The first `count` rows, by default all, of a random order of n."""
    return shuffle(seed, b, (lax.iota(U32, n if count is None else count),), (n,))[0]
