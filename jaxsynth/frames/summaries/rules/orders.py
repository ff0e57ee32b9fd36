"""Pairs of columns of which one is never above the other, as a part and its whole."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxsynth.disclosure.variables import evenly_spaced
from jaxsynth.frames.summaries.columns.column_types import LABELLED, SECONDS, Encoded
from jaxsynth.frames.summaries.rules.steps import chance_breaches_needed

MOST_ORDERS = 1000
_PREVIEW_RECORDS, _BLOCK = 2**8, 2**14
_OFTEN = 0.25
"""The look-alikes have ties if two columns are equal in at least this share of the records."""


def measure_of(kind: str) -> str | None:
    """Name what a kind of column measures. Only columns that agree in this can be in order."""
    if kind in LABELLED:
        return None
    if kind in SECONDS:
        return "moment"
    return kind if kind in ("duration", "time") else "amount"


def find_orders(
    columns: Mapping[str, Encoded], with_gaps: Collection[str], min_count: int
) -> list[dict[str, Any]]:
    """Find the pairs of columns in which `lower` is above `upper` in under `min_count` records.

    A pair counts only if independent columns would break the order much more often. An order that
    follows from two others is left out, unless the column between them is in `with_gaps`.
    """
    names = [name for name, column in columns.items() if measure_of(column.kind)]
    scaled = [columns[name].in_seconds() for name in names]
    if len(names) < 2:
        return []
    holds, both, tied = _kept_by_records(scaled, min_count)
    shares = [column.counts / max(column.counts.sum(), 1) for column in scaled]
    for i, j in np.argwhere(holds):
        chance = _chance_above(scaled[i].levels, shares[i], scaled[j].levels, shares[j])
        holds[i, j] = chance * both[i, j] >= chance_breaches_needed(min_count)
    # A column's height is the number of columns below it, less the number above.
    height = holds.sum(axis=0) - holds.sum(axis=1)
    _drop_implied(holds, np.array([name not in with_gaps for name in names]))
    ties = tied >= np.maximum(_OFTEN * both, min_count)
    pairs = sorted(np.argwhere(holds).tolist(), key=lambda pair: (height[pair[0]], height[pair[1]]))
    return [
        {"lower": names[i], "upper": names[j], "ties": bool(ties[i, j])}
        for i, j in pairs[:MOST_ORDERS]
    ]


def _kept_by_records(
    columns: list[Encoded], min_count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Say which orders few records break. Also count the records with both values, and the ties.

    Each result has the axes (lower, upper).
    """
    measures = np.array([measure_of(column.kind) for column in columns])
    tables = [np.append(column.levels, np.nan) for column in columns]
    least = np.array([table[0] for table in tables])
    greatest = np.array([column.levels.max(initial=-np.inf) for column in columns])
    holds = (measures[:, None] == measures) & (greatest[:, None] > least)
    np.fill_diagonal(holds, False)

    def count(records: slice) -> np.ndarray:
        """Count, in (3, lower, upper), the records that break it, have both values, and tie."""
        counts_here = np.zeros((3, *holds.shape), int)
        used = np.flatnonzero(holds.any(axis=0) | holds.any(axis=1))
        values = np.array([tables[j][columns[j].codes[records]] for j in used])
        for i, lowers in zip(used, values, strict=True):
            uppers = values[holds[i, used]]
            tests = lowers > uppers, ~np.isnan(lowers - uppers), lowers == uppers
            counts_here[:, i, holds[i]] = [np.count_nonzero(test, axis=1) for test in tests]
        return counts_here

    rows = len(columns[0].codes)
    holds &= count(evenly_spaced(rows, _PREVIEW_RECORDS))[0] < min_count
    blocks, totals = math.ceil(rows / _BLOCK), np.zeros((3, *holds.shape), int)
    # Each block is spread over the sorted records, so that a false order is dropped early.
    for block in range(blocks):
        totals += count(slice(block, None, blocks))
        holds &= totals[0] < min_count
    return holds, totals[1], totals[2]


def _chance_above(a: np.ndarray, of_a: np.ndarray, b: np.ndarray, of_b: np.ndarray) -> float:
    """Return the chance that a draw from `a` is above an independent draw from `b`.

    Both are rising values, and `of_a` and `of_b` are their probabilities.
    """
    start, stop = np.searchsorted(a, b[0]), np.searchsorted(b, a[-1])
    below = np.r_[0, np.cumsum(of_b[:stop])]
    return float(of_a[start:] @ below[np.searchsorted(b[:stop], a[start:])])


def _drop_implied(holds: np.ndarray, complete: np.ndarray) -> None:
    """Clear in `holds` each order that follows from two others through a `complete` column.

    A complete column has no gaps. Orders go one at a time, so those left still imply them all.
    """
    between = (holds & complete).astype(np.float32) @ holds.astype(np.float32)
    for i, j in sorted(np.argwhere(holds & (between > 0)).tolist(), key=lambda x: -between[*x]):
        holds[i, j] = not (holds[i] & complete & holds[:, j]).any()
