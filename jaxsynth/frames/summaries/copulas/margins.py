"""Describe each column for a copula's summary: its distribution, and where it is missing.

A column's *entry* is what the summary's file says about it. Numbers are described by the knots
(share, value) of a piecewise linear quantile function. A *cell* lies between two knots.
"""

import numpy as np

from jaxsynth.disclosure.cells import coarsen, large_cells, nearest_cell
from jaxsynth.disclosure.correlations import order_labels
from jaxsynth.disclosure.variables import count_codes, recode, with_gaps
from jaxsynth.frames.files.long_columns import each_column
from jaxsynth.frames.summaries.columns.amounts import as_amounts
from jaxsynth.frames.summaries.columns.column_types import LABELLED, SECONDS, Encoded, written
from jaxsynth.frames.summaries.columns.labels import OTHER, common_labels
from jaxsynth.frames.summaries.columns.records import Records
from jaxsynth.frames.summaries.copulas.gap_rules import (
    SHARE_DIGITS,
    DescribedColumn,
    group_sizes,
    share_of_gaps,
    with_rules,
)
from jaxsynth.frames.summaries.copulas.reconcile import reconcile_flags, reconcile_nested
from jaxsynth.frames.summaries.rules.supports import on_step


def describe_margins(records: Records, min_count: int) -> list[DescribedColumn]:
    """Describe the columns that have enough records, and withhold the others."""
    weights, described = records.weights, []
    columns, reported = reconcile_flags(records.columns, min_count)
    labelled, exceptions = reconcile_nested(_pooled_labels(columns, reported, min_count), min_count)

    def describe(name: str) -> DescribedColumn | None:
        column, gaps = columns[name], reported.get(name)
        if name in labelled:
            # Nesting may have moved a few records into the gaps, or out of them.
            column = common_labels(labelled[name], 1) or labelled[name]
            moved = _relabelled(records.columns[name], column)
            labels = _describe_labels(column, min_count, weights)
            labels = labels._replace(exceptions=exceptions[name], moved=moved)
            return _with_name_and_gaps(labels, name, column.codes < 0, min_count, weights)
        if column.kind in LABELLED:
            return None
        # Gaps too few to be reported are counted as values.
        unseen = np.count_nonzero(column.codes < 0) - (0 if gaps is None else gaps.sum())
        if (
            description := _describe_amounts(name, column, min_count, int(unseen), weights)
        ) is None:
            return None
        reconciled = np.flatnonzero(column.codes != records.columns[name].codes)
        moved = np.r_[description.moved, reconciled]
        return _with_name_and_gaps(
            description._replace(moved=moved), name, gaps, min_count, weights
        )

    descriptions = each_column(describe, list(columns), records.rows)
    for name, description in zip(columns, descriptions, strict=True):
        if description is None:
            records.withhold(name, min_count)
        else:
            described.append(description)
    return _with_labels_in_order(with_rules(described, min_count, weights))


def variables_of(columns: list[DescribedColumn]) -> list[np.ndarray]:
    """List what the dependence is fitted to: the columns, then a flag for each `share` of gaps.

    A record that is among the `exceptions` of any column becomes a gap in every variable.
    """
    variables = [x.codes for x in columns] + [x.gaps for x in columns if x.gaps is not None]
    exceptions = [x.exceptions for x in columns if x.exceptions.size]
    return (
        [with_gaps(codes, np.concat(exceptions)) for codes in variables]
        if exceptions
        else variables
    )


def _with_name_and_gaps(
    description: DescribedColumn,
    name: str,
    gaps: np.ndarray | None,
    min_count: int,
    weights: np.ndarray | None,
) -> DescribedColumn:
    """Add the column's name and its share of gaps to its entry."""
    entry = {"name": name} | description.entry
    if gaps is not None and gaps.any():
        entry["missing"] = {"share": share_of_gaps(gaps.astype(np.int8), min_count, weights)}
        description = description._replace(gaps=(description.codes < 0).astype(np.int8))
    return description._replace(entry=entry)


def _pooled_labels(
    columns: dict[str, Encoded], reported: dict[str, np.ndarray], min_count: int
) -> dict[str, Encoded]:
    """Pool the rare labels of each column. Gaps too few to be reported get the commonest label."""
    pooled = {}
    for name, column in columns.items():
        if column.kind in LABELLED and (common := common_labels(column, min_count)):
            unseen = (common.codes < 0) & ~reported.get(name, np.False_)
            commonest = common.codes.dtype.type(np.argmax(common.counts))
            pooled[name] = common._replace(codes=np.where(unseen, commonest, common.codes))
    return pooled


def _relabelled(before: Encoded, after: Encoded) -> np.ndarray:
    """Find the records that now have another label or a gap, unless they were only pooled."""
    places = {label: code for code, label in enumerate(after.labels)}
    pool = places.get(OTHER, len(places))
    expected = recode(before.codes, np.array([places.get(label, pool) for label in before.labels]))
    return np.flatnonzero(expected != after.codes)


def _describe_labels(
    column: Encoded, min_count: int, weights: np.ndarray | None
) -> DescribedColumn:
    """Describe a column of labels by their shares."""
    sizes = group_sizes(column.codes, len(column.labels), min_count, weights)
    shares = [round(float(share), SHARE_DIGITS) for share in sizes / sizes.sum()]
    entry = {"kind": column.kind, **column.traits, "labels": column.labels, "shares": shares}
    return DescribedColumn(entry, column.levels, column.codes)


def _describe_amounts(
    name: str, column: Encoded, min_count: int, unseen: int, weights: np.ndarray | None
) -> DescribedColumn | None:
    """Describe a column of numbers or times by its quantiles, if it has enough records.

    `unseen` is the number of gaps that are too few to report. Without weights they are added to the
    largest cell, so that subtraction cannot reveal their number.
    """
    amounts = as_amounts(name, column, min_count)
    column, counts = amounts.column, amounts.column.counts
    unseen = unseen if weights is None else 0
    knots, ranked = coarsen(np.repeat(amounts.places, counts), min_count, amounts.unit, unseen)
    if not len(knots):
        return None
    shares, values = knots[:, 0], amounts.values(knots[:, 1])
    if amounts.unit:
        # An edge may lie halfway between two values, but the file has no half days or seconds.
        decimals = 0 if column.kind in SECONDS else amounts.entry.get("decimals", 0) + 1
        values = np.round(values, decimals)
    if min_count > 1:
        shares, values = _without_small_cells(shares, values, column, min_count)
    if weights is not None:
        shares = _weighted_places(shares, column.codes, min_count, weights)
    pairs = zip(shares.tolist(), values.tolist(), strict=True)
    quantiles = [[round(p, SHARE_DIGITS), written(column.kind, x)] for p, x in pairs]
    levels = on_step(amounts.entry, amounts.values(ranked[np.cumsum(counts) - 1]))
    moved = np.flatnonzero(np.append(levels != column.levels, False)[column.codes])
    column = column.with_levels(np.where(counts > 0, levels, np.nan))
    entry = amounts.entry | {"quantiles": quantiles}
    return DescribedColumn(entry, column.levels, column.codes, moved=moved)


def _without_small_cells(
    shares: np.ndarray, values: np.ndarray, column: Encoded, min_count: int
) -> np.ndarray:
    """Drop the cells that have too few records, and return the new shares and values of the knots.

    A record counts for the cell nearest to it. A dropped cell's share goes to the nearest one left.
    """
    used = np.diff(shares) > 0
    cells, stops = np.column_stack([values[:-1], values[1:]])[used], shares[1:][used]
    large = large_cells(cells, column.levels, column.counts, min_count)
    receivers = nearest_cell(cells[large], cells.mean(axis=1))
    receivers[large] = np.arange(len(large))
    stops = stops[np.searchsorted(receivers, np.arange(len(large)), side="right") - 1]
    # Each cell has two knots, and starts at the share at which the one before it stops.
    knots = np.column_stack([np.r_[0, stops].repeat(2)[1:-1], cells[large].ravel()])
    return np.unique(knots, axis=0).T


def _weighted_places(
    places: np.ndarray, codes: np.ndarray, min_count: int, weights: np.ndarray
) -> np.ndarray:
    """Convert the knots' cumulative shares of the records, `places`, into shares of the weight."""
    stops = np.cumsum(count_codes(codes))
    stops = stops / stops[-1]
    if min_count == 1:
        sums = np.cumsum(count_codes(codes, weights))
        return np.asarray(np.interp(places, np.r_[0, stops], np.r_[0, sums / sums[-1]]))
    edges, knots = np.unique(places, return_inverse=True)
    cells = np.searchsorted(edges[1:], stops - 0.5 / len(codes))
    sums = np.cumsum(group_sizes(recode(codes, cells), len(edges) - 1, min_count, weights))
    return np.asarray(np.r_[0, sums / sums[-1]][knots])


def _with_labels_in_order(columns: list[DescribedColumn]) -> list[DescribedColumn]:
    """Put unordered labels in the order that best keeps their links to the other columns."""
    unordered = [
        i
        for i, (entry, *_) in enumerate(columns)
        if entry["kind"] == "label" and entry.get("categorical") != "ordered"
    ]
    ordered = [column.codes for i, column in enumerate(columns) if i not in unordered]
    ordered += [(x.codes < 0).astype(np.int8) for x in columns if "missing" in x.entry]
    orders = order_labels(ordered, [columns[i].codes for i in unordered])
    for i, places in zip(unordered, orders, strict=True):
        for field in "labels", "shares":
            columns[i].entry[field] = [columns[i].entry[field][code] for code in np.argsort(places)]
        columns[i] = columns[i]._replace(codes=recode(columns[i].codes, places))
    return columns
