"""Lay a margin out along [0, 1], and find how an old and a new margin overlap there.

Each level of an axis gets an interval as long as its share, and the ends of these are the *edges*.
Copula-based joint fitting (CBJF) moves an old level's weight to the new levels that it overlaps.
Arrays are (problems, ...), with one row if all problems share it.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.indexing import bisect, pick
from jaxsynth._backend.ops import cumulative_max, divide_or_zero


class Overlaps(NamedTuple):
    """The pieces into which the old and new edges together cut [0, 1].

    One piece starts where each old level starts, and one where each new level does.
    """

    target: Array
    """For each old level, the new level in which it starts."""
    given: Array
    """The share of that old level which lies there."""
    source: Array
    """For each new level, the old level in which it starts."""
    taken: Array
    """The piece's share of that old level. It is 0 for the first, which `given` already counts."""


def edges_of(margin: Array) -> Array:
    """Return the cumulative shares, from exactly 0 to exactly 1 unless the total is 0."""
    xp = namespace(margin)
    sums = xp.cumulative_sum(margin, axis=1)
    # A parallel sum may fall, or rise at an empty level, by a rounding error.
    steady = cumulative_max(xp.where(margin > 0, detach(sums), 0.0))
    # Compilers divide by multiplying with the reciprocal, which can miss 1.
    exact = xp.where(steady == steady[:, -1:], xp.sign(steady), _over_last(steady))
    smooth = _over_last(sums)
    edges = xp.minimum(exact, full((), 1, exact)) + (smooth - detach(smooth))
    return xp.concat([full((margin.shape[0], 1), 0, margin), edges], axis=1)


def overlaps(old: Array, new: Array) -> Overlaps:
    """Return the pieces into which the `old` and `new` edges, (problems, levels + 1), cut [0, 1].

    Of two equal edges the old one counts as first. The piece of length 0 between them stays, since
    derivatives flow through it.
    """
    xp, last, width = namespace(old), old.shape[1] - 2, old[:, 1:] - old[:, :-1]

    def end(level: Array, old_end: Array, new_end: Array) -> Array:
        return xp.where((old_end <= new_end) & (level < last), old_end, new_end)

    target = level_at(new, old[:, :-1], right=False)
    length = end(arange(last + 1, old), old[:, 1:], pick(new, target + 1)) - old[:, :-1]
    # A level too narrow to register goes whole to the place where it lies.
    given = xp.where(width > 0, divide_or_zero(length, width), 1.0)
    source = level_at(old, new[:, :-1], right=True)
    length = end(source, pick(old, source + 1), new[:, 1:]) - new[:, :-1]
    length = xp.where(arange(source.shape[1], old) > 0, length, 0.0)
    return Overlaps(target, given, source, divide_or_zero(length, pick(width, source)))


def level_at(edges: Array, points: Array, *, right: bool) -> Array:
    """Return the level that holds each point. On an edge, `right` chooses the upper level."""
    return bisect(detach(edges[:, 1:-1]), detach(points), right=right)


def snapped(new: Array, old: Array) -> Array:
    """Move each edge of `new` that is a rounding error away from one of `old` onto it."""
    xp = namespace(new)
    level = level_at(old, new, right=False)
    low, high = pick(old, level), pick(old, level + 1)
    nearest = xp.where(new - low < high - new, low, high)
    rounding = 1e-13 if new.dtype == xp.float64 else 5e-7
    return xp.where(xp.abs(new - nearest) <= rounding, nearest, new)


def _over_last(sums: Array) -> Array:
    """Divide running sums by their total."""
    return divide_or_zero(sums, sums[:, -1:])
