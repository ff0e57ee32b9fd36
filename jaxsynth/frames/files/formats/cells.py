"""From the bytes of a text file to a grid of text cells."""

import csv
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.formats.comments import without_comments
from jaxsynth.frames.files.formats.decoding import as_utf8
from jaxsynth.frames.files.long_columns import each_column
from jaxsynth.frames.files.numerals import Text

_VISIBLE = bytes(range(33, 127))
# The delimiter and the width are judged by this many bytes at the start of a file.
_HEAD = 1_000_000
# Arrow reads blocks of at least this many bytes, and at least this many for each column.
_BLOCK, _BLOCK_A_COLUMN = 2**20, 2**12


@dataclass(frozen=True)
class Grid:
    """Every cell of a file, trimmed, before anything is known about its header."""

    columns: list[Text]
    widths: np.ndarray
    """How many cells each row had before it was padded."""
    delimiter: str | None
    """`None` for a workbook, whose numbers need no interpretation."""
    dotted_text: tuple[str, ...] = ()
    """The numbers such as `1.200` that a workbook stores as text."""


def text_grid(
    data: bytes, name: str, encoding: str | None, delimiter: str | None, comments: bool | None
) -> Grid:
    """Split delimited text into cells. With `comments`, a line that starts with # is blank.

    With `comments=None`, the content decides which lines are comments, as a label may start with #.
    """
    data = as_utf8(data, name, encoding)
    if comments is not False and b"#" in data:
        data = without_comments(data, name, every=bool(comments))
    if declared := re.match(rb'"?sep=([\t -~])"?(?=[\r\n])', data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    head = data[:_HEAD].decode(errors="ignore")
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _sniff(head)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter must be one character or 'tab', not {delimiter!r}")
    grid = _split_quickly(data, head, name, delimiter)
    return grid or grid_of(_split(data.decode(), name, delimiter), name, delimiter)


def holds_only(cells: Text, allowed: bytes) -> bool:
    """Whether all the cells are made of these bytes. It is far quicker than a pattern."""
    for chunk in getattr(cells, "chunks", [cells]):
        if len(chunk):
            _, offsets, data = chunk.buffers()
            ends = np.frombuffer(offsets, np.int32)[[chunk.offset, chunk.offset + len(chunk)]]
            if data and data[ends[0] : ends[1]].to_pybytes().translate(None, allowed):
                return False
    return True


def _sniff(text: str) -> str:
    """The delimiter that splits the most lines into the same number of cells, two or more."""
    lines = text[:200_000].splitlines()[:200]

    def agreement(delimiter: str) -> int:
        try:
            rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        most = max(widths.values(), default=0)
        return most if most > 1 or (rows and len(rows[0]) > 1) else 0

    # Commas come last, as they also occur inside numbers.
    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","


def _split_quickly(data: bytes, head: str, name: str, delimiter: str) -> Grid | None:
    """Split a rectangular file with Arrow's fast reader. Return `None` for any other file."""
    try:
        width = len(next(csv.reader(io.StringIO(head, newline=""), delimiter=delimiter), []))
    except csv.Error:
        return None
    last_quote = data.rfind(b'"') + 1
    if not width or data.count(b'"', 0, last_quote) % 2 or not delimiter.isascii():
        return None
    if data.find(f'{delimiter} "'.encode(), 0, last_quote) >= 0:
        return None
    limits.require_at_most(f"the number of columns in {name}", width, limits.COLUMNS)
    names, block = [str(i) for i in range(width)], max(_BLOCK, _BLOCK_A_COLUMN * width)
    # Blocks are cut twice as fast where no quoted line break can lie near the end of one.
    breaks_in_cells = not re.compile(rb"[\r\n]").search(data, last_quote, block // 2)
    try:
        # With larger blocks, Arrow's threads would hold much of the file several times over.
        columns = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=block),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=breaks_in_cells, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        ).columns
    except pa.ArrowInvalid:
        return None
    columns = each_column(_trimmed, columns, len(columns[0]))
    return Grid(columns, np.full(len(columns[0]), width), delimiter)


def _trimmed(cells: Text) -> Text:
    trimmed = cells if holds_only(cells, _VISIBLE) else pc.utf8_trim_whitespace(cells)
    # Keep the original if nothing changed. Replacing it would leave a hole in Arrow's memory pool,
    # which the process would not give back.
    return cells if trimmed is cells or trimmed.equals(cells) else trimmed


def _split(text: str, name: str, delimiter: str) -> list[list[str]]:
    """Split text with Python's `csv` reader, which allows rows of different lengths."""
    # Add a sentinel line. It comes back as a row of its own unless a quote was left open.
    lines = itertools.chain(io.StringIO(text, newline=""), ["end"])
    rows: list[list[str]] = []
    try:
        rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{name}, row {len(rows) + 1}: {error}. Is a quote left open?") from None
    if rows.pop() != ["end"]:
        raise InputError(f"{name}, row {len(rows) + 1}: a quotation mark is never closed")
    return rows


def grid_of(rows: list[list[str]], name: str, delimiter: str | None) -> Grid:
    """Build a grid from rows of any lengths, padding the short ones with empty cells."""
    widths = np.array([len(row) for row in rows], dtype=int)
    widest = widths.max(initial=0)
    limits.require_at_most(f"the number of columns in {name}", widest, limits.COLUMNS)
    limits.require_memory(f"reading {name}", 16.0 * len(rows) * widest, "")
    columns = itertools.zip_longest(*rows, fillvalue="")
    return Grid([_trimmed(pa.array(cells, pa.string())) for cells in columns], widths, delimiter)
