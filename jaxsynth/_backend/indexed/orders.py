"""Tools to order a long vector without a comparison sort, which XLA does slowly on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, constant, is_jax, is_torch, namespace, to_numpy
from jaxsynth._backend.indexed.indexing import UNCHECKED, take_rows
from jaxsynth._backend.randomness.words import TOP_BIT

WORD = 32
"""The bits of an int32."""


def words_of(like: Array) -> int:
    """How many int32 a float of this dtype fills."""
    return int(namespace(like).finfo(like.dtype).bits) // WORD


def ordered_word(values: Array, place: int) -> Array:
    """Return one int32 of a key that sorts as the floats do. Word 0 is the most significant.

    A float32 has only the word at `place` 0, and a float64 has two.
    """
    xp, words = namespace(values), words_of(values)
    whole = xp.int32 if words == 1 else xp.int64
    values = xp.where(values == 0, 0.0, values)  # -0.0 has other bits.
    if is_jax(values) or is_torch(values):
        bits = values.view(whole)
    else:
        bits = xp.asarray(to_numpy(values).view(f"i{4 * words}"))
    width = WORD * words
    # With the other bits of negative numbers flipped, the integers are in the order of the floats.
    bits = bits ^ ((bits >> (width - 1)) & (2 ** (width - 1) - 1))
    word = xp.astype(bits >> (width - WORD * (place + 1)), xp.int32)
    return word ^ TOP_BIT if place else word


def top_bit(words: Array) -> Array:
    """The place, from 0 to 31, of the highest bit that is set in each int32; -1 if none is."""
    if is_jax(words):
        return WORD - 1 - jax.lax.clz(words)
    xp = namespace(words)
    powers = constant(2 ** np.arange(WORD - 1), words)
    places = xp.astype(xp.searchsorted(powers, words, side="right"), xp.int32) - 1
    return xp.where(words < 0, WORD - 1, places)


def order_of_classes(classes: Array, count: int) -> Array:
    """Return the stable `argsort` of integers from 0 to `count` - 1, for a few dozen classes."""
    if not is_jax(classes):
        xp = namespace(classes)
        return xp.argsort(xp.astype(classes, xp.int8), stable=True)
    # A counting sort. Each class has a word for each 32 rows, with a bit for each of its members.
    rows, blocks = jnp.arange(classes.size, dtype=jnp.int32), -(-classes.size // WORD)
    cells, bit = classes * blocks + rows // WORD, 1 << (rows % WORD)
    members = jnp.zeros(count * blocks, jnp.int32).at[cells].add(bit, **UNCHECKED)
    sizes = jax.lax.population_count(members)
    starts = jnp.cumsum(sizes, dtype=jnp.int32) - sizes
    earlier = jax.lax.population_count(take_rows(members, cells) & (bit - 1))
    places = take_rows(starts, cells) + earlier
    return jnp.zeros_like(rows).at[places].set(rows, unique_indices=True, **UNCHECKED)
