"""Cut a column of the real and of the simulated table into the same classes of values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.calls.checks import number
from jaxsynth.frames.files.labels import as_label, match, natural_order
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import LABELLED, SECONDS, Encoded, written
from jaxsynth.frames.summaries.columns.encode import encode
from jaxsynth.frames.summaries.columns.labels import OTHER
from jaxsynth.frames.summaries.columns.patterns import to_text

_FEW_VALUES, _BANDS, _MOST_LABELS = 12, 10, 200
_NOISE = 1e-15
GAP = "(missing)"


class Classes(NamedTuple):
    """One column's class for each real row, and then for each simulated one."""

    codes: np.ndarray
    labels: list[str]
    exact: np.ndarray
    """Codes that are equal only for equal values."""


class TableColumn(NamedTuple):
    """A column of one of the tables."""

    table: Table
    name: str
    column: Encoded


def read_alike(tables: Sequence[Table], names: Sequence[str]) -> list[TableColumn]:
    """Read one column of each table. Dates such as 19840317 follow the first table's pattern."""
    first = encode(tables[0], names[0])
    like = {"kind": first.kind} | first.traits
    columns = [TableColumn(tables[0], names[0], first)]
    for table, name in zip(tables[1:], names[1:], strict=True):
        columns.append(TableColumn(table, name, encode(table, name, like)))
    return columns


def classes(real: TableColumn, simulated: TableColumn) -> Classes:
    """Give each label of a column a class, or each number if they are few, or else each decile.

    The numbers and deciles are those of the real table. Gaps form a class of their own.
    """
    kind, simulated_kind = real.column.kind, simulated.column.kind
    if kind in LABELLED or simulated_kind in LABELLED:
        return _of_labels(*texts(real), *texts(simulated))
    unit = SECONDS.get(simulated_kind, 1) / SECONDS.get(kind, 1)
    values = _without_noise(np.r_[real.column.values, simulated.column.values * unit])
    present = values[: len(real.table)][real.column.codes >= 0]

    def text(value: float) -> str:
        if kind == "time":
            return str(to_text("%H:%M:%S", np.array([round(value)]))[0])
        shown = written(kind, value)
        return shown if isinstance(shown, str) else number(shown)

    levels = np.unique(present)
    if len(levels) <= _FEW_VALUES:
        at = np.searchsorted(levels, values)
        codes = np.where(np.append(levels, np.nan)[at] == values, at, len(levels))
        labels = [*map(text, levels), OTHER]
    else:
        edges = np.unique(np.quantile(present, np.arange(1, _BANDS) / _BANDS, method="lower"))
        codes = np.asarray(np.searchsorted(edges, values))
        labels = [*(f"≤ {text(edge)}" for edge in edges), f"> {text(edges[-1])}"]
    codes = np.where(np.isnan(values), len(labels), codes)
    return _in_use(codes, [*labels, GAP], pd.factorize(values)[0])


def _without_noise(values: np.ndarray) -> np.ndarray:
    """Replace values that differ only by the error of floats with the least of them."""
    levels, codes = np.unique(values, return_inverse=True)
    same = np.r_[False, np.isclose(levels[1:], levels[:-1], rtol=_NOISE, atol=0)]
    return np.asarray(levels[~same][np.cumsum(~same) - 1][codes])


def texts(sample: TableColumn) -> tuple[np.ndarray, list[str]]:
    """Return a column of any kind as codes and labels. A gap is -1."""
    table, name, column = sample
    if column.kind in LABELLED:
        return column.codes, [as_label(label) for label in column.labels]
    codes, labels = table.categories(name)
    return np.where(column.codes < 0, -1, codes), labels


def _of_labels(
    real: np.ndarray, real_labels: list[str], simulated: np.ndarray, simulated_labels: list[str]
) -> Classes:
    """Make classes from the codes and labels of both tables, matching the labels by their text.

    One class, `OTHER`, takes all but the commonest labels, and those that a summary merged already.
    """
    at = match(simulated_labels, real_labels)
    labels = real_labels + [label for label, i in zip(simulated_labels, at, strict=True) if i < 0]
    at[at < 0] = np.arange(len(real_labels), len(labels))
    exact = np.r_[real, np.append(at, -1)[simulated]]
    pooled = np.ones(len(labels), bool)
    sizes = np.bincount(exact[exact >= 0], minlength=len(labels))
    pooled[np.argsort(-sizes, kind="stable")[:_MOST_LABELS]] = False
    if OTHER in simulated_labels:
        # A summary has pooled the labels that it does not list.
        pooled |= ~np.isin(np.arange(len(labels)), at) | (np.array(labels, object) == OTHER)
    order = np.asarray(natural_order(labels), int)
    recoded = np.append(np.where(pooled, len(labels), np.argsort(order)), len(labels) + 1)
    return _in_use(recoded[exact], [*(labels[i] for i in order), OTHER, GAP], exact)


def _in_use(codes: np.ndarray, labels: list[str], exact: np.ndarray) -> Classes:
    """Drop the classes that no row has, and number the others anew."""
    used = np.bincount(codes, minlength=len(labels)) > 0
    kept = [label for label, in_use in zip(labels, used, strict=True) if in_use]
    return Classes((np.cumsum(used) - 1)[codes].astype(np.int32), kept, exact)
