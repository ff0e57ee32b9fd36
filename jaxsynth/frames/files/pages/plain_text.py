"""From columns of text cells to a `Table`, with their numbers written plainly."""

import string

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.compatibility import if_else
from jaxsynth.frames.files.csv_text import restore_formulas
from jaxsynth.frames.files.formats.cells import Grid, holds_only
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.files.pages.layout import Layout
from jaxsynth.frames.files.table import Table

# Cells that hold only these bytes never need rewriting.
_WORD = (string.ascii_letters + string.digits + "_+-").encode()
# If this many cells show that a column's points are decimal marks, the rest are not examined.
_FIRST_CELLS = 1_000


def text_table(layout: Layout, name: str, grid: Grid, decimal: str | None) -> Table:
    """Build the `Table`, and rewrite its numbers plainly wherever the decimal mark is clear."""
    columns, delimiter = layout.columns, grid.delimiter
    titles = restore_formulas(pa.array(list(columns), pa.string())).to_pylist()
    columns = dict(zip(titles, columns.values(), strict=True))
    numeric = {}
    for title, cells in columns.items():
        if holds_only(cells, _WORD):
            continue
        distinct = pc.unique(cells[:_FIRST_CELLS])
        # Bare decimal points need no rewriting, so a long column need not be looked through.
        if not (holds_only(cells, _WORD + b".") and numerals.decimal_marks([distinct]) == {"."}):
            distinct = pc.unique(cells)
        if not (plain := numerals.narrow(restore_formulas(distinct))).equals(distinct):
            columns[title] = plain.take(pc.index_in(cells, distinct))
        if 2 * numerals.looks_numeric(plain).sum() > (~numerals.is_suppressed(plain)).sum():
            numeric[title] = plain.filter(_in_doubt(plain, grid))
            if decimal != "," and _are_answers(numeric[title], delimiter):
                note(
                    f"{name}, column {title!r} may hold lists such as 1,2, and is kept as written."
                )
                del numeric[title]

    file_marks = {decimal} if decimal else numerals.decimal_marks(numeric.values())
    ambiguous, written = set(), {}
    for title, distinct in numeric.items():
        marks = _marks(distinct, file_marks, delimiter)
        if len(marks) != 1:
            ambiguous.add(title)
        elif not numerals.plain(distinct, *marks).equals(distinct):
            cells = written[title] = columns[title]
            columns[title] = if_else(_in_doubt(cells, grid), numerals.plain(cells, *marks), cells)
    stored = delimiter is None and not grid.dotted_text
    return Table(
        name,
        _frame(columns),
        layout.rows,
        is_text=True,
        decimal=decimal or ("," if file_marks == {","} else "." if stored else None),
        ambiguous=frozenset(ambiguous),
        written=_frame(written) if written else None,
        is_workbook=delimiter is None,
        captions=layout.captions,
    )


def _marks(distinct: Text, file_marks: set[str], delimiter: str | None) -> set[str]:
    """Return the decimal marks that a column may have, given those that fit the whole file."""
    possible = numerals.decimal_marks([distinct])
    marks = possible & file_marks or possible
    numbers = distinct.filter(numerals.looks_like_a_count(distinct))
    commas = numerals.matches(numbers, ".*,.*").any()
    points = numerals.matches(numbers, r".*\d\.\d.*").any()
    # Where commas separate the cells, the point is the decimal mark.
    may_be_comma = delimiter != "," and (commas or (points and delimiter == ";"))
    if len(marks) == 2 and not may_be_comma:
        return {"."}
    return marks


def _are_answers(distinct: Text, delimiter: str | None) -> bool:
    """Whether cells may list the codes of a question with several answers, as `1,2,5` does."""
    if not numerals.matches(distinct, r".*\d,\d.*").any():
        return False
    if numerals.matches(distinct, r"\d+(, ?\d+)+, ?\d\d?").any():
        return True
    listed = numerals.matches(distinct, r"[1-9]\d?(,[1-9]\d?)?") | numerals.is_suppressed(distinct)
    if delimiter != "," or not listed.all():
        return False
    pairs = [cell.split(",") for cell in distinct.to_pylist() if "," in cell]
    small = all(len(first) == len(second) == 1 for first, second in pairs)
    return small or all(int(first) < int(second) for first, second in pairs)


def _in_doubt(cells: Text, grid: Grid) -> np.ndarray:
    """Mark the cells whose decimal mark is in question: all but a workbook's stored numbers."""
    if grid.delimiter:
        return np.ones(len(cells), bool)
    typed = np.asarray(pc.is_in(cells, pa.array(grid.dotted_text, cells.type)))
    return np.asarray(typed | ~numerals.matches(cells, numerals.NUMBER))


def _frame(columns: dict[str, Text]) -> pd.DataFrame:
    """Wrap the columns without a copy. pandas' text dtype would copy them, to widen the offsets."""
    return pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)
