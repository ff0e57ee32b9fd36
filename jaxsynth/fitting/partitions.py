"""A margin as a partition of [0, 1], and how two partitions overlap: the core of CBJF.

Arrays are (problems, ...), with one row if all problems share it.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.lookups import pick
from jaxsynth._backend.ops import cumulative_max, divide_or_zero, searchsorted


class Overlaps(NamedTuple):
    """The m + n - 1 pieces into which m old and n new levels cut [0, 1], from left to right."""

    source: Array
    target: Array
    share: Array
    """The part of the old level `source` that goes to the new level `target`."""


def edges_of(margin: Array) -> Array:
    """The levels + 1 cumulative shares, from exactly 0 to exactly 1 unless the total is 0."""
    xp = namespace(margin)
    sums = xp.cumulative_sum(margin, axis=1)
    # A parallel sum may fall, or rise at an empty level, by a rounding error.
    steady = cumulative_max(xp.where(margin > 0, detach(sums), 0.0))
    # Compilers divide by multiplying with the reciprocal, which can miss 1.
    exact = xp.where(steady == steady[:, -1:], xp.sign(steady), _to_one(steady))
    smooth = _to_one(sums)
    edges = xp.minimum(exact, full((), 1, exact)) + (smooth - detach(smooth))
    return xp.concat([full((margin.shape[0], 1), 0, margin), edges], axis=1)


def overlaps(old: Array, new: Array) -> Overlaps:
    """Merge two arrays of edges. Pieces of length 0 stay, since derivatives flow through them."""
    xp, levels = namespace(old), old.shape[1] - 1
    problems = new.shape[0] if old.shape[0] == 1 else old.shape[0]
    old, new = (xp.broadcast_to(x, (problems, x.shape[1])) for x in (old, new))
    inner = xp.concat([old[:, 1:-1], new[:, 1:-1]], axis=1)
    order = xp.argsort(inner, axis=1, stable=True)
    cuts = xp.concat([old[:, :1], pick(inner, order), new[:, -1:]], axis=1)
    opens = xp.concat([full((problems, 1), True, old, xp.bool), order < levels - 1], axis=1)
    steps = arange(opens.shape[1], old)
    source = xp.cumulative_sum(xp.astype(opens, steps.dtype), axis=1) - 1
    width = pick(old[:, 1:] - old[:, :-1], source)
    # A level too thin to register goes whole to the place where it lies.
    share = xp.where(
        width > 0, divide_or_zero(cuts[:, 1:] - cuts[:, :-1], width), xp.astype(opens, old.dtype)
    )
    return Overlaps(source, steps - source, share)


def snapped(new: Array, old: Array) -> Array:
    """`new`, with each edge that is a rounding error away from one of `old` moved onto it."""
    xp = namespace(new)
    above = searchsorted(old[:, 1:-1], new) + 1
    low, high = pick(old, above - 1), pick(old, above)
    nearest = xp.where(new - low < high - new, low, high)
    rounding = 1e-13 if new.dtype == xp.float64 else 5e-7
    return xp.where(xp.abs(new - nearest) <= rounding, nearest, new)


def _to_one(sums: Array) -> Array:
    return divide_or_zero(sums, sums[:, -1:])
