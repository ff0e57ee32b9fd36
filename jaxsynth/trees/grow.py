"""Grow a tree by multinomial likelihood, with a penalty like Akaike's. Host only."""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.trees.nodes import Node, Split, Variable

LEAF = 3
"""A leaf has at least so many times `min_count` records, unless it is that of a rule."""
_FEW_LEVELS = 2
_MOST_LEAVES = 512
_BINS = 24
_MERGES = 3, 2, 2
"""An ordered target is judged in 24, 8, 4 and 2 bins. Shifts show best in few, shapes in many."""
_MOST_CLASSES = 64
_SAMPLES = 2**12, 2**15
"""The variable to ask about is sought among so many of a node's records: the fewer first."""
_PER_LABEL = 0.35
"""What chance alone gains for each label, when they may be divided in any way: about 1/π."""
_PER_NUMBER = 1.0
"""A number is seldom a code, so each of its values must gain more than a label."""
_POWER_STEPS = 4


class _Found(NamedTuple):
    gain: float
    split: Split


class _Grower(NamedTuple):
    target: Variable
    earlier: Sequence[Variable]
    weights: Array | None
    min_count: int

    def best(self, records: Array) -> _Found | None:
        """The question that gains most for these records, if any gains more than it costs."""
        if len(records) < 2 * self.min_count or not np.ptp(self.target.codes[records]):
            return None
        everyone = range(len(self.earlier))
        for size in _SAMPLES:
            size = max(size, 8 * LEAF * self.min_count)
            if len(records) <= size:
                return self._search(records, everyone)
            some = np.sort(np.random.default_rng(0).choice(records, size, replace=False))
            if (found := self._search(some, everyone)) and (
                found := self._search(records, [found.split.variable])
            ):
                return found
        return None

    def _search(self, records: Array, places: Sequence[int]) -> _Found | None:
        classes, width = _classes(self.target, records)
        weights = None
        if self.weights is not None:
            # They add up to Kish's effective size, so that the penalty holds for them too.
            weights = self.weights[records]
            weights = weights * (weights.sum() / (weights @ weights))
        found = []
        for place in places:
            variable = self.earlier[place]
            codes = variable.codes[records].astype(np.intp)
            sizes = np.bincount(codes)
            levels = np.flatnonzero(sizes)
            if len(levels) < 2:
                continue
            rows, sizes = (np.cumsum(sizes > 0) - 1)[codes], sizes[levels]
            table = np.bincount(rows * width + classes, weights, len(levels) * width)
            table = table.reshape(-1, width)
            if variable.ordered:
                gain, cut = self._best_cut(table, sizes, 0)
                found.append((gain, Split(place, int(levels[cut - 1] + 1 + levels[cut]) // 2)))
            # A number whose values recur may be a code, and is tried as labels too.
            recur = len(levels) > 2 and np.mean(sizes[rows] >= self.min_count) > 0.5
            if recur or not variable.ordered:
                gain, among = self._best_set(table, sizes, variable.ordered)
                found.append((gain, Split(place, among=tuple(levels[among].tolist()))))
        gain, split = max(found, key=lambda pair: pair[0], default=(0.0, Split(0)))
        gain -= np.log(max(len(found), 1))
        return _Found(gain, split) if gain > 0 else None

    def _best_set(self, table: Array, sizes: Array, is_number: bool) -> tuple[float, Array]:
        """The gain of the best division of labels, and the rows of one side.

        The side that a label is put on would tell of its records if they were few, so such labels
        stay together. They, or else the larger side, are the side that is not named.
        """
        rare = sizes < self.min_count
        common = np.flatnonzero(~rare)
        if rare.any():
            table = np.vstack([table[common], table[rare].sum(axis=0)])
            sizes = np.append(sizes[common], sizes[rare].sum())
        order = _in_line(table)
        gain, cut = self._best_cut(
            table[order], sizes[order], _PER_NUMBER if is_number else _PER_LABEL
        )
        named, others = order[:cut], order[cut:]
        if len(common) in named if rare.any() else sizes[named].sum() > sizes[others].sum():
            named = others
        return gain, np.sort(common[named])

    def _best_cut(self, table: Array, sizes: Array, per_level: float) -> tuple[float, int]:
        """The gain, less the penalty, of the best cut of (levels, classes), and its place."""
        below = np.cumsum(sizes)
        smaller = np.minimum(below, below[-1] - below)
        cuts = np.flatnonzero(smaller >= self.min_count)
        if not len(cuts):
            return 0.0, 0
        running = np.cumsum(table, axis=0)
        sides: Array = np.stack([running[cuts], running[-1] - running[cuts]])
        disjoint = ~(sides > 1e-9).all(axis=0).any(axis=1)
        # A rule, such as two questions that are skipped together, needs no large leaves.
        rules = disjoint & (self.target.levels <= _FEW_LEVELS or not self.target.ordered)
        if not (kept := rules | (smaller[cuts] >= LEAF * self.min_count)).any():
            return 0.0, 0
        cuts, sides, disjoint = cuts[kept], sides[:, kept], disjoint[kept]
        gains = np.full(len(cuts), -np.inf)
        for merge in (1, *_MERGES) if self.target.ordered else (1,):
            if merge > 1:
                sides = sum(sides[..., i::merge] for i in range(merge))
            whole = sides[:, 0].sum(axis=0)
            gain = _likelihood(sides).sum(axis=0) - _likelihood(whole)
            gains = np.maximum(gains, gain - max(np.count_nonzero(whole) - 1, 1))
        # Akaike's penalty is for the classes. This is for having looked at many cuts.
        gains -= np.log(len(cuts)) / 2 + 1
        gains -= per_level * (len(sizes) - 2) * ~disjoint
        return float(gains.max()), int(cuts[np.argmax(gains)]) + 1


def grow(
    target: Variable,
    earlier: Sequence[Variable],
    records: Array,
    weights: Array | None,
    min_count: int,
) -> tuple[list[Node], Array]:
    """The nodes, without counts, and the leaf of each of `records`. The best questions go first."""
    grower = _Grower(target, earlier, weights, min_count)
    members: dict[int, Array] = {}
    asked: dict[int, tuple[Split, int, int]] = {}
    waiting: list[tuple[float, int, Split]] = []

    def add(some: Array) -> int:
        number = len(members)
        members[number] = some
        if found := grower.best(some):
            heapq.heappush(waiting, (-found.gain, number, found.split))
        return number

    add(records)
    while waiting and len(asked) + 1 < _MOST_LEAVES:
        _, number, split = heapq.heappop(waiting)
        some, members[number] = members[number], records[:0]
        yes = split.holds(earlier[split.variable].codes[some])
        asked[number] = split, add(some[yes]), add(some[~yes])

    nodes, stack, leaves, leaf_of = [], [0], 0, np.zeros(len(target.codes), np.intp)
    while stack:
        if (number := stack.pop()) in asked:
            nodes.append(Node(asked[number][0]))
            stack += asked[number][:0:-1]
        else:
            nodes.append(Node())
            leaf_of[members[number]] = leaves
            leaves += 1
    return nodes, leaf_of[records]


def bins_of(sizes: Array, bins: int) -> Array:
    """For each ordered level, one of `bins` that have about as many records each."""
    return np.minimum((np.cumsum(sizes) - sizes / 2) * bins // sizes.sum(), bins - 1).astype(int)


def commonest(sizes: Array, most: int) -> Array:
    """For each label, its rank by size; the rarer ones share the last of `most` ranks."""
    return np.minimum(np.argsort(np.argsort(-sizes, kind="stable")), most - 1)


def _classes(target: Variable, records: Array) -> tuple[Array, int]:
    """The records' classes, and how many there are. Bins are cut anew, and narrow with depth."""
    codes = target.codes[records]
    sizes = np.bincount(codes)
    if not target.ordered:
        width = min(int(np.count_nonzero(sizes)), _MOST_CLASSES)
        return commonest(sizes, width)[codes], width
    # Without a limit, the rare values beside a point mass would all fall into one bin.
    limit = max(len(records) / 8, 1)
    return bins_of(np.minimum(sizes, limit), _BINS)[codes], _BINS


def _likelihood(counts: Array) -> Array:
    """Σ n log(n / total) over the last axis."""
    total = counts.sum(axis=-1)
    tiny = np.finfo(float).tiny
    own = (counts * np.log(np.maximum(counts, tiny))).sum(axis=-1)
    return own - total * np.log(np.maximum(total, tiny))


def _in_line(table: Array) -> Array:
    """Labels in the order of their first principal component (Coppersmith et al. 1999)."""
    if len(table) <= 2:
        return np.arange(len(table))
    sizes, classes = table.sum(axis=1), table.sum(axis=0)
    excess = (table / sizes[:, None] - classes / classes.sum()) / np.sqrt(np.maximum(classes, 1))
    axis = excess[np.argmax(sizes * (excess**2).sum(axis=1))]
    for _ in range(_POWER_STEPS):
        axis = (sizes * (excess @ axis)) @ excess
        axis /= np.abs(axis).max() or 1
    return np.argsort(excess @ axis, kind="stable")
