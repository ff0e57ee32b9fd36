"""Read a control table, long or wide, as counts by zone and category.

A *long* table has its categories in columns of labels, beside one column of counts. A *wide* table
has a column of counts for each category. `Roles` says what each column is for: its `keys` are the
columns of labels that the sample has, `lacking` are those that it does not have, and `values` are
the columns of counts.
"""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.controls.margins.bands import Coding
from jaxsynth.frames.controls.margins.long import LabelColumn, Reading, add_up, read_labels
from jaxsynth.frames.controls.margins.no_sample import attributes_from_headers
from jaxsynth.frames.controls.margins.roles import ReadingOptions, Roles, find_roles
from jaxsynth.frames.controls.margins.sorting import Cell, Group
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.margins.wide import Headers
from jaxsynth.frames.controls.zones import Zones, numbered_zones, read_zones, require_distinct
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import fold, listing, match, natural_order
from jaxsynth.frames.files.table import Table

_LARGEST_ZONES = 200
"""Only this many of the largest zones are used to find the labels that are totals."""

_ALIKE = 0.6
"""The share of their characters that two spellings of one name have in common."""


@dataclass(frozen=True)
class Margin:
    """Counts of one attribute, or of a cross-tabulation of several, in each zone of a level."""

    table: Table
    zones: Zones
    attributes: tuple[str, ...]
    """Columns of the sample; none for a table that gives only each zone's total."""
    cells: list[Cell]
    """The labels of each category."""
    counts: np.ndarray
    """(zones, cells), with NaN where a cell is empty or suppressed."""
    stated: np.ndarray | None = None
    """Each zone's total, if the table gives it."""
    codings: Mapping[str, Coding] = field(default_factory=dict)
    """How the sample's rows are labelled, for each attribute."""
    sources: Mapping[str, str] = field(default_factory=dict)
    """What each header or label of the table that is used was matched to."""
    layout: str = "long"
    """`long`, `wide`, or with labels in both rows and headers, `mixed`."""
    variances: np.ndarray | None = None
    """The squares of the counts' standard errors. They are summed where cells are added up."""

    @property
    def title(self) -> str:
        """How messages refer to it."""
        return repr(" × ".join(self.attributes)) if self.attributes else self.table.name


class _RowCounts(NamedTuple):
    """A table's rows, once its columns of labels are read."""

    cells: list[Cell]
    counts: np.ndarray
    """(zones, cells, columns of counts)."""
    stated: np.ndarray
    """(zones, columns of counts): what its rows of totals say, or NaN."""
    codings: dict[str, Coding]
    sources: dict[str, str]
    variances: np.ndarray | None
    negative: np.ndarray
    """The columns with negative numbers, such as longitudes. They are refused as counts."""


def read_margins(table: Table, options: ReadingOptions, vocabulary: Vocabulary) -> list[Margin]:
    """Read a table's margins: one if it is long, and one for each attribute if it is wide."""
    roles = find_roles(table, options, vocabulary)
    table, labelled = roles.table, bool(roles.keys or roles.lacking)
    if roles.zone:
        zones, of_row = read_zones(
            table, roles.zone, options.level, one_row_each=not labelled, names=roles.names
        )
    elif labelled:
        zones, of_row = Zones.numbered(options.level, 1), np.zeros(len(table), int)
    else:
        zones, of_row = numbered_zones(table, options.level), np.arange(len(table))
    headers = None if roles.long or vocabulary.is_open else Headers(roles, vocabulary)
    recognised = headers.recognised() if labelled and headers else []
    evidence = recognised or list(range(len(roles.values)))
    rows = _read_rows(roles, zones, of_row, evidence, options.dropped, vocabulary)

    by_column = rows.counts.reshape(-1, len(roles.values)).T
    if roles.long:
        return [_margin(roles, zones, rows, {}, Group({0: ()}))]
    if headers is None:
        groups = attributes_from_headers(roles, vocabulary, by_column)
        return [_margin(roles, zones, rows, {name: None}, group) for name, group in groups]
    margins = []
    for matches, group in headers.sort(by_column):
        for at, cell in group.cells.items():
            group.cells[at] = tuple(x.merged.get(y, y) for x, y in zip(matches, cell, strict=True))
        margins.append(_margin(roles, zones, rows, {x.attribute: x.coding for x in matches}, group))
    return margins


def _margin(
    roles: Roles, zones: Zones, rows: _RowCounts, crossed: Mapping[str, Coding | None], group: Group
) -> Margin:
    """Build a margin by crossing the rows' categories with those of a group of columns.

    `crossed` maps each attribute that those columns' headers name to its coding in the sample.
    """
    if negative := [roles.values[at] for at in group.cells if rows.negative[at]]:
        roles.table.counts(negative)  # This raises the error for a negative count.
    categories = list(dict.fromkeys(group.cells.values()))
    cells = [(*row, *column) for row in rows.cells for column in categories]
    name = roles.table.name
    limits.require_at_most(f"the number of categories in {name}", len(cells), limits.CONTROLS)
    stated = rows.stated[:, list(group.cells)].sum(axis=1)
    if group.total is not None:
        for other in rows.counts[..., group.total].sum(axis=1), rows.stated[:, group.total]:
            stated = np.where(np.isnan(other), stated, other)
    order = natural_order(["\0".join(cell) for cell in cells])
    place = {cell: at for at, cell in enumerate(categories)}

    def by_cell(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((*values.shape[:2], len(categories)))
        for at, cell in group.cells.items():
            sums[..., place[cell]] += values[..., at]
        return sums.reshape(len(zones), -1)[:, order]

    sources = {
        roles.values[at]: ", ".join(map("=".join, zip(crossed, cell, strict=True))) or "the counts"
        for at, cell in group.cells.items()
    }
    return Margin(
        roles.table,
        zones,
        (*roles.keys.values(), *crossed),
        [cells[i] for i in order],
        by_cell(rows.counts),
        None if np.isnan(stated).all() else stated,
        rows.codings | {name: coding for name, coding in crossed.items() if coding},
        rows.sources | sources,
        "long" if roles.long else "mixed" if roles.keys else "wide",
        None if rows.variances is None else by_cell(rows.variances),
    )


def _read_rows(
    roles: Roles,
    zones: Zones,
    of_row: np.ndarray,
    evidence: list[int],
    dropped: Sequence[str],
    vocabulary: Vocabulary,
) -> _RowCounts:
    """Read the columns of labels, and add up the table's rows by zone and category.

    `of_row` is each row's zone. `evidence` has the positions, in `roles.values`, of the columns
    whose counts are compared to find out which labels are totals.
    """
    table, columns = roles.table, [*roles.keys, *roles.lacking]
    numbers = table.counts(roles.values, negative=True)
    numbers, negative = np.abs(numbers), (numbers < 0).any(axis=0)
    known = {column: vocabulary.labels(attribute) for column, attribute in roles.keys.items()}
    coded = [_spellings(table, column, known.get(column, [])) for column in columns]
    codes = np.array([x for x, _ in coded], int).reshape(len(columns), len(table))
    if columns:
        what = "zone and category" if roles.zone else "category"
        require_distinct(table, combined_codes([of_row, *codes]), what)
        _remark_on_split_zone(table, zones, of_row, combined_codes(codes))
    sizes = np.bincount(of_row, np.nansum(numbers[:, evidence], axis=1))
    seen = np.isin(of_row, np.argsort(-sizes, kind="stable")[:_LARGEST_ZONES])

    readings: list[Reading] = []
    for axis, (name, (_, labels)) in enumerate(zip(columns, coded, strict=True)):
        # A label that only the smaller zones have must be seen too.
        rare = np.isin(codes[axis], np.setdiff1d(codes[axis], codes[axis][seen]))
        compared = np.isin(of_row, of_row[seen | rare])
        beside = combined_codes(np.vstack([of_row, np.delete(codes, axis, 0)])[:, compared])
        needed = 8.0 * len(labels) * beside.max() * len(evidence)
        limits.require_memory(f"reading {table.name}", needed, "Use fewer categories.")
        counts = np.zeros((len(labels), beside.max() + 1, len(evidence)))
        counts[codes[axis][compared], beside] = numbers[compared][:, evidence]
        column = LabelColumn(table.name, name, labels, counts.reshape(len(labels), -1))
        if name in roles.keys:
            readings.append(read_labels(column, roles.keys[name], vocabulary))
        else:
            readings.append(add_up(column, name in dropped, vocabulary))
    cells, counts, stated = _added_up(roles, zones, of_row, numbers, codes, readings)
    variances = roles.variances
    if variances is not None:
        variances = np.nan_to_num(_added_up(roles, zones, of_row, variances, codes, readings)[1])
    keyed = list(zip(roles.keys.items(), readings, coded, strict=False))
    codings = {attribute: x.matched.coding for (_, attribute), x, _ in keyed if x.matched}
    sources = {
        f"{column}: {labels[at]}": f"{attribute}={category}"
        for (column, attribute), reading, (_, labels) in keyed
        for at, category in reading.categories.items()
    }
    return _RowCounts(cells, counts, stated, codings, sources, variances, negative)


def _remark_on_split_zone(table: Table, zones: Zones, of_row: np.ndarray, cell: np.ndarray) -> None:
    """Warn if two zones with similar names each have just the rows that the other lacks.

    They are probably one zone under two spellings. Nothing else would show that, because a row that
    is absent counts as 0. `cell` is each row's category.
    """
    short = np.flatnonzero(np.bincount(of_row) <= cell.max())
    halves = np.sort(cell[np.isin(of_row, short)])
    if not (len(zones) > len(short) == 2 and np.array_equal(halves, np.arange(cell.max() + 1))):
        return
    # Two small zones may complement each other by chance, so their names must be alike too.
    first, second = (zones.labels[i].casefold() for i in short)
    within = min(len(first), len(second)) > 2 and (first in second or second in first)
    if within or difflib.SequenceMatcher(None, first, second).ratio() > _ALIKE:
        doubt(
            f"{table.name}: {listing([zones.labels[i] for i in short])} each have only the rows "
            f"that the other lacks. If they are one {zones.level}, spell it alike."
        )


def _added_up(
    roles: Roles,
    zones: Zones,
    of_row: np.ndarray,
    numbers: np.ndarray,
    codes: np.ndarray,
    readings: list[Reading],
) -> tuple[list[Cell], np.ndarray, np.ndarray]:
    """Add each row's `numbers` to its category, or to its zone's stated total.

    `codes` and `readings` have an item for each column of labels. Return the `cells`, `counts` and
    `stated` of a `_RowCounts`. A category that has no row in some zone counts 0 there.
    """
    pairs = list(zip(codes, readings, strict=True))
    used = np.reshape([np.isin(code, list(x.categories)) for code, x in pairs], codes.shape)
    total = np.reshape([code == x.total for code, x in pairs], codes.shape).astype(bool)
    kept = used.all(axis=0)
    of_cell = combined_codes([0 * of_row[kept], *codes[: len(roles.keys), kept]])
    labels = [
        tuple(x.categories[code[row]] for code, x in pairs[: len(roles.keys)])
        for row in np.flatnonzero(kept)[np.unique(of_cell, return_index=True)[1]]
    ]
    cells = {cell: at for at, cell in enumerate(dict.fromkeys(labels))}
    shape = len(zones), len(cells), numbers.shape[1]
    needed = 24.0 * np.prod(shape, dtype=float)
    limits.require_memory(f"reading {roles.table.name}", needed, "Use fewer categories.")
    counts, places = np.zeros(shape), np.array([cells[x] for x in labels], int)
    np.add.at(counts, (of_row[kept], places[of_cell]), numbers[kept])

    # Apply last, so that they win, the rows that are totals over the most attributes.
    stated = np.full((len(zones), numbers.shape[1]), np.nan)
    sums = (used.astype(bool) | total).all(axis=0) & ~kept
    for pattern in sorted({*map(tuple, total.T[sums])}, key=sum):
        rows, totals = sums & np.equal(total.T, pattern).all(axis=1), np.zeros_like(stated)
        np.add.at(totals, of_row[rows], numbers[rows])
        stated[of_row[rows]] = totals[of_row[rows]]
    others = np.bincount(of_row[~kept], np.nansum(numbers[~kept], axis=1), len(zones))
    if (bare := np.setdiff1d(np.flatnonzero(others), of_row[kept])).size:
        counts[bare] = np.nan
        doubt(
            f"{roles.table.name} has only rows of totals for {zones.level} "
            f"{listing([zones.labels[i] for i in bare], 10, str)}, whose categories are left "
            "uncontrolled."
        )
    return list(cells), counts, stated


def _spellings(table: Table, column: str, known: list[str]) -> tuple[np.ndarray, list[str]]:
    """Return a code for each row, and the labels, with the spellings of one label merged."""
    codes, labels = table.categories(column)
    used, codes = np.unique(codes, return_inverse=True)
    labels = [labels[i] for i in used]
    positions = match(labels, known)
    same = [str(i) if i >= 0 else "?" + fold(x) for i, x in zip(positions, labels, strict=True)]
    merged = pd.factorize(np.array(same, dtype=object))[0]
    return merged[codes], [labels[i] for i in np.unique(merged, return_index=True)[1]]
