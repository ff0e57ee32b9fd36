"""From the bytes of a workbook to a grid of text cells."""

import datetime
import functools
import inspect
import io
import re
import shlex
import zipfile
from dataclasses import replace
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.formats.cells import Grid, grid_of
from jaxsynth.frames.files.labels import as_label, listing, position_of
from jaxsynth.frames.files.numerals import DOTTED

# In a workbook's XML: a sheet's path, a filled cell's address, a cell, and a shared string.
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_PLACE = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_CELL = re.compile(rb"<((?:\w+:)?c)( [^>]*)(?<!/)>(.*?)</\1>", re.DOTALL)
_SHARED = re.compile(rb"<((?:\w+:)?si)(?:/>|>(.*?)</\1>)", re.DOTALL)
_FREE_CELLS, _CELLS_PER_FILLED = 200_000, 20
"""A sheet's blanks are removed if its area exceeds the first, plus the second per filled cell."""


def workbook_grid(data: bytes, name: str, sheet: str | None) -> Grid:
    """Read one sheet of a workbook: the one named, or the only one that has any cells."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(io.BytesIO(data)):
            data = _without_far_blanks(data, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names, sheet_named = book.sheet_names, book.get_sheet_by_name
        # Newer releases warn unless they are told whether merged cells are wanted.
        if "load_merged_cells" in inspect.signature(sheet_named).parameters:
            sheet_named = functools.partial(sheet_named, load_merged_cells=False)
        if sheet is None:
            filled = [title for title in names if sheet_named(title).height]
            if len(filled) > 1:
                raise InputError(
                    f"{name} has the sheets {listing(filled)}. Name one, as in "
                    + shlex.quote(f"{name}#{filled[0]}")
                )
            sheet = (filled or names)[0]
        position = position_of(sheet, names, f"{name} has no sheet")
        rows = sheet_named(names[position]).to_python(skip_empty_area=False)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from None
    dotted = re.compile(rf"\s*{DOTTED}\s*")
    typed = {x.strip() for row in rows for x in row if type(x) is str and dotted.fullmatch(x)}
    cells = [list(map(_as_text, row)) if row.count("") < len(row) else [] for row in rows]
    grid = grid_of(cells, name, None)
    return replace(grid, widths=grid.widths * 0 + len(grid.columns), dotted_text=tuple(typed))


def _as_text(cell: Any) -> str:
    return cell.isoformat(" ") if isinstance(cell, datetime.datetime) else as_label(cell)


def _without_far_blanks(data: bytes, name: str) -> bytes:
    """Remove the blank cells from any sheet that spans far more cells than it fills.

    The reader holds a sheet's whole rectangle in memory, and one stray space can make that vast.
    """
    book = zipfile.ZipFile(io.BytesIO(data))
    size = sum(item.file_size for item in book.infolist())
    limits.require_at_most(f"the unpacked size of {name}", size, limits.FILE_BYTES)
    limits.require_memory(f"reading {name}", 4 * size, "Save it as Parquet.")
    cleaned = {}
    for sheet in filter(_SHEET.fullmatch, book.namelist()):
        xml = book.read(sheet)
        filled, span, _ = _extent(xml)
        if span > _FREE_CELLS + _CELLS_PER_FILLED * filled:
            cleaned[sheet] = _without_blanks(xml, book)
            _, span, corner = _extent(cleaned[sheet])
            remedy = f"Its cells reach to {corner}: clear any that are strays."
            limits.require_memory(f"reading {name}", 60.0 * span, remedy)
    if not cleaned:
        return data
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        for part in book.namelist():
            new.writestr(part, cleaned.get(part) or book.read(part))
    return copy.getvalue()


def _extent(xml: bytes) -> tuple[int, int, str]:
    """Return a sheet's number of filled cells, the area of their rectangle, and its far corner."""
    count, letters, row = 0, b"A", b"1"
    for count, cell in enumerate(_PLACE.finditer(xml), 1):  # noqa: B007
        if (len(cell[1]), cell[1]) > (len(letters), letters):
            letters = cell[1]
        row = cell[2]
    width = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    return count, width * int(row), (letters + row).decode()


def _without_blanks(xml: bytes, book: zipfile.ZipFile) -> bytes:
    """Remove from a sheet's XML its stated dimensions, and the cells that hold only white space."""

    def text(content: bytes) -> str:
        plain = re.sub(rb"<[^>]*>|&#(9|10|13|32|160);|_x000[9AD]_", b"", content)
        return plain.decode(errors="replace").strip()

    shared = "xl/sharedStrings.xml"
    strings = _SHARED.findall(book.read(shared)) if shared in book.namelist() else []
    blank = {str(number) for number, (_, content) in enumerate(strings) if not text(content)}

    def kept(cell: re.Match[bytes]) -> bytes:
        held = text(cell[3])
        return cell[0] if held and not (b't="s"' in cell[2] and held in blank) else b""

    return re.sub(rb"<(\w+:)?dimension [^>]*/>", b"", _CELL.sub(kept, xml))
