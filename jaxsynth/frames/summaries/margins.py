"""Each column's part of a copula's summary: its distribution, and where it is missing."""

from typing import Any

import numpy as np

from jaxsynth.copulas.disclosure import coarsen
from jaxsynth.copulas.incomplete import order_labels
from jaxsynth.copulas.variables import recode, tally, with_gaps
from jaxsynth.frames.files.long_columns import each_column
from jaxsynth.frames.summaries.columns.amounts import as_amounts
from jaxsynth.frames.summaries.columns.column_types import LABELLED, Encoded, written
from jaxsynth.frames.summaries.columns.labels import common_labels
from jaxsynth.frames.summaries.columns.records import Records
from jaxsynth.frames.summaries.gap_rules import (
    SHARE_DIGITS,
    Described,
    group_sizes,
    share_of_gaps,
    with_rules,
)
from jaxsynth.frames.summaries.nesting import reconcile_nested
from jaxsynth.frames.summaries.twins import reconcile


def describe_margins(records: Records, min_count: int) -> list[Described]:
    """The columns that have enough records. The others are added to those withheld."""
    weights, described = records.weights, []
    columns, reported = reconcile(records.columns, min_count)
    labelled, strays = reconcile_nested(_pooled_labels(columns, reported, min_count), min_count)

    def describe(name: str) -> Described | None:
        column, gaps = columns[name], reported.get(name)
        if name in labelled:
            # Nesting may have moved a few records into the gaps, or out of them.
            column = common_labels(labelled[name], 1) or labelled[name]
            found = _labels(column, min_count, weights)._replace(exceptions=strays[name])
            return _completed(found, name, column, column.codes < 0, min_count, weights)
        if column.kind in LABELLED:
            return None
        # Gaps too few to be reported are counted as values.
        unseen = np.count_nonzero(column.codes < 0) - (0 if gaps is None else gaps.sum())
        amounts = _amounts(column, min_count, int(unseen), weights)
        return amounts and _completed(amounts, name, column, gaps, min_count, weights)

    for name, found in zip(columns, each_column(describe, [*columns], records.rows), strict=True):
        if found is None:
            records.withhold(name, min_count)
        else:
            described.append(found)
    records.tell_of_flat([x.entry["name"] for x in described if _is_flat(x.entry)], min_count)
    return _with_labels_in_order(with_rules(described, min_count, weights))


def variables_of(columns: list[Described]) -> list[np.ndarray]:
    """What the dependence is fitted to: the columns, then an indicator for each `share` of gaps."""
    variables = [x.codes for x in columns] + [x.gaps for x in columns if x.gaps is not None]
    odd = [x.exceptions for x in columns if x.exceptions.size]
    return [with_gaps(codes, np.concat(odd)) for codes in variables] if odd else variables


def _completed(
    found: Described,
    name: str,
    column: Encoded,
    gaps: np.ndarray | None,
    min_count: int,
    weights: np.ndarray | None,
) -> Described:
    """With the column's name, its kind and its share of gaps."""
    entry = {"name": name, "kind": column.kind} | column.traits | found.entry
    if gaps is not None and gaps.any():
        entry["missing"] = {"share": share_of_gaps(gaps.astype(np.int8), min_count, weights)}
        found = found._replace(gaps=(found.codes < 0).astype(np.int8))
    return found._replace(entry=entry)


def _is_flat(entry: dict[str, Any]) -> bool:
    return len(entry.get("labels") or {value for _, value in entry["quantiles"]}) == 1


def _pooled_labels(
    columns: dict[str, Encoded], reported: dict[str, np.ndarray], min_count: int
) -> dict[str, Encoded]:
    """The columns of labels, in which gaps too few to be reported have the commonest."""
    pooled = {}
    for name, column in columns.items():
        if column.kind in LABELLED and (common := common_labels(column, min_count)):
            unseen = (common.codes < 0) & ~reported.get(name, np.False_)
            commonest = common.codes.dtype.type(np.argmax(common.counts))
            pooled[name] = common._replace(codes=np.where(unseen, commonest, common.codes))
    return pooled


def _labels(column: Encoded, min_count: int, weights: np.ndarray | None) -> Described:
    sizes = group_sizes(column.codes, len(column.labels), min_count, weights)
    shares = [round(float(share), SHARE_DIGITS) for share in sizes / sizes.sum()]
    return Described({"labels": column.labels, "shares": shares}, column.levels, column.codes)


def _amounts(
    column: Encoded, min_count: int, unseen: int, weights: np.ndarray | None
) -> Described | None:
    amounts = as_amounts(column, min_count)
    column, counts = amounts.column, amounts.column.counts
    unseen = unseen if weights is None else 0
    knots, ranked = coarsen(np.repeat(column.levels, counts), min_count, amounts.step, unseen)
    if not len(knots):
        return None
    if weights is not None:
        knots[:, 0] = _weighted_places(knots[:, 0], column.codes, min_count, weights)
    if amounts.decimals is not None:
        knots[:, 1] = np.round(knots[:, 1], amounts.decimals + 1)
    quantiles = [[round(float(p), SHARE_DIGITS), written(column.kind, x)] for p, x in knots]
    column = column.with_levels(np.where(counts > 0, ranked[np.cumsum(counts) - 1], np.nan))
    entry = {"kind": column.kind} | amounts.fields | {"quantiles": quantiles}
    return Described(entry, column.levels, column.codes)


def _weighted_places(
    places: np.ndarray, codes: np.ndarray, min_count: int, weights: np.ndarray
) -> np.ndarray:
    """Shares of the records as shares of their weight."""
    stops = np.cumsum(tally(codes))
    stops = stops / stops[-1]
    if min_count == 1:
        sums = np.cumsum(tally(codes, weights))
        return np.asarray(np.interp(places, np.r_[0, stops], np.r_[0, sums / sums[-1]]))
    edges, knots = np.unique(places, return_inverse=True)
    cells = np.searchsorted(edges[1:], stops - 0.5 / len(codes))
    sums = np.cumsum(group_sizes(recode(codes, cells), len(edges) - 1, min_count, weights))
    return np.asarray(np.r_[0, sums / sums[-1]][knots])


def _with_labels_in_order(columns: list[Described]) -> list[Described]:
    free = [
        i
        for i, (entry, *_) in enumerate(columns)
        if entry["kind"] == "label" and entry.get("categorical") != "ordered"
    ]
    ordered = [column.codes for i, column in enumerate(columns) if i not in free]
    ordered += [(x.codes < 0).astype(np.int8) for x in columns if "missing" in x.entry]
    for i, places in zip(
        free, order_labels(ordered, [columns[i].codes for i in free]), strict=True
    ):
        for field in "labels", "shares":
            columns[i].entry[field] = [columns[i].entry[field][code] for code in np.argsort(places)]
        columns[i] = columns[i]._replace(codes=recode(columns[i].codes, places))
    return columns
