"""Turn counts of kinds into a row for each household, in arrays of a fixed size."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, is_jax, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import put_rows, searchsorted, take_rows
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.platforms import choose
from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits
from jaxsynth.synthesis.layout.arrays import BlockArrays
from jaxsynth.synthesis.layout.starts import SampleScaling


class HouseholdRows(NamedTuple):
    """The households so far. Each array has a spare last entry, which takes what does not fit."""

    count: Array
    """How many households there are, including those that do not fit."""
    zone: Array
    kind: Array
    point: Array
    """A number from 0 to 1 that picks the record within its kind, as in `Pools.share`."""

    @classmethod
    def empty(cls, size: int, like: Array) -> "HouseholdRows":
        xp = namespace(like)
        zone, kind = (xp.full(size + 1, value, dtype=xp.int32) for value in (-1, 0))
        return cls(xp.zeros((), dtype=xp.int64), zone, kind, xp.zeros(size + 1))

    def extended(self, block: BlockArrays, counts: Array, seeds: Array) -> "HouseholdRows":
        """Append the households of a block's (zones, kinds) counts. Off JAX, it works in place."""
        xp, spare, flat = namespace(counts), len(self.zone) - 1, counts.reshape(-1)
        ends = xp.cumsum(flat, dtype=xp.int64)
        wanted = xp.minimum(ends[-1], spare - self.count)
        step = min(choose(counts, 2**12 if is_jax(counts) else 2**18, 2**20), spare + 1)

        def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """Write the next `step` households, finding each one's cell in the running counts."""
            first, *columns = state
            number = first + xp.arange(step)
            cell = xp.minimum(searchsorted(ends, number, right=True), len(ends) - 1)
            zone, kind = divmod(cell, counts.shape[1])
            count, start = take_rows(flat, cell), expand_bits(take_rows(seeds, zone), kind)
            rank = number - take_rows(ends, cell) + count
            point = (rank + bits_to_uniform(start, self.point)) / count
            values = take_rows(block.zones, zone), take_rows(block.kinds, kind), point
            places = xp.where(number < wanted, self.count + number, spare)
            pairs = zip(columns, values, strict=True)
            return first + step, *(put_rows(x, places, xp.astype(new, x.dtype)) for x, new in pairs)

        start: tuple[Array, ...] = 0 * self.count, *self[1:]
        return HouseholdRows(
            self.count + ends[-1], *while_loop(lambda x: x[0] < wanted, add, start)[1:]
        )

    def records(self, scaling: SampleScaling, order: Array, weights: Array) -> Array:
        """Return each household's record, or -1. `order` sorts the records by kind."""
        xp, kind = namespace(weights), take_rows(scaling.kind, order)
        shares = divide_or_zero(
            take_rows(weights, order), take_rows(scaling.by_kind(weights), kind)
        )
        ends, kinds = xp.cumsum(shares), xp.arange(len(scaling.kind_area))
        first, after = (searchsorted(kind, kinds, right=right) for right in (False, True))
        of_row, before = self.kind[:-1], take_rows(ends - shares, xp.minimum(first, len(kind) - 1))
        # Find each point among the running shares, and keep rounding errors within its kind.
        place = searchsorted(ends, take_rows(before, of_row) + self.point[:-1])
        place = xp.minimum(
            xp.maximum(place, take_rows(first, of_row)), take_rows(after, of_row) - 1
        )
        return xp.where(self.zone[:-1] < 0, -1, take_rows(order, place))


def persons_of(record: Array, firsts: Array, order: Array, size: int) -> tuple[Array, Array, Array]:
    """Return each person's household and record, or -1, and whether there are more than `size`.

    `record` gives each drawn household's record, or -1. `order` sorts the sample's persons by
    household, and `firsts` has each household's first position in that order.
    """
    xp = namespace(record)
    clipped = xp.maximum(record, 0)
    sizes = xp.where(record < 0, 0, take_rows(xp.diff(firsts), clipped))
    ends, number = xp.cumsum(sizes), xp.arange(size)
    household = xp.minimum(searchsorted(ends, number, right=True), len(ends) - 1)
    place = take_rows(take_rows(firsts, clipped) - ends + sizes, household) + number
    columns = household, take_rows(order, xp.minimum(place, len(order) - 1))
    household, person = (xp.astype(xp.where(number < ends[-1], x, -1), xp.int32) for x in columns)
    return household, person, ends[-1] > size
