"""Fill tables by drawing each person's states from the margins, without replacement.

Each margin is an urn of people, sorted by state. Its *boundaries* are its cumulative counts, and a
*ticket* is a position in it. Each *lane* is one table. Lanes are the last axis, so that one step
draws a person for them all. People go through in chunks, which keeps memory independent of their
number.

A *word* is a coordinate of a person's random point, as 32 bits. Scaled to the number of people left
in the urn, it gives that person's ticket.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, full, is_jax, namespace, to_numpy
from jaxsynth._backend.control import scan, while_loop
from jaxsynth._backend.indexed.indexing import increment, sum_rows, take_rows
from jaxsynth._backend.indexed.queues import below_boundaries
from jaxsynth._backend.platforms import on_gpu
from jaxsynth._backend.randomness.random import fold_in, random_bits
from jaxsynth._backend.randomness.words import TOP_BIT, multiply_high, shift_down
from jaxsynth.quasirandom.ranks import rank_thresholds
from jaxsynth.quasirandom.sequence import Sequences, offsets_at, sobol_sequences

_NOBODY = 2**31 - 1
"""A ticket past every boundary, which takes nobody from the urn."""
_PEOPLE_A_KEY = 32
"""This many consecutive people take their pseudorandom numbers from one key."""


def draw_tables(
    boundaries: Array,
    total: Array,
    start: Array,
    keys: Array | None,
    shape: tuple[int, ...],
    method: str,
) -> Array:
    """Draw one table for each lane, as int32 of shape (lanes, cells).

    `boundaries` (rows, lanes) holds, axis after axis, each margin's cumulative counts but the
    last. A lane's `total` people use the points from index `start` on.
    """
    xp = namespace(total)
    lanes, cells = total.shape[0], math.prod(shape)
    axis_of_row = constant(np.repeat(np.arange(len(shape)), np.subtract(shape, 1)), total)
    ends = list(itertools.accumulate((levels - 1 for levels in shape), initial=0))
    rows = {axis: slice(*ends[axis : axis + 2]) for axis, n in enumerate(shape) if n > 1}
    if not rows:
        return total[:, None]
    chunk = _chunk_size(total, ends[-1])
    step = xp.astype(arange(chunk, total), xp.int32)[:, None]

    def by_strides(of_axis: Callable[[int], Array]) -> Array:
        """Add up each axis's rows, times its stride.

        Applied to the boundaries above a person, it gives how far that person's cell is before the
        last cell.
        """
        return sum(sum_rows(of_axis(axis)) * math.prod(shape[axis + 1 :]) for axis in rows)

    def rows_by_strides(values: Array) -> Array:
        return by_strides(lambda axis: values[rows[axis], :])

    def take_one(boundaries: Array, tickets: Array) -> tuple[Array, Array]:
        # A ticket is a position among the people who are left. Every boundary above it falls by
        # one, so the fall in the boundaries' weighted sum identifies the cell.
        """Take one person from each lane's urns. Return the boundaries, and their weighted sum."""
        above = boundaries > take_rows(tickets, axis_of_row)
        boundaries = boundaries - xp.astype(above, xp.int32)
        return boundaries, rows_by_strides(boundaries)

    def in_turn(boundaries: Array, words: Array, left: Array, active: Array) -> tuple[Array, Array]:
        """Draw a chunk's people one after another, as a CPU does."""
        tickets = xp.where(active, multiply_high(words, left), _NOBODY)
        before = rows_by_strides(boundaries)
        boundaries, after = scan(take_one, boundaries, xp.permute_dims(tickets, (1, 0, 2)))
        return boundaries, xp.concat([before[None, :], after[:-1, :]]) - after

    def at_once(boundaries: Array, words: Array, left: Array, active: Array) -> tuple[Array, Array]:
        """Draw the same people as `in_turn` but in parallel, for a GPU."""

        def by_row(tickets: Array) -> Array:
            of_rows = take_rows(xp.where(active, tickets, _NOBODY), axis_of_row)
            return xp.permute_dims(of_rows, (1, 0, 2))

        # The guess is a draw with replacement, from the urn as it is now.
        guess = by_row(multiply_high(words, xp.max(xp.where(active, left, 0), axis=0))) < boundaries
        below = below_boundaries(boundaries, by_row(multiply_high(words, left)), guess)
        below = xp.astype(xp.permute_dims(below, (1, 0, 2)), xp.int32)
        fallen = boundaries - xp.sum(below, axis=1, dtype=xp.int32)
        return fallen, by_strides(lambda axis: below[rows[axis], ...])

    def by_rank(thresholds: Array, words: Array, *_: Array) -> tuple[Array, Array]:
        """Give each person the states whose thresholds their point falls between."""
        words = words ^ TOP_BIT
        return thresholds, by_strides(
            lambda axis: thresholds[rows[axis], None, :] > words[axis, ...]
        )

    last_cell = constant(np.arange(1, lanes + 1) * cells - 1, total)
    if method == "pseudorandom":
        words_from = _pseudorandom_words(keys, len(shape), chunk)
    else:
        sequences = sobol_sequences(keys, len(shape), total)
        words_from = _sobol_words(sequences, step)
    if method == "ranks":
        # No threshold can lie above every point, so a boundary that has everyone below it is
        # counted separately.
        everyone = boundaries == total
        last_cell = last_cell - rows_by_strides(everyone)
        ranks = xp.where(everyone, 0, boundaries)
        boundaries = rank_thresholds(sequences, start, total, axis_of_row, ranks) ^ TOP_BIT
    sequential = at_once if on_gpu(total) else in_turn
    assign = by_rank if method == "ranks" else sequential

    def draw_chunk(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Tallying each chunk one step late stops XLA from fusing the draws into the scatter's
        # scalar loop.
        waiting, index, boundaries, drawn, tally = state
        tally = increment(tally, drawn)
        left = waiting - step
        active = (left > 0) & (left <= total)
        boundaries, back = assign(boundaries, words_from(index), left, active)
        drawn = xp.where(active, last_cell - back, nowhere)
        return xp.clip(waiting - chunk, min=0), index + chunk, boundaries, drawn, tally

    # Chunks start at multiples of their size in the sequence, so a lane is idle until its own
    # start.
    idle = start & (chunk - 1)
    nowhere = lanes * cells
    drawn, tally = full((chunk, lanes), nowhere, total), full((nowhere + 1,), 0, total)
    state = total + idle, start - idle, boundaries, drawn, tally
    *_, drawn, tally = while_loop(lambda state: xp.any(state[0] > 0), draw_chunk, state)
    tally = increment(tally, drawn)
    return xp.reshape(tally[:-1], (lanes, cells))


def _chunk_size(total: Array, rows: int) -> int:
    """Return a chunk size: a power of 2 that fits the cache, or a GPU. No result depends on it."""
    if on_gpu(total):
        most = min(2**25 // (rows * total.shape[0]), 2**18)
        most = most if is_jax(total) else min(most, int(namespace(total).max(total)))
    elif is_jax(total):
        most = min(2**15 // total.shape[0], 4096)
    else:
        most = min(2**16 // total.shape[0], int(namespace(total).max(total)) // 8)
    return 1 << (max(most, _PEOPLE_A_KEY).bit_length() - 1)


def _sobol_words(sequences: Sequences, step: Array) -> Callable[[Array], Array]:
    """Return a function from each lane's first index to a chunk's (axes, chunk, lanes) words."""
    within = offsets_at(sequences, step) ^ sequences.origin[:, None, :]
    return lambda index: within ^ offsets_at(sequences, index[None, :])


def _pseudorandom_words(keys: Array, axes: int, chunk: int) -> Callable[[Array], Array]:
    """Do as `_sobol_words` with ordinary random bits, which depend only on the key and index."""

    def words_from(index: Array) -> Array:
        xp = namespace(index)
        first = index[:, None] + constant(np.arange(0, chunk, _PEOPLE_A_KEY), index)
        group = shift_down(first, 5)
        group_keys = fold_in(keys[:, None], group if is_jax(group) else to_numpy(group))
        words = random_bits(group_keys, (_PEOPLE_A_KEY, axes), index)
        return xp.permute_dims(xp.reshape(words, (-1, chunk, axes)), (2, 1, 0))

    return words_from
