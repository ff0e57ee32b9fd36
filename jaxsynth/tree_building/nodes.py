"""What a tree publishes, and what it is grown from. Host only.

A tree describes one variable, whose possible values are its *levels*. Where a level has too few
records in a leaf to be published, they go into *pools*: single counts for several levels in one
leaf, or for one level across leaves.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array


class Variable(NamedTuple):
    """Each record's level, from 0 up. A gap, if there is any, is a level after the others.

    A record that the variable's tree could not count at its own level has -1.
    """

    codes: Array
    levels: int
    ordered: bool


class Split(NamedTuple):
    """A question about an earlier variable: is its level `below` a number, or `among` some?"""

    variable: int
    below: int = 0
    among: tuple[int, ...] = ()

    def holds(self, codes: Array) -> Array:
        """Say for which of these levels the answer is yes."""
        return np.isin(codes, self.among) if self.among else codes < self.below


class Count(NamedTuple):
    """About how many records have a level from `first` to `last`, and their mean weight."""

    first: int
    last: int
    records: int
    weight: float = 1.0


@dataclass
class Node:
    """A question or, without one, a leaf."""

    split: Split | None = None
    never: list[int] = field(default_factory=list)
    """Levels that no pool is spread to, here or further down."""
    counts: list[Count] = field(default_factory=list)
    """A leaf's counts of single levels."""
    pools: list[Count] = field(default_factory=list)
    """A leaf's counts of the levels that have no count of their own in it."""


class Tree(NamedTuple):
    """The nodes are in order: a question, then all under its yes, then all under its no."""

    nodes: list[Node]
    levels: int
    ranged: bool
    """Whether a leaf's pools are ranges, beyond which it has nothing. Otherwise it has at most one,
    of all levels, and a leaf without one may still have a few records of any pooled level."""
    pooled: list[Count]
    """For single levels, the records that no leaf has a count of."""


def ends(nodes: list[Node]) -> list[int]:
    """Find, for each node, the place just after the last node under it.

    A question's yes comes directly after it, and its no comes at the end of that yes.
    """
    after = list(range(1, len(nodes) + 1))
    for place in reversed(range(len(nodes))):
        if nodes[place].split:
            after[place] = after[after[place + 1]]
    return after


def leaf_spans(nodes: list[Node]) -> list[slice]:
    """Return, for each node, the slice of the leaves that lie under it."""
    before = np.cumsum([0, *(node.split is None for node in nodes)])
    return [slice(before[place], before[end]) for place, end in enumerate(ends(nodes))]


def ruled_out(nodes: list[Node], levels: int) -> Array:
    """Mark the cells of (leaves, levels) that lie under a `never`."""
    spans = leaf_spans(nodes)
    closed = np.zeros((spans[0].stop, levels), bool)
    for node, span in zip(nodes, spans, strict=True):
        closed[span, node.never] = True
    return closed
