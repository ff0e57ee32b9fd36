"""Judge quickly, by coarse classes, how well many variables predict one. Host only."""

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.disclosure.variables import frequency_ranks


def bins_of(sizes: Array, bins: int) -> Array:
    """Put ordered levels into `bins` that have about as many records each."""
    return np.minimum((np.cumsum(sizes) - sizes / 2) * bins // sizes.sum(), bins - 1).astype(int)


def coarse_classes(codes: Array, ordered: bool, bins: int, labels: int) -> Array:
    """Put each record in one of so many `bins` or `labels`, from 1. The code -1 gets 0."""
    sizes = np.bincount(codes[codes >= 0], minlength=1)
    if not sizes.any():
        return np.zeros(len(codes), np.int8)
    classes = bins_of(sizes, bins) if ordered else frequency_ranks(sizes, labels)
    return np.append(classes + 1, 0).astype(np.int8)[codes]


def information(classes: Array, others: Array) -> Array:
    """Return the mutual information of (records,) classes with each column of (records, variables).

    It is in nats, less what chance would give (Miller 1955).
    """
    records, variables = others.shape
    shape = int(classes.max()) + 1, variables, int(others.max()) + 1
    cells = others + shape[2] * np.arange(variables)
    cells += (classes.astype(np.intp) * (variables * shape[2]))[:, None]
    joint = np.bincount(cells.ravel(), minlength=np.prod(shape)).reshape(shape)
    class_counts, other_counts = np.bincount(classes), joint.sum(axis=0)
    chance = (np.count_nonzero(class_counts) - 1) * (np.count_nonzero(other_counts, axis=1) - 1) / 2
    counts = np.arange(records + 1)
    n_log_n = counts * np.log(np.maximum(counts, 1))
    margins = n_log_n[class_counts].sum() + n_log_n[other_counts].sum(axis=1) - n_log_n[records]
    return (n_log_n[joint].sum(axis=(0, 2)) - margins - chance) / records
