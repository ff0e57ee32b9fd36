"""The one reader behind every function and command that takes a table."""

import hashlib
import io
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.compatibility import for_caller
from jaxsynth.frames.files.formats.archives import is_zip, unpacked
from jaxsynth.frames.files.formats.cells import text_grid
from jaxsynth.frames.files.formats.surveys import read_survey, survey_format
from jaxsynth.frames.files.formats.workbooks import workbook_grid
from jaxsynth.frames.files.labels import as_label, did_you_mean
from jaxsynth.frames.files.pages.layout import find_table
from jaxsynth.frames.files.pages.plain_text import text_table
from jaxsynth.frames.files.table import UNNAMED, Table
from jaxsynth.frames.files.total_rows import is_total_column, without_total_row

Source: TypeAlias = Any
"""A path, a pandas DataFrame, or anything with the Arrow stream interface."""

_NULLABLE = {
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
    pa.int32(): pd.Int32Dtype(),
}


@dataclass(frozen=True)
class Dialect:
    """How text files are written, for when they do not show it themselves."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")


def read_table(
    path: Source,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read a table as people save it: delimited text, a workbook, Parquet, Stata, SPSS or SAS.

    Titles, footnotes, blank rows and columns, and "Total" rows and columns that add up the others
    are dropped. A two-row header gives names like `age=0-15`. A column of text becomes numbers
    only if that loses nothing, so `007`, `1.10` and `NA` stay as they are. Where a survey has a
    label for every code of a column, the labels are returned.

    Parameters
    ----------
    path
        The file, which may be compressed. `book.xlsx#name` picks a sheet, and `files.zip#name` a
        file, here and wherever a path is taken.
    sheet
        The sheet of a workbook that has several.
    encoding, delimiter, decimal
        Such as `"cp1250"`, `";"` or `"tab"`, and `","`: for a file that does not show them.

    Raises
    ------
    InputError
        If the file cannot be read, or is ambiguous. The message names the row and the remedy.
    """
    table = load(path, "the table", Dialect(encoding, delimiter, decimal), sheet=sheet)
    table.require_unambiguous()
    return for_caller(table.typed(x for x in table.columns if not is_total_column(table, x)))


def load(
    source: Source,
    role: str,
    dialect: Dialect,
    *,
    sheet: str | None = None,
    comments: bool | None = False,
    index: bool = False,
    codes: bool = False,
) -> Table:
    """Read any source into a `Table`. Messages call a source with no file name by its `role`.

    With `comments`, lines that start with # are skipped. With `index`, a data frame's index is its
    first column even if it has no name, unless it only numbers the rows. With `codes`, a survey's
    value labels are kept beside its codes, and not put in their place.
    """
    if isinstance(source, Table):
        table = source
    elif isinstance(source, str | os.PathLike):
        table = _load_file(Path(source).expanduser(), sheet, comments, dialect)
    elif isinstance(source, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(source)
        if index and frame.index.names == [None] and not _numbers_the_rows(frame.index):
            frame = frame.rename_axis(UNNAMED[0])
        table = _from_frame(frame, role)
    elif hasattr(source, "__arrow_c_stream__"):
        table = _from_arrow(pa.table(source), role, dialect.encoding)
    else:
        raise InputError(f"{role} must be a path or a data frame, not {type(source).__name__}")
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header")
    return table.labelled() if table.value_labels and not codes else table


def _numbers_the_rows(index: pd.Index) -> bool:
    return bool(pd.api.types.is_integer_dtype(index)) and set(index) <= set(range(len(index)))


def _load_file(path: Path, part: str | None, comments: bool | None, dialect: Dialect) -> Table:
    """Read a file in the format that its bytes show. `part` names a sheet or an archived file."""
    name = str(path)
    if "#" in name and not os.path.exists(path):
        path, part = _file_and_part(name)
    data = _read_bytes(path, name)
    digest = hashlib.sha256(data).hexdigest()
    data, sheet = unpacked(data, name, part)
    if re.search(r"\.json(\.|$)", path.name.lower()) and data[:200].lstrip()[:1] in (b"{", b"["):
        raise InputError(f"{name} is JSON, but a table must be delimited text, xlsx or Parquet")
    workbook = is_zip(data) or data.startswith(b"\xd0\xcf\x11\xe0")
    if sheet is not None and not workbook:
        raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data):
        table = _from_parquet(data, name, dialect.encoding)
    elif format := survey_format(data):
        frame, labels = read_survey(data, format, path, dialect.encoding)
        table = replace(_from_frame(frame, name), value_labels=labels)
    else:
        if workbook:
            grid = workbook_grid(data, name, sheet)
        else:
            grid = text_grid(data, name, dialect.encoding, dialect.delimiter, comments)
        del data
        pa.default_memory_pool().release_unused()
        table = without_total_row(text_table(find_table(grid, name), name, grid, dialect.decimal))
    return replace(table, sha256=digest, part=part)


def _file_and_part(name: str) -> tuple[Path, str | None]:
    """Split `book.xlsx#sheet` or `files.zip#table.csv` in two. The file's name may hold a # too."""
    for mark in reversed(list(re.finditer("#", name))):
        if os.path.isfile(name[: mark.start()]):
            return Path(name[: mark.start()]), name[mark.end() :]
    path = Path(name)
    return path.with_name(path.name.rpartition("#")[0] or path.name), None


def _read_bytes(path: Path, name: str) -> bytes:
    try:
        size = path.stat().st_size
        limits.require_at_most(f"the size of {name} in bytes", size, limits.FILE_BYTES)
        limits.require_memory(f"reading {name}", 5 * size, "Leave out the columns not needed.")
        return path.read_bytes()
    except FileNotFoundError:
        beside = sorted(os.listdir(path.parent)) if path.parent.is_dir() else []
        raise InputError(f"{name}: no such file.{did_you_mean(path.name, beside)}") from None
    except OSError as error:
        raise InputError(f"{name} cannot be read: {error.strerror}") from None


def _from_parquet(data: bytes, name: str, encoding: str | None) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        cells = file.metadata.num_rows * file.metadata.num_columns
        limits.require_memory(f"reading {name}", 16 * cells, "Leave out the columns not needed.")
        return _from_arrow(file.read(), name, encoding)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be read as Parquet: {error}") from None


def _from_arrow(table: Any, name: str, encoding: str | None) -> Table:
    """Make a `Table` of an Arrow table, decoding any text that is stored as bytes."""
    for at, field in enumerate(table.schema):
        if "binary" in str(field.type) and (text := _as_text(table[at], encoding)) is not None:
            table = table.set_column(at, field.name, text)
    # By default a gap would turn a column of long ids into floats.
    has_gaps = any(x.null_count and pa.types.is_integer(x.type) for x in table.columns)
    return _from_frame(table.to_pandas(types_mapper=_NULLABLE.get if has_gaps else None), name)


def _as_text(cells: Any, encoding: str | None) -> Any:
    """Decode a column of text stored as bytes. Return `None` for other bytes, such as shapes."""
    try:
        distinct = (cells := cells.cast(pa.large_binary())).unique().drop_null()
        text = pa.array([x.decode(encoding or "utf-8") for x in distinct.to_pylist()], pa.string())
    except (UnicodeError, LookupError, pa.ArrowException):
        return None
    return text.take(pc.index_in(cells, distinct))


def _from_frame(frame: pd.DataFrame, name: str) -> Table:
    """Make a `Table` of a data frame. Named levels of its index become columns."""

    def title(label: Any) -> str:
        parts = label if isinstance(label, tuple) else (label,)
        return "=".join(filter(None, map(as_label, parts)))

    frame = frame.set_axis([title(label) for label in frame.columns], axis=1)
    levels = [level for level in frame.index.names if level is not None and level not in frame]
    frame = frame.reset_index(levels) if levels else frame
    frame = frame.reset_index(drop=True).rename(columns=str)
    limits.require_at_most(f"the number of columns in {name}", frame.shape[1], limits.COLUMNS)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{name}: two columns are named {twice!r}")
    return Table(name, frame, np.arange(len(frame)))
