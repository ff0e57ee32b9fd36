"""Fix some of a copula's columns, by taking for each row a similar one from a pool of draws."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.summaries.given import UNKNOWN

_BANDS = 64, 16, 4
"""Numbers must fall in the same one of so many bands of equal size, or failing that of fewer."""
_FEWEST = 3
"""A row needs so many similar rows in the pool."""


def matching_rows(
    columns: list[dict[str, Any]],
    pool: Mapping[str, np.ndarray],
    known: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose a row of the pool for each row. Also mark those that ignore some known column."""
    labelled = {column["name"] for column in columns if "labels" in column}
    size, names = len(next(iter(pool.values()))), list(known)
    unknown = np.array([known[name] == UNKNOWN for name in names])
    chosen, inexact = np.full(unknown.shape[1], -1), np.zeros(unknown.shape[1], bool)
    # Rows that lack the same given columns are matched together.
    for pattern in np.unique(unknown, axis=1).T:
        waiting = np.flatnonzero((pattern == unknown.T).all(axis=1))
        given = [name for name, skipped in zip(names, pattern, strict=True) if not skipped]
        for used, bands in _attempts(given):
            # With no column left to match, all rows share one cell.
            codes = [np.zeros(size + len(waiting), int)]
            for name in used:
                both = np.r_[pool[name], known[name][waiting]]
                codes.append(_codes(both, size, None if name in labelled else bands))
            cells = combined_codes(codes)
            order = np.argsort(cells[:size], kind="stable")
            low, high = (np.searchsorted(cells[order], cells[size:], s) for s in ("left", "right"))
            matched = high - low >= _FEWEST
            chosen[waiting[matched]] = order[rng.integers(low[matched], high[matched])]
            inexact[waiting[matched]] = len(used) < len(given)
            if not len(waiting := waiting[~matched]):
                break
    return chosen, inexact


def _attempts(names: list[str]) -> Iterator[tuple[list[str], int]]:
    """Yield the columns to match and the number of bands, from the strictest to the loosest."""
    yield from ((names, bands) for bands in _BANDS)
    yield from ((names[:count], _BANDS[-1]) for count in reversed(range(len(names))))


def _codes(values: np.ndarray, size: int, bands: int | None) -> np.ndarray:
    """Code values from 1, with 0 for a gap. The first `size` are the pool's, and set the bands."""
    present = values[:size][~np.isnan(values[:size])]
    codes = np.nan_to_num(values).astype(int) if bands is None else np.zeros(len(values), int)
    if bands is not None and present.size:
        edges = np.unique(np.quantile(present, np.arange(1, bands) / bands, method="lower"))
        codes = np.searchsorted(edges[edges < present.max()], values)
    return np.where(np.isnan(values), 0, codes + 1)
