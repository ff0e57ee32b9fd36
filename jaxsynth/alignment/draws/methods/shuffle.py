"""Line people up by group, and within it by their *word*: 32 random bits of their own.

Any two people then stand in the same order whoever else is there. The words are evenly spread, so a
word says nearly where its owner belongs, and no sort is needed.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_any
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import segment_min
from jaxsynth._backend.randomness.words import TOP_BIT, multiply_high
from jaxsynth.alignment.draws.flat_population import LAST_WORD, FlatPopulation, tally
from jaxsynth.alignment.draws.random_numbers import COIN, ORDER, fresh_bits


class Shuffled(NamedTuple):
    """The people in shuffled order. Each field has a value for each place in line."""

    rows: Array
    """The row of the person at each place."""
    words: Array
    """Their random words, which rise within a group and never repeat."""
    groups: Array
    """Their groups. Those who take no part come last, in a group of their own."""


def shuffle(population: FlatPopulation, taking_part: Array) -> Shuffled:
    """Order those who are `taking_part` by group, and then by their random words."""
    xp, rows = namespace(taking_part), population.rows
    size, count = rows.shape[0], population.count + 1
    groups = xp.where(taking_part, population.groups, population.count)
    sizes = tally(xp.ones_like(taking_part), groups, count, size)
    starts = xp.cumulative_sum(sizes, dtype=sizes.dtype) - sizes
    by_row = fresh_bits(xp.astype(rows, xp.int32), full((), 0, rows))

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Place everyone, after giving new words to those who shared a place the last time."""
        turn, words, _, collided = state
        # Two 64-bit ids may share a word by chance. If they share the next one too, the id is
        # repeated, and only the row's number can tell the two people apart.
        other = population.randoms.bits(COIN) + xp.where(turn > 1, by_row, 0)
        words = xp.where(collided & (turn > 0), fresh_bits(words ^ other, turn), words)
        near = multiply_high(words ^ TOP_BIT, take_rows(sizes, groups))
        places = _places(take_rows(starts, groups) + xp.astype(near, rows.dtype), words)
        taken = tally(xp.ones_like(taking_part), places, size, size)
        return turn + 1, words, places, take_rows(taken, places) > 1

    words = xp.where(taking_part, population.randoms.bits(ORDER), by_row)
    start = full((), 0, rows), words, rows, xp.ones_like(taking_part)
    _, words, places, _ = while_any(lambda state: state[3], attempt, start)
    order = segment_min(rows, places, size, size)
    return Shuffled(order, take_rows(words, order), take_rows(groups, order))


def _places(buckets: Array, words: Array) -> Array:
    """Return each person's place in the order of the buckets, and within a bucket of the words.

    A bucket holds only a few people. All of them ask for its first place; the least word gets it,
    and the rest ask for the next.
    """
    xp, size = namespace(buckets), buckets.shape[0]
    loads = tally(xp.ones_like(buckets), buckets, size, size)

    def ask(state: tuple[Array, Array]) -> tuple[Array, Array]:
        places = state[0]
        beaten = take_rows(segment_min(words, places, size, LAST_WORD), places) < words
        return places + xp.astype(beaten, places.dtype), xp.any(beaten)

    firsts = take_rows(xp.cumulative_sum(loads, dtype=loads.dtype) - loads, buckets)
    return while_any(lambda state: state[1], ask, (firsts, xp.any(loads > 1)))[0]
