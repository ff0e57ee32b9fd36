"""Build and write long tables whose rows are copies of the rows of short ones.

A synthetic population repeats a few thousand records millions of times. So a chunk of it is a list
of pieces that stand side by side, and each piece holds only row numbers into a short table, its
lookup. A lookup is converted to text or to Arrow once, and the converted rows are copied.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.csv_text import csv_lines, join_cells
from jaxsynth.frames.files.long_columns import take_rows
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.tables import (
    ROWS_AT_A_TIME,
    as_arrow,
    peek,
    row_chunks,
    write_csv,
    write_parquet,
)


class Lookup:
    """Some columns whose rows are copied many times, and so are converted only once."""

    def __init__(
        self,
        written: pd.DataFrame,
        table: Table | None = None,
        as_lines: Callable[[pd.DataFrame, bool], Text] = csv_lines,
    ) -> None:
        """Hold the columns `written`, which `as_lines` turns into a line of CSV for each row.

        If `table` is given, it has the same columns, and supplies their types for data frames and
        Parquet.
        """
        self.written, self._table, self._as_lines = written, table, as_lines
        self._lines: dict[bool, Text] = {}
        self._rows_served = 0

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The columns as a caller gets them, with text turned into numbers where it can be."""
        if self._table is None:
            return self.written
        return self._table.typed().set_axis(self.written.columns, axis=1)

    @cached_property
    def arrow(self) -> Any:
        return as_arrow(self.frame)

    @cached_property
    def coded(self) -> Any:
        """The Arrow table with its text dictionary-encoded, which is quicker to copy and write."""
        columns = (
            x.dictionary_encode() if pa.types.is_large_string(x.type) else x for x in self.arrow
        )
        return pa.table(list(columns), self.arrow.column_names)

    def lines(self, rows: np.ndarray | None, escape_formulas: bool) -> Text:
        """Return the given `rows`, or all of them if `None`, as lines of CSV.

        A large table is converted whole, and cached, only when the rows requested so far nearly
        equal its length. Until then it is cheaper to convert just those rows.
        """
        if rows is None:
            return self._as_lines(self.written, escape_formulas)
        self._rows_served += len(rows)
        if escape_formulas not in self._lines:
            if self._rows_served < len(self.written) - ROWS_AT_A_TIME:
                return self._as_lines(take_rows(self.written, rows), escape_formulas)
            parts = (self.written.iloc[part] for part in row_chunks(max(len(self.written), 1)))
            lines = [self._as_lines(part, escape_formulas) for part in parts]
            self._lines[escape_formulas] = pa.concat_arrays(lines) if len(lines) > 1 else lines[0]
        return self._lines[escape_formulas].take(rows)


class Piece(NamedTuple):
    """Adjacent columns of some output rows, given as the row of a lookup that each one copies."""

    lookup: Lookup
    rows: np.ndarray | None = None
    """Row numbers in the lookup. `None` means all its rows, each once."""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Piece":
        return cls(Lookup(frame))

    def take(self, rows: np.ndarray) -> "Piece":
        return Piece(self.lookup, rows if self.rows is None else self.rows[rows])

    def rows_of(self, table: Any) -> Any:
        """Select the piece's rows from its lookup's data frame or Arrow table."""
        return table if self.rows is None else table.take(self.rows)


Chunks: TypeAlias = Iterable[list[Piece]]
"""A table as one or more chunks of rows, each of which is a list of pieces from left to right."""


def as_frame(chunks: Chunks) -> pd.DataFrame:
    """Join all the chunks into one data frame."""
    frames = [
        pd.concat([p.rows_of(p.lookup.frame).reset_index(drop=True) for p in chunk], axis=1)
        for chunk in map(_with_columns, chunks)
    ]
    return for_caller(pd.concat(frames, ignore_index=True))


def write_pieces(path: Path, chunks: Chunks, escape_formulas: bool) -> None:
    """Write the chunks as Parquet if the path ends so, and otherwise as CSV."""
    if path.suffix == ".parquet":
        first, chunks = peek(map(_with_columns, chunks))
        schema = pa.schema([field for piece in first for field in piece.lookup.arrow.schema])
        write_parquet(path, map(_as_table, chunks), schema)
    else:
        write_pieces_as_csv(path, chunks, escape_formulas)


def write_pieces_as_csv(path: Path, chunks: Chunks, escape_formulas: bool) -> int:
    """Write the chunks as CSV, and return the number of rows."""
    first, chunks = peek(map(_with_columns, chunks))
    names = [str(name) for piece in first for name in piece.lookup.written.columns]
    cells = ([p.lookup.lines(p.rows, escape_formulas) for p in chunk] for chunk in chunks if chunk)
    return write_csv(path, names, map(joined, cells), escape_formulas)


def joined(columns: list[Text]) -> Text:
    """Join columns of CSV text with commas. A single one is not copied."""
    return columns[0] if len(columns) == 1 else join_cells(*columns)


def _with_columns(chunk: list[Piece]) -> list[Piece]:
    """Leave out any piece that has no columns, as when none of the sample's were asked for."""
    return [piece for piece in chunk if len(piece.lookup.written.columns)]


def _as_table(chunk: list[Piece]) -> Any:
    """Return a chunk as an Arrow table, with its text dictionary-encoded."""
    tables = [piece.rows_of(piece.lookup.coded) for piece in chunk]
    return pa.table({name: table[name] for table in tables for name in table.column_names})
