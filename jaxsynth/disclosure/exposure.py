"""Find the records that correlations would expose, so that none are fitted to them. Host only.

From a correlation matrix, a reader can work out the covariance of any sum or difference of
variables with every other variable. If that combination is zero for all records but one, as the
difference of two flags can be, those covariances reveal that record's ranks. Rounding the
correlations is not enough, since one record can still change which way a number is rounded. So such
records are left out altogether.

Each variable is an array of integer codes, one for each record. A *gap* is a missing value, and has
the code -1.
"""

from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.disclosure.variables import Ranks, evenly_spaced, with_gaps

_STANDS_OUT = 3.0
"""How many times as far out as the `min_count`-th furthest record an exposed one lies."""
_ROUNDS = 4
"""Leaving some records out can expose others."""
_MOST_PATTERNS = 16
_MANY_GAPS = 0.01
"""A variable with a smaller share of gaps has much the same records as the whole table."""
_NOISE = 1e-9
_ROUNDING = 1e-13
"""A smaller variance, or eigenvalue of a correlation matrix, is an error of rounding."""
_PREVIEW_RECORDS = 4096


def without_exposed(variables: Sequence[Array], min_count: int) -> list[Array]:
    """Put gaps in place of the values that the variables' correlations would give away."""
    safe, kept = list(variables), np.arange(len(variables[0]))
    if min_count == 1:
        return safe
    for attempt in range(_ROUNDS + 1):
        ranks = Ranks.of(safe)
        moments = _moments(ranks, kept)
        if attempt == _ROUNDS or not (exposed := _exposed(ranks, kept, moments, min_count)).size:
            break
        safe = [with_gaps(codes, exposed) for codes in safe]
        kept = np.setdiff1d(kept, exposed, assume_unique=True)
    # A variable with gaps is correlated among its own records, where others may stand out.
    safer = list(safe)
    for group in _patterns_of_gaps(safe, kept):
        absent = safe[group[0]][kept] < 0
        present, others = kept[~absent], kept[absent]
        # Only the smaller of the two groups has to be added up.
        if len(others) < len(present):
            among_present = moments - _moments(ranks, others)
        else:
            among_present = _moments(ranks, present)
        if (exposed := _exposed(ranks, present, among_present, min_count)).size:
            for i in group:
                safer[i] = with_gaps(safe[i], exposed)
    return safer


def _moments(ranks: Ranks, records: Array) -> Array:
    """Return the sums of the ranks' products, with the sums of the ranks as a last row."""
    moments = np.zeros((len(ranks.tables) + 1, len(ranks.tables)))
    for _, block in ranks.blocks(records):
        moments[:-1] += block @ block.T
        moments[-1] += block.sum(axis=1)
    return moments


def _exposed(ranks: Ranks, records: Array, moments: Array, min_count: int) -> Array:
    """Return those of `records` whose residual stands out, for any one of the `_contrasts`.

    A residual stands out if it is over `_STANDS_OUT` times the `min_count`-th largest in size.
    `moments` must be the `_moments` of these same records.
    """
    n = len(records)
    if n < min_count:
        return records[:0]
    means = moments[-1] / n
    contrasts = _contrasts(moments[:-1] - n * np.outer(means, means), n)
    # Past the median, residuals are small by chance, and most records would seem to stand out.
    place = min(min_count, n // 2 + 1)

    def residual_sizes(block: Array) -> Array:
        return np.abs(contrasts @ (block - means[:, None]))

    # A subset of the records gives a lower bound on each contrast's limit, and the range of the
    # ranks gives an upper bound on its residuals. Most contrasts can never pass their limit, and
    # are dropped before all the records are read.
    preview = ranks.at(records[evenly_spaced(n, max(_PREVIEW_RECORDS, place))])
    furthest = [np.abs(table - mean).max() for table, mean in zip(ranks.tables, means, strict=True)]
    usual = _largest(residual_sizes(preview), place).min(axis=1)
    contrasts = contrasts[np.abs(contrasts) @ furthest > _STANDS_OUT * usual + _NOISE]
    if not len(contrasts):
        return records[:0]
    largest = np.zeros((len(contrasts), place))
    for _, block in ranks.blocks(records):
        residuals = residual_sizes(block)
        rows = residuals.max(axis=1) > largest.min(axis=1)
        largest[rows] = _largest(np.hstack([largest[rows], residuals[rows]]), place)
    limits = _STANDS_OUT * largest.min(axis=1, keepdims=True) + _NOISE
    if not (largest > limits).any():
        return records[:0]
    return records[
        np.concat([(residual_sizes(x) > limits).any(axis=0) for _, x in ranks.blocks(records)])
    ]


def _contrasts(squares: Array, n: int) -> Array:
    """Return the combinations of centred ranks that give each variable's residual.

    `squares` holds the sums of products of the centred ranks of `n` records. The result has two
    rows for each variable. One gives its residual after regression on all the others. Many
    variables can fit few records by chance, so the other uses only the variable most like it.
    """
    diagonal = np.diagonal(squares)
    lengths = np.sqrt(np.where(diagonal > _ROUNDING * n, diagonal, 0.0))
    scale = divide_or_zero(np.ones(len(lengths)), lengths)
    gram, noise = squares * np.outer(scale, scale), max(_NOISE / n, _ROUNDING)
    # Where the inverse exists, its rows give the residuals of those regressions, up to a scale.
    on_all = np.linalg.pinv(gram, noise, hermitian=True)
    closest = np.argmax(np.where(np.abs(gram) < 1 - noise, np.abs(gram), 0), axis=1)
    identity = np.eye(len(gram))
    on_closest = identity - np.take_along_axis(gram, closest[:, None], axis=1) * identity[closest]
    return np.vstack([on_all, on_closest]) * scale


def _largest(sizes: Array, count: int) -> Array:
    """Return the `count` largest values of each row, in any order."""
    return np.partition(sizes, -count, axis=1)[:, -count:]


def _patterns_of_gaps(variables: Sequence[Array], records: Array) -> list[list[int]]:
    """Group the positions of the variables that have gaps in exactly the same records.

    Variables with few gaps are left out, and only the groups with the most gaps are returned.
    """
    patterns: dict[tuple[int, bytes], list[int]] = {}
    for i, codes in enumerate(variables):
        gaps = codes[records] < 0
        if (count := int(np.count_nonzero(gaps))) > _MANY_GAPS * len(records):
            patterns.setdefault((count, np.packbits(gaps).tobytes()), []).append(i)
    return [patterns[key] for key in sorted(patterns, key=lambda key: -key[0])[:_MOST_PATTERNS]]
