"""Write tables as CSV or Parquet."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.csv_text import as_bytes, csv_header, csv_lines

ROWS_AT_A_TIME = 250_000


def write_table(path: Path, frame: pd.DataFrame, escape_formulas: bool = True) -> None:
    """Write Parquet if the path ends so, and otherwise CSV."""
    write_chunks(path, [frame], escape_formulas)


def write_chunks(path: Path, frames: Iterable[pd.DataFrame], escape_formulas: bool = True) -> None:
    """As `write_table`, for one or more frames of the same columns, holding one at a time."""
    if path.suffix.lower() == ".parquet":
        import pyarrow.parquet

        tables = map(as_arrow, frames)
        with pyarrow.parquet.ParquetWriter(path, (first := next(tables)).schema) as writer:
            for table in itertools.chain([first], tables):
                writer.write_table(table)
        return
    with path.open("wb") as file:
        for frame in frames:
            if not file.tell():
                file.write(csv_header(list(frame.columns), escape_formulas))
            for start in range(0, len(frame), ROWS_AT_A_TIME):
                part = frame.iloc[start : start + ROWS_AT_A_TIME]
                file.write(as_bytes(csv_lines(part, escape_formulas)))


def as_arrow(frame: pd.DataFrame) -> Any:
    """A frame as an Arrow table. A column of mixed Python objects becomes text."""

    def column(values: pd.Series) -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            return pa.array(values.astype(TEXT), from_pandas=True)

    return pa.table({name: column(frame[name]) for name in frame.columns})
