"""Recognise the columns whose dates or times are written in one of the patterns.

Each function is given a column's distinct `cells`, and the `counts` of records that have them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns import patterns
from jaxsynth.frames.summaries.columns.column_types import Reading
from jaxsynth.frames.summaries.columns.patterns import CLOCK, DIGITS
from jaxsynth.frames.summaries.columns.spelt import MANY, are_of_a_kind

_GLANCE = 200
_UNMISTAKABLE = 8
"""So many digits with a year are a date even beside a few that are not, such as 99999999."""


def seek_pattern(cells: Table, name: str, counts: np.ndarray) -> Reading | None:
    """The dates or times, if the cells spell them."""
    column = cells.frame[name]
    if len(cells) <= MANY or name in cells.ambiguous or column.dtype.kind not in "iufOU":
        return None
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    glance = cells.take(np.argsort(-counts, kind="stable")[:_GLANCE])
    is_text = cells.is_text or pd.api.types.infer_dtype(glance.frame[name]) == "string"
    if is_text and numerals.matches(glance.text(name), CLOCK).any():
        return _clock(cells, name, counts)
    numbers = glance.parsed(name)
    for pattern in DIGITS:
        fits = ~np.isnan(patterns.from_digits(pattern, numbers))
        if fits.mean() > 0.25 and (reading := _digits(cells, name, counts, pattern, is_text)):
            return reading
    return None


def read_like(cells: Table, name: str, like: Mapping[str, Any]) -> Reading | None:
    """The cells by the pattern of another column, unless it has none or they are typed times."""
    pattern = patterns.pattern_of(like)
    traits = {trait: like[trait] for trait in ("as_integer", "as_text") if trait in like}
    if pattern in DIGITS and not np.isnan(numbers := cells.parsed(name)).all():
        return Reading(DIGITS[pattern], patterns.from_digits(pattern, numbers), [], traits)
    if like.get("kind") == "time":
        text = cells.text(name).to_pandas()
        return Reading("time", patterns.from_clock(text), [], traits or {"as_text": "%H:%M:%S"})
    return None


def _clock(cells: Table, name: str, counts: np.ndarray) -> Reading | None:
    text = cells.text(name)
    seconds = patterns.from_clock(text.to_pandas())
    fits, gaps = ~np.isnan(seconds), numerals.is_suppressed(text)
    if fits.sum() <= MANY or not are_of_a_kind(cells, name, counts, fits, gaps, "time"):
        return None
    pattern = patterns.clock_pattern(text.to_pandas(), counts)
    return Reading("time", seconds, [], {"as_text": pattern})


def _digits(
    cells: Table, name: str, counts: np.ndarray, pattern: str, is_text: bool
) -> Reading | None:
    numbers, text, width = cells.parsed(name), cells.text(name), patterns.width_of(pattern)
    values = patterns.from_digits(pattern, numbers)
    if is_text:
        values[~numerals.matches(text, r"\d+(\.0)?")] = np.nan
    fits, gaps = ~np.isnan(values), numerals.is_suppressed(text)
    if fits.sum() <= MANY or not patterns.is_telling(pattern, np.unique(numbers[fits])):
        return None
    strays = ~fits & ~gaps
    if strays.any() and (width < _UNMISTAKABLE or strays.sum() > fits.sum() / 2):
        return None
    if not are_of_a_kind(cells, name, counts, fits, gaps, DIGITS[pattern]):
        return None
    # In a data frame, digits are text on purpose. In a file, a leading zero shows that they are.
    padded = is_text and (not cells.is_text or numerals.matches(text.filter(fits), r"0\d+").any())
    return Reading(DIGITS[pattern], values, [], {"as_text" if padded else "as_integer": pattern})
