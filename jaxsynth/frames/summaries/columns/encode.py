"""Recognise a column by its dtype or by how its cells are written. Each cell is read once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import Encoded, ParsedColumn, read_times
from jaxsynth.frames.summaries.columns.find_pattern import find_pattern, read_like
from jaxsynth.frames.summaries.columns.patterns import from_clock, pattern_of
from jaxsynth.frames.summaries.columns.text import read_text

_MIXED = ("mixed", "mixed-integer", "datetime")


def encode(
    table: Table, name: str, like: Mapping[str, Any] | None = None, min_count: int = 1
) -> Encoded:
    """Return a column's kind, its distinct values (`levels`), and a code for each record.

    A *pattern* is a way to write dates or times, such as 19840317 or 8:35 PM. One is looked for,
    and fewer than `min_count` records cannot decide it. If this column is to be compared with
    another, pass that one's traits or its entry in a summary as `like`. Then only that column's
    pattern, if it has one, is tried.
    """
    codes, cells = distinct_cells(table, name)
    counts = np.bincount(codes)
    if like is None:
        by_pattern = find_pattern(cells, name, counts, min_count)
    else:
        by_pattern = read_like(cells, name, like)
    kind, values, labels, traits = by_pattern or _read(cells, name, counts)
    return Encoded(kind, values, codes, labels, traits).with_levels(values)


def misfits(table: Table, name: str, column: Encoded) -> np.ndarray:
    """Mark the rows whose cells are not empty, but do not fit the pattern of `column`."""
    if not pattern_of(column.traits):
        return np.zeros(len(table), bool)
    return np.asarray((column.codes < 0) & ~numerals.is_suppressed(table.text(name)))


def distinct_cells(table: Table, name: str) -> tuple[np.ndarray, Table]:
    """Number a column's distinct cells. Return each row's number, and a table of those cells."""
    column = table.frame[name]
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=True) in _MIXED:
        # pandas would merge 1 with True, and cannot hash lists, so compare the cells' reprs.
        codes = pd.factorize(column.map(repr, na_action="ignore"), sort=True)[0]
        present = np.flatnonzero(codes >= 0)
        first = present[np.unique(codes[present], return_index=True)[1]]
    else:
        try:
            codes = pd.factorize(column)[0]
        except (TypeError, NotImplementedError):
            codes = pd.factorize(column.map(str))[0]  # Arrow's lists
        # Cells are numbered as they first occur, so each new one raises the running maximum.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    if (gaps := codes < 0).any():
        # All the gaps share one more cell, which comes last.
        codes, first = np.where(gaps, len(first), codes), np.append(first, np.argmax(gaps))
    return codes, replace(table, frame=column.to_frame(), written=None).take(first)


def _read(cells: Table, name: str, counts: np.ndarray) -> ParsedColumn:
    """Parse distinct cells by their dtype or their spelling, and failing that as labels."""
    column = cells.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "bf":
        column = column.astype("boolean" if column.cat.categories.dtype == bool else float)
        cells = replace(cells, frame=column.to_frame())
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories.tolist()
        if not all(type(label) in (str, int) for label in labels):
            labels = [str(label) for label in labels]
        traits = {"categorical": "ordered" if column.cat.ordered else "unordered"}
        return _labelled(column.cat.codes.to_numpy(), labels, traits)
    inferred = "string" if cells.is_text else pd.api.types.infer_dtype(column, skipna=True)
    if inferred == "boolean":
        return ParsedColumn("boolean", column.to_numpy(float, na_value=np.nan), [False, True], {})
    if inferred in ("datetime64", "datetime", "date"):
        return read_times(column)
    if inferred == "time":
        return ParsedColumn("time", from_clock(cells.text(name).to_pandas().str[:8]), [], {})
    if inferred in ("timedelta64", "timedelta"):
        seconds = pd.to_timedelta(column) / np.timedelta64(1, "s")
        return ParsedColumn("duration", seconds.to_numpy(float, na_value=np.nan), [], {})
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
        values = cells.parsed(name)
        if column.dtype in ("float32", "Float32"):
            values = values.astype(np.float32).astype(str).astype(float)
        # Integers too long for a float are codes, and are read as labels below.
        if inferred != "integer" or not (np.abs(values) > 2**53).any():
            return ParsedColumn("integer" if inferred == "integer" else "number", values, [], {})
    if inferred in ("string", "mixed", "mixed-integer") and (
        parsed := read_text(cells, name, counts)
    ):
        return parsed
    codes, labels = cells.categories(name)
    return _labelled(np.where(np.array(labels, object)[codes] == "", -1, codes), labels, {})


def _labelled(codes: np.ndarray, labels: Sequence[Any], traits: dict[str, str]) -> ParsedColumn:
    """Make a column of labels from their codes, in which -1 is a gap."""
    return ParsedColumn("label", np.where(codes < 0, np.nan, codes), list(labels), traits)
