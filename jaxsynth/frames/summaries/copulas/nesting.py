"""Columns of labels that nest, as towns do in regions."""

from collections.abc import Iterator

import numpy as np

from jaxsynth.disclosure.variables import compact, evenly_spaced
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.summaries.columns.column_types import Encoded
from jaxsynth.frames.summaries.columns.labels import OTHER

_PREVIEW_RECORDS = 1_000


def reconcile_nested(
    columns: dict[str, Encoded], min_count: int
) -> tuple[dict[str, Encoded], dict[str, np.ndarray]]:
    """Change nested columns so that subtraction shows no small count. Also list the exceptions.

    A region's count, less those of its listed towns, is the number who live elsewhere in it. So
    the exceptions, who are in the wrong region for their town, move to the right one. Where too
    few live elsewhere, they move to the region in which most do.
    """
    columns = dict(columns)
    exceptions = {name: np.zeros(0, int) for name in columns}
    nested = []
    for fine, coarse in _pairs(columns):
        towns, regions = columns[fine], columns[coarse]
        # Here a gap is the code 0: of the town, an unlisted one, and of the region, one more.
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


def _pairs(columns: dict[str, Encoded]) -> Iterator[tuple[str, str]]:
    """Pair each column with each that has no more labels, the finest first."""
    names = sorted(columns, key=lambda name: -len(columns[name].labels))
    for place, fine in enumerate(names):
        if len(columns[fine].labels) > 2:
            yield from ((fine, coarse) for coarse in names[place + 1 :])


def _usual_regions(
    town: np.ndarray, region: np.ndarray, listed: np.ndarray, min_count: int
) -> np.ndarray | None:
    """Find each town's commonest region, if fewer than `min_count` listed records are in others."""
    width = int(region.max()) + 1
    pairs, counts = np.unique(town.astype(np.int64) * width + region, return_counts=True)
    pairs = pairs[np.argsort(counts, kind="stable")]
    usual = np.zeros(len(listed), int)
    usual[pairs // width] = pairs % width
    return usual if np.count_nonzero(listed[town] & (usual[town] != region)) < min_count else None
