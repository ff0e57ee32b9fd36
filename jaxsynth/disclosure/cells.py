"""Describe a column by how many records lie between round numbers. Host only.

The description is a quantile function that is linear between *knots*. The range between two knots
is a *cell*. A *point mass* is a value that is published with its own share, and a *stretch* is a
run of other values, which is cut into cells. The *unit* is the least difference between values,
such as 1 for whole numbers, or 0 if there is none. In this module a *gap* is the distance between
neighbouring values, not a missing value.

No mean is published: one record can dominate a mean, and a mean of a few whole numbers shows how
many there are of each.
"""

import math
from itertools import groupby, pairwise
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array

_CUTS = 200
"""A column has at most about this many cells."""
LEAST_SHARE = 1e-3
"""A value rarer than this is no point mass, so that a large table still has a small summary."""
_FEWEST = 3
"""The fewest records in a cell if `min_count` is 2, since two whole numbers could be worked out."""
_WIDE = 20
"""A gap is wide if it is this many times the spacing of the values on one side of it."""
_NEIGHBOURS = 10
_FEWEST_NEIGHBOURS = 3
"""That spacing is measured over up to ten values, and needs at least three."""
_MOST_GAPS = 100
_DENSE_CELLS = 4
"""Closely packed whole numbers are not cut unless they could fill this many cells."""
_MOST_UNITS = 2**48
"""Beyond this a float cannot count in halves of a unit."""
_NARROW = 2.5
"""Records that lie within this many units have no round number between them."""
_NOISE = 1e-15
"""The relative error that a little arithmetic leaves in a float, as in 0.1 + 0.2."""

_Knots = list[tuple[float, float]]


class _ValueRange(NamedTuple):
    """The sorted records from `start` up to `stop`: a point mass, or a stretch with no wide gap."""

    start: int
    stop: int
    is_mass: bool = False

    @property
    def size(self) -> int:
        return self.stop - self.start


class _SortedColumn(NamedTuple):
    """Sorted records, of which the extremes have been moved in to the nearest of the others."""

    ordered: Array
    min_count: int
    unit: float
    breaks: set[int]
    """The positions that follow a wide gap, and the two ends of the records that were not moved."""
    cuts: Array
    """The positions near which a cell should end."""

    @property
    def least(self) -> int:
        """The fewest records in a cell."""
        return max(self.min_count, _FEWEST) if self.min_count > 1 else 1


def coarsen(
    values: Array, min_count: int, unit: float, unseen: int = 0, mass: float | None = None
) -> tuple[Array, Array]:
    """Return the quantile function's knots, as rows (probability, value), and a copy of `values`.

    In the copy, the records that were counted with a point mass have its value, so that they rank
    as ties. There are no knots if there are too few records.

    A point mass needs `min_count` records, and also `mass` records, by default one in a thousand.
    The other values are counted in cells of at least `min_count`, and no cell spans a wide gap. The
    `min_count` - 1 lowest and highest records count for their rank only. Records too few for a cell
    join their nearest neighbours, and a further `unseen` records, whose values are not given, join
    the largest cell. So no smaller count shows by subtraction.
    """
    order, n, hidden = np.argsort(values, kind="stable"), len(values), min_count - 1
    ordered = values[order]
    if n < min_count:
        return np.empty((0, 2)), values
    masses = _point_masses(ordered, max(min_count, n * LEAST_SHARE if mass is None else mass))
    if not masses and n - 2 * hidden < min_count:
        return np.empty((0, 2)), values
    # With fewer than twice `hidden` records, these two are both the one point mass.
    inner = np.clip(ordered, *sorted([ordered[hidden], ordered[n - 1 - hidden]]))
    breaks = {hidden, n - hidden, *_wide_gaps(inner)}
    column = _SortedColumn(inner, min_count, unit, breaks, _cuts(n))
    pieces = _pieces(column, masses)
    ranked = values.copy()
    knots: _Knots = []
    for piece, (start, stop) in zip(pieces, pairwise(_borders(inner, pieces)), strict=True):
        if piece.is_mass:
            value = inner[piece.start]
            ranked[order[start:stop]] = value
            knots += [(start, value), (stop, value)]
        elif hidden:
            knots += _rounded_knots(column, piece, start, stop)
        else:
            knots += _exact_knots(column, piece, start, stop)
    places, levels = np.array(knots, float).T
    largest_cell = np.argmax(np.diff(places))
    places[largest_cell + 1 :] += unseen
    return np.column_stack([places / places[-1], np.maximum.accumulate(levels)]), ranked


def nearest_cell(cells: Array, values: Array) -> Array:
    """Return the position of the cell nearest to each value. A tie goes to the lower cell.

    `cells` has a row (low, high) for each, in rising order. A cell of a single value gets that
    value, even if the cell below it ends there.
    """
    middles = cells[:-1, 1] / 2 + cells[1:, 0] / 2
    float_error = 4 * np.spacing(np.abs(middles))
    touched = cells[:-1, 1] == cells[1:, 1]
    return np.searchsorted(middles + np.where(touched, -float_error, float_error), values)


def large_cells(cells: Array, values: Array, counts: Array, min_count: int) -> Array:
    """Drop cells, smallest first, until each is the nearest to at least `min_count` records.

    Return the positions of those that remain. `counts` has the number of records at each of
    `values`. This is needed because `coarsen` counts records by their ranks, and a round edge can
    leave a record nearer to another cell.
    """
    kept = np.arange(len(cells))
    while True:
        sizes = np.bincount(nearest_cell(cells[kept], values), counts, len(kept))
        if sizes.min() >= min_count:
            return kept
        kept = np.delete(kept, np.argmin(sizes))


def decimals_of(levels: Array, counts: Array, min_count: int) -> int | None:
    """Find the fewest decimals that write all but `min_count` - 1 of the records exactly.

    `counts` has the number of records at each of the values `levels`. Return `None` if 12 decimals,
    or as many as a float can show, are not enough.
    """
    with np.errstate(all="ignore"):
        noise = _NOISE * np.abs(levels)
        typical = np.median(noise) if len(levels) else 0
        for decimals in range(13):
            if decimals and 10.0**-decimals < 10 * typical:
                break  # any float would seem to have so many
            fits = np.abs(np.round(levels, decimals) - levels) <= noise
            if counts[~fits].sum() < min_count:
                return decimals
    return None


def _point_masses(ordered: Array, least: float) -> list[_ValueRange]:
    """Return the values that are published with their own shares."""
    _, starts, counts = np.unique(ordered, return_index=True, return_counts=True)
    kept = counts >= max(least, 2)
    pairs = zip(starts[kept].tolist(), counts[kept].tolist(), strict=True)
    return [_ValueRange(start, start + count, True) for start, count in pairs]


def _wide_gaps(ordered: Array) -> list[int]:
    """Return the positions of the records that follow the widest gaps."""
    distinct, starts = np.unique(ordered, return_index=True)
    gaps, index = np.diff(distinct), np.arange(len(distinct) - 1)
    spacing = np.full(len(gaps), np.inf)
    below = np.maximum(index - _NEIGHBOURS, 0), index
    above = index + 1, np.minimum(index + 1 + _NEIGHBOURS, len(gaps))
    for first, last in below, above:
        known = last - first >= _FEWEST_NEIGHBOURS
        side = (distinct[last] - distinct[first])[known] / (last - first)[known]
        spacing[known] = np.minimum(spacing[known], side)
    wide = np.flatnonzero(gaps / _WIDE > spacing)
    return [int(starts[i + 1]) for i in wide[np.argsort(-gaps[wide], kind="stable")[:_MOST_GAPS]]]


def _cuts(n: int) -> Array:
    """Return the positions among `n` sorted records near which a cell should end.

    They are evenly spaced as normal scores, so that the tails have small cells.
    """
    if n <= _CUTS:
        return np.arange(n)
    return np.unique([int(n * NormalDist().cdf(z)) for z in np.linspace(-4, 4, _CUTS)])


def _pieces(column: _SortedColumn, masses: list[_ValueRange]) -> list[_ValueRange]:
    """List the point masses, and the stretches between them that are large enough to show."""
    first, last = column.min_count - 1, len(column.ordered) - column.min_count + 1
    pieces = list(masses)
    starts, stops = [first, *(m.stop for m in masses)], [*(m.start for m in masses), last]
    for start, stop in zip(starts, stops, strict=True):
        ends = [start, *sorted(i for i in column.breaks if start < i < stop), stop]
        stretches = (_ValueRange(a, b) for a, b in pairwise(ends))
        for enough, group in groupby(stretches, lambda piece: piece.size >= column.least):
            alike = list(group)
            # Many small clusters in a row form one sparse stretch, and do not join a neighbour.
            sparse = _ValueRange(alike[0].start, alike[-1].stop)
            if enough:
                pieces += alike
            elif sparse.size >= 3 * column.least:
                pieces.append(sparse)
    return sorted(pieces) or [_ValueRange(first, last)]


def _borders(ordered: Array, pieces: list[_ValueRange]) -> list[int]:
    """Return the positions that divide all the records among the pieces, from 0 to the end.

    A record that lies between two pieces joins the one that is nearer in value.
    """
    borders = [0]
    for below, above in pairwise(pieces):
        middle = ordered[below.stop - 1] / 2 + ordered[above.start] / 2
        borders.append(below.stop + int((ordered[below.stop : above.start] <= middle).sum()))
    return [*borders, len(ordered)]


def _exact_knots(column: _SortedColumn, piece: _ValueRange, start: int, stop: int) -> _Knots:
    """Return a stretch's knots when `min_count` is 1: actual values, at their mid-ranks.

    A knot here is (position, value). `start` and `stop` are the stretch's `_borders`.
    """
    cuts = column.cuts[(column.cuts > start) & (column.cuts < stop - 1)]
    knots = [(i + 0.5, column.ordered[i]) for i in sorted({piece.start, *cuts, piece.stop - 1})]
    return [(start, knots[0][1]), *knots, (stop, knots[-1][1])]


def _rounded_knots(column: _SortedColumn, piece: _ValueRange, start: int, stop: int) -> _Knots:
    """Return a stretch's knots as (count, round number), counting the records below the number.

    `start` and `stop` are the stretch's `_borders`.
    """
    ordered, least = column.ordered, column.least
    # Draws are rounded, so those from half a unit below a number already reach it.
    half = column.unit / 2
    low, high = _ends(column, piece)
    if high <= low:
        return [(start, low), (stop, low)]
    knots: _Knots = [(start, low)]

    def add(count: int, *values: float) -> None:
        """Add knots at this count, if that leaves enough records on both sides."""
        if knots[-1][0] + least <= count <= stop - least:
            knots.extend((count, value) for value in values)

    add(int(np.searchsorted(ordered, low, side="right")), low, low + half)
    cuts = column.cuts[(column.cuts >= piece.start) & (column.cuts <= piece.stop - least)]
    # Among a few closely packed whole numbers, where a cut is made or not would show their counts.
    dense = piece.size < _DENSE_CELLS * least and high - low < piece.size * column.unit
    for cut in [] if dense else cuts:
        edge = _round_number(ordered[cut : cut + least], column.unit)
        if knots[-1][1] + half < edge < high:
            add(int(np.searchsorted(ordered, edge)), edge - half)
    add(int(np.searchsorted(ordered, high)), high - half, high)
    return _without_full_cells(column, list(dict.fromkeys([*knots, (stop, high)])))


def _without_full_cells(column: _SortedColumn, knots: _Knots) -> _Knots:
    """Turn each cell that could hold no more records into a point mass.

    A reader knows that no value in a cell has `min_count` records. If that is 5, then 8 records
    from 3 to 4 must be 4 of each.
    """
    unit, most = column.unit, column.min_count - 1
    is_counted = unit and max(abs(knots[0][1]), abs(knots[-1][1])) < _MOST_UNITS * unit
    if not is_counted or len(column.ordered) * LEAST_SHARE > column.min_count:
        return knots
    cells = []
    for (start, low), (stop, high) in pairwise(knots):
        first, last = math.ceil(low / unit - 0.25), math.floor(high / unit + 0.25)
        if stop - start >= (last - first + 1) * most:
            first = last = (first + last) // 2
        if stop > start:
            cells.append((start, stop, first, last))
    safe = []
    # Beside such a mass a cell ends on a whole unit, as it would beside a true one.
    is_mass = [first == last for _, _, first, last in cells]
    apart = [True, *(below or above for below, above in pairwise(is_mass)), True]
    for (start, stop, first, last), (below, above) in zip(cells, pairwise(apart), strict=True):
        low = first if below else first - 0.5
        high = last if above else last + 0.5
        safe += [(start, low * unit), (stop, high * unit)]
    return list(dict.fromkeys(safe))


def _ends(column: _SortedColumn, piece: _ValueRange) -> tuple[float, float]:
    """Choose a stretch's ends: round numbers among its few lowest and its few highest records.

    Beside a point mass they lie as far out as they can, to leave no hole. At a wide gap, or at the
    end of the column, they lie in the middle of those records, so as not to reveal the outermost.
    """
    records = column.ordered[piece.start : piece.stop]
    size = min(column.least, piece.size // 2) if piece.size >= 2 * column.min_count else piece.size

    def end(window: Array, outermost: float, position: int) -> float:
        # The middle of a few whole numbers would tell which of them is the commoner.
        if np.ptp(window) < _NARROW * column.unit and column.min_count >= _FEWEST:
            return outermost
        near = None if position in column.breaks else outermost
        return _round_number(window, column.unit, near)

    low = end(records[:size], records[0], piece.start)
    return low, end(records[-size:], records[-1], piece.stop)


def _round_number(records: Array, unit: float, near: float | None = None) -> float:
    """Choose a round number within the range of sorted records, close to `near` or their median.

    It is a multiple of a step about as large as that range, or as two units if that is more. The
    step is 1, 2 or 5 times a power of ten.
    """
    low, high = float(records[0]), float(records[-1])
    if low == high:
        return low
    # The margin keeps a range of 0.3 - 0.1 from being taken for less than 0.2.
    width = max(high - low, 2 * unit) * (1 + 1e-9)
    power = math.floor(math.log10(width))
    lead = max((lead for lead in (2, 5) if float(f"{lead}e{power}") <= width), default=1)
    step = float(f"{lead}e{power}")
    first, last = math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9)
    wanted = round((float(np.median(records)) if near is None else near) / step)
    multiple = min(max(wanted, first), last)
    # Going through text gives the float that prints as the round number.
    return min(max(float(f"{multiple * lead}e{power}"), low), high)
