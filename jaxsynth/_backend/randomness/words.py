"""Unsigned 32-bit arithmetic on int32 arrays, since PyTorch has none on uint32.

A *word* is an int32 read as a number from 0 to 2**32 - 1. Sums and products wrap around.
"""

from jaxsynth._backend.arrays import Array, integer_dtype, namespace

TOP_BIT = -(2**31)
GOLDEN = -1640531527
"""2³² over the golden ratio. Its multiples spread consecutive numbers over all 32 bits."""


def shift_down(words: Array, places: int) -> Array:
    """Shift right by 1 to 31 places, filling with zeros."""
    return (words >> places) & (2 ** (32 - places) - 1)


def at_most(left: Array, right: Array) -> Array:
    """Where the word `left` is no greater than the word `right`."""
    return (left ^ TOP_BIT) <= (right ^ TOP_BIT)


def multiply_high(words: Array, factor: Array) -> Array:
    """⌊words × factor / 2³²⌋, exactly, for a factor from 0 to 2³¹ - 1."""
    xp = namespace(words)
    if integer_dtype(words) == xp.int64:
        product = (xp.astype(words, xp.int64) & (2**32 - 1)) * xp.astype(factor, xp.int64)
        return xp.astype(product >> 32, xp.int32)
    (high, low), (upper, lower) = ((shift_down(x, 16), x & 0xFFFF) for x in (words, factor))
    middle = high * lower + shift_down(low * lower, 16)
    return high * upper + shift_down(middle, 16) + shift_down(low * upper + (middle & 0xFFFF), 16)
