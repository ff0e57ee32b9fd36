"""Work on the long, chunked columns that Arrow reads, without copying them whole."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth._backend.machine import thread_pool
from jaxsynth.frames.files.assumptions import Assumption, recorded, tell

T = TypeVar("T")
# Columns are long from this many rows, and are then shared among at most this many threads.
_LONG, _MOST_THREADS = 100_000, 8


def each_column(work: Callable[[Any], T], columns: Sequence[Any], rows: int) -> list[T]:
    """Apply `work` to each column, in threads if they are long. Arrow's kernels release the GIL."""
    if rows < _LONG:
        return list(map(work, columns))

    def quietly(column: Any) -> tuple[T, list[Assumption]]:
        """Hold back the column's assumptions, so that they are recorded in column order."""
        with recorded(quiet=True) as held:
            return work(column), held

    results = []
    with thread_pool(_MOST_THREADS) as pool:
        for result, held in pool.map(quietly, columns):
            results.append(result)
            for assumption in held:
                tell(assumption)
    return results


def take_rows(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """Select rows by position or mask, and reset the index.

    Long Arrow columns are filtered first, because Arrow's own `take` would join all their chunks.
    """
    in_arrow = all(isinstance(dtype, pd.ArrowDtype) for dtype in frame.dtypes)
    some_positions = rows.dtype != bool and 0 < len(rows) < len(frame)
    if not (len(frame) >= _LONG and in_arrow and some_positions):
        return frame.iloc[rows].reset_index(drop=True)
    wanted, places = np.unique(rows, return_inverse=True)
    mask = np.zeros(len(frame), bool)
    mask[wanted] = True
    cells = pa.table([pa.array(frame.iloc[:, i]) for i in range(frame.shape[1])], list(frame))
    return cells.filter(mask).take(places).to_pandas(types_mapper=pd.ArrowDtype)
