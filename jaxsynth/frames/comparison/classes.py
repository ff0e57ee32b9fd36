"""One column of both tables, in classes that they share."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.checks import number
from jaxsynth.frames.files.labels import as_label, match, natural_order
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import LABELLED, SECONDS, Encoded, written
from jaxsynth.frames.summaries.columns.encode import encode
from jaxsynth.frames.summaries.columns.labels import OTHER

_FEW_VALUES, _BANDS, _MOST_LABELS = 12, 10, 200
GAP = "(missing)"


class Classes(NamedTuple):
    """The real rows, and then the simulated ones."""

    codes: np.ndarray
    labels: list[str]
    exact: np.ndarray
    """Codes that are equal only for equal values."""


def classes(real: Table, simulated: Table, name: str, twin: str) -> Classes:
    """Labels, a number's few values, or else its tenths. Gaps are a class of their own."""
    ours, theirs = encode(real, name), encode(simulated, twin)
    if ours.kind in LABELLED or theirs.kind in LABELLED:
        return _of_labels(texts(ours, real, name), texts(theirs, simulated, twin))
    unit = SECONDS.get(theirs.kind, 1) / SECONDS.get(ours.kind, 1)
    values = np.r_[ours.values, theirs.values * unit]
    present = values[: len(real)][ours.codes >= 0]

    def text(value: float) -> str:
        shown = written(ours.kind, value)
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


def row_codes(columns: list[np.ndarray]) -> np.ndarray:
    """Codes that are equal only for rows with equal codes, from -1 up, in every column."""
    rows = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        rows = pd.factorize(rows * (int(codes.max()) + 2) + codes + 1)[0]
    return rows


def texts(column: Encoded, table: Table, name: str) -> tuple[np.ndarray, list[str]]:
    """A column of any kind as codes and labels. A gap is -1."""
    if column.kind in LABELLED:
        return column.codes, [as_label(label) for label in column.labels]
    codes, labels = table.categories(name)
    return np.where(column.codes < 0, -1, codes), labels


def _of_labels(ours: tuple[np.ndarray, list[str]], theirs: tuple[np.ndarray, list[str]]) -> Classes:
    at = match(theirs[1], ours[1])
    labels = ours[1] + [label for label, i in zip(theirs[1], at, strict=True) if i < 0]
    at[at < 0] = np.arange(len(ours[1]), len(labels))
    exact = np.r_[ours[0], np.append(at, -1)[theirs[0]]]
    pooled = np.ones(len(labels), bool)
    sizes = np.bincount(exact[exact >= 0], minlength=len(labels))
    pooled[np.argsort(-sizes, kind="stable")[:_MOST_LABELS]] = False
    if OTHER in theirs[1]:
        # A summary has pooled the labels that it does not list.
        pooled |= ~np.isin(np.arange(len(labels)), at) | (np.array(labels, object) == OTHER)
    order = np.asarray(natural_order(labels), int)
    recoded = np.append(np.where(pooled, len(labels), np.argsort(order)), len(labels) + 1)
    return _in_use(recoded[exact], [*(labels[i] for i in order), OTHER, GAP], exact)


def _in_use(codes: np.ndarray, labels: list[str], exact: np.ndarray) -> Classes:
    used = np.bincount(codes, minlength=len(labels)) > 0
    kept = [label for label, own in zip(labels, used, strict=True) if own]
    return Classes((np.cumsum(used) - 1)[codes].astype(np.int32), kept, exact)
