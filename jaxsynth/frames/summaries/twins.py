"""Make nearly equal flags, and nearly equal patterns of gaps, agree.

Otherwise the difference of their shares would count the few records in which they differ. Here a
flag is an array of ±1, with 0 for a gap.
"""

from collections.abc import Iterable

import numpy as np

from jaxsynth.frames.summaries.column_types import Encoded


def reconcile(
    columns: dict[str, Encoded], min_count: int
) -> tuple[dict[str, Encoded], dict[str, int]]:
    """The columns, each following its first twin, and how many gaps to report for each."""
    columns, reported = dict(columns), {}
    flags: list[np.ndarray] = []
    for name, column in columns.items():
        levels, counts = np.unique(column.values[~np.isnan(column.values)], return_counts=True)
        if len(levels) != 2 or counts.min() < min_count:
            continue
        flag = (column.values == levels[1]).astype(np.int8) - (column.values == levels[0])
        if (twin := _twin(flag, flags, min_count)) is None:
            flags.append(flag)
        else:
            values = np.select([twin < 0, twin > 0], list(levels), np.nan)
            columns[name] = column._replace(values=values)
    for name, column in columns.items():
        flag = np.where(np.isnan(column.values), 1, -1).astype(np.int8)
        if (flag > 0).sum() < min_count:
            reported[name] = 0
        elif (twin := _twin(flag, flags, min_count)) is None:
            flags.append(flag)
            reported[name] = int((flag > 0).sum())
        else:
            columns[name] = column._replace(values=np.where(twin > 0, np.nan, column.values))
            reported[name] = int((twin > 0).sum())
    return columns, reported


def _twin(flag: np.ndarray, others: Iterable[np.ndarray], min_count: int) -> np.ndarray | None:
    """The first flag, or its opposite, that has the same gaps and differs in few records."""
    for other in others:
        for twin in other, -other:
            odd = flag != twin
            if np.count_nonzero(odd) < min_count and (flag * twin)[odd].all():
                return twin if (twin > 0).sum() >= min_count else None
    return None
