"""Take people in the order of a sort key until each group has enough, without sorting them.

A pass counts the undecided people by group and by bins of their keys. Those below the bin in which
the group fills up are in, those above it are out, and the rest go on to finer bins. One pass over
everyone usually leaves so few that they are copied out, and the later passes cost little.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, is_jax, namespace
from jaxsynth._backend.control import if_any, materialised, switch, while_any
from jaxsynth._backend.indexed.compaction import IndexedMask
from jaxsynth._backend.indexed.indexing import add_rows, take_rows
from jaxsynth._backend.indexed.orders import ordered_word, top_bit, words_of
from jaxsynth._backend.indexed.segments import segment_min
from jaxsynth.alignment.draws.flat_population import LAST_WORD, FlatPopulation
from jaxsynth.alignment.draws.random_numbers import ORDER

_FEWEST_BINS, _MOST_BINS = 2**4, 2**12
_SAMPLE = 2**9
"""A sample of this many keys sets the range of the first bins. The outermost two are open."""
_FULLEST_BIN = 6
"""With logistic noise, no bin holds more than about so many times the mean."""


class Histogram(NamedTuple):
    """The people who may be taken, counted by group and bin."""

    population: FlatPopulation
    keys: Array
    amounts: Array | None
    """What each person adds to their group, if not 1."""
    bins: Array
    """Each person's bin, or the number of bins for one who is not counted."""
    sizes: Array
    """The number of people: (bins, groups)."""
    sums: Array
    """The sum of their amounts."""

    @property
    def total(self) -> Array:
        """What each group would get by taking everyone."""
        return namespace(self.sums).sum(self.sums, axis=0, dtype=self.sums.dtype)


class Cut(NamedTuple):
    """The threshold at which each group has enough, as the side of it that each person is on."""

    side: Array
    """Below 0 for those who are taken whole, and above 0 for those who are not taken. It is 0 for
    the one who fills a group with all or a part of an amount."""
    rest: Array
    """For each group, the amount that it needs from that last person."""
    unsettled: Array
    """While the search goes on, the groups in which several people are still at 0."""


def histogram(
    population: FlatPopulation,
    keys: Array,
    candidates: Array,
    amounts: Array | None,
    odds: bool = False,
) -> Histogram:
    """Count the `candidates`, in equal bins across the range of a sample of their keys.

    Keys that are `odds` have a long tail, so their bins are equal in the logarithm.
    """
    xp, count = namespace(keys), _bin_count(keys.shape[0] // (4 * population.count))
    keys = xp.where(candidates, keys, math.nan)
    # Store the keys, so that each falls into the same bin whenever it is read. The first array is
    # a dummy, since `materialised` needs one that is not all NaN.
    _, keys = materialised([xp.where(xp.isnan(keys[:1]), 0.0, keys[:1]), keys])

    def on_scale(keys: Array) -> Array:
        # A positive float's bits are nearly its logarithm, and cost nothing.
        return xp.astype(ordered_word(keys, 0), keys.dtype) if odds else keys

    odd_stride = max(keys.shape[0] // _SAMPLE, 1) | 1
    sample = keys[::odd_stride]
    low = xp.min(xp.where(xp.isfinite(sample), on_scale(sample), math.inf))
    high = xp.max(xp.where(xp.isfinite(sample), on_scale(sample), -math.inf))
    places = (on_scale(keys) - low) * (count / (high - low))
    places = xp.where(places > 0, xp.clip(places, max=count - 1), 0)
    bins = xp.where(xp.isnan(keys), count, xp.astype(places, xp.int32))
    return _counted(population, keys, amounts, bins, count)


def cut(counted: Histogram, need: Array) -> Cut:
    """Take those with the least keys, until each group's amounts add up to its `need`.

    Chance decides between equal keys. A group that needs more than there is takes everyone.
    """
    population, keys, amounts = counted.population, counted.keys, counted.amounts
    xp, size, bins = namespace(keys), keys.shape[0], counted.sizes.shape[0]
    so_far = _narrowed(counted, need)
    undecided = IndexedMask.of(so_far.side == 0)
    # JAX must fix the number of people to copy out before it knows how many are undecided.
    expected = _FULLEST_BIN * size // bins + population.count
    capacity = expected if is_jax(keys) else int(undecided.count)
    if not 0 < capacity < size // 2:
        return _refined(population, keys, amounts, so_far, 0)

    def with_fewer_undecided() -> tuple[Cut, IndexedMask]:
        finer = _refined(population, keys, amounts, so_far, capacity)
        return finer, IndexedMask.of(finer.side == 0)

    so_far, undecided = if_any(
        undecided.count > capacity, with_fewer_undecided, (so_far, undecided)
    )
    rows = undecided.rows(population.arange(capacity))
    filled = population.arange(capacity) < undecided.count
    few, their_keys = population.subset(rows), take_rows(keys, rows)
    their_amounts = None if amounts is None else take_rows(amounts, rows)
    start = so_far._replace(side=xp.astype(~filled, xp.int8))
    end = _refined(few, their_keys, their_amounts, start, 0)
    return end._replace(side=add_rows(so_far.side, rows, xp.where(filled, end.side, 0)))


def _bin_count(wanted: int) -> int:
    """Return the largest allowed power of 2 that is no more than `wanted`, or the least allowed."""
    return 1 << (min(max(wanted, _FEWEST_BINS), _MOST_BINS).bit_length() - 1)


def _counted(
    population: FlatPopulation, keys: Array, amounts: Array | None, bins: Array, count: int
) -> Histogram:
    """Make the histogram of people who have been given one of `count` bins."""
    xp = namespace(keys)
    sizes = sums = population.total_by(bins, count + 1, xp.ones_like(bins))[:count, :]
    if amounts is not None:
        sums = population.total_by(bins, count + 1, amounts)[:count, :]
    return Histogram(population, keys, amounts, bins, sizes, sums)


def _narrowed(counted: Histogram, need: Array) -> Cut:
    """Decide about everyone but those in the bin at which their group fills up."""
    xp, (population, _, amounts, bins, sizes, sums) = namespace(need), counted
    count, running = sizes.shape[0], xp.cumulative_sum(sums, axis=0, dtype=sums.dtype)
    # Amounts may be 0, so there the search goes on to the very person who fills the group.
    fits = running <= need[None, :] if amounts is None else running < need[None, :]
    edge = xp.sum(xp.astype(fits, xp.int32), axis=0, dtype=xp.int32)
    number = xp.astype(population.arange(count), xp.int32)[:, None]
    rest = need - xp.sum(xp.where(number < edge[None, :], sums, 0), axis=0, dtype=sums.dtype)
    divided = (rest > 0) & (edge < count)
    several = xp.any((number == edge[None, :]) & (sizes > 1), axis=0)
    # Counting in half bins, a group that needs nobody from its edge bin ends just below it.
    end = 2 * edge - xp.astype(~divided, xp.int32)
    side = xp.astype(xp.sign(2 * bins - population.per_person(end)), xp.int8)
    return Cut(side, xp.where(divided, rest, 0), divided & several)


def _refined(
    population: FlatPopulation, keys: Array, amounts: Array | None, so_far: Cut, capacity: int
) -> Cut:
    """Make passes until every group is settled, or at most `capacity` people are undecided.

    These bins divide the range of each group's undecided keys, read as integers that sort as the
    floats do. Ties are broken by people's random numbers, and at last by the row's number.
    """
    xp, count = namespace(keys), _bin_count(keys.shape[0] // (4 * population.count))
    words: list[Callable[[], Array]] = [
        *(functools.partial(ordered_word, keys, place) for place in range(words_of(keys))),
        lambda: population.randoms.bits(ORDER),
        lambda: xp.astype(population.rows, xp.int32),
    ]

    def needed(state: tuple[Array, Cut]) -> Array:
        so_far = state[1]
        return so_far.unsettled & (xp.count_nonzero(so_far.side == 0) > capacity)

    def step(state: tuple[Array, Cut]) -> tuple[Array, Cut]:
        place, (side, rest, _) = state
        word, undecided = switch(place, words), side == 0
        # Flipping the bits reverses the order, so a second minimum gives the maximum.
        low, flipped_high = (
            segment_min(
                xp.where(undecided, x, LAST_WORD), population.groups, population.count, LAST_WORD
            )
            for x in (word, ~word)
        )
        span = xp.where(rest > 0, ~flipped_high - low, 0)
        shift = xp.clip(top_bit(span) + 2 - count.bit_length(), min=0)
        bins = ((word - population.per_person(low)) >> population.per_person(shift)) & (count - 1)
        counted = _counted(population, keys, amounts, xp.where(undecided, bins, count), count)
        finer = _narrowed(counted, rest)
        used_up = ~xp.any(finer.unsettled & (shift > 0))
        finer = finer._replace(side=xp.where(undecided, finer.side, side))
        return place + xp.astype(used_up, xp.int32), finer

    return while_any(needed, step, (full((), 0, keys, xp.int32), so_far))[1]
