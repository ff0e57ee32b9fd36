"""Grow a tree by multinomial likelihood, with a penalty like Akaike's. Host only.

Here the *target* is the variable that the tree predicts, and a variable's *levels* are its possible
values. A *rule* is a question whose two sides have no level of the target in common.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.disclosure.variables import frequency_ranks
from jaxsynth.tree_building.nodes import Node, Split, Variable
from jaxsynth.tree_building.screening import bins_of, coarse_classes, information

_LEAF_FACTOR = 3
"""A leaf has at least so many times `min_count` records, unless it is that of a rule."""
_FEW_LEVELS = 2
"""An ordered target with no more levels than this can have rules, as labels can."""
_MOST_LEAVES = 512
_BINS = 24
_MERGES = 1, 3, 6, 12
"""An ordered target is judged in 24, 8, 4 and 2 bins. Shifts show best in few, shapes in many."""
_MERGED = np.hstack([np.eye(_BINS // size).repeat(size, axis=0) for size in _MERGES])
"""(bins, merged bins): sums the bins in each of those ways, side by side."""
_WAYS = np.eye(len(_MERGES)).repeat([_BINS // size for size in _MERGES], axis=0)
"""(merged bins, ways): which way each belongs to."""
_MOST_CLASSES = 64
_SAMPLES = 2**12, 2**15
"""A large node chooses its variable on a sample of its records, of the first of these sizes. If
that finds no question, it tries the second."""
_PER_LABEL = 0.35
"""The penalty for each label when labels may be divided in any way. Chance gains about 1/π."""
_PER_NUMBER = 1.0
"""The same penalty for a number that is tried as labels. It is higher, as few numbers are codes."""
_POWER_STEPS = 4
_FEW_VARIABLES = 24
"""With no more earlier variables than this, every node tries them all."""
_INHERITED, _SCREENED = 2, 3
"""With more, the root tries the `_FEW_VARIABLES` that screen best. Any other node tries this many
of its parent's best, and this many more that screen best."""
_SCREENING_RECORDS, _SCREENING_CLASSES = 512, 8


class Predictors:
    """The variables that a tree may ask about, and coarse classes of them side by side."""

    def __init__(self, records: int, most: int) -> None:
        self.variables: list[Variable] = []
        self.classes = np.zeros((records, most), np.int8)

    def append(self, variable: Variable) -> None:
        """Make a variable available to the trees that are grown later."""
        self.classes[:, len(self.variables)] = _screening_classes(variable.codes, variable.ordered)
        self.variables.append(variable)


class _BestSplit(NamedTuple):
    """The best question for a node, and what it gains."""

    gain: float
    split: Split
    ranking: list[int]
    """The variables that were tried, the best first."""


class _Grower(NamedTuple):
    """The search for the questions of one tree."""

    target: Variable
    predictors: Predictors
    weights: Array | None
    min_count: int

    def best(self, records: Array, ranking: list[int] | None) -> _BestSplit | None:
        """Return the question that gains most for these records, if any gains more than it costs.

        `ranking` is that of the node's parent. The root has none.
        """
        records = records[self.target.codes[records] >= 0]
        if len(records) < 2 * self.min_count or not np.ptp(self.target.codes[records]):
            return None
        available = len(self.predictors.variables)
        places = self._shortlist(records, ranking)
        for size in _SAMPLES:
            size = max(size, 8 * _LEAF_FACTOR * self.min_count)
            if len(records) <= size:
                return self._search(records, places, available)
            some = np.sort(np.random.default_rng(0).choice(records, size, replace=False))
            sampled = self._search(some, places, available)
            if sampled and (best := self._search(records, [sampled.split.variable], 1)):
                return best._replace(ranking=sampled.ranking)
        return None

    def _shortlist(self, records: Array, ranking: list[int] | None) -> Sequence[int]:
        """Choose the variables that are worth a full search at this node."""
        available = len(self.predictors.variables)
        if available <= _FEW_VARIABLES:
            return range(available)
        screened = _SCREENING_RECORDS if ranking else _SAMPLES[0]
        some = records[:: math.ceil(len(records) / screened)]
        classes = _screening_classes(self.target.codes[some], self.target.ordered)
        scores = information(classes, self.predictors.classes[some, :available])
        if ranking:
            scores[ranking[:_INHERITED]] = np.inf
        tried = _INHERITED + _SCREENED if ranking else _FEW_VARIABLES
        return sorted(np.argsort(-scores, kind="stable")[:tried].tolist())

    def _search(self, records: Array, places: Sequence[int], among: int) -> _BestSplit | None:
        """Return the best question about the predictors at `places`, or `None` if none gains.

        They were chosen from `among` variables, and the penalty grows with that number.
        """
        classes, width = _classes(self.target, records)
        weights = None
        if self.weights is not None:
            # They add up to Kish's effective size, so that the penalty holds for them too.
            weights = self.weights[records]
            weights = weights * (weights.sum() / (weights @ weights))
        candidates = []
        for place in places:
            variable = self.predictors.variables[place]
            # The records that have no level are counted in a first row, which is then dropped.
            codes = variable.codes[records].astype(np.intp) + 1
            sizes = np.bincount(codes)[1:]
            levels = np.flatnonzero(sizes)
            if len(levels) < 2:
                continue
            rows, sizes = np.append(0, np.cumsum(sizes > 0))[codes], sizes[levels]
            table = np.bincount(rows * width + classes, weights, (len(levels) + 1) * width)
            table = table.reshape(-1, width)[1:]
            if variable.ordered:
                gain, cut = self._best_cut(table, sizes, 0)
                candidates.append((gain, Split(place, int(levels[cut - 1] + 1 + levels[cut]) // 2)))
            # A number whose values recur may be a code, and is tried as labels too.
            recur = len(levels) > 2 and 2 * sizes[sizes >= self.min_count].sum() > sizes.sum()
            if recur or not variable.ordered:
                gain, named = self._best_set(table, sizes, variable.ordered)
                candidates.append((gain, Split(place, among=tuple(levels[named].tolist()))))
        if not candidates:
            return None
        candidates.sort(key=lambda pair: -pair[0])
        # The best of many candidates gains by chance, and so does the best of many variables.
        gain = candidates[0][0] - np.log(len(candidates) * among / len(places))
        ranking = list(dict.fromkeys(split.variable for _, split in candidates))
        return _BestSplit(gain, candidates[0][1], ranking) if gain > 0 else None

    def _best_set(self, table: Array, sizes: Array, is_number: bool) -> tuple[float, Array]:
        """Return the gain of the best division of labels in two, and the rows of the named side.

        `table` is (labels, classes), and `sizes` counts each label's records. The side that a rare
        label is put on would reveal something of its few records, so the rare labels stay together,
        on the side that the question does not name. If there are none, it names the smaller side.
        """
        rare = sizes < self.min_count
        common = np.flatnonzero(~rare)
        if rare.any():
            table = np.vstack([table[common], table[rare].sum(axis=0)])
            sizes = np.append(sizes[common], sizes[rare].sum())
        order = _label_order(table)
        gain, cut = self._best_cut(
            table[order], sizes[order], _PER_NUMBER if is_number else _PER_LABEL
        )
        named, others = order[:cut], order[cut:]
        rare_are_named = len(common) in named
        larger_is_named = sizes[named].sum() > sizes[others].sum()
        if rare_are_named or (larger_is_named and not rare.any()):
            named = others
        return gain, np.sort(common[named])

    def _best_cut(self, table: Array, sizes: Array, per_level: float) -> tuple[float, int]:
        """Find the best cut of (levels, classes). Return its penalised gain and the rows below it.

        `sizes` counts each level's records, and `per_level` is a further penalty for each level.
        """
        below = np.cumsum(sizes)
        smaller = np.minimum(below, below[-1] - below)
        cuts = np.flatnonzero(smaller >= self.min_count)
        if not len(cuts):
            return 0.0, 0
        running = np.cumsum(table, axis=0)
        whole, left = running[-1], running[cuts]
        disjoint = np.minimum(left, whole - left).max(axis=1) <= 1e-9
        kept = smaller[cuts] >= _LEAF_FACTOR * self.min_count
        if self.target.levels <= _FEW_LEVELS or not self.target.ordered:
            # A rule, such as two questions that are skipped together, needs no large leaves.
            kept |= disjoint
        if not kept.any():
            return 0.0, 0
        cuts, disjoint = cuts[kept], disjoint[kept]
        gains = _gains(left[kept], whole, self.target.ordered)
        # Akaike's penalty is for the classes. This is for having looked at many cuts.
        gains -= np.log(len(cuts)) / 2 + 1
        gains -= per_level * (len(sizes) - 2) * ~disjoint
        return float(gains.max()), int(cuts[np.argmax(gains)]) + 1


def grow(
    target: Variable, predictors: Predictors, records: Array, weights: Array | None, min_count: int
) -> tuple[list[Node], Array]:
    """Grow a tree, best question first. Return its nodes, and each record's leaf or -1."""
    grower = _Grower(target, predictors, weights, min_count)
    members: dict[int, Array] = {}
    asked: dict[int, tuple[Split, int, int]] = {}
    waiting: list[tuple[float, int, _BestSplit]] = []

    def add(some: Array, ranking: list[int] | None) -> int:
        """Make a leaf of some records, queue its best question, and return its number."""
        number = len(members)
        members[number] = some
        if best := grower.best(some, ranking):
            heapq.heappush(waiting, (-best.gain, number, best))
        return number

    add(records, None)
    while waiting and len(asked) + 1 < _MOST_LEAVES:
        _, number, (_, split, ranking) = heapq.heappop(waiting)
        some = members[number]
        members[number] = records[:0]  # only leaves need their records
        codes = predictors.variables[split.variable].codes[some]
        holds, placed = split.holds(codes), codes >= 0
        yes = add(some[holds & placed], ranking)
        no = add(some[~holds & placed], ranking)
        asked[number] = split, yes, no

    # List the nodes depth first, which is the order of the file.
    nodes, stack, leaves = [], [0], 0
    leaf_of = np.full(len(target.codes), -1)
    while stack:
        if (number := stack.pop()) in asked:
            split, yes, no = asked[number]
            nodes.append(Node(split))
            stack += [no, yes]
        else:
            nodes.append(Node())
            leaf_of[members[number]] = leaves
            leaves += 1
    return nodes, leaf_of


def _screening_classes(codes: Array, ordered: bool) -> Array:
    return coarse_classes(codes, ordered, _SCREENING_CLASSES, _SCREENING_CLASSES)


def _classes(target: Variable, records: Array) -> tuple[Array, int]:
    """Put the target's levels into classes. Return the records' classes, and their number.

    Bins are cut anew for each node, so they narrow with depth.
    """
    codes = target.codes[records]
    sizes = np.bincount(codes)
    if not target.ordered:
        width = min(int(np.count_nonzero(sizes)), _MOST_CLASSES)
        return frequency_ranks(sizes, width)[codes], width
    # Without a limit, the rare values beside a point mass would all fall into one bin.
    limit = max(len(records) / 8, 1)
    return bins_of(np.minimum(sizes, limit), _BINS)[codes], _BINS


def _gains(left: Array, whole: Array, ordered: bool) -> Array:
    """Compute what each cut adds to the log likelihood, less Akaike's penalty for the classes.

    `left` has the (cuts, classes) counts on one side. A node's likelihood is Σ n log(n / total).
    """
    nodes = np.concat([whole[None], left, whole - left])
    totals = nodes.sum(axis=1, keepdims=True)
    nodes, ways = (nodes @ _MERGED, _WAYS) if ordered else (nodes, np.ones((len(whole), 1)))
    likelihood = _n_log_n(nodes) @ ways - _n_log_n(totals)
    penalty = np.maximum((nodes[0] > 0) @ ways - 1, 1)
    sides = likelihood[1 : len(left) + 1] + likelihood[len(left) + 1 :]
    return (sides - (likelihood[0] + penalty)).max(axis=1)


def _n_log_n(counts: Array) -> Array:
    """Return n log n, which is 0 where n is 0."""
    return counts * np.log(np.maximum(counts, 1e-300))


def _label_order(table: Array) -> Array:
    """Order labels by their first principal component (Coppersmith et al. 1999)."""
    if len(table) <= 2:
        return np.arange(len(table))
    sizes, classes = table.sum(axis=1), table.sum(axis=0)
    excess = (table / sizes[:, None] - classes / classes.sum()) / np.sqrt(np.maximum(classes, 1))
    axis = excess[np.argmax(sizes * (excess**2).sum(axis=1))]
    for _ in range(_POWER_STEPS):
        axis = (sizes * (excess @ axis)) @ excess
        axis /= np.abs(axis).max() or 1
    return np.argsort(excess @ axis, kind="stable")
