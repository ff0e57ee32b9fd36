"""Lay trees out as the flat arrays that the sampler walks. Host only."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsynth.tree_building.nodes import Node, Split, Tree, ends
from jaxsynth.tree_building.spread import chances
from jaxsynth.trees.sample_trees import Nodes


def pack(trees: Sequence[Tree], gaps: Mapping[int, int], min_count: int) -> Nodes:
    """Turn trees into one set of `Nodes`, with probabilities in their leaves.

    `gaps` maps a variable to the earlier flag of its missing values. Where that flag is 1, the
    variable takes one more level, after its own.
    """
    levels = [tree.levels + (j in gaps) for j, tree in enumerate(trees)]
    most = max(levels)
    # Every question about an ordered variable reads this one step, at its own offset. So does a
    # leaf. The first entry is spare, for a level of -1.
    sides, length = [np.repeat([0, 1], [most + 1, most])], 2 * most + 1
    roots: list[int] = []
    rows: list[tuple[int, ...]] = []
    cumulative, filled = [], 0
    for j, tree in enumerate(trees):
        nodes, table = tree.nodes, chances(tree, min_count)
        if j in gaps:
            nodes = [Node(Split(gaps[j], among=(1,))), Node(), *nodes]
            table = np.pad(table, ((1, 0), (0, 1)))
            table[0, -1] = 1
        running = np.cumsum(table, axis=1)
        cumulative.append(np.pad(running / running[:, -1:], ((0, 0), (1, 0))).ravel())
        roots.append(root := len(rows))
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
