"""Turn a tree's records into counts from which no small one can be worked out. Host only.

Three rules ensure that. A count rests on at least `min_count` records, or is pooled. Records too
few even for a pool are *uncounted* at their own level, and are added to a count that has enough
without them. And every count is rounded to a multiple of `min_count`, so that no sum or
difference of counts is exact.

A tree describes one variable, whose possible values are its *levels*. A *cell* is one level in one
leaf. A *pool* is a single count for several cells: for one level across leaves, or for several
levels in one leaf. In a *ranged* tree, which is for numbers with many values, a leaf's pools are
ranges of consecutive levels. In any other tree a leaf has at most one pool.
"""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.disclosure.precision import mean_weights, weight_spread
from jaxsynth.tree_building.nodes import Count, Node, Tree, ends, leaf_spans, ruled_out

_RANGES = 12
"""About the most ranges in a leaf."""
_NOTABLE = 1 / 48
"""In a ranged tree, a level needs this share of a leaf for a count of its own."""
_BEYOND = 0.5, 1.5
"""How far a leaf's end lies beyond its records, as multiples of the span of `min_count` of them."""
_WIDTH = 3
"""The fewest levels in a range: if two had enough records together, each would have some."""
_EXPECTED, _RARITY = 5, 0.1
"""A level is ruled out where at least so many of its records would be expected, but there are fewer
than this share of them, and fewer than `min_count`."""


class _LeafCells(NamedTuple):
    """For each of (leaves, levels): the records, the sum of their weights, and the largest."""

    records: Array
    sums: Array
    largest: Array
    spread: float | None
    """What a few records could add to a sum of weights; `None` without weights."""

    def counted(self, leaves: Array, levels: Array, span: tuple[int, int], rounded: int) -> Count:
        """Return one `Count` for the cells at `leaves` and `levels`, with their mean weight.

        `span` is its first and last level, and `rounded` is the number of records to publish.
        """
        if self.spread is None:
            return Count(*span, rounded)
        # How coarsely the mean is rounded depends on the number of records. Rescale the sums to the
        # rounded number, so that the mean does not give away the exact one.
        scale = rounded / self.records[leaves, levels].sum()
        total, largest = self.sums[leaves, levels].sum(), self.largest[leaves, levels].max()
        records, sums, largest = np.array([[rounded], [scale * total], [scale * largest]])
        mean = mean_weights(records, sums, largest, self.spread, int(np.min(leaves)) + span[0])
        return Count(*span, rounded, float(mean[0]))


def publish(
    nodes: list[Node],
    leaves: Array,
    codes: Array,
    levels: int,
    ranged: bool,
    weights: Array | None,
    min_count: int,
) -> tuple[Tree, Array]:
    """Add the counts to a tree, and say which records were not counted at their own level.

    `leaves` and `codes` give each record's leaf and level, and `levels` is the number of levels.
    A record whose code is -1 is always among the uncounted.
    """
    shape, known = (leaf_spans(nodes)[0].stop, levels), codes >= 0
    table = _cells(leaves[known], codes[known], shape, None, min_count).records
    _rule_out(nodes, table, min_count)
    single, pooled = _choose(table, ~ruled_out(nodes, levels), ranged, min_count)
    uncounted = ~(known & (single | pooled)[leaves, codes])
    codes = _moved(leaves, codes, uncounted, table * (single | pooled), ranged)
    known = codes >= 0
    weights = None if weights is None else weights[known]
    cells = _cells(leaves[known], codes[known], shape, weights, min_count)
    tree = Tree(nodes, levels, ranged, [])
    _count_levels(tree, cells, table * single, table * pooled, min_count)
    _count_pools(tree, cells, table, pooled, min_count)
    return tree, uncounted


def _cells(
    leaves: Array, codes: Array, shape: tuple[int, int], weights: Array | None, min_count: int
) -> _LeafCells:
    """Count the records in each cell, and find the sum and the largest of their weights."""
    places, size = leaves * shape[1] + codes, shape[0] * shape[1]
    records = np.bincount(places, minlength=size).reshape(shape)
    if weights is None:
        return _LeafCells(records, records, records, None)
    largest = np.zeros(size)
    np.maximum.at(largest, places, weights)
    sums = np.bincount(places, weights, size).reshape(shape)
    return _LeafCells(records, sums, largest.reshape(shape), weight_spread(weights, min_count))


def _rule_out(nodes: list[Node], table: Array, min_count: int) -> None:
    """Set each node's `never` to the levels that are common higher up, but almost absent under it.

    An example is 40 hours of work, in the branch for people with no job. `table` holds the number
    of records in each cell.
    """
    running = np.vstack([np.zeros_like(table[0]), np.cumsum(table, axis=0)])
    under = [running[span.stop] - running[span.start] for span in leaf_spans(nodes)]
    after = ends(nodes)
    # A level's highest share in any node above; -1 once it is ruled out.
    rates = {0: under[0] / max(under[0].sum(), 1)}
    for place, node in enumerate(nodes):
        rate, size = rates.pop(place), under[place].sum()
        rare = under[place] < np.minimum(min_count, _RARITY * rate * size)
        rare &= rate * size >= _EXPECTED
        node.never = np.flatnonzero(rare).tolist()
        if node.split:
            rate = np.where(rare | (rate < 0), -1, np.maximum(rate, under[place] / max(size, 1)))
            rates[place + 1] = rates[after[place + 1]] = rate


def _choose(table: Array, possible: Array, ranged: bool, min_count: int) -> tuple[Array, Array]:
    """Return masks of the cells that get a count of their own, and of those that are pooled.

    `possible` marks the cells that are not ruled out. A cell whose pool is too small is in neither.
    """
    least_share = _NOTABLE if ranged else 0
    least = np.maximum(min_count, least_share * table.sum(axis=1, keepdims=True))
    single = table >= least
    # If a level has a pool, its smallest count joins it unless that is at least twice `min_count`.
    # A reader then cannot conclude that every pooled cell has fewer than `min_count` records.
    smallest = np.where(single, table, np.inf).argmin(axis=0), np.arange(table.shape[1])
    has_pool = (table * (possible & ~single)).any(axis=0)
    single[smallest] &= ~has_pool | (table[smallest] >= 2 * min_count)
    pooled = possible & ~single
    # A ranged tree pools the levels of a leaf, and any other pools the leaves of a level.
    pool_sizes = (table * pooled).sum(axis=1 if ranged else 0, keepdims=True)
    return single, pooled & (pool_sizes >= min_count)


def _moved(leaves: Array, codes: Array, uncounted: Array, kept: Array, ranged: bool) -> Array:
    """Move each uncounted record to a level that has `kept` records in its leaf, or else to -1.

    That is the nearest level in a ranged tree, and otherwise the commonest.
    """
    codes = codes.copy()
    for record in np.flatnonzero(uncounted):
        row, level = kept[leaves[record]], int(codes[record])
        levels = np.flatnonzero(row)
        distances = np.abs(levels - level) if ranged and level >= 0 else -row[levels]
        codes[record] = levels[np.argmin(distances)] if len(levels) else -1
    return codes


def _count_levels(
    tree: Tree, cells: _LeafCells, single: Array, pooled: Array, min_count: int
) -> None:
    """For each level, add its counts to the leaves, and its pool across leaves to the tree.

    A level's counts are rounded together, to keep their sum. `single` and `pooled` hold the number
    of records in the cells of each sort, before the uncounted records were moved into them.
    """
    leaves = [node for node in tree.nodes if not node.split]
    for level in range(tree.levels):
        column = cells.records[:, level]
        groups = [np.array([leaf]) for leaf in np.flatnonzero(single[:, level])]
        lists = [leaves[group[0]].counts for group in groups]
        if pooled[:, level].sum() >= min_count:
            groups.append(np.flatnonzero(pooled[:, level]))
            lists.append(tree.pooled)
        sizes = _rounded(np.array([column[group].sum() for group in groups], int), min_count)
        for counts, group, size in zip(lists, groups, sizes, strict=True):
            counts.append(cells.counted(group, np.array(level), (level, level), size))


def _count_pools(
    tree: Tree, cells: _LeafCells, table: Array, pooled: Array, min_count: int
) -> None:
    """Add each leaf's pools, and then shorten each node's `never`.

    A level is listed in `never` only to keep pooled records from being drawn at it, so it is
    removed if no pool under that node could reach it. The pools are chosen from `table`, the cells'
    records before the uncounted ones were moved.
    """
    reached = np.full(pooled.shape, not tree.ranged)
    for leaf, node in enumerate(node for node in tree.nodes if not node.split):
        row = table[leaf] * pooled[leaf]
        if tree.ranged:
            spans = _ranges(row, pooled[leaf], min_count)
        else:
            # A pool under twice `min_count` is hidden, so that its absence does not reveal that it
            # had fewer than `min_count` records.
            shown = row.sum() >= 2 * min_count and np.count_nonzero(pooled[leaf]) > 1
            spans = [(0, tree.levels - 1)] if shown else []
        parts = np.split(np.arange(tree.levels), [first for first, _ in spans[1:]])[: len(spans)]
        parts = [part[pooled[leaf, part]] for part in parts]
        records = np.array([cells.records[leaf, part].sum() for part in parts], int)
        sizes = _rounded(records, min_count)
        for span, part, size in zip(spans, parts, sizes, strict=True):
            node.pools.append(cells.counted(np.array(leaf), part, span, size))
            reached[leaf, span[0] : span[1] + 1] = True
    reached &= tree.ranged | pooled.any(axis=0)
    for node, under in zip(tree.nodes, leaf_spans(tree.nodes), strict=True):
        node.never = np.compress(reached[under, node.never].any(axis=0), node.never).tolist()


def _ranges(row: Array, pooled: Array, min_count: int) -> list[tuple[int, int]]:
    """Divide a leaf's pooled levels into ranges, and return the first and last level of each.

    `row` is the number of pooled records at each level, and `pooled` marks the pooled levels. The
    lowest and highest ranges also count any records that lie beyond them.

    No boundary may reveal one record's level. So a cut between ranges is the `_roundest` number in
    a stretch that spans `min_count` records, and the two outer ends come from `_ends`.
    """
    if not row.any():
        return []
    ordered, pooled_below = np.repeat(np.arange(len(row)), row), np.cumsum(np.r_[0, pooled])
    size, starts = max(min_count, len(ordered) // _RANGES), [0]
    while True:
        # A range should hold `size` records, and leave as many for the next.
        at = int(np.searchsorted(ordered, starts[-1])) + size
        if at + size > len(ordered):
            break
        wide = int(np.searchsorted(pooled_below, pooled_below[starts[-1]] + _WIDTH))
        low = max(int(ordered[at - 1]) + 1, wide)
        cut = _roundest(low, max(low, int(ordered[at + min_count - 1])))
        if cut >= len(row) or row[cut:].sum() < min_count or pooled[cut:].sum() < _WIDTH:
            break
        starts.append(cut)
    low, high = _ends(ordered, min_count)
    # An outer range is widened until `min_count` records lie within it, and not only beyond it.
    if len(starts) > 1:
        lowest = ordered[np.searchsorted(ordered, starts[1]) - min_count]
        highest = ordered[np.searchsorted(ordered, starts[-1]) + min_count - 1]
    else:
        middle = (len(ordered) - min_count) // 2
        lowest, highest = ordered[middle], ordered[middle + min_count - 1]
    if low > lowest:
        low = _roundest(max(int(lowest) - _WIDTH, 0), int(lowest))
    if high < highest:
        high = _roundest(int(highest) + 1, int(highest) + 1 + _WIDTH) - 1
    starts, stops = [low, *starts[1:]], [*starts[1:], min(high + 1, len(row))]
    return [(start, stop - 1) for start, stop in zip(starts, stops, strict=True)]


def _ends(ordered: Array, min_count: int) -> tuple[int, int]:
    """Choose the lowest and the highest level of a leaf, without showing its extreme records.

    The `min_count` - 1 records at each end are ignored. Each end lies beyond the next record by
    about the span of `min_count` records there.
    """
    hidden = min(min_count - 1, (len(ordered) - 1) // 2)
    inner = ordered[hidden : len(ordered) - hidden]
    if len(inner) < min_count:
        inner = ordered[len(ordered) // 4 : len(ordered) - len(ordered) // 4]
    reach = min(min_count, len(inner)) - 1
    below, above = int(inner[reach] - inner[0]), int(inner[-1] - inner[-1 - reach])
    near, far = _BEYOND
    low = _roundest(max(int(inner[0] - far * below), 0), max(int(inner[0] - near * below), 0))
    stop = _roundest(int(inner[-1] + near * above) + 1, int(inner[-1] + far * above) + 1)
    return low, stop - 1


def _roundest(low: int, high: int) -> int:
    """Return the number from `low` to `high` that the highest power of two divides."""
    # Keep the bits of `high` down to the first in which it differs from `low` - 1.
    bits = max(((low - 1) ^ high).bit_length() - 1, 0)
    return high >> bits << bits if low else 0


def _rounded(counts: Array, min_count: int) -> list[int]:
    """Round counts up or down to multiples of `min_count`, keeping their sum as near as can be."""
    whole, parts = np.divmod(counts, min_count)
    rounded_up = (2 * parts.sum() + min_count) // (2 * min_count)
    whole[np.argsort(-parts, kind="stable")[:rounded_up]] += 1
    return [int(x) * min_count for x in whole]
