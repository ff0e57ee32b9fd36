"""Write tables as CSV from which pandas reads back the types that they had."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.csv_text import csv_lines, plain_cells
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.output.pieces import Chunks, Lookup, Piece, joined, write_pieces_as_csv
from jaxsynth.frames.output.tables import peek, row_chunks


class Written(NamedTuple):
    """The shape of a table that was written, which the data dictionary describes."""

    columns: list[tuple[str, str]]
    """The name and the type of each column."""
    rows: int


def typed_lookup(frame: pd.DataFrame) -> Lookup:
    """Make a lookup whose floats are written so that they are read back as floats."""
    return Lookup(frame, as_lines=_as_lines)


def in_chunks(frames: pd.DataFrame | Iterable[pd.DataFrame]) -> Chunks:
    """Cut one frame, or several that have the same columns, into chunks for `write_typed`."""
    for frame in [frames] if isinstance(frames, pd.DataFrame) else frames:
        for rows in row_chunks(max(len(frame), 1)):
            yield [Piece(typed_lookup(frame.iloc[rows]))]


def write_typed(path: Path, chunks: Chunks, escape_formulas: bool) -> Written:
    """Write a table as CSV. The type of text is given as `object`, as in PopulationSim's pandas."""
    first, chunks = peek(chunks)
    columns = [
        (str(name), str(dtype) if pd.api.types.is_numeric_dtype(dtype) else "object")
        for piece in first
        for name, dtype in piece.lookup.written.dtypes.items()
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    return Written(columns, write_pieces_as_csv(path, chunks, escape_formulas))


def _as_lines(frame: pd.DataFrame, escape_formulas: bool) -> Text:
    """Return each row as one CSV string, in which a whole float keeps its `.0`."""
    columns = []
    for _, column in frame.items():
        if pd.api.types.is_float_dtype(column):
            columns.append(pc.replace_substring_regex(plain_cells(column), r"^(-?\d+)$", r"\1.0"))
        elif pd.api.types.is_integer_dtype(column):
            columns.append(plain_cells(column))
        else:
            columns.append(csv_lines(column.to_frame(), escape_formulas))
    return joined(columns)


def warn_of_escapes(frames: Iterable[pd.DataFrame]) -> None:
    """Warn if any of this text would be written with an apostrophe before it."""
    texts: list[str] = []
    for frame in frames:
        texts += map(str, frame.columns)
        for _, column in frame.select_dtypes(exclude=["number", "bool"]).items():
            texts += map(str, column.dropna().unique())
    distinct = pd.DataFrame({"text": list(dict.fromkeys(texts))})
    escaped = np.asarray(pc.not_equal(csv_lines(distinct, True), csv_lines(distinct, False)))
    if escaped.any():
        doubt(
            f"Text such as {listing(distinct['text'][escaped].tolist(), 3)} is written with an "
            "apostrophe before it, so that a spreadsheet will not run it. To write it unchanged, "
            "as PopulationSim does, set escape_formulas=False (--no-escape-formulas)."
        )
