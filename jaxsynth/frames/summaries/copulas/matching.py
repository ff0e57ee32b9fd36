"""Draw rows with given values from a copula, by picking similar rows from a pool of free draws."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.summaries.given import UNKNOWN

_BANDS = 64, 16, 4
"""Numbers match if they are in the same quantile band. These counts of bands are tried in turn."""
_FEWEST = 3
"""A match needs at least this many similar rows in the pool."""


def matching_rows(
    columns: list[dict[str, Any]],
    pool: Mapping[str, np.ndarray],
    known: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose at random, for each row of `known`, a row of the `pool` with similar values.

    Return the positions in the pool, and a mask of the rows for which some known column had to be
    ignored to find a match.
    """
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
    """Code each value by its band, or by its label if `bands` is `None`. A gap gets 0.

    The first `size` values are the pool's, and only they decide the edges of the bands.
    """
    present = values[:size][~np.isnan(values[:size])]
    codes = np.nan_to_num(values).astype(int) if bands is None else np.zeros(len(values), int)
    if bands is not None and present.size:
        edges = np.unique(np.quantile(present, np.arange(1, bands) / bands, method="lower"))
        codes = np.searchsorted(edges[edges < present.max()], values)
    return np.where(np.isnan(values), 0, codes + 1)
