"""A column's levels in the trees: its common labels, or bins of its numbers."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxsynth.copulas.disclosure import coarsen
from jaxsynth.copulas.variables import recode
from jaxsynth.frames.summaries.columns.amounts import as_amounts
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded, as_number, written
from jaxsynth.frames.summaries.columns.labels import OTHER, common_labels

_MOST_MASSES = 1000
_SLACK = 0.25
"""In steps: an edge lies on a step or halfway between two, but for the error of floats."""


class Levels(NamedTuple):
    """What a column's entry says of its levels, and each record's level, or -1 for a gap."""

    fields: dict[str, Any]
    codes: np.ndarray
    merged: np.ndarray
    """The records whose label was so rare that they were given another."""


def levels_of(column: Encoded, min_count: int) -> Levels | None:
    """Levels of at least `min_count` records each, if the column has any."""
    if column.kind in LABELLED:
        common = common_labels(column, min_count)
        if common is None:
            return None
        listed = set(common.labels)
        lost = [label not in listed and OTHER not in listed for label in column.labels]
        merged = np.flatnonzero(np.append(lost, False)[column.codes])
        return Levels({"labels": common.labels}, common.codes, merged)
    amounts = as_amounts(column, min_count)
    column, counts = amounts.column, amounts.column.counts
    # A code with hundreds of values keeps them all; a number with thousands is cut into bins.
    least = np.sort(counts)[-_MOST_MASSES - 1] + 1 if len(counts) > _MOST_MASSES else 0
    if not counts.any():
        return None
    if min_count == 1:
        stops, bins = _plain_bins(column.levels[counts > 0], counts[counts > 0])
    else:
        knots = coarsen(np.repeat(column.levels, counts), min_count, amounts.step, mass=least)[0]
        if not len(knots):
            return None
        stops, bins = _bins(knots * [counts.sum(), 1], amounts.step)
    if amounts.decimals is not None:
        bins = np.round(bins, amounts.decimals) + 0.0
    pairs = [[written(column.kind, x) for x in pair] for pair in bins.tolist()]
    fields = {"kind": column.kind} | amounts.fields
    fields["bins"] = [low if low == high else [low, high] for low, high in pairs]
    places = np.searchsorted(stops, np.cumsum(counts) - counts / 2).clip(max=len(stops) - 1)
    return Levels(fields, recode(column.codes, places), np.zeros(0, int))


def bounds(column: dict[str, Any]) -> np.ndarray:
    """(levels, 2): the least and the greatest value of each bin, or a label's position twice."""
    if "labels" in column:
        return np.repeat(np.arange(len(column["labels"]), dtype=float), 2).reshape(-1, 2)
    pairs = (x if isinstance(x, list) else [x, x] for x in column["bins"])
    return np.array([[as_number(column["kind"], x) for x in pair] for pair in pairs])


def step_of(column: dict[str, Any]) -> float:
    """How far apart a column's values are, or 0 if they may be any number."""
    decimals = column.get("decimals", None if column["kind"] == "number" else 0)
    return float(column.get("step", 0 if decimals is None else 10.0**-decimals))


def _bins(knots: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The records up to the end of each bin, and its least and greatest value."""
    stops: list[float] = []
    bins: list[list[float]] = []
    for (start, low), (stop, high) in pairwise(knots.tolist()):
        if stop - start < 0.5:
            continue
        if step:
            low = np.ceil(low / step - _SLACK) * step
            high = max(np.floor(high / step + _SLACK) * step, low)
            if bins and low < bins[-1][1] + step / 2:
                low = bins[-1][1] + step
        if bins and (low > high + step / 2 or [low, high] == bins[-1]):
            stops[-1] = stop
        else:
            stops.append(stop)
            bins.append([min(low, high), high])
    return np.array(stops), np.array(bins)


def _plain_bins(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where nothing is hidden: each value or, of very many, runs that stop at the widest gaps."""
    stops = np.cumsum(counts)
    last = np.arange(len(values))
    if len(values) > _MOST_MASSES:
        shares = np.linspace(0, stops[-1], _MOST_MASSES // 4)
        even = np.searchsorted(stops, shares[1:-1])
        widest = np.argsort(-np.diff(values), kind="stable")[: _MOST_MASSES // 10]
        heavy = np.flatnonzero(counts > shares[1])
        last = np.unique(np.r_[even, widest, heavy, heavy[heavy > 0] - 1, last[-1]])
    return stops[last], np.column_stack([values[np.r_[0, last[:-1] + 1]], values[last]])
