"""Read a project's CSV file. Cells are found as in `synthesize`, and typed as pandas would.

As in PopulationSim, a # starts a comment, `07511` is the number 7511, `NA` is a gap, and whole
numbers in a column with a gap are floats. The output depends on these types.
"""

import hashlib
import io
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.csv_text import as_bytes, csv_lines
from jaxsynth.frames.files.formats.archives import unpacked
from jaxsynth.frames.files.formats.cells import Grid, text_grid
from jaxsynth.frames.files.formats.decoding import as_utf8
from jaxsynth.frames.files.pages.layout import find_table
from jaxsynth.frames.files.pages.plain_text import text_table
from jaxsynth.frames.files.table import UNNAMED, Table

_QUOTED_CELL = rb'(?<![^,;|\t\r\n ])"(?:[^"]++|"")*+"'
_UP_TO_A_COMMENT = re.compile(rb'((?:[^"#]++|%s|")*+)(#[^\r\n]*|\Z)' % _QUOTED_CELL)
_ERROR = re.compile(rb"#(N/[ABD]|NV|NAME\?|[A-Z/0]+!)(?= *[,;|\t])")
"""What a spreadsheet puts in a cell whose formula fails."""


def as_text(data: bytes, name: str) -> bytes:
    """Decode a file to UTF-8. One that is in no Unicode encoding is read as Windows-1252."""
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        if not data.startswith((b"\xff\xfe", b"\xfe\xff")):
            note(f"{name} is not in UTF-8, and was read as Windows-1252.")
            return as_utf8(data, name, "cp1252")
    return as_utf8(data, name, None)


def read_csv(path: Path, dtypes: Mapping[str, str] | None = None, comments: bool = True) -> Table:
    """Read a CSV file, which may be compressed, with the types that pandas would give it."""
    name, size = str(path), path.stat().st_size
    limits.require_at_most(f"the size of {name} in bytes", size, limits.FILE_BYTES)
    limits.require_memory(f"reading {name}", 12 * size, "Leave out some columns.")
    data = path.read_bytes()
    digest = hashlib.sha256(data).hexdigest()
    data = as_text(unpacked(data, name, None)[0], name)
    if comments and b"#" in data:
        data = _without_comments(data, name)
    grid = _with_distinct_names(text_grid(data, name, None, None, False))
    table = text_table(find_table(grid, name), name, grid, None)
    if not len(table):
        raise InputError(f"{name} has no rows below its header")
    for column in table.columns if grid.delimiter != "," and not table.decimal else []:
        if column in table.ambiguous or _may_be_thousands(table.text(column)):
            raise InputError(
                f"{name}, column {column!r}: a point or comma could separate decimals or "
                "thousands. Save the file with commas between its cells, and points for decimals"
            )
    return typed(replace(table, sha256=digest), dtypes or {})


def typed(table: Table, dtypes: Mapping[str, str]) -> Table:
    """Give a table of text the types that pandas would, and drop its empty rows.

    `dtypes` overrides the types of the columns that it names. A first column with no header gets
    pandas' name for it, "Unnamed: 0".
    """
    asked = {table.find(name): dtype for name, dtype in dtypes.items()}
    columns = {}
    for name in table.columns:
        cells = _parsed(table, name, asked.get(name))
        if not pd.api.types.is_numeric_dtype(cells):
            # The reader may have rewritten 1,234 as 1234. A column of text keeps the original.
            cells = _parsed(table.as_written(name), name, asked.get(name))
        columns[UNNAMED[1] if name == UNNAMED[0] else name] = cells
    frame = pd.DataFrame(columns)
    if not (filled := frame.notna().any(axis=1).to_numpy()).all():
        # Parse again, since the gaps of the empty rows have turned whole numbers into floats.
        return typed(table.take(filled), dtypes)
    return Table(table.name, frame, table.rows, table.sha256)


def _parsed(table: Table, column: str, dtype: str | None) -> pd.Series:
    """Parse a column with pandas, which is given each distinct cell only once."""
    codes, distinct = pd.factorize(table.frame[column])
    lines = io.BytesIO(b"cells\n" + bytes(as_bytes(csv_lines(pd.DataFrame(distinct), False))))
    try:
        with np.errstate(invalid="ignore"):
            values = pd.read_csv(lines, dtype=dtype, skip_blank_lines=False, low_memory=False)
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise InputError(
            f"{table.name}, {column!r} cannot be read with its dtypes: {error}"
        ) from None
    return values["cells"].take(codes).reset_index(drop=True)


def _may_be_thousands(cells: numerals.Text) -> bool:
    """Whether a point may separate thousands, as in 1.234 among counts such as 56 and 789."""
    dotted = numerals.matches(cells, numerals.DOTTED)
    return bool(dotted.any() and (dotted | numerals.matches(cells, r"\d{0,3}")).all())


def _with_distinct_names(grid: Grid) -> Grid:
    """Rename repeated headers as pandas does: a second `a` becomes `a.1`."""
    columns, seen = list(grid.columns), Counter[str]()
    for number, cells in enumerate(columns):
        if (name := cells[0].as_py()) and seen[name]:
            rest = getattr(cells[1:], "chunks", [cells[1:]])
            columns[number] = pa.chunked_array([[f"{name}.{seen[name]}"], *rest], cells.type)
        seen[name] += 1
    return replace(grid, columns=columns)


def _without_comments(data: bytes, name: str) -> bytes:
    """Remove # comments, and warn of any that may be data. A leading `#N/A` is read as a gap."""
    kept, row, whole_lines, cut_rows = [], 1, 0, []
    for before, comment in _UP_TO_A_COMMENT.findall(data):
        row += before.count(b"\n") or before.count(b"\r")
        start = before[max(before.rfind(b"\n"), before.rfind(b"\r")) + 1 :].strip()
        kept.append(before)
        if start and re.search(rb"[,;\t]", comment):
            cut_rows.append(row)
            if (delimiter := start[-1:]) in b",;":
                kept.append(delimiter * comment.count(delimiter))
        elif not start and (error := _ERROR.match(comment)):
            doubt(f"{name}, row {row} starts with {error[0].decode()}, which was read as a gap.")
            kept.append(re.sub(rb"#[^,;|\t]*", b"", comment))
        elif comment and not start:
            whole_lines += 1
    if whole_lines:
        note(f"{name}: {whole_lines:,} line(s) that start with # were left out as comments.")
    if cut_rows:
        doubt(
            f"{name}, row {cut_rows[0]}: all from its # on is a comment, as in PopulationSim, so "
            f"any cells there are empty, as in {len(cut_rows):,} row(s). Quote a cell with a #."
        )
    return b"".join(kept)
