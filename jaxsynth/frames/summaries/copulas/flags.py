"""Make nearly equal flags, and nearly equal patterns of gaps, agree.

Otherwise the difference of their shares would count the few records in which they differ. Here a
flag is an array of ±1, with 0 for a gap.
"""

from collections.abc import Iterable

import numpy as np

from jaxsynth.disclosure.variables import evenly_spaced, recode, with_gaps
from jaxsynth.frames.summaries.columns.column_types import Encoded

_PREVIEW_RECORDS = 1_000


def reconcile_flags(
    columns: dict[str, Encoded], min_count: int
) -> tuple[dict[str, Encoded], dict[str, np.ndarray]]:
    """Make each flag equal to the first that it nearly copies, and likewise for gaps.

    Return the columns, and the gaps to report of those that have any.
    """
    columns, reported = dict(columns), {}
    flags: list[np.ndarray] = []
    for name, column in columns.items():
        counts = column.counts
        levels = np.flatnonzero(counts)
        if len(levels) != 2 or counts[levels].min() < min_count:
            continue
        flag = (column.codes == levels[1]).astype(np.int8) - (column.codes == levels[0])
        if (near_copy := _near_copy(flag, flags, min_count)) is None:
            flags.append(flag)
        else:
            codes = recode(near_copy + 1, np.array([levels[0], -1, levels[1]]))
            columns[name] = column._replace(codes=codes)
    for name, column in columns.items():
        gaps = column.codes < 0
        if np.count_nonzero(gaps) < min_count:
            continue
        flag = 2 * gaps.astype(np.int8) - 1
        if (near_copy := _near_copy(flag, flags, min_count)) is None:
            flags.append(flag)
            reported[name] = gaps
        else:
            columns[name] = column._replace(codes=with_gaps(column.codes, near_copy > 0))
            reported[name] = near_copy > 0
    return columns, reported


def _near_copy(flag: np.ndarray, others: Iterable[np.ndarray], min_count: int) -> np.ndarray | None:
    """Return the first flag, or its opposite, that has the same gaps and differs in few records."""
    preview = evenly_spaced(len(flag), _PREVIEW_RECORDS)
    for other in others:
        for sign in 1, -1:
            if np.count_nonzero(flag[preview] != sign * other[preview]) >= min_count:
                continue
            near_copy = sign * other
            odd = flag != near_copy
            if np.count_nonzero(odd) < min_count and (flag * near_copy)[odd].all():
                return near_copy if (near_copy > 0).sum() >= min_count else None
    return None
