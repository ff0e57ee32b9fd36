"""Read the `given` argument of `simulate`, which fixes columns to one value or row by row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import as_label, did_you_mean, listing, match, several, suggest
from jaxsynth.frames.files.read_table import Dialect, Source, load
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import SECONDS, as_number, restore
from jaxsynth.frames.summaries.columns.encode import encode, misfits
from jaxsynth.frames.summaries.columns.labels import OTHER

UNKNOWN = np.inf
"""Stands for a given value that the summary does not have. The draw ignores it."""


class GivenTable(NamedTuple):
    """The argument `given` as a table, before it is matched to a summary."""

    table: Table
    each_row: bool
    """Whether it has a row for each row to draw. If not, its one row holds for all."""

    @classmethod
    def read(cls, given: Source | Mapping[str, Any], dialect: Dialect) -> "GivenTable":
        """Read `given`, which is a table or a mapping from columns to values."""
        if isinstance(given, pd.Series) and given.index.inferred_type == "string":
            given = given.to_dict()
        if isinstance(given, Mapping):
            if not given:
                raise InputError("given is empty")
            if all(pd.api.types.is_scalar(value) for value in given.values()):
                frame = pd.DataFrame({name: [value] for name, value in given.items()})
                return cls(load(frame, "given", dialect), False)
            try:
                given = pd.DataFrame(given)
            except ValueError as error:
                raise InputError(f"the columns of given do not make a table: {error}") from None
        return cls(load(given, "given", dialect), True)

    def matched_to(self, content: dict[str, Any]) -> "FixedColumns":
        """Match the names and the values to a summary's."""
        table, columns = self.table, {column["name"]: column for column in content["columns"]}
        places = zip(table.columns, match(table.columns, list(columns)), strict=True)
        names = {header: list(columns)[at] for header, at in places if at >= 0}
        absent = [header for header in table.columns if header not in names]
        # A table may have other columns too, which come back unchanged.
        if absent and not (self.each_row and names):
            raise InputError(
                f"{table.name}: the summary has no column {listing(absent)}. "
                + suggest(absent[0], list(columns))
            )
        values = {name: self._values(header, columns[name]) for header, name in names.items()}
        if self.each_row:
            return FixedColumns(values, table.typed().rename(columns=names), True)
        typed = {name: restore(columns[name], x) for name, x in values.items()}
        return FixedColumns(values, pd.DataFrame(typed), False)

    def _values(self, header: str, column: dict[str, Any]) -> np.ndarray:
        """Read a given column as numbers or as positions in the labels, with NaN for a gap."""
        if "labels" in column:
            values = self._positions(header, column["labels"])
        else:
            values = _amounts(self.table, header, column)
            self._warn_of_range(header, values, column)
        if "missing" not in column and (gaps := np.isnan(values)).any():
            self._warn_or_refuse(header, gaps, "is empty, and the summary has no gaps there")
            values = np.where(gaps, UNKNOWN, values)
        return values

    def _warn_of_range(self, header: str, values: np.ndarray, column: dict[str, Any]) -> None:
        """Warn of values far outside the summary's range.

        A summary omits the extremes of a column, so values a little outside are to be expected.
        """
        listed = column.get("bins") or [value for _, value in column["quantiles"]]
        ends = np.ravel(listed[0])[0].item(), np.ravel(listed[-1])[-1].item()
        low, high = (as_number(column["kind"], end) for end in ends)
        if (far := np.abs(values - (low + high) / 2) > 1.5 * (high - low)).any():
            doubt(
                f"{self._place(header, far)} is far outside the summary's {ends[0]} to {ends[1]}. "
                "Such values count as the nearer end."
            )

    def _place(self, header: str, rows: np.ndarray) -> str:
        """Say where the first of the marked rows is, for a message."""
        if self.each_row:
            return self.table.place(int(np.argmax(rows)), header)
        return f"given {header!r}"

    def _positions(self, header: str, listed: list[Any]) -> np.ndarray:
        """Return each given label's position in `listed`, or NaN for a gap.

        A label that is not listed counts as `OTHER`, becomes `UNKNOWN`, or is refused.
        """
        codes, labels = self.table.categories(header)
        known = [as_label(label) for label in listed]
        positions = np.where(np.array(labels, object) == "", np.nan, match(labels, known))[codes]
        if (unlisted := positions < 0).any():
            first = labels[codes[np.argmax(unlisted)]]
            said = f"is {first!r}, which the summary lacks"
            if self.each_row and (positions >= 0).any() and OTHER in known:
                count = several(int(unlisted.sum()), "row")
                place = self._place(header, unlisted)
                doubt(f"{place} {said}. Such labels count as {OTHER!r}, in {count}.")
                return np.where(unlisted, known.index(OTHER), positions)
            hint = f". It has {listing(known)}.{did_you_mean(first, known)}"
            self._warn_or_refuse(header, unlisted, said, hint, refuse=not (positions >= 0).any())
        return np.where(unlisted, UNKNOWN, positions)

    def _warn_or_refuse(
        self, header: str, rows: np.ndarray, said: str, hint: str = "", refuse: bool = False
    ) -> None:
        """Warn that the cells in `rows` will be ignored, for the reason `said`.

        Raise instead with `refuse`, or if the cell is the column's only given value.
        """
        place = self._place(header, rows)
        if refuse or not self.each_row:
            raise InputError(f"{place} {said}{hint}")
        doubt(f"{place} {said}. Such cells have no say: {several(int(rows.sum()), 'row')}.")


class FixedColumns(NamedTuple):
    """The given columns, as the numbers and label positions that a summary draws."""

    values: dict[str, np.ndarray]
    frame: pd.DataFrame
    """The columns as they are to come back."""
    each_row: bool

    def rows(self, start: int, size: int) -> "FixedColumns":
        """Take the rows of one chunk."""
        rows = np.arange(start, start + size) if self.each_row else np.zeros(size, int)
        values = {name: x[rows] for name, x in self.values.items()}
        return FixedColumns(values, self.frame.iloc[rows].reset_index(drop=True), self.each_row)

    def joined(self, drawn: pd.DataFrame) -> pd.DataFrame:
        """Join the given columns to the drawn ones.

        The columns of a given table come first. With single values, the summary's order is kept.
        """
        both = pd.concat([self.frame, drawn.drop(columns=list(self.values))], axis=1)
        return both if self.each_row else both[drawn.columns]


def _amounts(table: Table, name: str, entry: dict[str, Any]) -> np.ndarray:
    """Read a given column of numbers or times, in the units of the summary's column."""
    kind, column = entry["kind"], encode(table, name, entry)
    if (wrong := misfits(table, name, column)).any():
        row = int(np.argmax(wrong))
        cell = table.text(name)[row].as_py()
        raise InputError(f"{table.place(row, name)}: {cell!r} is no {kind}")
    if (column.codes < 0).all():
        return np.full(len(table), np.nan)
    values = column.values
    if kind in SECONDS and column.kind in SECONDS:
        return np.asarray(values * SECONDS[column.kind] / SECONDS[kind])
    if kind in ("integer", "number"):
        if column.kind not in ("integer", "number", "numeral"):
            values = table.numbers(name, gaps=True, negative=True)
        if kind == "integer" and len(values) == 1 and values[0] % 1 > 0:
            raise InputError(f"given {name!r} is {values[0]}, but that column has whole numbers")
        return values
    if kind != column.kind:
        raise InputError(f"{table.name}: the column {name!r} must hold a {kind} in each row")
    return values
