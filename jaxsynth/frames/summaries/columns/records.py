"""The records of a table that a summary describes: which columns, with what gaps and weights."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.disclosure.precision import capped_weights
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import as_label, fold, listing, several
from jaxsynth.frames.files.long_columns import each_column
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded
from jaxsynth.frames.summaries.columns.encode import distinct_cells, encode
from jaxsynth.frames.summaries.columns.identifiers import why_identifier
from jaxsynth.frames.summaries.columns.labels import tidy_labels
from jaxsynth.frames.summaries.rules.supports import bounds

Missing: TypeAlias = Any
"""A code, a list of codes, or a mapping from columns to either."""

_NOTABLE_TRIM = 0.01
_MOSTLY = 0.5


@dataclass
class Records:
    """A table's usable columns, with the records sorted, and why each other one is withheld."""

    rows: int
    columns: dict[str, Encoded]
    withheld: dict[str, str]
    weights: np.ndarray | None
    """The survey weights, if there are any, scaled to a mean of 1."""

    def withhold(self, name: str, min_count: int) -> None:
        """Leave out a column of which nothing could be published."""
        few = "records of any one label" if self.columns[name].kind in LABELLED else "values"
        self.withheld[name] = f"it has too few {few} for a min_count of {min_count}"

    def warn_of_losses(self, entries: list[dict[str, Any]], min_count: int) -> None:
        """Warn of columns that the summary reduces to one value, or with mostly rare labels."""
        constant, pooled = [], []
        for entry in entries:
            counts = self.columns[entry["name"]].counts
            rare = counts[counts < min_count].sum() / counts.sum()
            if np.ptp(bounds(entry)) == 0 and np.count_nonzero(counts) > 1:
                constant.append(entry["name"])
            elif "labels" in entry and rare > _MOSTLY:
                pooled.append(f"{entry['name']!r} ({rare:.0%})")
        if constant:
            doubt(
                f"with a min_count of {min_count}, there are too few records to show how "
                f"{listing(constant)} can vary, so each becomes one value"
            )
        if pooled:
            doubt(
                f"most records of {listing(pooled, show=str)} have labels that fewer than "
                f"{min_count} share, which are pooled. Group the labels, or drop the column"
            )


def read_records(
    table: Table,
    min_count: int,
    keep: Collection[str],
    drop: Collection[str],
    weight: str | None,
    missing: Missing,
) -> Records:
    """Code the columns, withhold the identifiers, and forget the order of the rows."""
    table, weights = weighted(table, weight)
    table = with_missing(table.without(drop), missing, drop)
    columns, withheld = {}, {}
    encoded = each_column(partial(encode, table, min_count=min_count), table.columns, len(table))
    for name, column in zip(table.columns, encoded, strict=True):
        if name not in keep and (reason := why_identifier(name, column)):
            withheld[name] = reason
        elif column.kind == "label":
            columns[name] = tidy_labels(f"{table.name}, column {name!r}", column, min_count)
        else:
            columns[name] = column
    del encoded  # frees each unsorted column as it is replaced
    order = _sorted_rows([column.codes for column in columns.values()], weights, len(table))
    for name, column in columns.items():
        columns[name] = column._replace(codes=column.codes[order])
    if weights is not None:
        weights = _trimmed(weights[order], min_count, f"{table.name}, column {weight!r}")
    return Records(len(table), columns, withheld, weights)


def _sorted_rows(columns: list[np.ndarray], weights: np.ndarray | None, rows: int) -> np.ndarray:
    """Return an order that sorts records by value, so that nothing can reveal the table's order."""
    if weights is not None:
        columns = [*columns, np.unique(weights, return_inverse=True)[1]]
    return np.argsort(combined_codes(columns, sort=True)) if columns else np.arange(rows)


def weighted(table: Table, weight: str | None) -> tuple[Table, np.ndarray | None]:
    """Split off the weights, scaled to a maximum of 1, and drop the records whose weight is 0."""
    if weight is None:
        return table, None
    weight = table.column(weight, "weight")
    weights, table = table.numbers(weight), table.without([weight])
    if not weights.any():
        raise InputError(f"{table.name}: every weight in the column {weight!r} is 0")
    if not weights.all():
        unused = several(int((weights == 0).sum()), "row")
        doubt(f"{table.name}: left out {unused} with a weight of 0.")
        table, weights = table.take(weights > 0), weights[weights > 0]
    return table, weights / weights.max()


def _trimmed(weights: np.ndarray, min_count: int, place: str) -> np.ndarray:
    """Cap the largest weights, warn if that removes much, and scale them to a mean of 1."""
    trimmed = capped_weights(weights, min_count)
    if (lost := 1 - trimmed.sum() / weights.sum()) > _NOTABLE_TRIM:
        doubt(
            f"{place}: fewer than {min_count} records have the largest weights, which would show "
            f"them. They were lowered to the next, which removes {lost:.0%} of the total."
        )
    return np.asarray(trimmed / trimmed.mean())


def with_missing(table: Table, missing: Missing, absent: Collection[str] = ()) -> Table:
    """Replace the `missing` codes, such as -9, by gaps. Warn of a code that no cell has.

    `absent` names the columns that were dropped. Codes that are given for them are ignored.
    """
    if missing is None:
        return table
    if isinstance(missing, Mapping):
        named = {name: codes for name, codes in missing.items() if name not in absent}
        wanted = [([table.column(name)], _codes(codes)) for name, codes in named.items()]
    else:
        wanted = [(table.columns, _codes(missing))]
    for names, codes in wanted:
        unused = set(codes)
        for name in names:
            places, cells = distinct_cells(table, name)
            hits = _matching_cells(cells, name, codes)
            unused -= {code for code, hit in zip(codes, hits, strict=True) if hit.any()}
            if hits.any():
                table = _blanked(table, name, np.asarray(hits.any(axis=0))[places])
        if unused:
            where = f", column {names[0]!r}" if len(names) == 1 else ""
            doubt(
                f"{table.name}{where} has no cell with the missing code {listing(sorted(unused))}."
            )
    return table


def _codes(given: Any) -> list[str]:
    """List the missing codes as text. A date may be given with or without its midnight."""
    listed = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    codes = list(given) if listed else [given]
    if isinstance(given, Mapping) or not all(map(pd.api.types.is_scalar, codes)):
        raise InputError(
            f"missing must be a code, a list of codes, or a mapping of columns to them, "
            f"not {given!r}"
        )
    return [as_label(code).removesuffix(" 00:00:00") for code in codes]


def _matching_cells(cells: Table, name: str, codes: list[str]) -> np.ndarray:
    """Mark, in (codes, cells), the cells that equal each code as a number or as text."""
    numbers = numerals.parse(pa.array(codes, pa.large_string()))
    boolean = pd.api.types.is_bool_dtype(cells.frame[name])
    hits = numbers[:, None] == (np.full(len(cells), np.nan) if boolean else cells.parsed(name))
    if (words := np.flatnonzero(np.isnan(numbers))).size:
        texts = [fold(cell).removesuffix(" 00:00:00") for cell in cells.text(name).to_pylist()]
        for i in words:
            hits[i] = np.array(texts, object) == fold(codes[i])
    return np.asarray(hits)


def _blanked(table: Table, name: str, gaps: np.ndarray) -> Table:
    """Put gaps in some rows of a column, changing its dtype if that cannot hold them."""
    column = table.frame[name]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        column = column.convert_dtypes()
    as_text = table.is_text and pd.api.types.is_string_dtype(column)
    frame = table.frame.copy(deep=False)
    frame[name] = column.mask(gaps, "") if as_text else column.mask(gaps)
    return replace(table, frame=frame)
