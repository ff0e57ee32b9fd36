"""The order in which the columns are drawn. Host only."""

from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.disclosure.variables import compact
from jaxsynth.tree_building.nodes import Variable
from jaxsynth.tree_building.screening import coarse_classes, information

_MOST_RECORDS = 2**15
_BINS = 12
_LABELS = 32
_EXCEPTIONS = 0.01
"""One column still nests in another if up to this share of the records are exceptions."""


def by_information(columns: Sequence[Variable], first: Sequence[int]) -> list[int]:
    """Order the columns: `first`, then always the one that shares most with an earlier one.

    Column A *nests in* column B if A's value determines B's, as a town gives its region. A column
    comes after any that nests in it, or that determines where its gaps are. The region is then
    drawn exactly from the town, whereas the rare towns of a region would be too few to count. Here
    a gap is the code -1.
    """
    some = np.random.default_rng(0).permutation(len(columns[0].codes))[:_MOST_RECORDS]
    coarse = [coarse_classes(x.codes[some], x.ordered, _BINS, _LABELS) for x in columns]
    shared = _shared_information(np.column_stack(coarse))
    waits = _waits_for([column.codes[some] for column in columns], shared)
    order = list(first)
    left = np.ones(len(columns), bool)
    left[order] = False
    while left.any():
        ready = left & ~waits[left].any(axis=0)
        ready = ready if ready.any() else left
        score = shared[order].max(axis=0) if order else shared.sum(axis=0)
        order.append(int(np.argmax(np.where(ready, score, -np.inf))))
        left[order[-1]] = False
    return order


def _shared_information(classes: Array) -> Array:
    """Return the mutual information of each pair of columns, with 0 on the diagonal."""
    shared = np.zeros((classes.shape[1],) * 2)
    for j in range(1, len(shared)):
        shared[j, :j] = information(classes[:, j], classes[:, :j])
    return shared + shared.T


def _waits_for(columns: list[Array], shared: Array) -> Array:
    """Say, for each pair of columns, whether the first nests in the second or explains its gaps."""
    count = len(columns)
    values = [np.unique(codes, return_inverse=True)[1] for codes in columns]
    outers = compact(np.column_stack([*values, *(codes < 0 for codes in columns)]))
    is_nested = np.array([_nests_in(inner, outers) for inner in values])
    nests, explains_gaps = is_nested[:, :count] & (shared > 0), is_nested[:, count:]
    # Of two columns that nest in each other, the one with more values goes first.
    rank = np.argsort(np.argsort([-codes.max() for codes in values], kind="stable"))
    nests &= rank[:, None] < rank
    explains_gaps &= outers[:, count:].mean(axis=0) > _EXCEPTIONS
    return nests | (explains_gaps & ~explains_gaps.T & ~nests.T)


def _nests_in(inner: Array, outers: Array) -> Array:
    """Say, for each column of `outers`, whether records that agree in `inner` agree in it too.

    A few exceptions are allowed. The answer is no for a constant column of `outers`. It is no for
    all of them if `inner` has fewer than four records to a value, since a column that is nearly an
    id would seem to determine every other.
    """
    is_nested, groups = np.zeros(outers.shape[1], bool), inner.max() + 1
    if groups > len(inner) / 4:
        return is_nested
    # Among records sorted by `inner`, an exception differs from two neighbours at most. That
    # cheaply rules out most columns, and the exceptions are counted only for the rest.
    order = np.argsort(inner, kind="stable")
    pairs = np.flatnonzero(np.diff(inner[order]) == 0)
    changes = (outers[order[pairs]] != outers[order[pairs + 1]]).sum(axis=0)
    for j in np.flatnonzero((changes <= 2 * _EXCEPTIONS * len(inner)) & outers.any(axis=0)):
        outer, width = outers[:, j], int(outers[:, j].max()) + 1
        cells, counts = np.unique(inner * width + outer, return_counts=True)
        in_commonest = np.zeros(groups, int)
        np.maximum.at(in_commonest, cells // width, counts)
        exceptions = len(inner) - in_commonest.sum()
        # Records with the outer column's commonest value would agree anyway.
        informative = len(inner) - np.bincount(outer).max()
        is_nested[j] = exceptions <= _EXCEPTIONS * informative
    return is_nested
