"""Turn the counts of trees into probabilities, in the flat arrays of the sampler. Host only.

A *pool* is one count for records that were too few to publish apart: see `nodes.py`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.tree_building.nodes import Node, Split, Tree, ends, ruled_out
from jaxsynth.trees.sample_trees import Nodes

_SWEEPS = 20
"""The sweeps of IPF. Rounded pools may contradict each other, so it need not converge, and this
number is part of the file format."""
_TRACE = 1e-6
"""The count of a level that has no pool. It fills a leaf's pool only if no other level can."""


def pack(trees: Sequence[Tree], gaps: Mapping[int, int], min_count: int) -> Nodes:
    """Turn trees into one set of `Nodes`, with probabilities in their leaves.

    `gaps` maps a variable to the earlier flag of its missing values. Where that flag is 1, the
    variable takes one more level, after its own.
    """
    levels = [tree.levels + (j in gaps) for j, tree in enumerate(trees)]
    most = max(levels)
    # `sides` starts with a run of 0s and then one of 1s. Every leaf, and every question of the form
    # "below k?", reads those at its own offset. The first entry is for a level of -1.
    sides, length = [np.repeat([0, 1], [most + 1, most])], 2 * most + 1
    roots: list[int] = []
    # A node's row is (asks, answers, yes, no, starts), as in `Nodes`.
    rows: list[tuple[int, ...]] = []
    cumulative, filled = [], 0
    for j, tree in enumerate(trees):
        nodes, table = tree.nodes, _leaf_probabilities(tree, min_count)
        if j in gaps:
            # A new root sends the rows with a gap to a leaf that has only the extra level.
            nodes = [Node(Split(gaps[j], among=(1,))), Node(), *nodes]
            table = np.pad(table, ((1, 0), (0, 1)))
            table[0, -1] = 1
        running = np.cumsum(table, axis=1)
        cumulative.append(np.pad(running / running[:, -1:], ((0, 0), (1, 0))).ravel())
        root = len(rows)
        roots.append(root)
        after = ends(nodes)
        for place, node in enumerate(nodes):
            if node.split is None:
                rows.append((0, 1, root + place, root + place, filled))
                filled += levels[j] + 1
                continue
            variable, answers = node.split.variable, most + 1 - node.split.below
            if node.split.among:
                sides.append(1 - node.split.holds(np.arange(levels[variable])))
                answers, length = length, length + levels[variable]
            rows.append((variable, answers, root + place + 1, root + after[place + 1], -1))
    fields = np.array(rows)
    return Nodes(
        roots=np.array(roots),
        asks=fields[:, 0].copy(),
        answers=fields[:, 1].copy(),
        sides=np.concat(sides),
        children=fields[:, 2:4].ravel(),
        starts=fields[:, 4].copy(),
        cumulative=np.concat(cumulative),
        levels=np.array(levels),
        bits=(most - 1).bit_length(),
    )


def _leaf_probabilities(tree: Tree, min_count: int) -> Array:
    """Return the probabilities (leaves, levels), spreading the pools by IPF.

    Each level's pool is first shared among the leaves by their sizes. Each sweep then scales the
    shares to the levels' pools, and next to the leaves' pools. A leaf that published no pool can
    hide only a few records, so its shares are scaled down to at most 2 × `min_count` records.
    """
    leaves = [node for node in tree.nodes if not node.split]
    counted = np.zeros((len(leaves), tree.levels))
    pool_of = np.full(counted.shape, -1)
    sizes: list[float] = []
    is_published = []
    for leaf, node in enumerate(leaves):
        for count in node.counts:
            counted[leaf, count.first] = count.records * count.weight
        for pool in node.pools:
            pool_of[leaf, pool.first : pool.last + 1] = len(sizes)
            sizes.append(pool.records * pool.weight)
            is_published.append(True)
        if not node.pools and not tree.ranged:
            pool_of[leaf] = len(sizes)
            sizes.append(2.0 * min_count * max((x.weight for x in node.counts), default=1))
            is_published.append(False)
    level_pools = np.zeros(tree.levels)
    for pool in tree.pooled:
        level_pools[pool.first] = pool.records * pool.weight
    receives = (pool_of >= 0) & (counted == 0) & ~ruled_out(tree.nodes, tree.levels)
    rows, levels = np.nonzero(receives & (tree.ranged | (level_pools > 0)))
    pools, wanted = pool_of[rows, levels], np.array(sizes)
    shares = (counted.sum(axis=1) + min_count)[rows]
    for _ in range(_SWEEPS if len(rows) else 0):
        shares *= (np.maximum(level_pools, _TRACE)[levels]) / np.bincount(levels, shares)[levels]
        factors = wanted[pools] / np.bincount(pools, shares)[pools]
        shares *= np.where(np.array(is_published)[pools], factors, np.minimum(factors, 1))
        shares = np.maximum(shares, 1e-100)
    counted[rows, levels] = shares
    overall = counted.sum(axis=0)
    counted[~counted.any(axis=1)] = overall if overall.any() else 1
    return counted / counted.sum(axis=1, keepdims=True)
