"""All the people of a batch along one axis, and their sums by group.

A person's values are (people,) or (outcomes, people), and a group's are (groups,) or (outcomes,
groups). The groups of all problems and members are numbered consecutively, so the methods that draw
know nothing of batches. An *amount* is the part of a person's weight that an outcome holds.
"""

import math
from dataclasses import dataclass

from jaxsynth._backend.arrays import Array, arange, full, integer_dtype, namespace
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import segment_min, segment_sum
from jaxsynth._backend.ops import fixed_point_digits
from jaxsynth.alignment.draws.random_numbers import COIN, RandomNumbers, fresh_bits

LAST_WORD = 2**31 - 1
"""The largest int32, which stands for "nobody" when a minimum is taken."""
_FEW = 4
"""For up to this many cells, a separate sum for each is faster than a scatter."""
TALLY_ERROR = 2.0**-10
"""The largest error of a `tally` of amounts, as a fraction of a person."""


@dataclass(frozen=True)
class FlatPopulation:
    """Who is in which group, with what weight and what random numbers."""

    groups: Array
    count: int
    """The number of groups."""
    size: int
    """The number of people in one problem, and so the most in any group."""
    weights: Array | None
    """Each person's weight, relative to the heaviest in their group."""
    randoms: RandomNumbers

    def arange(self, stop: int) -> Array:
        """Return 0 to `stop` - 1, in the dtype that indexes fastest."""
        return namespace(self.groups).astype(arange(stop, self.groups), self.groups.dtype)

    @property
    def rows(self) -> Array:
        """Each person's position."""
        return self.arange(self.groups.shape[0])

    def subset(self, rows: Array) -> "FlatPopulation":
        """Select the people in these rows, with their own groups and random numbers."""
        weights = None if self.weights is None else take_rows(self.weights, rows)
        randoms = self.randoms.subset(rows)
        return FlatPopulation(take_rows(self.groups, rows), self.count, self.size, weights, randoms)

    def per_person(self, table: Array) -> Array:
        """Look up each person's group in a (groups,) or (outcomes, groups) table.

        With a single group the table is returned as it is, since it broadcasts.
        """
        if self.count == 1:
            return table
        if table.ndim == 1:
            return take_rows(table, self.groups)
        return take_rows(namespace(table).reshape(table, (-1,)), self._cells(table.shape[0]))

    def total(self, values: Array) -> Array:
        """Add up (people,) or (outcomes, people) values by group, with `tally`."""
        xp = namespace(values)
        if values.ndim == 1 or self.count == 1:
            return tally(values, self.groups, self.count, self.size)
        outcomes = values.shape[0]
        flat, cells = (xp.reshape(x, (-1,)) for x in (values, self._cells(outcomes)))
        return xp.reshape(tally(flat, cells, outcomes * self.count, self.size), (outcomes, -1))

    def total_by(self, classes: Array, count: int, values: Array) -> Array:
        """Add up values into (classes, groups), where each person is in one of `count` classes."""
        xp = namespace(values)
        cells = xp.astype(classes, self.groups.dtype) * self.count + self.groups
        return xp.reshape(tally(values, cells, count * self.count, self.size), (count, -1))

    def largest(self, values: Array) -> Array:
        """Return the largest of each group's values, or 0 if that is more."""
        xp = namespace(values)
        if self.count == 1:
            return xp.clip(xp.max(values, keepdims=True), min=0.0)
        return -segment_min(-values, self.groups, self.count, 0.0)

    def group_bits(self, among: Array) -> Array:
        """Return 32 random bits for each group, to decide how its counts are rounded.

        They come from the person with the least random number, of those marked in `among`. Unless
        that one person comes or goes, two runs round the group's counts the same way.
        """
        xp = namespace(among)
        if self.weights is not None:
            among = among & (self.weights > 0)
        words = xp.where(among, self.randoms.bits(COIN), LAST_WORD)
        least = segment_min(words, self.groups, self.count, LAST_WORD)
        return fresh_bits(least, full((), -2, least))

    def _cells(self, outcomes: int) -> Array:
        """Return each person's indices into a flat table of (outcomes, groups)."""
        return self.arange(outcomes)[:, None] * self.count + self.groups[None, :]


def tally(values: Array, cells: Array, count: int, most: int) -> Array:
    """Add up values by cell, with a result that does not depend on the order of the rows.

    There are `count` cells, and none gets more than `most` values. Booleans and integers give
    integers. Floats, from 0 to 1, are cut into digits of so few bits that they add up exactly as
    integers. With one cell, `values` may have a leading axis.
    """
    xp, whole = namespace(values), integer_dtype(values)
    if not xp.isdtype(values.dtype, "real floating"):
        return _add(xp.astype(values, cells.dtype), cells, count)
    # NumPy adds its integers by cell as float64.
    width = max(1, (52 if whole == xp.int64 else 30) - most.bit_length())
    places = math.ceil(math.log2(most / TALLY_ERROR) / width)
    sums = 0
    for place, digits in enumerate(fixed_point_digits(values, width, places, whole), 1):
        sums = sums + 2.0 ** (-place * width) * xp.astype(_add(digits, cells, count), values.dtype)
    return sums


def _add(values: Array, cells: Array, count: int) -> Array:
    """Add up integers by cell, in the way that is fastest for this many cells."""
    xp = namespace(values)
    if count == 1:
        return xp.sum(values, axis=-1, keepdims=True, dtype=values.dtype)
    if count <= _FEW:
        return xp.stack(
            [xp.sum(xp.where(cells == k, values, 0), dtype=values.dtype) for k in range(count)]
        )
    return segment_sum(values, cells, count)


def one_hot(drawn: Array, outcomes: int) -> Array:
    """Return who has which outcome, as (outcomes, people)."""
    return namespace(drawn).astype(arange(outcomes, drawn), drawn.dtype)[:, None] == drawn[None, :]


def first_largest(values: Array) -> Array:
    """Do `argmax` over the outcomes as int32, by operations that a CPU vectorises over people."""
    xp, outcomes = namespace(values), values.shape[0]
    index = xp.astype(arange(outcomes, values), xp.int32)[:, None]
    best = values == xp.max(values, axis=0, keepdims=True)
    return xp.min(xp.where(best, index, full((), outcomes - 1, index)), axis=0)


def rounding_error(like: Array) -> float:
    """Return the fraction of a person below which an amount is only rounding error."""
    xp = namespace(like)
    if not xp.isdtype(like.dtype, "real floating"):
        return 0
    return 2.0**-30 if like.dtype == xp.float64 else 2.0**-20
