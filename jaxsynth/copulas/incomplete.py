"""The dependence among variables with ties, gaps and unordered labels. Host only.

Variables are the rows of a (variables, records) array, with NaN where a value is missing.
"""

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.random import as_keys, fold_in, random_bits
from jaxsynth.copulas.correlation import from_spearman, nearest_valid
from jaxsynth.copulas.latent import draw_latent
from jaxsynth.copulas.precision import correlation_step, round_correlation, round_digits
from jaxsynth.copulas.ranks import standardised

_MOST_RECORDS = 10_000
_MOST_LABELS = 50
_PERFECT = 1 - 1e-12
_COPY = 0.02
"""How far the correlations of copies may differ, where their shares do by a few records."""


def shares_below(values: Array) -> Array:
    """(2, records): the shares of present values below each, and up to it. A gap spans 0 to 1."""
    present = ~np.isnan(values)
    _, inverse, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    stops = np.cumsum(counts)
    shares = np.repeat([[0.0], [1.0]], len(values), axis=1)
    shares[:, present] = np.stack([stops - counts, stops])[:, inverse] / present.sum()
    return shares


def centred_ranks(variables: Array) -> Array:
    """Mid-ranks from -½ to ½, with 0 for a gap."""
    return np.stack([shares_below(values).mean(0) - 0.5 for values in variables])


def latent_correlation(variables: Array, safe: Array, min_count: int) -> tuple[Array, Array]:
    """As `fitted_correlation`, with each pair from the records of `safe` that have both.

    `safe` is `variables` with more gaps. With a `min_count` above 1 the rank correlations are
    rounded first. All that follows uses only them and the variables' distributions, so the digits
    of the result say no more about the records.
    """
    spearman, counts, deviations = _rank_correlations(safe, min_count)
    steps = _sorted_ranks(variables)
    if min_count > 1:
        leaps = divide_or_zero(np.diff(steps).max(axis=1, keepdims=True), deviations)
        spearman = _rounded(spearman, correlation_step(counts, min_count, leaps), steps)
    with np.errstate(all="ignore"):
        latent = from_spearman(spearman, steps)
        if min_count > 1:
            finest = float(correlation_step(variables.shape[1], min_count))
            latent = _with_copies_alike(round_digits(latent, finest), spearman)
        return nearest_valid(latent)


def _rank_correlations(variables: Array, min_count: int) -> tuple[Array, Array, Array]:
    """For each pair: Spearman's correlation, its records, and the spread of the first's ranks."""
    ranks, weights = centred_ranks(variables), (~np.isnan(variables)).astype(float)
    counts = weights @ weights.T
    means = divide_or_zero(ranks @ weights.T, counts)
    variances = divide_or_zero(ranks**2 @ weights.T, counts) - means**2
    deviations = np.sqrt(np.where((variances > 1e-13) & (counts >= min_count), variances, 0.0))
    covariances = divide_or_zero(ranks @ ranks.T, counts) - means * means.T
    spearman = np.clip(divide_or_zero(covariances, deviations * deviations.T), -1, 1)
    return (spearman + spearman.T) / 2, counts, deviations


def _sorted_ranks(variables: Array) -> Array:
    """A variable with gaps is stretched over all places. That repeats values without tying them."""
    n = variables.shape[1]
    present = (np.sort(values[~np.isnan(values)]) for values in variables)
    return np.stack([shares_below(x).mean(0)[np.arange(n) * len(x) // n] - 0.5 for x in present])


def _rounded(spearman: Array, step: Array, steps: Array) -> Array:
    """Rank correlations rounded within the range that the variables' ties allow."""
    unit = standardised(steps)
    most = np.where(spearman < 0, -unit @ unit[:, ::-1].T, unit @ unit.T)
    rounded = round_correlation(spearman, step, (most + most.T) / 2)
    # A few records can agree perfectly by chance.
    perfect = (np.abs(spearman) > _PERFECT) & (rounded != 0)
    return np.where(perfect | np.eye(len(unit), dtype=bool), np.sign(spearman), rounded)


def _with_copies_alike(latent: Array, spearman: Array) -> Array:
    """Variables that agree in every rank correlation take the same normal ones."""
    source = np.argmax((np.abs(spearman) == 1) | np.eye(len(latent), dtype=bool), axis=1)
    own = np.arange(len(latent))
    signs = np.where(spearman[own, source] < 0, -1.0, 1.0)
    copies = np.isclose(np.abs(spearman), np.abs(spearman[source]), atol=_COPY).all(axis=1)
    source, signs = np.where(copies, source, own), np.where(copies, signs, 1.0)
    return latent[np.ix_(source, source)] * np.outer(signs, signs)


def completed_scores(variables: Array, correlation: Array) -> Array:
    """Normal scores (records, variables) without ties or gaps, for at most 10,000 records."""
    keys, n = as_keys(0), variables.shape[1]
    chosen = np.argsort(random_bits(fold_in(keys, 1), (n,), variables))[:_MOST_RECORDS]
    lower, upper = np.stack([shares_below(values)[:, chosen] for values in variables], axis=1)
    with np.errstate(all="ignore"):
        scores = draw_latent(keys, correlation, lower, upper)
    # The sampler only brings copies of a variable close to each other.
    source = np.argmax(np.abs(correlation) > 1 - 1e-9, axis=1)
    return (scores[source] * np.sign(correlation[np.arange(len(source)), source])[:, None]).T


def order_labels(ordered: list[Array], unordered: list[Array]) -> list[Array]:
    """A place on a line for each label of each unordered variable, given as codes with NaN gaps.

    Labels are placed along the direction in which their records differ most in the other variables,
    as in correspondence analysis. Their names play no part.
    """
    scores = [shares_below(values).mean(0) - 0.5 for values in ordered]
    scores = [score / score.std() for score in scores if score.any()]
    places = []
    for codes in unordered:
        present = ~np.isnan(codes)
        own = codes[present].astype(int)
        counts = np.bincount(own)
        sums = [np.bincount(own, score[present])[:, None] for score in scores]
        for other in unordered:
            if other is not codes:
                theirs = np.nan_to_num(other[present] + 1).astype(int)
                common = np.argsort(np.argsort(-np.bincount(theirs), kind="stable"))
                theirs = np.minimum(common, _MOST_LABELS)[theirs]
                table = np.zeros((len(counts), theirs.max() + 1))
                np.add.at(table, (own, theirs), 1)
                sums.append(table / np.sqrt(table.sum(0) / len(own)))
        totals = np.hstack([np.zeros((len(counts), 1)), *sums])
        means = totals / counts[:, None] - totals.sum(0) / len(own)
        direction = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0]
        position = np.round(means @ direction, 9)
        position = position if position[np.argmax(np.abs(position))] > 0 else -position
        places.append(np.argsort(np.lexsort((-counts, position))))
    return places
