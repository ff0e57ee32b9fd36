"""Undo a table's presentation: labels written once, zones across the top, medians among counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxsynth.frames.controls.margins.banding import Banded
from jaxsynth.frames.controls.margins.errors import error_columns
from jaxsynth.frames.controls.margins.keys import holds_counts
from jaxsynth.frames.controls.margins.names import (
    Name,
    are_dates,
    is_share,
    is_statistic,
    is_uncertainty,
    names_of,
)
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import flag, fold, listing, match, position_of, tidy
from jaxsynth.frames.files.table import Table

# No more labels than this are searched for medians, and no more rows for headings.
_MOST_LABELS = 5_000


def without_other_measures(
    table: Table, kept: Sequence[str | None], vocabulary: Vocabulary
) -> Table:
    """Drop the columns of margins of error, medians and the like, and shares beside counts.

    The columns in `kept` are never dropped. The first of them must be the column of zones, or
    `None`.
    """
    unknown = [c for c in table.columns if c not in kept and c not in vocabulary.columns]
    errors = error_columns(unknown)
    others = [c for c in unknown if c not in errors and (is_statistic(c) or is_share(c))]
    others = [c for c in others if not vocabulary.knows(c.rpartition("=")[2])]
    counts = [c for c in table.columns if c not in [kept[0], *errors, *others]]
    if not any(holds_counts(table, column) for column in counts[::-1]):
        others = [column for column in others if not is_share(column)]
    for columns, what in (errors, "margins of error"), (others, "shares, medians or the like"):
        if columns:
            note(f"{table.name}: not counts, but {what}: {listing(columns, 50)}.")
    return table.without([*errors, *others])


def filled_down(table: Table, zone: str | None, vocabulary: Vocabulary) -> Table:
    """Copy each label into the blank cells below it, where a table writes it once for many rows.

    The last column of labels is left alone, as it is the one that tells those rows apart.
    """
    leading = []
    for column in table.columns[:-1]:
        named = column == zone or match([column], vocabulary.columns, ids=True)[0] >= 0
        if named or not holds_counts(table, column) or _is_sparse_code(table, column):
            leading.append(column)
        else:
            break
    coded = {column: table.categories(column) for column in leading}
    blank = {c: np.array([not x for x in labels])[codes] for c, (codes, labels) in coded.items()}
    frame, written, filled = table.frame, table.written, list[str]()
    outer = np.ones(len(table), bool)  # A label may be blank only where those to its left are.
    for column in leading[:-1]:
        gaps = blank[column]
        if not gaps.any():
            continue
        can_be_filled = not gaps[0] and not (gaps & ~outer).any()
        if not can_be_filled or _blank_is_a_label(table, column, leading, vocabulary):
            break
        rows = np.maximum.accumulate(np.where(gaps, 0, np.arange(len(gaps))))
        frame = frame.assign(**{column: frame[column].array.take(rows)})
        if written is not None and column in written:
            written = written.assign(**{column: written[column].array.take(rows)})
        outer, filled = gaps, [*filled, column]
    if filled:
        note(f"{table.name}: each label in {listing(filled)} holds for the blanks below it.")
    return replace(table, frame=frame, written=written)


def chosen_rows(table: Table, where: Mapping[str, str]) -> Table:
    """Keep the rows that have these labels."""
    for column, label in where.items():
        codes, labels = table.categories(column)
        position = position_of(label, labels, f"{table.name} has no {column}")
        note(f"{table.name}: only the rows of {column} {label!r} are used, as asked.")
        table = table.take(codes == position)
    return table


def without_other_rows(table: Table, zone: str | None, vocabulary: Vocabulary) -> Table:
    """Drop the rows that are headings, medians or the like."""
    worded = [c for c in table.columns if c == zone or not holds_counts(table, c)]
    if len(worded) == len(table.columns):
        worded = []  # With no column of counts, no row can be said to hold a median.
    for column in worded:
        codes, labels = table.categories(column)
        if column == zone:
            odd = [x for x in labels if fold(x) in ("median", "mean", "average")]
        else:
            odd = _other_measures(labels, vocabulary) if len(labels) <= _MOST_LABELS else []
        if 0 < len(odd) < len(labels):
            note(f"{table.name}: left out, as they count nobody, the rows of {listing(odd, 50)}.")
            table = table.take(~np.isin(codes, match(odd, labels)))
    return _without_headings(table) if table.is_text else table


def with_zones_in_a_column(
    table: Table, values: list[str], level: str, vocabulary: Vocabulary
) -> Table | None:
    """Melt a table whose headers `values` are zones into long form, or else return `None`.

    The result has the zones in a column named `level`, and the counts in its last column.
    """
    names = names_of(values)
    under = all(len(name.parts) > 1 and fold(name.parts[0]) == fold(level) for name in names)
    zones = [name.last for name in names]
    known = any(vocabulary.knows(name.last) or Banded.of(name) for name in names)
    # Two headers are more likely misspelt categories than zones, unless like `Ohio!!Estimate`.
    measured = all(len(name.parts) == 1 and name.last != tidy(name.text) for name in names)
    few = len(values) < (2 if measured else 3)
    if not under and (vocabulary.is_open or known or few or are_dates(zones)):
        return None
    if len(set(zones)) < len(zones) or level in table.columns:
        return None
    if not under:
        doubt(
            f"{table.name}: its headers {listing(values, 3)} are taken for zones. If they are not, "
            f"name the counts ({flag('count', values[0])})."
        )
    counts = table.counts(values)
    long = table.without(values).take(np.tile(np.arange(len(table)), len(values)))
    count = "count" + ("_" if "count" in long.columns else "")
    long = long.with_text({level: np.repeat(zones, len(table))})
    cells = pd.Series(counts.T.ravel()).map("{:.17g}".format).replace("nan", "")
    return replace(long.with_text({count: cells}), decimal=".")


def _other_measures(labels: list[str], vocabulary: Vocabulary) -> list[str]:
    odd = [x for x in labels if is_statistic(x) or is_share(x) or is_uncertainty(x)]
    return [x for x in odd if not vocabulary.knows(x) and not vocabulary.knows(Name.of(x).last)]


def _without_headings(table: Table) -> Table:
    """Drop the rows that hold nothing but a date, which are headings for the rows below."""
    if len(table.columns) < 3:
        return table
    filled = sum((table.frame[c] != "").to_numpy(np.int32, na_value=0) for c in table.columns)
    rows = np.flatnonzero(filled == 1)
    lone = ["".join(map(str, table.frame.iloc[row])) for row in rows[:_MOST_LABELS]]
    dated = [not label.isdecimal() and are_dates([label]) for label in lone]
    if headings := [int(row) for row, date in zip(rows, dated, strict=False) if date]:
        note(f"{table.place(headings[0])}: left out as a heading.")
        return table.take(~np.isin(np.arange(len(table)), headings))
    return table


def _is_sparse_code(table: Table, column: str) -> bool:
    """Whether this is the first column and half blank or more, as codes written once leave it."""
    blank = numerals.matches(table.text(column), "")
    return column == table.columns[0] and blank.mean() >= 0.5


def _blank_is_a_label(
    table: Table, column: str, leading: list[str], vocabulary: Vocabulary
) -> bool:
    """Whether a column's blanks are a category: the sample has blanks too, and no row repeats."""
    (position,) = match([column], vocabulary.columns, ids=True)
    unique = not table.frame.duplicated(leading).any()
    return position >= 0 and unique and "" in vocabulary.labels(vocabulary.columns[int(position)])
