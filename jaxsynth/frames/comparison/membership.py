"""Whether the nearness of a simulated row tells which records were in the real table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.comparison.classes import classes, read_alike, texts
from jaxsynth.frames.files.labels import match
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded
from jaxsynth.frames.summaries.columns.labels import OTHER

_MOST_QUERIES = 2_000
"""At most this many real rows are scored, and as many held-out ones."""
_BLOCK = 2**17
"""So many distances are summed at a time, which fit in the processor's cache."""

_Named = tuple[Table, list[str]]
"""A table, and the names that the compared columns have in it."""


class _GowerColumn(NamedTuple):
    """One column's values in the real rows, then the held-out ones, then the simulated ones."""

    labelled: bool
    values: np.ndarray
    """Codes of labels, or ranks from 0 to 1. A gap is -1."""


def membership(real: _Named, held_out: _Named, simulated: _Named) -> tuple[float, float]:
    """Return how often a real row is nearer to the simulated table than a held-out row is.

    That is an AUC. Also returns how far from 0.5 chance alone takes it, 19 times in 20.
    """
    _require_other_rows(real, held_out)
    tables = real[0], held_out[0], simulated[0]
    columns = [
        _column(tables, names) for names in zip(real[1], held_out[1], simulated[1], strict=True)
    ]
    rng, sizes = np.random.default_rng(0), [len(table) for table in tables[:2]]
    inside, outside = (rng.permutation(size)[:_MOST_QUERIES] for size in sizes)
    distances = _nearest(columns, np.r_[inside, sizes[0] + outside], sum(sizes))
    # Mann and Whitney's U. Ties would only narrow the margin.
    n, m = len(inside), len(outside)
    farther = pd.Series(distances).rank().to_numpy()[n:].sum() - m * (m + 1) / 2
    return float(farther / (n * m)), float(1.96 * np.sqrt((n + m + 1) / (12 * n * m)))


def _require_other_rows(real: _Named, held_out: _Named) -> None:
    """Refuse held-out rows that are largely the real rows again.

    Two separate samples share some rows by chance. How often rows repeat within each says how many.
    """
    (real_table, names), (other_table, counterparts) = real, held_out
    pairs = (
        read_alike([real_table, other_table], pair)
        for pair in zip(names, counterparts, strict=True)
    )
    rows = combined_codes([classes(*pair).exact for pair in pairs])
    a, b = (
        np.bincount(part, minlength=rows.max() + 1) for part in np.split(rows, [len(real_table)])
    )
    same = np.array_equal(a, b)
    for one, other in (a, b), (b, a):
        # Rows that occur once tell how often a new row would be unseen (Good and Turing).
        expected, unseen = (one == 1).sum() / one.sum(), other[one == 0].sum() / other.sum()
        error = np.sqrt(expected * (1 / one.sum() + 1 / other.sum()))
        same |= expected - unseen > max(expected / 2, 4 * error)
    if same:
        raise InputError(
            f"{other_table.name} and {real_table.name} have largely the same rows. Set some "
            "records aside before summarising, and give those as held_out (--held-out) and the "
            "others as the real table"
        )


def _column(tables: tuple[Table, ...], names: tuple[str, ...]) -> _GowerColumn:
    """Code a column by the simulated table alone, which treats real and held-out rows alike."""
    samples = read_alike(tables, names)
    if any(sample.column.kind in LABELLED for sample in samples):
        return _GowerColumn(True, _codes(list(map(texts, samples))))
    return _GowerColumn(False, _ranks([sample.column for sample in samples]))


def _codes(columns: list[tuple[np.ndarray, list[str]]]) -> np.ndarray:
    """Code the labels of every table by those of the last, and join the codes end to end."""
    known = columns[-1][1]
    # A summary has pooled the labels that it does not list.
    unknown = known.index(OTHER) if OTHER in known else len(known)
    parts = []
    for codes, labels in columns:
        at = match(labels, known)
        parts.append(np.append(np.where(at < 0, unknown, at), -1)[codes])
    return np.concatenate(parts).astype(np.min_scalar_type(-len(known) - 1))


def _ranks(columns: list[Encoded]) -> np.ndarray:
    """Rank every table's values among those of the last, and join the ranks end to end."""
    parts = [column.in_seconds().values for column in columns]
    values, known = np.concatenate(parts), np.sort(parts[-1][columns[-1].codes >= 0])
    twice = np.searchsorted(known, values, "left") + np.searchsorted(known, values, "right")
    return np.where(np.isnan(values), -1, twice / max(2 * len(known), 1))


def _nearest(columns: list[_GowerColumn], queries: np.ndarray, start: int) -> np.ndarray:
    """Return Gower's distance from each row in `queries` to the nearest simulated row.

    The simulated rows begin at `start`. Distances are scaled to integers, and only a copy has 0.
    """
    # Both the sum over the columns and the difference from a gap must fit in 16 bits.
    greatest = np.int16(np.iinfo(np.int16).max // max(len(columns), 2))
    as_integers = [
        x if labelled else np.rint(x * greatest).astype(np.int16) for labelled, x in columns
    ]
    rows = len(as_integers[0]) - start
    nearest = []
    for block in np.array_split(queries, min(len(queries), len(queries) * rows // _BLOCK + 1)):
        total = np.zeros((len(block), rows), np.int16)
        for column, x in zip(columns, as_integers, strict=True):
            if column.labelled:
                total += (x[block, None] != x[start:]) * greatest
            else:
                total += np.abs(x[block, None] - x[start:]).clip(np.int16(0), greatest)
        nearest.append(total.min(axis=1))
    # Rounding must not make a row that is merely near look like one that was copied.
    exact = combined_codes([pd.factorize(column.values)[0] for column in columns])
    return np.asarray(np.maximum(np.concatenate(nearest), ~np.isin(exact[queries], exact[start:])))
