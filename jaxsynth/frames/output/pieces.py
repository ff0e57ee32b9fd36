"""Build and write long tables whose rows are copies of the rows of short ones.

A synthetic population repeats a few thousand records millions of times. So a chunk of it is a list
of pieces that stand side by side, and each piece holds only row numbers into a short table, its
lookup. A lookup is converted to text or to Arrow once, and the converted rows are copied.
"""

import itertools
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.csv_text import csv_lines, join_cells
from jaxsynth.frames.files.long_columns import take_rows
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.tables import ROWS_AT_A_TIME, as_arrow, write_csv, write_parquet


class Lookup:
    """Some columns whose rows are copied many times, and so are converted only once."""

    def __init__(self, written: pd.DataFrame, table: Table | None = None) -> None:
        self.written, self._table = written, table
        self._lines: dict[bool, Text] = {}
        self._asked = 0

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

    def lines(self, rows: np.ndarray, escape_formulas: bool) -> Text:
        """Return some rows as CSV text.

        A large table is converted whole, and cached, only once about as many rows were asked for.
        """
        self._asked += len(rows)
        if escape_formulas not in self._lines and self._asked < len(self.written) - ROWS_AT_A_TIME:
            return csv_lines(take_rows(self.written, rows), escape_formulas)
        if escape_formulas not in self._lines:
            starts = range(0, max(len(self.written), 1), ROWS_AT_A_TIME)
            parts = (self.written.iloc[start : start + ROWS_AT_A_TIME] for start in starts)
            lines = [csv_lines(part, escape_formulas) for part in parts]
            self._lines[escape_formulas] = pa.concat_arrays(lines) if len(lines) > 1 else lines[0]
        return self._lines[escape_formulas].take(rows)


class Piece(NamedTuple):
    """Adjacent columns of some output rows, given as the row of a lookup that each one copies."""

    lookup: Lookup
    rows: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Piece":
        return cls(Lookup(frame), np.arange(len(frame)))


def as_frame(chunks: Iterable[list[Piece]]) -> pd.DataFrame:
    """All the chunks as one data frame."""
    frames = [
        pd.concat([p.lookup.frame.take(p.rows).reset_index(drop=True) for p in chunk], axis=1)
        for chunk in chunks
    ]
    return for_caller(pd.concat(frames, ignore_index=True))


def write_pieces(path: Path, chunks: Iterable[list[Piece]], escape_formulas: bool) -> None:
    """Write the chunks as Parquet if the path ends so, and otherwise as CSV."""
    rest = iter(chunks)
    first = next(rest)
    chunks = itertools.chain([first], rest)
    if path.suffix == ".parquet":
        schema = pa.schema([field for piece in first for field in piece.lookup.arrow.schema])
        write_parquet(path, map(_as_table, chunks), schema)
    else:
        names = [name for piece in first for name in piece.lookup.written.columns]
        cells = ([p.lookup.lines(p.rows, escape_formulas) for p in chunk] for chunk in chunks)
        write_csv(path, names, (join_cells(*each) for each in cells), escape_formulas)


def _as_table(chunk: list[Piece]) -> Any:
    """A chunk as an Arrow table, with its text as codes."""
    tables = [piece.lookup.coded.take(piece.rows) for piece in chunk]
    return pa.table({name: table[name] for table in tables for name in table.column_names})
