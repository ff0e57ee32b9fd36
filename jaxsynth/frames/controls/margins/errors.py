"""The standard errors of a control table: from a table like it, or from its margins of error."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.controls.margins.keys import holds_counts
from jaxsynth.frames.controls.margins.names import is_share, is_uncertainty
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.compatibility import if_else
from jaxsynth.frames.files.labels import fold, listing, match, suggest
from jaxsynth.frames.files.table import Table

MARGIN = 1.645
"""A margin of error in standard errors, at the 90% that the US Census Bureau publishes."""
_MARGIN_AT_95 = 1.96

_STANDARD = r"standard errors?|std\.? ?err(?:or)?|s\.?e\.?"
_MEASURES = re.compile(
    rf"(?<![^\W_])(?:margins? of error|moe|{_STANDARD}|estimates?|est|relative|9[05] ?%)(?![^\W_])"
)
_CONTROLLED = r"\*{5}|-555555555(\.0*)?"
"""The Census Bureau's marks for a total that is not an estimate."""
_RELATIVE = re.compile(r"(?<![\d ]) *%|relative")


def error_columns(columns: Sequence[str]) -> list[str]:
    """Return the headers that name margins of error, standard errors or the like."""
    known = set(columns)

    def is_error(column: str) -> bool:
        stem, _, last = column.rpartition("_")
        beside = column[-1:] == "M" and column[:-1] + "E" in known
        return is_uncertainty(column) or beside or (last.lower() == "se" and stem in known)

    return [column for column in columns if is_error(column)]


@dataclass(frozen=True)
class Errors:
    """A table with the labels and headers of a control table, and standard errors in its cells."""

    table: Table
    sources: tuple[str, ...] = ()
    """The columns of the control table itself that they came from."""

    @classmethod
    def within(cls, table: Table) -> "Errors | None":
        """Read the errors from a control table's own columns of margins of error, if it has any."""
        measures = error_columns(table.columns)
        sources = [c for c in measures if _standard_errors_in(c)]
        others = [c for c in table.columns if c not in measures]
        sources = sources or [c for c in others if re.fullmatch(_STANDARD, fold(c))]
        others = [column for column in others if column not in sources]
        if not sources:
            return None
        estimates, pairs = {_stem(column): column for column in others}, {}
        for column in sources:
            estimate = estimates.get(_stem(column)) or _long_counts(table, column, sources, others)
            if estimate is None:
                raise InputError(
                    f"{table.name}: no column holds the estimates whose errors are in {column!r}"
                )
            pairs[estimate] = column
        frame = pd.DataFrame({name: _absolute(table, x, name) for name, x in pairs.items()})
        levels = sorted({f"{_standard_errors_in(column):g}" for column in sources})
        note(
            f"{table.name}: {listing(sources, 5)} are used as {' or '.join(levels)} times the "
            "standard errors."
        )
        return _InlineErrors(Table(table.name, frame, table.rows), tuple(sources))

    def edited(self, edit: Callable[[Table], Table]) -> "Errors":
        """Apply to the errors the same `edit` of rows that the control table was given."""
        return replace(self, table=edit(self.table))

    def variances(self, table: Table, labels: Sequence[str], values: Sequence[str]) -> np.ndarray:
        """Return the variances of the counts in the control `table`, as (rows, values).

        `values` are its columns of counts. Its rows are matched to the rows of errors by the
        columns in `labels`. A count for which no error is given has a variance of 0.
        """
        columns = self._columns(labels, values)
        rows = self._rows(table, labels)
        errors = np.zeros((len(table), len(values)))
        for at, column in columns.items():
            errors[:, at] = _numbers(self.table, column)[rows]
        if exact := [value for at, value in enumerate(values) if at not in columns]:
            note(f"{table.name}: no errors are given for {listing(exact)}, which stay exact.")
        if (gaps := np.argwhere(np.isnan(errors))).size:
            row, at = gaps[0]
            doubt(
                f"{self.table.place(rows[row], columns[at])} gives no error, like {len(gaps):,} "
                "cell(s) in all. Their counts are taken to be exact."
            )
        return np.asarray(np.nan_to_num(errors) ** 2)

    def _columns(self, labels: Sequence[str], values: Sequence[str]) -> dict[int, str]:
        """Map the position of each of the `values` to the column of its errors."""
        errors = self.table
        rest = [c for c in errors.columns if c not in map(errors.find, labels)]
        positions = match(values, rest, ids=True)
        columns = {at: rest[i] for at, i in enumerate(positions) if i >= 0}
        if not columns and len(values) == 1:
            numbers = [column for column in rest if holds_counts(errors, column)]
            columns = dict(enumerate(numbers)) if len(numbers) == 1 else {}
        if not columns:
            raise InputError(
                f"{errors.name} has no column of errors for {values[0]!r}. "
                + suggest(values[0], rest)
            )
        return columns

    def _rows(self, table: Table, labels: Sequence[str]) -> np.ndarray:
        """Return, for each row of a control table, the row that holds its errors."""
        errors = self.table
        if not labels:
            if len(errors) != len(table):
                raise InputError(
                    f"{errors.name} has {len(errors):,} rows, but {table.name} has {len(table):,}, "
                    "and no column names their zones"
                )
            return np.arange(len(table))
        columns = []
        for label in labels:
            (ours, known), (theirs, given) = (x.ids(x.column(label)) for x in (table, errors))
            columns.append(np.r_[ours, match(given, known, ids=True)[theirs]])
        keys = combined_codes(columns)
        ours, theirs = keys[: len(table)], keys[len(table) :]
        counts = np.bincount(theirs, minlength=keys.max() + 1)[ours]
        if (counts != 1).any():
            row = int(np.argmax(counts != 1))
            named = ", ".join(f"{label} {table.text(label)[row].as_py()!r}" for label in labels)
            raise InputError(f"{errors.name} has {counts[row] or 'no'} rows for {named}, not one")
        rows = np.zeros(keys.max() + 1, int)
        rows[theirs] = np.arange(len(errors))
        return np.asarray(rows[ours])


@dataclass(frozen=True)
class _InlineErrors(Errors):
    """Errors that came from the control table itself, and so have the same rows."""

    def edited(self, edit: Callable[[Table], Table]) -> Errors:
        return self

    def _columns(self, labels: Sequence[str], values: Sequence[str]) -> dict[int, str]:
        return {at: value for at, value in enumerate(values) if value in self.table.frame}

    def _rows(self, table: Table, labels: Sequence[str]) -> np.ndarray:
        order = np.argsort(self.table.rows, kind="stable")
        return np.asarray(order[np.searchsorted(self.table.rows, table.rows, sorter=order)])


def _standard_errors_in(header: str) -> float:
    """Return what to divide a column by to get standard errors, or 0 if it cannot be converted."""
    words = fold(header).replace("_", " ")
    if re.search(r"annotation|confidence (interval|limit)|coefficient|percent", words):
        return 0
    if re.search(rf"(?<!\w)(?:{_STANDARD})$|standard error", words):
        return 1
    return _MARGIN_AT_95 if re.search(r"95 ?%", words) else MARGIN


def _stem(header: str) -> str:
    """Reduce a header to the words that an estimate's column shares with its error's."""
    code, stacked, label = header.partition("=")
    if not _MEASURES.search(fold(code)):
        header = re.sub(r"[EM]$", "", code) + stacked + label
    return " ".join(re.findall(r"[^\W_]+|[<>+]", _MEASURES.sub(" ", fold(header))))


def _long_counts(table: Table, column: str, sources: list[str], others: list[str]) -> str | None:
    """Return the column just before `column`, if that holds the counts whose errors it gives.

    This is for a long table whose only column of errors has a bare header, such as `MOE`. `sources`
    are the columns of errors, and `others` are the rest.
    """
    before = table.columns[: table.columns.index(column)]
    counts = before[-1] if before and len(sources) == 1 and not _stem(column) else None
    return counts if counts in others and holds_counts(table, str(counts)) else None


def _absolute(table: Table, column: str, estimates: str) -> np.ndarray:
    """Convert a column to standard errors. Beside counts, a percentage is relative to its count."""
    errors = _numbers(table, column) / _standard_errors_in(column)
    signed = numerals.matches(table.text(column), ".*%")
    of_shares = "%" in estimates or numerals.matches(table.text(estimates), ".*%").any()
    if of_shares or is_share(estimates) or not (signed.any() or _RELATIVE.search(fold(column))):
        return np.asarray(errors)
    note(f"{table.name}: {column!r} is read as percentages of {estimates!r}.")
    return np.asarray(errors * table.counts([estimates])[:, 0] / np.where(signed, 1, 100))


def _numbers(table: Table, column: str) -> np.ndarray:
    """Parse a column of errors, with or without `±`. A cell that gives none is NaN."""
    if column not in table.ambiguous and not (table.parsed(column) >= 0).all():
        cells = table.text(column)
        signed = numerals.matches(cells, r"(±|\+/?-).*")
        cells = pc.replace_substring_regex(cells, r"^(±|\+/?-) *", "")
        if table.decimal == ",":
            plain = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        else:
            plain = pc.replace_substring_regex(cells, r",(\d{3})\b", r"\1")
        cells = if_else(signed, plain, cells)
        table = table.with_text({column: if_else(numerals.matches(cells, _CONTROLLED), "0", cells)})
    return table.numbers(column, gaps=True)
