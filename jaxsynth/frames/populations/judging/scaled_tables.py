"""Say where the tables disagree about a zone's total, and what was done about it.

A zone's *size* is its number of records. With `misses="proportional"`, each table is scaled before
the fit so that it agrees with its zones' sizes, and keeps the shares of its categories.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth.frames.controls.geography import Geography
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files.labels import several
from jaxsynth.synthesis.layout.clashes import by_level
from jaxsynth.synthesis.layout.design import Design

_MOST_LINES = 6


class Partition(NamedTuple):
    """A table: controls of one level that count nearly every record, and none twice."""

    title: str
    level: int
    columns: np.ndarray
    """The positions of its controls among the design's."""
    coverage: float
    """The share of the sample's weight that it counts."""
    given: np.ndarray
    scaled: np.ndarray
    """For each zone, what it adds up to: as given, and once scaled to the zone's size."""

    @property
    def off(self) -> np.ndarray:
        """A mask of the zones in which scaling changes its total by a record or more."""
        return np.asarray(np.abs(self.given - self.scaled) > 0.999)


def control_names(design: Design, sets: Sequence[ControlSet]) -> list[str]:
    """Return the name of each of the design's controls.

    A `sized` design starts with a control for the zones' sizes. It is in no set, and is named "".
    """
    return ([""] if design.sized else []) + [name for each in sets for name in each.names]


def tables_of(design: Design, sets: Sequence[ControlSet]) -> Iterator[Partition]:
    """Yield the tables that were found among a design's controls, with their titles and sums."""
    names = control_names(design, sets)
    set_of = ([None] if design.sized else []) + [each for each in sets for _ in each.names]
    for level, tables in enumerate(design.tables or ()):
        sizes = design.levels[level].totals(design.levels[0].targets[:, 0])
        # The last entry is not a table. It stands for the controls that are in none.
        for table, coverage in enumerate(tables.coverage[:-1]):
            in_level = np.flatnonzero(tables.table == table)
            given, scaled = (x[level][:, in_level].sum(axis=1) for x in _given_and_scaled(design))
            # A table of zeros has no shares to keep, so scaling made its targets NaN. Put in the
            # sum that it should have had, so that `off` reports the zone.
            scaled = np.where(np.isnan(scaled) & (given == 0), coverage * sizes, scaled)
            columns = in_level + design.columns(level).start
            first, last = (names[columns[i]] for i in (0, -1))
            title = repr(first) if first == last else f"{first!r} to {last!r}"
            control_set = set_of[columns[0]]
            if control_set is not None and control_set is set_of[columns[-1]]:
                # Use the whole set's sum, which includes the categories that no record has.
                title, given = control_set.title, control_set.targets.sum(axis=1)
            yield Partition(title, level, columns, coverage, given, scaled)


def with_targets(sets: Sequence[ControlSet], design: Design, cells: np.ndarray) -> list[ControlSet]:
    """Replace the sets' targets by `cells`, a flat array of all the design's targets."""
    levels = by_level(cells, [level.targets.shape for level in design.levels])
    columns = iter([column for level in levels for column in level.T][design.sized :])
    return [
        replace(each, targets=np.column_stack([next(columns) for _ in each.names])) for each in sets
    ]


def as_scaled(sets: Sequence[ControlSet], design: Design) -> list[ControlSet]:
    """Return the sets with the scaled targets that the fit is given.

    In a set of exact targets that counts each record once, a category that no record has gets 0.
    """
    scaled = with_targets(sets, design, design.aims)
    used_records = design.kind >= 0
    for i, each in enumerate(scaled):
        if each.counts_all == "records" and not each.uncertain:
            has_records = np.isin(np.arange(len(each.names)), each.codes[used_records])
            scaled[i] = replace(each, targets=each.targets * has_records)
    return scaled


def scaling_remarks(design: Design, tables: Sequence[Partition], geography: Geography) -> list[str]:
    """Say which tables were scaled, in how many zones and by how much."""
    scaled = [table for table in tables if table.off.any()]
    if not scaled:
        return []
    lines = [_line(table, geography) for table in scaled[:_MOST_LINES]]
    if len(scaled) > _MOST_LINES:
        lines.append(f"So were {len(scaled) - _MOST_LINES:,} more.")
    for level, (given, aims) in enumerate(zip(*_given_and_scaled(design), strict=True)):
        assert design.tables is not None
        # These are the counts that belong to no table.
        others = design.tables[level].means > 0
        if count := int((np.abs(given - aims)[:, others] > 0.999).any(axis=1).sum()):
            lines.append(
                f"The other counts of {several(count, geography.levels[level].level + ' zone')} "
                "were as far off as their tables, and were scaled with them."
            )
    cause = "levels disagree" if any(table.level for table in scaled) else "totals differ"
    head = (
        f"The {cause}, so each of these tables was scaled to its zones' totals, keeping its shares."
    )
    return ["\n  ".join([head, *lines])]


def _line(table: Partition, geography: Geography) -> str:
    """Say in how many zones one table was scaled, and where by most."""
    zones, off = geography.levels[table.level], np.flatnonzero(table.off & (table.given > 0))
    clauses = []
    if off.size:
        given, scaled = table.given[off], table.scaled[off]
        worst, change = np.argmax(np.abs(given - scaled)), np.median(np.abs(scaled / given - 1))
        by = f"{100 * change:.2g}%" if change < 0.5 else f"× {np.median(scaled / given):.2g}"
        clauses.append(
            f"in {len(off):,} of {several(len(zones), 'zone')}, "
            + (f"by a median of {by}, and most " if len(off) > 1 else "")
            + f"in {zones.name(off[worst])}, from {number(given[worst])} to "
            + number(round(scaled[worst]))
        )
    if blank := int(table.off.sum() - len(off)):
        clauses.append(
            f"it has no shares in {several(blank, 'zone')}, being all 0, and is left out"
        )
    return f"{table.title}: {'; '.join(clauses)}."


def _given_and_scaled(design: Design) -> list[list[np.ndarray]]:
    """Return the targets of each level, as given and with the tables scaled."""
    shapes = [level.targets.shape for level in design.levels]
    return [by_level(cells, shapes) for cells in (design.targets, design.scaled)]
