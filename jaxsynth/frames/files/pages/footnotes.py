"""Tell the notes under a table from its last rows."""

import re

import numpy as np
import pyarrow as pa

from jaxsynth.frames.files.numerals import looks_numeric
from jaxsynth.frames.files.pages.page import Page, is_prose

# How a footnote begins: with a sign, a bracketed or raised number, or a word such as "Source:".
_NOTE = re.compile(
    r"[#*†‡©]+ ?\w|[(\[]\w\w?[)\]] |\d\d?\) |[¹²³]|(sources?|(foot)?notes?|quelle|fuente|bron)\s*:",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"\d\d?[.:]? +[^\W\d]")
_HEADING = re.compile(r"((foot)?notes?|symbols?( legend)?|legend|special values?):?", re.IGNORECASE)
_RULE = re.compile(r"[^\w\s]{3,}|_{3,}")
# A heading or a blank row that starts the notes is looked for among this many of the last rows.
_MOST_NOTES = 200


def footnotes_start(page: Page) -> int:
    """Return how many of the page's rows precede the footnotes. A row that may be data is kept."""
    usual = int(np.quantile(page.counts[page.rows], 0.75, method="higher"))
    end = _below_the_numbers(page)
    gaps = np.flatnonzero(np.diff(page.rows[:end]) > 1)
    last_gap = gaps[-1] if gaps.size and end - gaps[-1] <= _MOST_NOTES else 0
    while end > 1 and _is_note(page, end - 1, usual, apart=end - 1 > last_gap > 0):
        end -= 1
    return end


def _below_the_numbers(page: Page) -> int:
    """Return the position in `page.rows` of the first clear break below the last row of data.

    A break is a ruled line, a heading such as "Notes", or a blank row with prose below it. If there
    is none, return the number of rows.
    """
    end = start = len(page.rows)
    if not page.numeric:
        return end
    prose = False
    for at in range(end - 1, max(end - _MOST_NOTES, 0), -1):
        row = page.rows[at]
        cells = [cell for cell in page.cells(row) if cell]
        if page.is_data(row) and not (_NOTE.match(cells[0]) and is_prose(cells[0])):
            return start
        prose |= any(map(is_prose, cells))
        marked = _RULE.fullmatch("".join(cells)) or _HEADING.fullmatch("".join(cells))
        if marked or (prose and row > page.rows[at - 1] + 1):
            start = at
    return end


def _is_note(page: Page, at: int, usual: int, apart: bool) -> bool:
    """Whether a row looks like a footnote.

    `usual` is how many cells a row of data fills, and `apart` says that a blank row lies between
    this row and the data.
    """
    row = page.rows[at]
    cells = [cell for cell in page.cells(row) if cell]
    first, words = cells[0], len(cells[0].split())
    has_number = looks_numeric(pa.array(cells)).any()
    marked = _NOTE.match(first)
    if marked and (apart or ":" in first or (words > 1 and not has_number)):
        return True

    # A key such as "1" or "NA", explained by prose where the numbers belong.
    numbered = marked or _NUMBERED.match(first)
    has_key = numbered or first.isdecimal() or first.isupper()
    numbers, texts = page.in_numeric_columns(row)
    if has_key and numbers <= 1 and any(map(is_prose, texts)) and len(cells) <= max(usual, 3):
        return True
    # A numbered sentence, whose commas may have split it into cells.
    if numbered and is_prose(" ".join(cells)) and page.numeric and not page.is_data(row):
        return True

    if _RULE.fullmatch("".join(cells)):
        return True
    if has_number or len(cells) >= usual:
        return False
    if apart:
        return words > 1 or len(cells) == 1
    # Directly under the data, only what no label would look like is a note.
    is_sentence = words > 2 and (first.endswith(".") or 0 in page.numeric)
    return is_sentence or (words > 1 and ": " in first)
