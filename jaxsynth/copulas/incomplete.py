"""The dependence among variables with ties, gaps and unordered labels. Host only.

Variables are the rows of a (variables, records) array, with NaN where a value is missing.
"""

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.random import as_keys, fold_in, random_bits
from jaxsynth.copulas.correlation import from_spearman, nearest_valid
from jaxsynth.copulas.latent import draw_latent

_MOST_RECORDS = 10_000
_MOST_LABELS = 50


def shares_below(values: Array) -> Array:
    """(2, records): the shares of present values below each, and up to it. A gap spans 0 to 1."""
    present = ~np.isnan(values)
    _, inverse, counts = np.unique(values[present], return_inverse=True, return_counts=True)
    stops = np.cumsum(counts)
    shares = np.repeat([[0.0], [1.0]], len(values), axis=1)
    shares[:, present] = np.stack([stops - counts, stops])[:, inverse] / present.sum()
    return shares


def latent_correlation(variables: Array, min_count: int) -> tuple[Array, Array]:
    """As `fitted_correlation`, with each pair from the records that have both, if enough do."""
    n = variables.shape[1]
    present = ~np.isnan(variables)
    ranks = np.stack([shares_below(values).mean(0) - 0.5 for values in variables])
    weights = present.astype(float)
    counts = weights @ weights.T
    means = divide_or_zero(ranks @ weights.T, counts)
    variances = divide_or_zero(ranks**2 @ weights.T, counts) - means**2
    variances = np.where((variances > 1e-13) & (counts >= min_count), variances, 0.0)
    covariances = divide_or_zero(ranks @ ranks.T, counts) - means * means.T
    spearman = np.clip(divide_or_zero(covariances, np.sqrt(variances * variances.T)), -1, 1)
    # A variable with gaps is stretched over all n places. That repeats values without tying them.
    steps = np.stack(
        [np.sort(r[p])[np.arange(n) * p.sum() // n] for r, p in zip(ranks, present, strict=True)]
    )
    with np.errstate(all="ignore"):
        return nearest_valid(from_spearman(spearman, steps))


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
