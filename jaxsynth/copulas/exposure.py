"""Find the records that correlations would expose, so that none are fitted to them. Host only.

A reader of a correlation matrix can work out how any sum or difference of variables goes with
each other variable. If that combination is zero for all records but one, as the difference of two
flags can be, he reads that record's ranks. Rounding only makes this rare: now and then the record
tips a number over an edge. So such records are left out altogether.

Variables are the rows of a (variables, records) array, with NaN where a value is missing.
"""

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.copulas.incomplete import centred_ranks
from jaxsynth.copulas.ranks import standardised

_STANDS_OUT = 3.0
"""How many times as far out as the `min_count`-th furthest record an exposed one lies."""
_ROUNDS = 4
"""Leaving some records out can expose others."""
_MOST_PATTERNS = 16
_MANY_GAPS = 0.01
"""A variable with a smaller share of gaps has much the same records as the whole table."""
_NOISE = 1e-9


def without_exposed(variables: Array, min_count: int) -> Array:
    """The variables, with gaps in place of the values that their correlations would give away."""
    if min_count == 1:
        return variables
    safe, kept = variables.copy(), np.arange(variables.shape[1])
    ranks = centred_ranks(variables)
    for _ in range(_ROUNDS):
        exposed = _exposed(ranks, min_count)
        if not exposed.any():
            break
        safe[:, kept[exposed]] = np.nan
        kept = kept[~exposed]
        ranks = centred_ranks(variables.take(kept, axis=1))
    # A variable with gaps is correlated among its own records, where others may stand out.
    gaps = np.isnan(variables).take(kept, axis=1)
    for members in _patterns_of_gaps(gaps):
        present = ~gaps[members[0]]
        exposed = _exposed(ranks.compress(present, axis=1), min_count)
        safe[np.ix_(members, kept[present][exposed])] = np.nan
    return safe


def _exposed(ranks: Array, min_count: int) -> Array:
    """Which records hold, with fewer than `min_count` in all, what is a variable's own.

    That is what remains of it after regression on all the others or, since many variables can
    fit few records by chance, on the one most like it.
    """
    n = ranks.shape[1]
    if n < min_count:
        return np.zeros(n, bool)
    scores = standardised(ranks)
    gram = scores @ scores.T
    # Where the inverse exists, its rows give the residuals of those regressions, up to a scale.
    exposed = _stand_out(np.linalg.pinv(gram, _NOISE / n, hermitian=True) @ scores, min_count)
    twin = np.argmax(np.where(np.abs(gram) < 1 - _NOISE / n, np.abs(gram), 0), axis=1)
    slope = np.take_along_axis(gram, twin[:, None], axis=1)
    return exposed | _stand_out(scores - slope * scores[twin], min_count)


def _stand_out(residuals: Array, min_count: int) -> Array:
    sizes = np.abs(residuals)
    # Past the median, residuals are small by chance, and most records would seem to stand out.
    place = min(min_count, sizes.shape[1] // 2 + 1)
    # Counting is far quicker than selecting, and clears nearly every variable.
    near_top = sizes >= (sizes.max(axis=1, keepdims=True) - _NOISE) / _STANDS_OUT
    sizes = sizes[np.count_nonzero(near_top, axis=1) < place]
    usual = np.partition(sizes, -place, axis=1)[:, -place, None]
    return (sizes > _STANDS_OUT * usual + _NOISE).any(axis=0)


def _patterns_of_gaps(gaps: Array) -> list[list[int]]:
    """The variables that share each pattern, for the patterns with the most gaps."""
    patterns: dict[bytes, list[int]] = {}
    for i in np.argsort(-gaps.sum(axis=1), kind="stable"):
        if gaps[i].sum() > _MANY_GAPS * gaps.shape[1]:
            patterns.setdefault(np.packbits(gaps[i]).tobytes(), []).append(int(i))
    return list(patterns.values())[:_MOST_PATTERNS]
