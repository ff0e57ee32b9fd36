"""Find the records that correlations would expose, so that none are fitted to them. Host only.

A reader of a correlation matrix can work out how any sum or difference of variables goes with
each other variable. If that combination is zero for all records but one, as the difference of two
flags can be, that shows the record's ranks. Rounding only makes this rare: now and then the record
tips a number over an edge. So such records are left out altogether.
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
    for members in _patterns_of_gaps(safe, kept):
        absent = safe[members[0]][kept] < 0
        present, others = kept[~absent], kept[absent]
        # Only the smaller of the two groups has to be added up.
        if len(others) < len(present):
            among_present = moments - _moments(ranks, others)
        else:
            among_present = _moments(ranks, present)
        if (exposed := _exposed(ranks, present, among_present, min_count)).size:
            for i in members:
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
    """Find the records, fewer than `min_count`, that dominate some variable's residual."""
    n = len(records)
    if n < min_count:
        return records[:0]
    means = moments[-1] / n
    contrasts = _contrasts(moments[:-1] - n * np.outer(means, means), n)
    # Past the median, residuals are small by chance, and most records would seem to stand out.
    place = min(min_count, n // 2 + 1)

    def residual_sizes(block: Array) -> Array:
        return np.abs(contrasts @ (block - means[:, None]))

    # Ranks are bounded, and so are residuals. A preview of some records clears nearly all.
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

    That is what remains of it after regression on all the others. Many variables can fit few
    records by chance, so the residual from the one variable most like it is included too.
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
    """Return the variables that share each pattern, for the patterns with the most gaps."""
    patterns: dict[tuple[int, bytes], list[int]] = {}
    for i, codes in enumerate(variables):
        gaps = codes[records] < 0
        if (count := int(np.count_nonzero(gaps))) > _MANY_GAPS * len(records):
            patterns.setdefault((count, np.packbits(gaps).tobytes()), []).append(i)
    return [patterns[key] for key in sorted(patterns, key=lambda key: -key[0])[:_MOST_PATTERNS]]
