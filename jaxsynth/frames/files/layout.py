"""Find the table in a grid of cells: past titles, under its header, and above its footnotes."""

import re
from collections import Counter
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.files.cells import Grid
from jaxsynth.frames.files.numerals import Text, is_suppressed, looks_numeric, parse

_NOTE = re.compile(r"[#*†‡©]+ ?\w|[(\[]\w[)\]] |(sources?|notes?|quelle|fuente)\s*:", re.IGNORECASE)
_UNIT = re.compile(r"[-–—%]+|\([^\d()]+\)|\[[^\d\[\]]+\]")
_CAPTION = re.compile(r"#+ |table \w*\d|.+: ", re.IGNORECASE)
_MOST_TITLES = 50


def find_table(grid: Grid, name: str) -> tuple[dict[str, Text], np.ndarray]:
    """The columns by name, and the row of the file that each of their rows came from."""
    if not grid.columns:
        raise InputError(f"{name} is empty")
    filled = np.array([np.asarray(pc.not_equal(column, "")) for column in grid.columns]).T
    rows = np.flatnonzero(filled.any(axis=1))
    if not rows.size:
        raise InputError(f"{name} is empty")
    used = np.flatnonzero(filled.any(axis=0))
    page = _Page([grid.columns[i] for i in used], filled[:, used], rows)
    page.drop_footnotes()
    if titles := page.drop_titles_of_one_column():
        warn(
            f"{name}: {titles[0]!r} was taken for a title, "
            f"and row {page.rows[0] + 1} for the header.",
            InputWarning,
        )
    names, body = page.split_header()
    top = page.rows[len(page.rows) - len(body) - 1]

    if body.size > 1 and page.holds_units(body[0]):
        warn(f"{name}, row {body[0] + 1} was taken for units, and skipped.", InputWarning)
        body = body[1:]

    if body.size and (grid.widths[body] == grid.widths[top] + 1).all() and not names[-1]:
        names = ["", *names[:-1]]  # R's write.table gives its row names no header cell
    elif (long := body[page.filled[body][:, used >= grid.widths[top]].any(axis=1)]).size:
        raise InputError(
            f"{name}, row {long[0] + 1} has {grid.widths[long[0]]} cells, but the header (row "
            f"{top + 1}) has {grid.widths[top]}. Quote cells that hold {grid.delimiter!r}, or "
            "give the right delimiter"
        )
    needed = max((used[i] + 1 for i, title in enumerate(names) if title), default=0)
    if (short := body[grid.widths[body] < needed]).size:
        warn(
            f"{name}, row {short[0] + 1} has {grid.widths[short[0]]} cells, but the header has "
            f"{needed}. The missing cells of {short.size:,} such row(s) were read as empty.",
            InputWarning,
        )

    body = page.without_repeats_of(top, body)
    kept = [i for i, title in enumerate(names) if title or page.filled[body, i].any()]
    titles = [" ".join(names[i].split()) or f"column {used[i] + 1}" for i in kept]
    if twice := [title for title, count in Counter(titles).items() if count > 1]:
        raise InputError(f"{name}, row {top + 1}: two columns are named {twice[0]!r}")
    return {t: page.columns[i].take(body) for t, i in zip(titles, kept, strict=True)}, body + 1


class _Page:
    """The columns that hold anything, and the non-blank rows that may still be the table's."""

    def __init__(self, columns: list[Text], filled: np.ndarray, rows: np.ndarray) -> None:
        self.columns, self.filled, self.rows = columns, filled, rows
        self.counts = filled.sum(axis=1)

    def cells(self, row: int) -> list[str]:
        return [column[row].as_py() for column in self.columns]

    def drop_footnotes(self) -> None:
        """Drop rows of prose at the end. A row that may be data with gaps in it stays."""
        usual = int(np.quantile(self.counts[self.rows], 0.75, method="higher"))
        gaps = np.flatnonzero(np.diff(self.rows) > 1)
        end = len(self.rows)
        while end > 1:
            row = self.rows[end - 1]
            cells = [cell for cell in self.cells(row) if cell]
            apart = (
                gaps.size > 0
                and len(self.rows) - 1 - gaps[-1] <= _MOST_TITLES
                and end - 1 > gaps[-1] > 0
            )
            sparse = len(cells) < usual
            numeric = looks_numeric(pa.array(cells)).any()
            words = len(cells[0].split())
            # Directly under the data, only what no label would look like is a note.
            prose = words > 1 and (
                apart
                or ": " in cells[0]
                or (words > 2 and (cells[0].endswith(".") or self._numeric_above(0, end - 1)))
            )
            marked = _NOTE.match(cells[0]) and (
                apart or ":" in cells[0] or (words > 1 and not numeric)
            )
            rule = re.fullmatch(r"[^\w\s]{3,}", "".join(cells))
            if not (
                marked
                or (sparse and not numeric and (prose or rule or (apart and len(cells) == 1)))
            ):
                break
            end -= 1
        self.rows = self.rows[:end]

    def drop_titles_of_one_column(self) -> list[str]:
        """A title over one column is as wide as the table, so only its words give it away."""
        lower = self.rows[len(self.rows) // 2 :]
        inside = np.flatnonzero(self.filled[lower].any(axis=0))
        if len(inside) != 1:
            return []
        column, titles = self.columns[inside[0]], list[str]()
        for at in range(1, min(4, len(self.rows) - 1)):
            title, header = ", ".join(filter(None, self.cells(self.rows[at - 1]))), self.rows[at]
            titles.append(title)
            head, body = column.take([header]), column.take(self.rows[at + 1 :])
            if " " not in title or not head[0].as_py()[:1].isalpha() or is_suppressed(head)[0]:
                break
            apart = header > self.rows[at - 1] + 1 and self.rows[at + 1] == header + 1
            numbers = looks_numeric(body) | is_suppressed(body)
            marked = _CAPTION.match(title) and self.rows[at + 1] == header + 1
            if (apart or marked or numbers.all()) and not pc.is_in(head, body)[0].as_py():
                self.rows = self.rows[at:]
                return titles
        return []

    def split_header(self) -> tuple[list[str], np.ndarray]:
        """A name for each column, and the rows below the header."""
        inside = self.filled[self.rows[len(self.rows) // 2 :]].any(axis=0)
        width, lead = int(inside.sum()), int(np.argmax(inside))
        for at, row in enumerate(self.rows[: min(_MOST_TITLES, len(self.rows) - 1)]):
            upper, lower = self.cells(row), self.cells(self.rows[at + 1])
            apart = self.rows[at + 1] > row + 1
            if self.counts[row] == 1 and any(upper[: lead + 1]) and width > 1:
                continue
            if not apart and self._has_two_rows(upper[lead:], lower[lead:], lead, at):
                names, body = _joined(upper, lower), self.rows[at + 2 :]
                if not names[lead] and body.size and self.counts[body[0]] == 1:
                    names[lead], body = self.cells(body[0])[lead], body[1:]  # pandas' index name
                return names, body
            named = int(self.filled[row, inside].sum())
            gappy = named < width - (not upper[lead])
            if named < width / 2 or ((gappy or apart) and self._heads_numbers(at + 1)):
                continue
            return upper, self.rows[at + 1 :]
        at = int(np.argmax(self.counts[self.rows[:_MOST_TITLES]]))
        return self.cells(self.rows[at]), self.rows[at + 1 :]

    def holds_units(self, row: int) -> bool:
        """Whether a row has only units in brackets, or dashes, where other rows have numbers."""
        cells = self.cells(row)
        units = all(_UNIT.fullmatch(cell) for cell in cells if cell)
        at = int(np.searchsorted(self.rows, row))
        return units and any(
            looks_numeric(c.take(self.rows[at + 1 : at + 3])).all() for c in self.columns
        )

    def without_repeats_of(self, header: int, body: np.ndarray) -> np.ndarray:
        """Files that were joined end to end repeat their header."""
        repeats = body if len(self.columns) > 1 else body[:0]
        for column in self.columns:
            if repeats.size:
                repeats = repeats[np.asarray(pc.equal(column.take(repeats), column[header]))]
        return body[~np.isin(body, repeats)] if repeats.size else body

    def _has_two_rows(self, upper: list[str], lower: list[str], lead: int, at: int) -> bool:
        """Whether attributes, each spanning columns, stand over a row of their categories."""
        spans = [i for i in range(1, len(upper)) if lower[i] and upper[i] in ("", upper[i - 1])]
        if not spans or not any(upper[1 : spans[-1] + 1]):
            return False
        if upper[0] and lower[0]:
            named_once = upper[0] == lower[0]
        elif upper[0]:
            named_once = bool(self.filled[self.rows[at + 2 :], lead].all())
        else:
            named_once = not looks_numeric(pa.array(lower[:1]))[0]
        has_body = at + 2 < len(self.rows)
        return named_once or self._heads_numbers(at + 1) or (has_body and _count_up(upper, lower))

    def _heads_numbers(self, at: int) -> bool:
        """Whether a row has words, and only words, above the columns that hold numbers."""
        sample = self.rows[at + 1 : at + 21]
        heads = [
            column[self.rows[at]].as_py()
            for column in self.columns[:200]
            if sample.size and looks_numeric(column.take(sample)).mean() > 0.7
        ]
        cells = pa.array([cell for cell in heads if cell], pa.string())
        return not (looks_numeric(cells).all() or is_suppressed(cells).all())

    def _numeric_above(self, column: int, end: int) -> bool:
        above = self.rows[max(end - 5, end // 2, 1) : end]
        return bool(above.size and looks_numeric(self.columns[column].take(above)).mean() > 0.5)


def _count_up(upper: list[str], lower: list[str]) -> bool:
    """Whether each attribute stands over several rising whole numbers, as sizes 1, 2, 3 do."""
    names = [name.rpartition("=") for name in _joined(upper, lower)]
    spans = [
        parse(pa.array([name[2] for name in span]))
        for attribute, span in groupby(names, lambda name: name[0])
        if attribute
    ]
    return sum(map(len, spans)) > 2 and all(
        len(x) > 1 and not (x % 1).any() and (np.diff(x) > 0).all() for x in spans
    )


def _joined(upper: list[str], lower: list[str]) -> list[str]:
    """`attribute=category`, with each attribute carried on over the blank cells to its right."""
    names, attribute = [], ""
    for above, category in zip(upper, lower, strict=True):
        attribute = above or attribute
        spanned = category and attribute not in ("", category)
        names.append(f"{attribute}={category}" if spanned else category or above)
    return names
