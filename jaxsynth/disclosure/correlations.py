"""The dependence among variables with ties, gaps and unordered labels. Host only.

A variable is an array of codes: each record's place among the distinct values, or -1 for a gap.
"""

from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.randomness.random import as_keys, fold_in, random_bits
from jaxsynth.copulas.correlation import from_spearman, nearest_valid, widest_correlations
from jaxsynth.copulas.latent import draw_latent
from jaxsynth.disclosure.precision import correlation_step, round_correlation, round_digits
from jaxsynth.disclosure.variables import Ranks, count_codes, frequency_ranks, recode, shares_below

_MOST_RECORDS = 10_000
_MOST_LABELS = 50
_PERFECT = 1 - 1e-12
_COPY = 0.02
"""How far two variables' correlations with the others may differ, if they are to count as copies.

The shares of copies can differ by a few records.
"""
_STEPS = 4096
"""A large table's sorted ranks are kept at only this many evenly spaced places."""
_LONG_RUN = 1 / 256
"""They are also kept at each end of a run of ties that has more than this share."""


def latent_correlation(
    variables: Sequence[Array], safe: Sequence[Array], min_count: int, weights: Array | None = None
) -> tuple[Array, Array]:
    """Fit the normal correlations, each from the records of `safe` that have both values.

    Return the matrix, and the largest change that was needed to make it valid. `safe` is
    `variables` with gaps in place of the records that would stand out. With a `min_count` above 1
    the rank correlations are rounded first. All that follows uses only them and the variables'
    distributions, so the digits of the result say no more about the records.
    """
    spearman, counts, deviations = _rank_correlations(safe, min_count, weights)
    steps, widths, jumps = _sorted_ranks(variables, weights)
    if min_count > 1:
        # A record with a large weight changes a correlation as several others would.
        counts = counts * effective_share(weights)
        step = correlation_step(counts, min_count, divide_or_zero(jumps[:, None], deviations))
        spearman = _rounded(spearman, step, steps, widths)
    with np.errstate(all="ignore"):
        latent = from_spearman(spearman, steps, widths)
        if min_count > 1:
            finest = float(correlation_step(len(variables[0]), min_count))
            latent = _with_copies_alike(round_digits(latent, finest), spearman)
        return nearest_valid(latent)


def effective_share(weights: Array | None) -> float:
    """Return Kish's effective sample size, as a share of the number of records."""
    return 1.0 if weights is None else float(weights.mean() ** 2 / (weights**2).mean())


def _rank_correlations(
    variables: Sequence[Array], min_count: int, weights: Array | None
) -> tuple[Array, Array, Array]:
    """Return three matrices, whose entry [i, j] uses the records that have variables i and j.

    They hold the rank correlation, the number of records, and the standard deviation of i's ranks.
    A pair with fewer than `min_count` records gets a correlation of 0.
    """
    # The variables without gaps share the first row of `present`.
    incomplete = [i for i, codes in enumerate(variables) if codes.min() < 0]
    row = np.zeros(len(variables), int)
    row[incomplete] = 1 + np.arange(len(incomplete))
    counts = sizes = sums = squares = products = np.zeros(())
    for records, ranks in Ranks.of(variables, weights).blocks():
        present = np.vstack(
            [np.ones(ranks.shape[1]), *(variables[i][records] >= 0 for i in incomplete)]
        )
        weighted = present if weights is None else present * weights[records]
        counts, sizes = counts + present @ present.T, sizes + weighted @ present.T
        sums, squares = sums + ranks @ weighted.T, squares + ranks**2 @ weighted.T
        products = products + (ranks if weights is None else ranks * weights[records]) @ ranks.T
    counts, sizes = counts[np.ix_(row, row)], sizes[np.ix_(row, row)]
    means = divide_or_zero(sums[:, row], sizes)
    variances = divide_or_zero(squares[:, row], sizes) - means**2
    deviations = np.sqrt(np.where((variances > 1e-13) & (counts >= min_count), variances, 0.0))
    covariances = divide_or_zero(products, sizes) - means * means.T
    spearman = np.clip(divide_or_zero(covariances, deviations * deviations.T), -1, 1)
    return (spearman + spearman.T) / 2, counts, deviations


def _sorted_ranks(variables: Sequence[Array], weights: Array | None) -> tuple[Array, Array, Array]:
    """Describe each variable's sorted mid-ranks as a step function, on intervals that all share.

    Return the values (variables, intervals), the number of records in each interval, and each
    variable's largest jump between neighbouring ranks. A variable with gaps is stretched to the
    full number of records, which repeats values without tying them.
    """
    n = len(variables[0])
    tallies = [
        counts[counts > 0] for counts in (count_codes(codes, weights) for codes in variables)
    ]
    ends = [np.linspace(0, n, min(n, _STEPS) + 1).round()]
    for counts in tallies:
        stops, long = np.cumsum(counts), counts > _LONG_RUN * counts.sum()
        ends += [np.ceil(x[long] * n / stops[-1]).clip(0, n) for x in (stops - counts, stops)]
    # The steps must read the same from either end, for `undo_ties`.
    edges = np.union1d(np.concat(ends), n - np.concat(ends))
    places = (edges[:-1] + edges[1:] - 1) // 2
    steps, jumps = [], []
    for counts in tallies:
        stops = np.cumsum(counts)
        ranks = (stops - counts / 2) / stops[-1] - 0.5
        steps.append(ranks[np.searchsorted(stops, places * stops[-1] / n, side="right")])
        jumps.append(np.diff(ranks).max(initial=0))
    return np.stack(steps), np.diff(edges), np.array(jumps)


def _rounded(spearman: Array, step: Array, steps: Array, widths: Array) -> Array:
    """Round rank correlations to their `step`, within the range that the variables' ties allow.

    `steps` and `widths` come from `_sorted_ranks`.
    """
    most = widest_correlations(spearman, steps, widths)
    rounded = round_correlation(spearman, step, (most + most.T) / 2)
    # A few records can agree perfectly by chance, so a correlation that rounds to 0 is not perfect.
    perfect = (np.abs(spearman) > _PERFECT) & (rounded != 0)
    return np.where(perfect | np.eye(len(steps), dtype=bool), np.sign(spearman), rounded)


def _with_copies_alike(latent: Array, spearman: Array) -> Array:
    """Give the same normal correlations to variables that agree in every rank correlation."""
    source = np.argmax((np.abs(spearman) == 1) | np.eye(len(latent), dtype=bool), axis=1)
    itself = np.arange(len(latent))
    signs = np.where(spearman[itself, source] < 0, -1.0, 1.0)
    copies = np.isclose(np.abs(spearman), np.abs(spearman[source]), atol=_COPY).all(axis=1)
    source, signs = np.where(copies, source, itself), np.where(copies, signs, 1.0)
    return latent[np.ix_(source, source)] * np.outer(signs, signs)


def completed_scores(
    variables: Sequence[Array], correlation: Array, weights: Array | None = None
) -> Array:
    """Draw normal scores (records, variables) without ties or gaps, for at most 10,000 records.

    The scores have the given `correlation`, and agree with each record's ranks. With weights,
    records are drawn in proportion to them, and their number is the effective sample size.
    """
    keys = as_keys(0)
    used = np.flatnonzero(np.any([codes >= 0 for codes in variables], axis=0))
    # Values that were left out must have no say in which record gets which random number.
    used = used[np.argsort(combined_codes(variables, sort=True)[used], kind="stable")]
    chosen = used[np.argsort(random_bits(fold_in(keys, 1), used.shape, correlation))]
    if weights is not None:
        size = min(max(round(len(used) * effective_share(weights)), 1), _MOST_RECORDS)
        stops = np.cumsum(weights[chosen])
        chosen = chosen[np.searchsorted(stops, (np.arange(size) + 0.5) * stops[-1] / size)]
    chosen = chosen[:_MOST_RECORDS]
    lower, upper = np.stack([shares_below(x, weights)[:, x[chosen]] for x in variables], axis=1)
    with np.errstate(all="ignore"):
        scores = draw_latent(keys, correlation, lower, upper)
    # The sampler brings copies of a variable only close to each other, so make them equal.
    source = np.argmax(np.abs(correlation) > 1 - 1e-9, axis=1)
    return (scores[source] * np.sign(correlation[np.arange(len(source)), source])[:, None]).T


def order_labels(ordered: list[Array], unordered: list[Array]) -> list[Array]:
    """Put the labels of each unordered variable in an order, and return their positions.

    Labels are placed along the direction in which their records differ most in the other variables,
    as in correspondence analysis. Their names play no part.
    """
    commonest = [_by_frequency(codes) for codes in unordered]
    places = []
    for codes, sums in zip(unordered, _score_sums(ordered, unordered), strict=True):
        counts, rows = count_codes(codes), codes.astype(np.intp) + 1
        parts = [np.zeros((len(counts), 1)), sums]
        for other, other_codes in zip(unordered, commonest, strict=True):
            if other is not codes:
                width = int(other_codes.max()) + 1
                table = np.bincount(rows * width + other_codes, minlength=(len(counts) + 1) * width)
                table = table.reshape(-1, width)[1:]
                parts.append(divide_or_zero(table, np.sqrt(table.sum(0) / counts.sum())))
        totals = np.hstack(parts)
        means = totals / counts[:, None] - totals.sum(0) / counts.sum()
        direction = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0]
        position = np.round(means @ direction, 9)
        position = position if position[np.argmax(np.abs(position))] > 0 else -position
        places.append(np.argsort(np.lexsort((-counts, position))))
    return places


def _by_frequency(codes: Array) -> Array:
    """Number the labels by falling frequency. A gap is a label too, and the rarest are merged."""
    places = frequency_ranks(np.bincount(codes + 1), _MOST_LABELS + 1)
    return recode(codes, places[1:], places[0])


def _score_sums(ordered: list[Array], unordered: list[Array]) -> list[Array]:
    """Sum the ordered variables' standardised ranks by the labels of each unordered one."""
    sums = [np.zeros((int(codes.max()) + 2, len(ordered))) for codes in unordered]
    if not ordered or not unordered:
        return [total[1:] for total in sums]
    from scipy.sparse import csc_array  # slow to import

    squares = np.zeros(len(ordered))
    for records, ranks in Ranks.of(ordered).blocks():
        squares += np.vecdot(ranks, ranks)
        rows = np.ascontiguousarray(ranks.T)
        for codes, total in zip(unordered, sums, strict=True):
            members = np.ones(len(rows)), codes[records] + 1, np.arange(len(rows) + 1)
            total += csc_array(members, (len(total), len(rows))) @ rows
    return [divide_or_zero(total[1:], np.sqrt(squares / len(ordered[0]))) for total in sums]
