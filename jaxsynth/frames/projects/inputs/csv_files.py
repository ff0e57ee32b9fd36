"""Read a CSV file as PopulationSim does: by pandas, with all from a # on as a comment.

So `07511` is the number 7511, `NA` is a gap, and whole numbers beside a gap are floats. The
output depends on these types, which is why the project's files do not go through `read_table`.
"""

import hashlib
import io
import re
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.archives import unpacked
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.decoding import as_utf8
from jaxsynth.frames.files.table import Table

_CUTS_CELLS = re.compile(rb'(?:[^"#]|"[^"]*")++#.*,')
_FIRST_ROW = re.compile(rb"(?m)^[^#\r\n][^\r\n]*")
_BYTES_IN_MEMORY = 12
"""For each byte of a file, while pandas reads it."""


def as_text(data: bytes, name: str) -> bytes:
    """As UTF-8. A file that is in no Unicode encoding is in Windows-1252."""
    try:
        data.isascii() or data.decode()
    except UnicodeDecodeError:
        if not data.startswith((b"\xff\xfe", b"\xfe\xff")):
            note(f"{name} is not in UTF-8, and was read as Windows-1252.")
            return as_utf8(data, name, "cp1252")
    return as_utf8(data, name, None)


def read_csv(path: Path, dtypes: Mapping[str, str] | None = None, comments: bool = True) -> Table:
    """The file may be compressed."""
    name, size = str(path), path.stat().st_size
    limits.require_at_most(f"the size of {name} in bytes", size, limits.FILE_BYTES)
    limits.require_memory(f"reading {name}", _BYTES_IN_MEMORY * size, "Leave out some columns.")
    data = path.read_bytes()
    digest = hashlib.sha256(data).hexdigest()
    data = as_text(unpacked(data, name, None)[0], name)
    header = found[0] if (found := _FIRST_ROW.search(data)) else b""
    limits.require_at_most(f"the number of columns in {name}", header.count(b","), limits.COLUMNS)
    if b"," not in header and (other := re.search(rb"[;\t|]", header)):
        raise InputError(
            f"{name} has {other[0].decode()!r} between its cells, but a project's tables have "
            "commas. Save it so"
        )
    comments = comments and b"#" in data
    frame = _parse(data, name, dtypes or {}, comments)
    if frame.empty:
        raise InputError(f"{name} has no rows below its header")
    return Table(name, frame, _line_numbers(data, name, len(frame), comments), digest)


def _parse(data: bytes, name: str, dtypes: Mapping[str, str], comments: bool) -> pd.DataFrame:
    def read(index: bool | None) -> pd.DataFrame:
        how = {"comment": "#" if comments else None, "dtype": dict(dtypes), "index_col": index}
        return pd.read_csv(io.BytesIO(data), low_memory=False, **how)

    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            frame = read(None)
            if isinstance(frame.index, pd.RangeIndex) and not _has_a_cell_more(data, frame):
                return frame
            if frame.iloc[:, -1].isna().all() and frame.index.nlevels == 1:
                note(f"{name}: each row ends in a comma, which was left out.")
                return read(False)
    except pd.errors.EmptyDataError:
        raise InputError(f"{name} is empty") from None
    except pd.errors.ParserError as error:
        raise InputError(f"{name}: {str(error).rpartition('error: ')[2].strip()}") from None
    except (TypeError, ValueError, OverflowError, NotImplementedError) as error:
        raise InputError(f"{name} cannot be read with its dtypes: {error}") from None
    doubt(f"{name} has more cells in a row than in its header. The first were taken for row names.")
    return frame.reset_index(drop=True)


def _has_a_cell_more(data: bytes, frame: pd.DataFrame) -> bool:
    """pandas makes an index of the first column then, which for 0, 1, 2, ... looks like none."""
    first = pd.read_csv(io.BytesIO(data), comment="#", nrows=1, dtype=str)
    return len(frame) > 0 and not isinstance(first.index, pd.RangeIndex)


def _line_numbers(data: bytes, name: str, rows: int, comments: bool) -> np.ndarray:
    """The line of each row. On the way, tell of the comments."""
    plain = np.arange(rows) + 2
    if not comments and data.rstrip().count(b"\n") == rows:
        return plain
    lines = list(enumerate(data.splitlines(), 1))
    if comments:
        marked = [(number, line) for number, line in lines if b"#" in line]
        if whole := sum(line.startswith(b"#") for _, line in marked):
            note(f"{name}: {whole:,} line(s) that start with # were left out as comments.")
        if cut := [number for number, line in marked if _CUTS_CELLS.match(line)]:
            doubt(
                f"{name}, row {cut[0]}: all from its # on is a comment, as in PopulationSim, so "
                f"any cells there are empty, as in {len(cut):,} row(s). Quote a cell with a #."
            )
        lines = [(number, line) for number, line in lines if not line.startswith(b"#")]
    numbers = [number for number, line in lines if line.strip()][1:]
    return np.array(numbers) if len(numbers) == rows else plain
