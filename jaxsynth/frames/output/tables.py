"""Write tables as CSV or Parquet."""

import base64
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.csv_text import as_bytes, csv_header, csv_lines
from jaxsynth.frames.files.numerals import Text

T = TypeVar("T")
ROWS_AT_A_TIME = 250_000


def write_table(path: Path, frame: pd.DataFrame, escape_formulas: bool = True) -> None:
    """Write Parquet if the path ends so, and otherwise CSV."""
    write_chunks(path, [frame], escape_formulas)


def write_chunks(path: Path, frames: Iterable[pd.DataFrame], escape_formulas: bool = True) -> None:
    """As `write_table`, for one or more frames of the same columns, holding one at a time."""
    first, frames = peek(frames)
    if path.suffix.lower() == ".parquet":
        write_parquet(path, map(as_arrow, frames))
    else:
        parts = (frame.iloc[rows] for frame in frames for rows in row_chunks(len(frame)))
        lines = (csv_lines(part, escape_formulas) for part in parts)
        write_csv(path, list(first.columns), lines, escape_formulas)


def write_csv(path: Path, names: list[str], lines: Iterable[Text], escape_formulas: bool) -> int:
    """Write a header and chunks of rows that are already text, and return the number of rows."""
    rows = 0
    with path.open("wb") as file:
        file.write(csv_header(names, escape_formulas) if names else b"\n")
        for chunk in lines:
            file.write(as_bytes(chunk))
            rows += len(chunk)
    return rows


def write_parquet(path: Path, tables: Iterable[Any], schema: Any = None) -> None:
    """Write one or more Arrow tables, storing `schema` for readers if one is given.

    Text can then be passed in dictionary-encoded, which is quicker, and be read back as plain text.
    """
    import pyarrow.parquet

    first, tables = peek(tables)
    with pyarrow.parquet.ParquetWriter(path, first.schema, store_schema=schema is None) as writer:
        if schema is not None:
            writer.add_key_value_metadata({"ARROW:schema": base64.b64encode(schema.serialize())})
        for table in tables:
            writer.write_table(table)


def peek(chunks: Iterable[T]) -> tuple[T, Iterator[T]]:
    """Return the first chunk, which tells a table's columns, and an iterator over all of them."""
    rest = iter(chunks)
    first = next(rest)
    return first, itertools.chain([first], rest)


def row_chunks(rows: int) -> Iterator[slice]:
    """Yield slices of rows that are few enough to hold as text."""
    return (slice(start, start + ROWS_AT_A_TIME) for start in range(0, rows, ROWS_AT_A_TIME))


def as_arrow(frame: pd.DataFrame) -> Any:
    """Convert a frame to an Arrow table. A column of mixed Python objects becomes text."""

    def column(values: pd.Series) -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            return pa.array(values.astype(TEXT), from_pandas=True)

    return pa.table({name: column(frame[name]) for name in frame.columns})
