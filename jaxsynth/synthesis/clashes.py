"""Scale each table of households that does not add up to its zone's total, keeping its shares."""

from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.segments import segment_sum

_NEARLY_ALL = 0.9
_GROSS = 1.5
"""Where a zone's tables are off by more than this factor, its persons may be as far off."""


class Tables(NamedTuple):
    """One level's *tables*: runs of controls that count nearly every record, and none twice."""

    of_zone: Array
    """For each finest zone, its zone of this level."""
    exact: Array
    """(zones, controls): the targets that have no standard error."""
    table: Array
    """Each control's. The last stands for the controls that are in none."""
    coverage: Array
    """The share of the sample's weight that each counts."""
    means: Array
    """What a record adds on average to each control that is in no table, if it only adds."""

    def scaled(self, targets: Array, sizes: Array) -> Array:
        """`targets` are (zones, controls), and `sizes` those of the finest zones."""
        xp, known = namespace(targets), self.exact & ~namespace(targets).isnan(targets)
        size = segment_sum(sizes, self.of_zone, len(targets))[:, None]
        values, count = xp.where(known, targets, 0.0), len(self.coverage)
        sums = segment_sum(values, self.table, count)
        usable = (segment_sum(1.0 * ~known, self.table, count) == 0) & (self.coverage > 0)
        full = usable & (self.coverage == 1)
        wanted = xp.where(full, size, self._partial_totals(sums, usable, full, size))
        factors = xp.where(usable & (sums > 0), divide_or_zero(wanted, sums), 1.0)
        factors = xp.where(self.table < count - 1, xp.take(factors, self.table, axis=1), 1.0)
        factors *= xp.where(
            known & (self.means > 0), self._others(values, known, sums, full, size), 1
        )
        # A table of zeros has no shares, and tells nothing of a zone that is not empty.
        blank = usable & (sums == 0) & xp.any(full & (sums == 0), axis=1, keepdims=True)
        blank = xp.take(blank & (size > 0), self.table, axis=1)
        return xp.where(blank, xp.nan, xp.where(known, values * factors, targets))

    def _partial_totals(self, sums: Array, usable: Array, full: Array, size: Array) -> Array:
        """What the tables that leave some records out should add up to.

        Any sum up to the zone's size may be right. So a table moves toward the share that it covers
        of the sample only as far as the zone's tables are seen to be off.
        """
        xp = namespace(sums)
        gaps = xp.where(full, xp.abs(sums - size), xp.where(usable, sums - size, 0.0))
        gap = xp.max(gaps, axis=1, keepdims=True)
        growth = xp.max(xp.where(full, divide_or_zero(size, sums), 0.0), axis=1, keepdims=True)
        least, most = xp.minimum(sums, size) - gap, sums * xp.maximum(growth, 1.0)
        return xp.where(gap > 1e-6, xp.clip(self.coverage * size, least, most), sums)

    def _others(self, values: Array, known: Array, sums: Array, full: Array, size: Array) -> Array:
        """The factor of the other controls: the tables', if it is gross and they share it."""
        xp, others = namespace(values), known & (self.means > 0)
        stated = divide_or_zero(xp.sum(sums * full, axis=1), 1.0 * xp.sum(full, axis=1))[:, None]
        implied = divide_or_zero(
            xp.sum(values * others, axis=1), xp.sum(self.means * others, axis=1)
        )
        # They share it if the size that they imply is nearer, as a ratio, to the tables' sum.
        too_many = (stated > _GROSS * size) & (implied[:, None] ** 2 > stated * size)
        too_few = (_GROSS * stated < size) & (implied[:, None] ** 2 < stated * size)
        return xp.where((too_many | too_few) & (stated > 0), divide_or_zero(size, stated), 1.0)


def find_tables(
    entries: Any, weights: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each control's table, and each table's coverage, as `Tables` has them.

    `entries` are SciPy's CSC (kinds, controls), and only `usable` controls may be in a table.
    """
    rows = np.split(entries.indices, entries.indptr[1:-1])
    candidates = [c for c in np.flatnonzero(usable) if len(rows[c])]
    table, coverage, first = np.full(len(usable), -1), list[float](), 0
    while first < len(candidates):
        counted, last = np.zeros(len(weights), bool), first
        while last < len(candidates) and not counted[rows[candidates[last]]].any():
            counted[rows[candidates[last]]], last = True, last + 1
        share = 1.0 if counted.all() else min(weights @ counted / weights.sum(), 1 - 1e-12)
        # One control alone is a table only if it counts everyone, since it has no shares to keep.
        if share == 1 or (share > _NEARLY_ALL and last > first + 1):
            table[candidates[first:last]], first = len(coverage), last
            coverage.append(share)
        else:
            first += 1
    return np.where(table < 0, len(coverage), table), np.array([*coverage, 0.0])


def scaled_targets(levels: tuple[Tables, ...] | None, targets: Array) -> Array:
    """Those of all cells. With no tables to scale they are as given."""
    if levels is None:
        return targets
    parts = by_level(targets, [level.exact.shape for level in levels])
    scaled = (level.scaled(own, parts[0][:, 0]) for level, own in zip(levels, parts, strict=True))
    return namespace(targets).concat([*(part.reshape(-1) for part in scaled), targets[-1:]])


def by_level(cells: Array, shapes: list[tuple[int, int]]) -> list[Array]:
    """A value of each cell, as (zones, controls) for each level."""
    edges = np.cumsum([0, *map(np.prod, shapes)])
    return [
        cells[first:last].reshape(x)
        for first, last, x in zip(edges, edges[1:], shapes, strict=False)
    ]
