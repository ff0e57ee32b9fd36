"""Sobol sequences as linear maps over bits: any point follows from its index alone.

A coordinate is held as a *word*: an int32 whose bits are the binary digits of a fraction. Words are
added and subtracted by XOR.
"""

import functools
import math
import operator
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, constant, full, is_jax, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.platforms import on_gpu
from jaxsynth._backend.randomness.random import random_bits
from jaxsynth._backend.randomness.words import shift_down
from jaxsynth.quasirandom.directions import direction_numbers

_SMALL = 4096
"""Below this many values, a Python loop over the bits costs more than the arithmetic."""


class Sequences(NamedTuple):
    """Some Sobol sequences, as words. The last axis counts them; a length of 1 broadcasts."""

    directions: Array
    """(32, dim, sequences): what each bit of an index's Gray code adds to its point."""
    digits: Array
    """(32, dim, sequences): what the scramble makes of each binary digit, largest first. The
    first k of them span the same words as the first k directions."""
    origin: Array
    """(dim, sequences): point 0."""


def sobol_sequences(keys: Array | None, dim: int, like: Array) -> Sequences:
    """Return the plain sequence, or a scrambled one for each of a vector of keys.

    The scramble multiplies the digits by a random lower triangular matrix and adds a random shift.
    """
    xp = namespace(like)
    directions = constant(direction_numbers(dim)[..., None], like, xp.int32)
    place = (2 ** np.arange(31, -1, -1)).astype(np.uint32).view(np.int32)
    digits = constant(place[:, None, None], like, xp.int32)
    if keys is None:
        origin = full((dim, 1), 0, digits)
        return Sequences(directions, digits ^ origin, origin)
    noise = xp.permute_dims(random_bits(keys, (dim, 33), like), (2, 1, 0))
    digits = digits | (noise[:32, ...] & (digits - 1))
    return Sequences(
        _combine(xp.flip(digits, axis=0)[:, None, ...], directions), digits, noise[32, ...]
    )


def offsets_at(sequences: Sequences, index: Array) -> Array:
    """Return the points at `index` (n, sequences) less the origin, as (dim, n, sequences).

    They are linear: the offset at `i ^ j` is the offset at `i` ^ the offset at `j`.
    """
    gray = index ^ shift_down(index, 1)
    return _combine(sequences.directions[:, :, None, :], gray)


def _combine(columns: Array, words: Array) -> Array:
    """Return the exclusive or of `columns[k]` over the bits k that are set in each word."""
    xp = namespace(words)
    shape = np.broadcast_shapes(tuple(columns.shape[1:]), tuple(words.shape))
    bits = constant(np.arange(32), words)

    def term(column: Array, bit: Array) -> Array:
        return column & -((words >> bit) & 1)

    def add(total: Array, column_and_bit: tuple[Array, Array]) -> tuple[Array, None]:
        return total ^ term(*column_and_bit), None

    if not is_jax(words) and math.prod(shape) <= _SMALL:
        terms = term(columns, xp.reshape(bits, (32,) + (1,) * len(shape)))
        for half in 16, 8, 4, 2, 1:
            terms = terms[:half, ...] ^ terms[half:, ...]
        return terms[0, ...]
    if on_gpu(words):
        return functools.reduce(operator.xor, (term(columns[k, ...], bits[k]) for k in range(32)))
    # A loop also stops XLA from fusing these small tables into the large array built from them.
    total, _ = scan(add, full(shape, 0, words), (columns, bits))
    return total
