"""From the bytes of a text file or a workbook to a grid of text cells."""

import csv
import datetime
import io
import itertools
import re
import zipfile
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.decoding import decode
from jaxsynth.frames.files.labels import as_label, listing, match, suggest
from jaxsynth.frames.files.numerals import Text


@dataclass(frozen=True)
class Grid:
    """Every cell of a file, trimmed, before anything is known about its header."""

    columns: list[Text]
    widths: np.ndarray
    """How many cells each row had before it was padded."""
    delimiter: str | None
    """`None` for a workbook, whose numbers need no interpretation."""


def text_grid(
    data: bytes, name: str, encoding: str | None, delimiter: str | None, comments: bool | None
) -> Grid:
    """Split delimited text into cells. With `comments`, a line that starts with # is blank.

    With `None` it is so only if one such line is plainly no row, since a label may start with #.
    """
    text = decode(data, name, encoding).lstrip("\ufeff").rstrip("\x1a")
    if comments is None:
        comments = "," in text and bool(re.search(r"(?m)^#( [^,;|\t\r\n]*)?\r?$", text))
    if comments:
        text = re.sub(r'(?m)^[ "]*#[^\r\n]*', "", text)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"delimiter must be one character or 'tab', not {delimiter!r}")
    return _split_quickly(text, name, delimiter) or _grid(
        _split(text, name, delimiter), name, delimiter
    )


def workbook_grid(data: bytes, name: str, sheet: str | None) -> Grid:
    """Read one sheet of a workbook: the one named, or the only one that has any cells."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(io.BytesIO(data)):
            size = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            limits.require_at_most(f"the unpacked size of {name}", size, limits.FILE_BYTES)
            limits.require_memory(f"reading {name}", 4 * size, "Save it as Parquet.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if sheet is None:
            filled = [title for title in names if book.get_sheet_by_name(title).height]
            if len(filled) > 1:
                raise InputError(
                    f"{name} has the sheets {listing(filled)}. Name one, as in {name}#{filled[0]}"
                )
            sheet = (filled or names)[0]
        (position,) = match([sheet], names)
        if position < 0:
            raise InputError(f"{name} has no sheet {sheet!r}. {suggest(sheet, names)}")
        rows = book.get_sheet_by_name(names[position]).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from None
    return _grid([[_as_text(cell) for cell in row] for row in rows], name, None)


def _as_text(cell: Any) -> str:
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else as_label(cell)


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


def _split_quickly(text: str, name: str, delimiter: str) -> Grid | None:
    """Use Arrow's reader on a file that is plainly rectangular."""
    first = _split(
        re.split(r"[\r\n]", text[:1_000_000], maxsplit=1)[0].replace('"', ""), name, delimiter
    )
    if not first or text.count('"') % 2 or f'{delimiter} "' in text or not delimiter.isascii():
        return None
    limits.require_at_most(f"the number of columns in {name}", len(first[0]), limits.COLUMNS)
    names = [str(i) for i in range(len(first[0]))]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
    return Grid(columns, np.full(len(table), len(names)), delimiter)


def _split(text: str, name: str, delimiter: str) -> list[list[str]]:
    # A last line of our own stays apart unless a quotation mark was left open.
    lines = itertools.chain(io.StringIO(text, newline=""), ["end"])
    rows: list[list[str]] = []
    try:
        rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{name}, row {len(rows) + 1}: {error}. Is a quote left open?") from None
    if rows.pop() != ["end"]:
        raise InputError(f"{name}, row {len(rows) + 1}: a quotation mark is never closed")
    return rows


def _grid(rows: list[list[str]], name: str, delimiter: str | None) -> Grid:
    widths = np.array([len(row) for row in rows], dtype=int)
    limits.require_at_most(
        f"the number of columns in {name}", widths.max(initial=0), limits.COLUMNS
    )
    limits.require_memory(f"reading {name}", 16.0 * len(rows) * widths.max(initial=0), "")
    columns = [
        pc.utf8_trim_whitespace(pa.array(cells, pa.large_string()))
        for cells in itertools.zip_longest(*rows, fillvalue="")
    ]
    return Grid(columns, widths, delimiter)
