"""Recognise columns of dates or times that are written in a pattern, such as 19840317 or 8:35 PM.

Each function is given a column's distinct `cells`, and the `counts` of records that have them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns import patterns
from jaxsynth.frames.summaries.columns.column_types import ParsedColumn
from jaxsynth.frames.summaries.columns.patterns import CLOCK, DIGITS, FIRST_SHORT_YEAR
from jaxsynth.frames.summaries.columns.text import FEW_VALUES, enough_cells_fit

_PREVIEW_CELLS = 200
_UNMISTAKABLE = 8
"""A pattern of this many digits is accepted even if many records hold a code such as 99999999."""
_FEW_MISFITS = 4
"""This many records may fail to fit a pattern, or `min_count` - 1 if that is more."""


def find_pattern(
    cells: Table, name: str, counts: np.ndarray, min_count: int
) -> ParsedColumn | None:
    """Read the cells as dates or times, if they fit one of the patterns."""
    column = cells.frame[name]
    if len(cells) <= FEW_VALUES or name in cells.ambiguous or column.dtype.kind not in "iufOU":
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    preview = cells.take(np.argsort(-counts, kind="stable")[:_PREVIEW_CELLS])
    is_text = cells.is_text or pd.api.types.infer_dtype(preview.frame[name]) == "string"
    has_clocks = is_text and numerals.matches(preview.text(name), CLOCK).any()
    if has_clocks and (reading := _clock(cells, name, counts, min_count)):
        return reading
    numbers = preview.parsed(name)
    for pattern in DIGITS:
        fits = ~np.isnan(patterns.from_digits(pattern, numbers))
        if fits.mean() <= 0.25:
            continue
        if reading := _digits(cells, name, counts, pattern, is_text, min_count):
            return reading
    return None


def read_like(cells: Table, name: str, like: Mapping[str, Any]) -> ParsedColumn | None:
    """Read the cells by the pattern of another column, whose traits are `like`.

    Return `None` if it has no pattern, or if the pattern is of digits and no cell is a number.
    """
    pattern = patterns.pattern_of(like)
    traits = {trait: like[trait] for trait in ("as_integer", "as_text") if trait in like}
    if pattern in DIGITS and not np.isnan(numbers := cells.parsed(name)).all():
        return ParsedColumn(DIGITS[pattern], patterns.from_digits(pattern, numbers), [], traits)
    if like.get("kind") == "time":
        seconds = patterns.from_clock(cells.text(name).to_pandas())
        return ParsedColumn("time", seconds, [], traits or {"as_text": "%H:%M:%S"})
    return None


def _clock(cells: Table, name: str, counts: np.ndarray, min_count: int) -> ParsedColumn | None:
    """Read times of day such as 8:35 PM, if enough of the cells are such."""
    text = cells.text(name)
    seconds = patterns.from_clock(text.to_pandas())
    fits, gaps = ~np.isnan(seconds), numerals.is_suppressed(text)
    if fits.sum() <= FEW_VALUES or not enough_cells_fit(cells, name, counts, fits, gaps, "time"):
        return None
    short = fits & numerals.matches(text, r"\d+:\d+")
    if short.any() and numerals.matches(text, r"\d+:\d+:.*").any():
        row = int(np.argmax(short))
        doubt(
            f"{cells.place(row, name)}: {text[row].as_py()!r} is read as hours and minutes, though "
            "other cells have seconds. If it is minutes and seconds, write such cells as 0:52:31."
        )
    pattern = patterns.clock_pattern(text.to_pandas(), counts, min_count)
    return ParsedColumn("time", seconds, [], {"as_text": pattern})


def _digits(
    cells: Table, name: str, counts: np.ndarray, pattern: str, is_text: bool, min_count: int
) -> ParsedColumn | None:
    """Read digits such as 19840317 by one pattern, unless they could be codes or amounts."""
    numbers, text, width = cells.parsed(name), cells.text(name), patterns.width_of(pattern)
    values = patterns.from_digits(pattern, numbers)
    if is_text:
        values[~numerals.matches(text, r"\d+(\.0)?")] = np.nan
    fits, gaps = ~np.isnan(values), numerals.is_suppressed(text)
    misfit, few = ~fits & ~gaps, max(min_count - 1, _FEW_MISFITS)
    unmistakable = width >= _UNMISTAKABLE and misfit.sum() <= fits.sum() / 2
    if fits.sum() <= FEW_VALUES or (counts[misfit].sum() > few and not unmistakable):
        return None
    if not patterns.is_convincing(pattern, numbers[fits].repeat(counts[fits]), few):
        return None
    if not enough_cells_fit(cells, name, counts, fits, gaps, DIGITS[pattern]):
        return None
    if "%y" in pattern:
        doubt(
            f"{cells.name}, column {name!r}: the first two digits are read as years from "
            f"{FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}. Write dates as 20200131 if not."
        )
    # Decide whether the digits are written back as text. In a data frame, text was chosen on
    # purpose. In a file everything is text, so only leading zeros call for it.
    zeros = counts[fits & numerals.matches(text, r"0\d+")].sum()
    padded = is_text and (not cells.is_text or zeros >= min_count)
    trait = "as_text" if padded else "as_integer"
    return ParsedColumn(DIGITS[pattern], values, [], {trait: pattern})
