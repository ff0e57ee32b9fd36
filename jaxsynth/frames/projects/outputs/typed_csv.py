"""Write tables as CSV from which pandas reads back the types that they had."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.csv_text import csv_lines, join_cells
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.output.tables import row_chunks, write_csv


class Sheet(NamedTuple):
    """A table on its way to a file."""

    columns: list[tuple[str, str]]
    """The name and the type of each."""
    lines: Iterator[Text]
    """Its rows, in chunks."""

    @classmethod
    def of(cls, frames: pd.DataFrame | Iterable[pd.DataFrame], escape_formulas: bool) -> "Sheet":
        """From one frame, or from several that have the same columns."""
        rest = iter([frames] if isinstance(frames, pd.DataFrame) else frames)
        first = next(rest)
        chunks = (
            as_lines(frame.iloc[part], escape_formulas)
            for frame in itertools.chain([first], rest)
            for part in row_chunks(len(frame))
        )
        return cls(typed_names(first), chunks)

    def write(self, path: Path, escape_formulas: bool) -> int:
        """Write the table as CSV, and return its number of rows."""
        path.parent.mkdir(parents=True, exist_ok=True)
        return write_csv(path, [name for name, _ in self.columns], self.lines, escape_formulas)


def typed_names(frame: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each column's name and dtype. Text is `object`, as in PopulationSim's pandas."""
    return [
        (str(name), str(dtype) if pd.api.types.is_numeric_dtype(dtype) else "object")
        for name, dtype in frame.dtypes.items()
    ]


def as_lines(frame: pd.DataFrame, escape_formulas: bool) -> Text:
    """Each row as one string. A whole float keeps its `.0`."""
    columns = []
    for position, dtype in enumerate(frame.dtypes):
        cells = csv_lines(frame.iloc[:, [position]], escape_formulas)
        if pd.api.types.is_float_dtype(dtype):
            cells = pc.replace_substring_regex(cells, r"^(-?\d+)$", r"\1.0")
        columns.append(cells)
    return join_cells(*columns)


def tell_of_escapes(frames: Iterable[pd.DataFrame]) -> None:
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


def as_cells(numbers: np.ndarray) -> Text:
    """Whole numbers as text."""
    return pc.cast(pa.array(numbers), pa.large_string())
