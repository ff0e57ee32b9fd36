"""The rows of a grid that may belong to its table, with tests of what each row holds."""

import re
from functools import cached_property

import numpy as np
import pyarrow as pa

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.numerals import Text

_LOOKED_AT, _MOST_COLUMNS = 100, 200
"""At most this many rows and columns are examined to find the columns of numbers."""
_MOST_BLOCKS = 30
"""With more gaps than this, blank rows are taken for spacing, and do not divide the page."""


class Page:
    """A grid without its empty columns, and the `rows` of it that may belong to the table.

    `rows` starts as all that are not blank, and shrinks as titles and notes are cut off. `filled`
    marks the cells that are not empty, as (all rows, columns), and `counts` is its row sums.
    """

    def __init__(self, columns: list[Text], filled: np.ndarray, rows: np.ndarray) -> None:
        self.columns, self.filled, self.rows = columns, filled, rows
        self.counts = filled.sum(axis=1, dtype=np.int32)

    def cells(self, row: int) -> list[str]:
        return [column[int(row)].as_py() for column in self.columns]

    def some(self, column: int, rows: np.ndarray) -> Text:
        """Return a few cells of a column, without copying the rest of it."""
        return pa.array([self.columns[column][row].as_py() for row in rows.tolist()], pa.string())

    def shown(self, rows: np.ndarray) -> str:
        """Describe some rows for a message, by their numbers and the start of the first."""
        first = ", ".join(filter(None, self.cells(rows[0])))
        place = f"rows {rows[0] + 1} to {rows[-1] + 1}" if len(rows) > 1 else f"row {rows[0] + 1}"
        return f"{place} ({first[:60] + ('…' if len(first) > 60 else '')!r})"

    def blocks(self) -> list[np.ndarray]:
        """Split the rows at blank ones. A file with blank rows throughout is one block."""
        cuts = np.flatnonzero(np.diff(self.rows) > 1) + 1
        return [self.rows] if len(cuts) > _MOST_BLOCKS else np.split(self.rows, cuts)

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that mostly hold numbers.

        They are judged in the block that has the most numbers, and by its lower half, to avoid the
        header.
        """
        blocks = self.blocks()
        blocks = [self.rows] if max(map(len, blocks)) == 1 else blocks
        columns, best, numeric = range(min(len(self.columns), _MOST_COLUMNS)), 0.0, []
        for block in blocks:
            full = block[self.counts[block] * 2 >= self.counts[block].max()]
            rows = full[len(full) // 2 :][:_LOOKED_AT]
            cells = [self.some(column, rows) for column in columns]
            numbers = np.array([numerals.looks_like_a_count(x).sum() for x in cells])
            words = np.array([len(x) - numerals.is_suppressed(x).sum() for x in cells]) - numbers
            if (score := numbers.sum() * len(full) / len(rows)) > best:
                best, numeric = score, np.flatnonzero(numbers > 2 * words).tolist()
        return numeric

    def in_numeric_columns(self, row: int) -> tuple[int, list[str]]:
        """Return how many numbers a row has in the numeric columns, and its words there."""
        cells = pa.array([self.columns[i][int(row)].as_py() for i in self.numeric], pa.string())
        numbers = numerals.looks_like_a_count(cells)
        words = cells.filter(~numbers & ~numerals.is_suppressed(cells))
        return int(numbers.sum()), words.to_pylist()

    def is_data(self, row: int) -> bool:
        """Whether a row has more numbers than words in the numeric columns, and fills the last."""
        numbers, words = self.in_numeric_columns(row)
        return numbers > len(words) and bool(self.filled[row, self.numeric[-1]])


def is_prose(cell: str) -> bool:
    """Whether a cell has three words or more."""
    return len(re.findall(r"[^\W\d]{2,}", cell)) > 2
