"""Find the table in a grid of cells: past titles, under its header, and above its footnotes."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.formats.cells import Grid
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.long_columns import each_column
from jaxsynth.frames.files.numerals import Text, is_suppressed, looks_numeric, matches
from jaxsynth.frames.files.pages.footnotes import footnotes_start
from jaxsynth.frames.files.pages.headers import Header, find_header
from jaxsynth.frames.files.pages.page import Page

_CAPTION = re.compile(r"#+ |table \w*\d|.+: ", re.IGNORECASE)


class Layout(NamedTuple):
    columns: dict[str, Text]
    rows: np.ndarray
    """For each row of the columns, its number in the file, counted from 1."""
    captions: tuple[str, ...]
    """The titles, the units and the footnotes."""


def find_table(grid: Grid, name: str) -> Layout:
    """Find the table's named columns in a grid, and the captions around them."""
    filled = np.zeros((len(grid.columns), len(grid.widths)), bool)

    def mark(column: int) -> None:
        filled[column] = pc.greater(pc.binary_length(grid.columns[column]), 0)

    each_column(mark, range(len(filled)), len(grid.widths))
    rows, used = np.flatnonzero(filled.any(axis=0)), np.flatnonzero(filled.any(axis=1))
    if not rows.size:
        raise InputError(f"{name} is empty")
    filled = filled if len(used) == len(filled) else filled[used]
    page = Page([grid.columns[i] for i in used], filled.T, rows)
    if (end := footnotes_start(page)) < len(rows):
        note(f"{name}, {page.shown(rows[end:])}: left out as notes.")
        page.rows = rows[:end]
    if titles := _titles_of_one_column(page):
        page.rows = page.rows[len(titles) :]
        doubt(
            f"{name}: {titles[0]!r} was taken for a title, "
            f"and row {page.rows[0] + 1} for the header."
        )
    header = find_header(page, grid.widths)
    if header.first:
        note(f"{name}, {page.shown(page.rows[: header.first])}: left out as a title.")
    if header.units is not None:
        doubt(f"{name}, row {header.units + 1} was taken for units, and skipped.")
    elif header.stop > header.first + 1:
        note(f"{name}, {page.shown(page.rows[header.first : header.stop])}: read as one header.")

    names = _fitted_names(page, header, grid, used, name)
    body = _without_repeats(page, header, name)
    kept = [i for i, title in enumerate(names) if title or page.filled[body, i].any()]
    titles = [" ".join(names[i].split()) or f"column {used[i] + 1}" for i in kept]
    if twice := [title for title, count in Counter(titles).items() if count > 1]:
        raise InputError(f"{name}, row {header.widest + 1}: two columns are named {twice[0]!r}")
    unbroken = body.size and body[-1] - body[0] == body.size - 1
    columns = {
        title: page.columns[i][body[0] : body[-1] + 1] if unbroken else page.columns[i].take(body)
        for title, i in zip(titles, kept, strict=True)
    }
    if grid.delimiter == "\t":
        columns = _with_first_unpacked(columns, name)
    # Rejoin a title that its commas have split into cells. Each cell of units stays separate.
    around = [*rows[rows < page.rows[header.first]], *rows[end:]]
    captions = [",".join(filter(None, page.cells(row))) for row in around]
    if header.units is not None:
        captions += page.cells(header.units)
    return Layout(columns, body + 1, tuple(captions))


def _fitted_names(page: Page, header: Header, grid: Grid, used: np.ndarray, name: str) -> list[str]:
    """Return the column names, after checking that the rows have as many cells as the header.

    `used` has the position in the grid of each column of the page.
    """
    names, body, width = header.names, page.rows[header.stop :], grid.widths[header.widest]
    beyond = page.filled[:, used >= width][body].any(axis=1)
    if beyond.any() and (grid.widths[body] == width + 1).all():
        names = ["", *names[:-1]]  # R's write.table gives its row names no header cell
    elif beyond.any():
        long = body[np.argmax(beyond)]
        raise InputError(
            f"{name}, row {long + 1} has {grid.widths[long]} cells, but the header (row "
            f"{header.widest + 1}) has {width}. Quote cells that hold {grid.delimiter!r}, or "
            "give the right delimiter"
        )
    needed = max((used[i] + 1 for i, title in enumerate(names) if title), default=0)
    if (short := body[grid.widths[body] < needed]).size:
        doubt(
            f"{name}, row {short[0] + 1} has {grid.widths[short[0]]} cells, but the header has "
            f"{needed}. The missing cells of {short.size:,} such row(s) were read as empty."
        )
    return names


def _titles_of_one_column(page: Page) -> list[str]:
    """Find the titles over a table of one column, which only their wording tells from a header."""
    rows = page.rows
    if page.counts[rows[-1]] > 1:
        return []
    inside = np.flatnonzero(page.filled[rows[len(rows) // 2 :]].any(axis=0))
    if len(inside) != 1:
        return []
    column, titles = page.columns[inside[0]], list[str]()
    for at in range(1, min(4, len(rows) - 1)):
        title, header = ", ".join(filter(None, page.cells(rows[at - 1]))), rows[at]
        titles.append(title)
        head, body = column.take([header]), column.take(rows[at + 1 :])
        if " " not in title or not head[0].as_py()[:1].isalpha() or is_suppressed(head)[0]:
            break
        apart = header > rows[at - 1] + 1 and rows[at + 1] == header + 1
        numbers = looks_numeric(body) | is_suppressed(body)
        marked = _CAPTION.match(title) and rows[at + 1] == header + 1
        if (apart or marked or numbers.all()) and not pc.is_in(head, pc.unique(body))[0].as_py():
            return titles
    return []


def _without_repeats(page: Page, header: Header, name: str) -> np.ndarray:
    """Return the rows below the header, less any repeats of it, as concatenated files have."""
    body = page.rows[header.stop :]
    if len(page.columns) == 1:
        return body
    for row in page.rows[header.first : header.stop]:
        same = np.zeros(len(page.counts), bool)
        same[body] = True
        for column in page.columns:
            if same.any():
                same &= np.asarray(pc.equal(column, column[int(row)]))
        if same.any():
            repeats = listing((np.flatnonzero(same) + 1).tolist(), 5)
            note(f"{name}, row(s) {repeats}: left out, as they repeat the header.")
            body = body[~same[body]]
    return body


def _with_first_unpacked(columns: dict[str, Text], name: str) -> dict[str, Text]:
    """Split a tab-separated file's first column if it packs several, as `sex,age,geo\\year`."""
    title, cells = next(iter(columns.items()))
    titles = title.partition("\\")[0].split(",")
    packed = ",".join([r"[^,\s]+"] * len(titles))
    if len(titles) < 2 or not re.fullmatch(packed, title) or not matches(cells, packed).all():
        return columns
    note(f"{name}: the first column was split into {listing(titles)}.")
    lists = pc.split_pattern(cells, ",")
    parts = {part: pc.list_element(lists, i) for i, part in enumerate(titles)}
    return parts | dict(list(columns.items())[1:])
