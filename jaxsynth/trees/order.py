"""The order in which the columns are drawn. Host only."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.trees.grow import bins_of, commonest
from jaxsynth.trees.nodes import Variable

_MOST_RECORDS = 2**15
_BINS = 12
_LABELS = 32
_STRAYS = 0.01
"""The share of the records that may be elsewhere, if one column is still to nest in another."""


def by_information(columns: Sequence[Variable], first: Sequence[int]) -> list[int]:
    """After `first`, always the column that shares most information with one of those before it.

    A column waits for any that nests in it, or that tells its gaps. A town then gives its region
    exactly, whereas the rare towns of a region would have to be pooled. Here a gap is the code -1.
    """
    records = len(columns[0].codes)
    some = np.random.default_rng(0).permutation(records)[:_MOST_RECORDS]
    fine = [np.unique(column.codes[some], return_inverse=True)[1] for column in columns]
    coarse = [_coarse(column.codes[some], column.ordered) for column in columns]
    shared = np.zeros((len(columns),) * 2)
    nests = np.zeros(shared.shape, bool)
    for i, j in combinations(range(len(columns)), 2):
        shared[i, j] = shared[j, i] = _information(coarse[i], coarse[j])
        inner, outer = (i, j) if fine[i].max() >= fine[j].max() else (j, i)
        nests[inner, outer] = shared[i, j] > 0 and _nests(fine[inner], fine[outer])
    tells = np.zeros(shared.shape, bool)
    for j, column in enumerate(columns):
        if (gaps := (column.codes[some] < 0).astype(int)).mean() > _STRAYS:
            tells[:, j] = [_nests(other, gaps) for other in fine]
    nests |= tells & ~tells.T & ~nests.T
    order = list(first)
    left = np.ones(len(columns), bool)
    left[order] = False
    while left.any():
        ready = left & ~nests[left].any(axis=0)
        ready = ready if ready.any() else left
        score = shared[order].max(axis=0) if order else shared.sum(axis=0)
        order.append(int(np.argmax(np.where(ready, score, -np.inf))))
        left[order[-1]] = False
    return order


def _coarse(codes: Array, ordered: bool) -> Array:
    sizes = np.bincount(codes[codes >= 0], minlength=1)
    if not sizes.any():
        return np.zeros(len(codes), int)
    classes = bins_of(sizes, _BINS) if ordered else commonest(sizes, _LABELS)
    return np.append(classes + 1, 0)[codes]


def _information(a: Array, b: Array) -> float:
    """Mutual information in nats, less what chance would give (Miller 1955)."""
    joint = np.bincount(a * (b.max() + 1) + b)
    margins = np.bincount(a), np.bincount(b)
    chance = np.prod([np.count_nonzero(x) - 1 for x in margins]) / (2 * len(a))
    return float(sum(map(_entropy, margins)) - _entropy(joint) - chance)


def _entropy(counts: Array) -> float:
    shares = counts[counts > 0] / counts.sum()
    return float(-shares @ np.log(shares))


def _nests(inner: Array, outer: Array) -> bool:
    """Whether records that agree in `inner`, as most do with some other, agree in `outer` too."""
    groups, width = inner.max() + 1, outer.max() + 1
    if groups > len(inner) / 4:
        return False
    pairs, counts = np.unique(inner * width + outer, return_counts=True)
    at_home = np.zeros(groups, int)
    np.maximum.at(at_home, pairs // width, counts)
    return bool(len(inner) - at_home.sum() <= _STRAYS * (len(inner) - np.bincount(outer).max()))
