"""From a tree's counts to the chance of each level in each leaf. Host only."""

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.tree_building.nodes import Tree, ruled_out

_SWEEPS = 20
"""Rounded pools need not agree, so there is no limit to converge to. This is part of the format."""
_TRACE = 1e-6
"""The pool of a level that has none: it fills a leaf's pool only if no other level can."""


def chances(tree: Tree, min_count: int) -> Array:
    """Return the probabilities (leaves, levels), spreading the pools by IPF.

    A level's pool is shared among the leaves, at first by their sizes. The sweeps scale it to each
    leaf's pools in turn, or down to what a leaf without one can hide.
    """
    leaves = [node for node in tree.nodes if not node.split]
    counted = np.zeros((len(leaves), tree.levels))
    pool_of = np.full(counted.shape, -1)
    sizes: list[float] = []
    exact = []
    for leaf, node in enumerate(leaves):
        for count in node.counts:
            counted[leaf, count.first] = count.records * count.weight
        for pool in node.pools:
            pool_of[leaf, pool.first : pool.last + 1] = len(sizes)
            sizes.append(pool.records * pool.weight)
            exact.append(True)
        if not node.pools and not tree.ranged:
            pool_of[leaf] = len(sizes)
            sizes.append(2.0 * min_count * max((x.weight for x in node.counts), default=1))
            exact.append(False)
    of_levels = np.zeros(tree.levels)
    for pool in tree.pooled:
        of_levels[pool.first] = pool.records * pool.weight
    is_open = (pool_of >= 0) & (counted == 0) & ~ruled_out(tree.nodes, tree.levels)
    rows, levels = np.nonzero(is_open & (tree.ranged | (of_levels > 0)))
    pools, wanted = pool_of[rows, levels], np.array(sizes)
    shares = (counted.sum(axis=1) + min_count)[rows]
    for _ in range(_SWEEPS if len(rows) else 0):
        shares *= (np.maximum(of_levels, _TRACE)[levels]) / np.bincount(levels, shares)[levels]
        factors = wanted[pools] / np.bincount(pools, shares)[pools]
        shares *= np.where(np.array(exact)[pools], factors, np.minimum(factors, 1))
        shares = np.maximum(shares, 1e-100)
    counted[rows, levels] = shares
    overall = counted.sum(axis=0)
    counted[~counted.any(axis=1)] = overall if overall.any() else 1
    return counted / counted.sum(axis=1, keepdims=True)
