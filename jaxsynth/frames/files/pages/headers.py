"""Find a table's header, of one row or several, below any titles and filters.

*Filters* are the lines, such as `Year, 2021`, in which a download lists what was selected. In this
module `row` is a row of the grid, and `at` is a position in `Page.rows`, which skips blank rows.
"""

import re
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxsynth.frames.files.numerals import is_mark, is_suppressed, looks_numeric, parse
from jaxsynth.frames.files.pages.page import Page

# At most this many rows stand above a header, and at most this many make it up.
_MOST_TITLES, _MOST_ROWS = 50, 8
_UNIT = re.compile(r"[-–—%]+|\([^\d()]+\)|\[[^\d\[\]]+\]")
_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
_UNIT_WORDS = re.compile(
    r"(in )?(numbers?|no\.|n|counts?|persons?|people|households?|dwellings?|years?|anzahl|aantal"
    r"|nombre|effectifs?|per ?cent|%|k?m[²2]?|kg|cm|eur|usd|gbp|[$£€])",
    re.IGNORECASE,
)


class Header(NamedTuple):
    names: list[str]
    first: int
    """The position of the header's first row in `Page.rows`. `stop` is one past its last."""
    stop: int
    widest: int
    """The row of the page whose cells every other row should match."""
    units: int | None = None
    """A row of units, which was left out of the names."""


def find_header(page: Page, widths: np.ndarray) -> Header:
    """Find the header's rows and column names. `widths` counts each row's cells in the file."""
    first, stop = _top_rows(page, _below_filters(page))
    rows, units = [page.cells(row) for row in page.rows[first:stop]], None
    widest = int(max(page.rows[first:stop][::-1], key=widths.__getitem__))
    while stop < min(len(page.rows) - 1, first + _MOST_ROWS):
        row = page.rows[stop]
        cells = page.cells(row)
        if _holds_units(page, row, _joined(rows)):
            units = int(row)
        elif row > page.rows[stop - 1] + 1:
            break
        elif _names_the_labels(page, cells, rows, narrow=widths[row] < widths[widest]):
            rows = _with_label_names(rows, cells)
        elif _heads_every_number(page, row) and not _is_a_record(page, stop, rows[-1]):
            rows.append(cells)
        else:
            break
        stop += 1
    return Header(_joined(rows), first, stop, widest, units)


def _below_filters(page: Page) -> int:
    """Return the position at which to start looking for the header, so as to skip any filters.

    Blank rows divide the page into blocks. This is the start of the first block that holds data, or
    0 if the header may lie above that block.
    """
    if not page.numeric:
        return 0
    at, above = 0, np.zeros(0, int)
    for block in page.blocks():
        if at > _MOST_TITLES:
            break
        top = block[:_MOST_ROWS]
        data = [page.is_data(row) for row in top]
        # A block that is narrower than the page needs a second row of numbers to pass for data.
        fills_the_page = page.counts[top].max() >= len(page.columns) - 1
        holds_data = sum(data) >= (1 if fills_the_page else 2)
        if len(block) > 1 and holds_data:
            headed = not data[0] and (at > 2 or page.counts[top[0]] > 1)
            narrow = above.size and page.counts[above].max() < page.counts[top[0]] - 1
            return at if headed or narrow else 0
        if len(block) == 1 and data[0]:
            break
        at, above = at + len(block), block
    return 0


def _top_rows(page: Page, start: int) -> tuple[int, int]:
    """Return the start and stop of the header's first one or two rows, skipping any titles."""
    lower_half = page.rows[(start + len(page.rows)) // 2 :]
    inside = page.filled[lower_half[:10_000]].any(axis=0) | page.filled[lower_half[-1]]
    width, left_edge = int(inside.sum()), int(np.argmax(inside))
    for at in range(start, min(start + _MOST_TITLES, len(page.rows) - 1)):
        row = page.rows[at]
        upper, lower = page.cells(row), page.cells(page.rows[at + 1])
        apart = page.rows[at + 1] > row + 1
        if page.counts[row] == 1 and any(upper[: left_edge + 1]) and width > 1:
            # Below filters, the only column of counts may have no name.
            if start and width == 2 and not apart and not _heads_numbers(page, at + 1):
                return at, at + 1
            continue
        if not apart and _has_two_rows(page, upper[left_edge:], lower[left_edge:], left_edge, at):
            return at, at + 2
        named = int(page.filled[row, inside].sum())
        has_gaps = named < width - (not upper[left_edge])
        if named < width / 2 or ((has_gaps or apart) and _heads_numbers(page, at + 1)):
            continue
        return at, at + 1
    at = int(np.argmax(page.counts[page.rows[:_MOST_TITLES]]))
    return at, at + 1


def _has_two_rows(page: Page, upper: list[str], lower: list[str], left_edge: int, at: int) -> bool:
    """Whether a header has two rows: attributes that each span columns, over their categories.

    `upper` and `lower` are the cells of the rows at `at` and `at + 1`, from the column `left_edge`
    on.
    """
    spans = [i for i in range(1, len(upper)) if lower[i] and upper[i] in ("", upper[i - 1])]
    has_attribute = spans and any(upper[1 : spans[-1] + 1])
    if not has_attribute or (not upper[-1] and _is_first_row(page, at)):
        return False
    if upper[0] and lower[0]:
        named_once = upper[0] == lower[0]
    elif upper[0]:
        named_once = bool(page.filled[page.rows[at + 2 :], left_edge].all())
    else:
        named_once = not looks_numeric(pa.array(lower[:1]))[0]
    has_body = at + 2 < len(page.rows)
    return named_once or _heads_numbers(page, at + 1) or (has_body and _count_up(upper, lower))


def _is_first_row(page: Page, at: int) -> bool:
    """Whether the row at `at` names every column but the last, and the next row is already data."""
    named = page.filled[page.rows[at], :-1].all() and page.filled[page.rows[at + 1]].all()
    return bool(named and page.numeric and page.is_data(page.rows[at + 1]))


def _heads_numbers(page: Page, at: int) -> bool:
    """Whether a row has words, and not numbers, above the columns that hold numbers."""
    below = page.rows[at + 1 : at + 21]
    heads = [
        column[int(page.rows[at])].as_py()
        for number, column in enumerate(page.columns[:200])
        if below.size and looks_numeric(page.some(number, below)).mean() > 0.7
    ]
    cells = pa.array([cell for cell in heads if cell], pa.string())
    return not (looks_numeric(cells).all() or is_suppressed(cells).all())


def _heads_every_number(page: Page, row: int) -> bool:
    """Whether a row has words and no number over several columns of numbers."""
    numbers, words = page.in_numeric_columns(row)
    labels_blank = not page.filled[row, 0]
    # A label followed by one word throughout is a record that gave no answers, not a header.
    return not numbers and len(words) > 1 and (len(set(words)) > 1 or labels_blank)


def _is_a_record(page: Page, at: int, above: list[str]) -> bool:
    """Whether a row that has words where numbers belong is data all the same.

    It is if it has a spreadsheet's error, or a label that recurs in the rows below, or only marks
    of suppression for its counts under a header that is already complete.
    """
    cells, below = page.cells(page.rows[at]), page.rows[at + 1 : at + 201]
    labels = (i for i, cell in enumerate(cells[:200]) if cell and i not in page.numeric)
    recurs = (cells[i] in page.some(i, below).to_pylist() for i in labels)
    complete = all(above) and len(set(above)) == len(above) and cells[0] not in ("", above[0])
    marks = is_mark(pa.array([cells[i] for i in page.numeric])).all()
    return any(map(_ERROR.fullmatch, cells)) or any(recurs) or bool(complete and marks)


def _holds_units(page: Page, row: int, names: list[str]) -> bool:
    """Whether a row holds only units, and is not needed to tell the columns apart."""
    cells = [cell for cell in page.cells(row) if cell]
    given = [name for name in names if name]
    if not page.numeric or len(set(given)) < len(given):
        return False
    numbers, words = page.in_numeric_columns(row)
    worded = words and not numbers and all(map(_UNIT_WORDS.fullmatch, words))
    named = all(names[column] for column in page.numeric if page.filled[row, column])
    alone = len(cells) == len(words) or len(words) > 1
    return bool(all(map(_UNIT.fullmatch, cells)) or (worded and named and alone))


def _names_the_labels(page: Page, cells: list[str], rows: list[list[str]], narrow: bool) -> bool:
    """Whether a row holds only the names of the columns of labels, as pandas writes them.

    `cells` are the row's, `rows` are the header so far, and `narrow` says that the row is shorter
    than the header.
    """
    filled = [i for i, cell in enumerate(cells) if cell]
    if not page.numeric or filled[-1] >= page.numeric[-1] or np.ptp(filled) >= len(filled):
        return False
    if filled[0] or not all(re.search(r"[^\W\d]", cells[i]) for i in filled):
        return False
    unnamed = not any(row[0] for row in rows) and (len(rows) > 1 or len(filled) > 1)
    return unnamed or (narrow and len(rows) == 1 and len(page.numeric) > 1)


def _with_label_names(rows: list[list[str]], names: list[str]) -> list[list[str]]:
    """Merge a row that names the label columns into the header's rows.

    A cell above the last of these names is the attribute of the categories to its right.
    """
    count = sum(map(bool, names))
    stacked = []
    for row in rows:
        if row[count - 1]:
            stacked.append([""] * count + [row[count - 1]] * (len(row) - count))
        stacked.append([""] * count + row[count:])
    stacked[-1][:count] = names[:count]
    return stacked


def _count_up(upper: list[str], lower: list[str]) -> bool:
    """Whether each attribute stands over several rising whole numbers, as sizes 1, 2, 3 do."""
    names = [name.rpartition("=") for name in _joined([upper, lower])]
    spans = [
        parse(pa.array([name[2] for name in span]))
        for attribute, span in groupby(names, lambda name: name[0])
        if attribute
    ]
    return sum(map(len, spans)) > 2 and all(
        len(x) > 1 and not (x % 1).any() and (np.diff(x) > 0).all() for x in spans
    )


def _joined(rows: list[list[str]]) -> list[str]:
    """Join header rows as `attribute=category`. An upper cell extends over blanks to its right."""
    names, carried = [], [""] * len(rows)
    for column in zip(*rows, strict=True):
        top = next((level for level, cell in enumerate(column) if cell), 0)
        if column[top] == carried[top] and top < len(rows) - 1:
            top += 1  # A repeated cell extends as a blank does.
        carried = [*(carried[:top] if any(column) else [""] * top), *column[top:]]
        names.append("=".join(part for part, _ in groupby(filter(None, carried))))
    return names
