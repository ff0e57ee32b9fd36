"""Change the few records that could be counted by subtracting one published share from another.

That can happen in two ways. Two flags, or two patterns of gaps, may be nearly equal. Or one column
of labels may nest in another, as towns do in regions. Here a flag is an array of ±1, with 0 for a
gap.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxsynth.disclosure.variables import compact, evenly_spaced, recode, with_gaps
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.summaries.columns.column_types import Encoded
from jaxsynth.frames.summaries.columns.labels import OTHER

_PREVIEW_RECORDS = 1_000


def reconcile_flags(
    columns: dict[str, Encoded], min_count: int
) -> tuple[dict[str, Encoded], dict[str, np.ndarray]]:
    """Where two flags differ in fewer than `min_count` records, make the later equal the earlier.

    The flags are the columns with two values, and then each column's pattern of gaps. Return the
    columns, and a mask of the gaps for each column that has enough of them to report.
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
    """Return the first of `others`, or its negation, that `flag` nearly equals, or else `None`.

    The two must have the same gaps, and differ in fewer than `min_count` records.
    """
    preview = evenly_spaced(len(flag), _PREVIEW_RECORDS)
    for other in others:
        for sign in 1, -1:
            if np.count_nonzero(flag[preview] != sign * other[preview]) >= min_count:
                continue
            near_copy = sign * other
            differs = flag != near_copy
            same_gaps = flag[differs].all() and near_copy[differs].all()
            if same_gaps and np.count_nonzero(differs) < min_count:
                return near_copy if (near_copy > 0).sum() >= min_count else None
    return None


def reconcile_nested(
    columns: dict[str, Encoded], min_count: int
) -> tuple[dict[str, Encoded], dict[str, np.ndarray]]:
    """Change nested columns so that subtracting their counts reveals no small number of records.

    A region's count, less those of its published towns, is the number who live elsewhere in it. So
    the few records that are in the wrong region for their town are moved to the right one. Where
    too few live elsewhere in a region, they are moved to the region in which most do. Return the
    columns and, for each, the positions of the records that were in the wrong region.
    """
    columns = dict(columns)
    exceptions = {name: np.zeros(0, int) for name in columns}
    nested = []
    for fine, coarse in _fine_and_coarse(columns):
        towns, regions = columns[fine], columns[coarse]
        # A gap gets the code 0. It counts as an unlisted town, or as one more region.
        town, region = towns.codes + 1, regions.codes + 1
        listed = np.array([False, *(label != OTHER for label in towns.labels)])
        preview = evenly_spaced(len(town), _PREVIEW_RECORDS)
        if _usual_regions(town[preview], region[preview], listed, min_count) is None:
            continue
        usual = _usual_regions(town, region, listed, min_count)
        if usual is None or len(set(usual[listed])) < 2:
            continue
        nested.append(f"{fine!r} in {coarse!r}")
        elsewhere = ~listed[town]
        counts = np.bincount(region[elsewhere], minlength=len(regions.labels) + 1)
        moved = np.where(counts < min_count, np.argmax(counts), np.arange(len(counts)))
        codes = compact(np.where(elsewhere, moved[region], usual[town]) - 1)
        columns[coarse] = regions._replace(codes=codes)
        misplaced = np.flatnonzero(~elsewhere & (usual[town] != region))
        exceptions[coarse] = np.union1d(exceptions[coarse], misplaced)
    if nested:
        doubt(
            f"labels nest, {listing(nested, 3, str)}, and a copula will mix them up. "
            'Use method="trees" (--method trees) to keep them.'
        )
    return columns, exceptions


def _fine_and_coarse(columns: dict[str, Encoded]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of names (fine, coarse) that might nest, starting with the most labels."""
    names = sorted(columns, key=lambda name: -len(columns[name].labels))
    for place, fine in enumerate(names):
        if len(columns[fine].labels) > 2:
            yield from ((fine, coarse) for coarse in names[place + 1 :])


def _usual_regions(
    town: np.ndarray, region: np.ndarray, listed: np.ndarray, min_count: int
) -> np.ndarray | None:
    """Return each town's commonest region, or `None` if the towns do not nest in the regions.

    They nest if fewer than `min_count` records of the `listed` towns are in another region.
    """
    width = int(region.max()) + 1
    pairs, counts = np.unique(town.astype(np.int64) * width + region, return_counts=True)
    # The commonest pair of each town is assigned last, and so is the one that stays.
    pairs = pairs[np.argsort(counts, kind="stable")]
    usual = np.zeros(len(listed), int)
    usual[pairs // width] = pairs % width
    return usual if np.count_nonzero(listed[town] & (usual[town] != region)) < min_count else None
