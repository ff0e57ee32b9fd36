"""The groups of a table to align, and their rows in a table of targets or of shifts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.alignment.columns import Columns
from jaxsynth.frames.alignment.units import read_event_targets
from jaxsynth.frames.controls.margins.keys import with_best_equivalents
from jaxsynth.frames.controls.margins.long import LabelColumn, match_labels
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing, match, suggest
from jaxsynth.frames.files.table import Table

_SLACK = 0.02
"""How far rounded shares may be from adding up to 1."""


@dataclass(frozen=True)
class Groups:
    """The rows of a table of targets or shifts, and the individuals that belong to each."""

    source: Table
    by: list[str]
    """The columns of `source` that label its rows."""
    of_individual: np.ndarray
    totals: np.ndarray
    """Each group's weight."""

    def name(self, group: int) -> str:
        """Name a group by its labels, for a message."""
        return _labels(self.source, self.by, group) or "the whole table"

    def sums(self, values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Add up (individuals, columns) by group, giving (groups, columns)."""
        terms = values.T if weights is None else values.T * weights
        return np.column_stack(
            [np.bincount(self.of_individual, x, len(self.source)) for x in terms]
        )


def find_groups(table: Table, source: Table, by: Sequence[str], weights: np.ndarray) -> Groups:
    """Match every individual to the one row of `source` that has the same labels."""
    source_by = [source.column(column, "group") for column in by]
    individual_codes, source_codes = [np.zeros(len(table), int)], [np.zeros(len(source), int)]
    for column, other in zip(by, source_by, strict=True):
        codes, labels = table.categories(column)
        matched = match(labels, source.categories(other)[1], ids=True)[codes]
        if (matched < 0).any():
            # Read the labels as a control table's would be: as bands, or by a column beside them.
            vocabulary = Vocabulary([table.without(c for c in table.columns if c != column)])
            spare = [c for c in source.columns if c not in source_by]
            source, (best,) = with_best_equivalents(source, {other: column}, spare, vocabulary)
            if best != other:
                # The labels that stood beside the codes take their place.
                source, matched = source.renamed({best: other}), np.full_like(matched, -1)
            as_control = _as_in_controls(vocabulary, column, source, other)
            matched = np.where(matched < 0, as_control, matched)
        known_codes, known = source.categories(other)
        if (matched < 0).any():
            row = int(np.argmax(matched < 0))
            label = labels[codes[row]]
            raise InputError(
                f"{table.place(row, column)}: {source.name} has no {label!r}. "
                + suggest(label, known)
            )
        individual_codes.append(matched)
        source_codes.append(known_codes)
    rows = pd.MultiIndex.from_arrays(source_codes)
    if rows.has_duplicates:
        row = int(np.argmax(rows.duplicated()))
        said = f"{source.place(row)} is a second row for {_labels(source, source_by, row)}"
        if not by:
            said = f"{source.name} has {len(source):,} rows"
        raise InputError(f"{said}. Name every column that tells the groups apart in by (--by)")
    groups = rows.get_indexer(pd.MultiIndex.from_arrays(individual_codes))
    if (groups < 0).any():
        row = int(np.argmax(groups < 0))
        raise InputError(
            f"{table.place(row)}: {source.name} has no row for {_labels(table, by, row)}"
        )
    return Groups(source, source_by, groups, np.bincount(groups, weights, len(source)))


def _as_in_controls(vocabulary: Vocabulary, column: str, source: Table, other: str) -> np.ndarray:
    """Match each individual to a label of the column `other` of `source`, or to -1.

    The labels are read as a control table's are, so an age of 23 in `column` matches "20-24".
    """
    known = source.categories(other)[1]
    if all(label.isdecimal() for label in known):
        return np.array(-1)  # These are ids, whose leading zeros count.
    labels = LabelColumn(source.name, other, known, np.zeros((len(known), 1)))
    matched = match_labels(labels, column, vocabulary)
    read_as = [each.label if each else None for each in matched.by_name]
    # A value that two labels share, or that spans several bands, has no one group.
    once = {label: at for at, label in enumerate(read_as) if label and read_as.count(label) == 1}
    of_code = np.array([*once.values(), -1])[match(matched.coding.labels, list(once))]
    return np.asarray(of_code[matched.coding.codes])


def read_targets(
    groups: Groups, columns: Columns, expected: np.ndarray, shares: bool | None
) -> tuple[np.ndarray, bool]:
    """Return the targets as counts (groups, columns), and whether they were given as shares.

    `expected` has the counts before alignment, which help to tell the unit if `shares` is `None`. A
    free outcome, which has no target, gets 0.
    """
    source, totals = groups.source, groups.totals
    if columns.free:
        return _read_some_targets(groups, columns, expected, shares)
    names = _value_columns(groups, columns.outcomes)
    if columns.binary:
        counts, shares = read_event_targets(source, names[0], totals, expected[:, 0], shares)
        return counts[:, None], shares

    values = np.column_stack([source.without_flags([x]).numbers(x) for x in names])
    sums, filled = values.sum(axis=1), totals > 0
    if shares is None:
        shares = bool((np.abs(sums - 1) <= _SLACK)[filled].all())
    wrong = filled & (sums == 0 if shares else np.abs(sums - totals) > 1e-6 * totals)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{source.place(row)}: the targets add up to {number(sums[row])}, but "
            f"{groups.name(row)} holds {number(totals[row])}. Give counts that add up to that, or "
            "shares; shares=True (--shares) scales any other figures to each group's total"
        )
    scaled = values * (totals / np.where(sums > 0, sums, 1))[:, None]
    return (scaled if shares else np.where(filled[:, None], scaled, values)), shares


def _read_some_targets(
    groups: Groups, columns: Columns, expected: np.ndarray, shares: bool | None
) -> tuple[np.ndarray, bool]:
    """Do `read_targets` where some outcomes are free.

    The targets then need not add up to 1 or to the group's total, so their sum does not show their
    unit. Each column is read by itself, like that of a binary event.
    """
    source, totals = groups.source, groups.totals
    counts, readings = np.zeros_like(expected), {}
    for place in np.flatnonzero(~columns.is_free):
        name = source.column(columns.outcomes[place], "outcome")
        counts[:, place], as_shares = read_event_targets(
            source, name, totals, expected[:, place], shares
        )
        if counts[:, place].any():
            readings[as_shares] = name
    if len(readings) > 1:
        raise InputError(
            f"{source.name}: column {readings[True]!r} seems to hold shares, but "
            f"{readings[False]!r} counts. Settle it with shares (--shares or --no-shares)"
        )
    sums, filled = counts.sum(axis=1), totals > 0
    if (wrong := filled & (sums > totals * (1 + 1e-6))).any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{source.place(row)}: the targets add up to {number(sums[row])} individuals, but "
            f"{groups.name(row)} holds only {number(totals[row])}"
        )
    over = filled & (sums > totals)
    counts[over] *= (totals[over] / sums[over])[:, None]
    return counts, next(iter(readings), bool(shares))


def read_shifts(groups: Groups, columns: Sequence[str]) -> np.ndarray:
    """Read the shifts, (groups, outcomes), from a table that `shifts_table` wrote."""
    source, read = groups.source, []
    others = [name for name in source.columns if name not in groups.by]
    names = [source.column(name, "outcome") for name in columns]
    if len(others) > len(names):
        raise InputError(
            f"{source.name} has shifts for {listing(others)}, not for {listing(list(columns))} "
            "alone"
        )
    for name in names:
        cells = source.text(name)
        values = np.where(numerals.matches(cells, "-inf"), -np.inf, source.parsed(name))
        if len(columns) == 1:
            values = np.where(numerals.matches(cells, "inf"), np.inf, values)
        if np.isnan(values).any():
            row = int(np.argmax(np.isnan(values)))
            raise InputError(f"{source.place(row, name)}: {cells[row].as_py()!r} is not a shift")
        read.append(values)
    if len(columns) == 1:
        # Split the change in log-odds between the event and its absence, so that neither is +∞.
        read = [np.minimum(read[0], 0), np.minimum(-read[0], 0)]
    shifts = np.column_stack(read)
    if (shifts >= 0).all():
        sums = shifts.sum(axis=1)
        if any(np.allclose(sums, total, rtol=_SLACK) for total in (1, groups.totals)):
            doubt(
                f"{source.name} is used as shifts, but its rows add up as targets do. "
                "Give targets as the second table, without shifts (--shifts)"
            )
    return shifts


def shifts_table(labels: pd.DataFrame, columns: Sequence[str], shifts: np.ndarray) -> pd.DataFrame:
    """Tabulate the shifts by group. A binary event has one column: the change in its log-odds."""
    values = shifts[:, :1] - shifts[:, 1:] if len(columns) == 1 else shifts
    return pd.concat([labels, pd.DataFrame(values, columns=list(columns))], axis=1)


def _value_columns(groups: Groups, columns: Sequence[str]) -> list[str]:
    """Return the columns of targets. A single event may take the only candidate, of any name."""
    source = groups.source
    others = [name for name in source.columns if name not in groups.by]
    numeric = [name for name in others if numerals.looks_like_a_count(source.text(name)).any()]
    one_candidate = len(others) == 1 or len(numeric) == 1
    if len(columns) == 1 and one_candidate and not source.find(columns[0]):
        return numeric or others
    return [source.column(name, "outcome") for name in columns]


def _labels(table: Table, by: Sequence[str], row: int) -> str:
    """List a row's labels in the columns `by`, for a message."""
    one = table.take(np.array([row]))
    labels = [f"{column} {one.text(column)[0].as_py()!r}" for column in by]
    return listing(labels, show=str) if labels else ""
