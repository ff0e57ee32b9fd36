"""Cut a column into the levels that a tree draws: its common labels, or bins of its numbers."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxsynth.disclosure.cells import coarsen, large_cells, nearest_cell
from jaxsynth.disclosure.variables import recode, with_gaps
from jaxsynth.frames.summaries.columns.amounts import as_amounts
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded, written
from jaxsynth.frames.summaries.columns.labels import OTHER, common_labels
from jaxsynth.frames.summaries.rules.supports import on_step

_MOST_MASSES = 1000
"""At most so many values have a bin to themselves."""
_SLACK = 0.25
"""The tolerance, in steps, for rounding an edge, which lies on a step or halfway between two."""


class Levels(NamedTuple):
    """A column that has been cut into levels.

    `fields` is its entry in the summary's file, without the name and the gaps. `codes` is each
    record's level, or -1 if it has none.
    """

    fields: dict[str, Any]
    codes: np.ndarray


def levels_of(name: str, column: Encoded, min_count: int) -> Levels | None:
    """Cut a column into levels of at least `min_count` records. With too few, return `None`."""
    if column.kind in LABELLED:
        return _of_labels(column, min_count)
    amounts = as_amounts(name, column, min_count)
    column, counts, places = amounts.column, amounts.column.counts, amounts.places
    # A code with hundreds of values keeps them all; a number with thousands is cut into bins.
    least = np.sort(counts)[-_MOST_MASSES - 1] + 1 if len(counts) > _MOST_MASSES else 0
    if not counts.any():
        return None
    if min_count == 1:
        bins = _plain_bins(places[counts > 0], counts[counts > 0])
    else:
        knots = coarsen(np.repeat(places, counts), min_count, amounts.unit, mass=least)[0]
        if not len(knots):
            return None
        bins = _bins(knots * [counts.sum(), 1], amounts.unit)
    bins = on_step(amounts.entry, amounts.values(bins.ravel())).reshape(-1, 2)
    bins = bins[large_cells(bins, column.levels, counts, min_count)]
    pairs = [[written(column.kind, x) for x in pair] for pair in bins.tolist()]
    listed = [low if low == high else [low, high] for low, high in pairs]
    codes = recode(column.codes, nearest_cell(bins, column.levels))
    return Levels(amounts.entry | {"bins": listed}, codes)


def _of_labels(column: Encoded, min_count: int) -> Levels | None:
    """Make a level of each common label, and one for the pool of the rare ones."""
    common = common_labels(column, min_count)
    if common is None:
        return None
    codes, listed = common.codes, set(common.labels)
    if OTHER not in listed and column.traits.get("categorical") != "ordered":
        # Labels too rare even for a pool were replaced by the commonest. No tree may count them.
        lost = np.array([*(label not in listed for label in column.labels), False])
        codes = with_gaps(codes, lost[column.codes])
    return Levels({"kind": column.kind, **column.traits, "labels": common.labels}, codes)


def _bins(knots: np.ndarray, step: float) -> np.ndarray:
    """Return (bins, 2): the least and the greatest value of each bin.

    `knots` are pairs of (cumulative records, value), and two neighbours with records between them
    make a bin. With a `step`, the ends move inward to its multiples, and bins do not overlap.
    """
    bins: list[list[float]] = []
    for (start, low), (stop, high) in pairwise(knots.tolist()):
        if stop - start < 0.5:
            continue
        if step:
            low = np.ceil(low / step - _SLACK) * step
            high = max(np.floor(high / step + _SLACK) * step, low)
            if bins and low < bins[-1][1] + step / 2:
                low = bins[-1][1] + step
        if not bins or (low <= high + step / 2 and [low, high] != bins[-1]):
            bins.append([min(low, high), high])
    return np.array(bins)


def _plain_bins(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Make a bin of each value. This is for a `min_count` of 1, when nothing has to be hidden.

    If there are very many values, bins hold about equal shares. They also end at the widest gaps,
    and on each side of a common value.
    """
    stops = np.cumsum(counts)
    last = np.arange(len(values))
    if len(values) > _MOST_MASSES:
        shares = np.linspace(0, stops[-1], _MOST_MASSES // 4)
        even = np.searchsorted(stops, shares[1:-1])
        widest = np.argsort(-np.diff(values), kind="stable")[: _MOST_MASSES // 10]
        heavy = np.flatnonzero(counts > shares[1])
        last = np.unique(np.r_[even, widest, heavy, heavy[heavy > 0] - 1, last[-1]])
    return np.column_stack([values[np.r_[0, last[:-1] + 1]], values[last]])
