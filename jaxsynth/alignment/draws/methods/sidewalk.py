"""The sidewalk: systematic sampling of one event, as other microsimulation tools have it."""

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexed.indexing import put_rows, take_rows
from jaxsynth._backend.indexed.segments import segment_min
from jaxsynth.alignment.draws.flat_population import LAST_WORD, FlatPopulation
from jaxsynth.alignment.draws.methods.cycles import is_split
from jaxsynth.alignment.draws.methods.shuffle import shuffle
from jaxsynth.alignment.draws.random_numbers import COIN

_ONE = 2**30


def sidewalk(population: FlatPopulation, p: Array) -> Array:
    """Lay the chances end to end, and choose those at a random start and each whole step after it.

    `p` is (2, people). Returns who has the first outcome.
    """
    xp, places, unsure = namespace(p), population.rows, is_split(p)
    shuffled = shuffle(population, unsure)
    firsts = take_rows(
        segment_min(places, shuffled.groups, population.count + 1, LAST_WORD), shuffled.groups
    )
    # Only the fractional part of the running total matters. In fixed point, overflow drops the
    # rest, and the sum is exact at any length.
    steps = xp.astype(xp.round(take_rows(p[0, :], shuffled.rows) * _ONE), xp.int32)
    before = xp.cumulative_sum(steps, dtype=xp.int32) - steps
    start = take_rows(take_rows(population.randoms.bits(COIN), shuffled.rows) - before, firsts)
    chosen = ((before + start) & (_ONE - 1)) >= _ONE - steps
    return xp.where(unsure, put_rows(xp.zeros_like(chosen), shuffled.rows, chosen), p[0, :] > 0)
