import numpy as np

from jaxsynth import calibrate, round_table, round_weights
from tests.contract import Row, fixed


def one_hot(records):
    """A total, and two attributes of which every combination occurs."""
    index = np.arange(records)
    return np.column_stack([np.ones(records), np.eye(2)[index % 2], np.eye(3)[index % 3]])


def weighting(rng, size):
    incidence = np.column_stack([one_hot(2 * size + 1), fixed().lognormal(3, 1, 2 * size + 1)])
    targets = rng.uniform(1, 9, len(incidence)) @ incidence
    return targets, rng.uniform(1, 2, len(incidence)), incidence


def estimates(rng, size):
    """The first target is exact."""
    targets, _, incidence = weighting(rng, size)
    return targets, rng.uniform(0.5, 2, len(targets)) * np.arange(len(targets)), incidence


def rounding(rng, size):
    incidence = one_hot(2 * size + 1)
    targets = rng.integers(1, 9, len(incidence)) @ incidence
    return calibrate(incidence, targets).weights, incidence, targets


def table_of(*levels):
    """Tables whose cells are fractional and whose one-way margins are whole."""

    def make(rng, size):
        shape = (size, *levels)
        whole = rng.integers(1, 9, shape)
        ripple = rng.uniform(-0.2, 0.2, shape)
        for axis in range(len(shape)):
            ripple -= ripple.mean(axis, keepdims=True)
        return (whole + ripple,)

    return make


def both_exact(result, reference):
    assert result.counts.shape == reference.counts.shape
    assert not result.error.any()
    assert np.abs(result.counts - reference.counts).max() <= 2


ROWS = [
    Row(
        calibrate,
        weighting,
        lambda targets, weights, incidence: calibrate(incidence, targets, weights=weights),
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda fit: fit.weights,
    ),
    Row(
        calibrate,
        estimates,
        lambda targets, variances, incidence: calibrate(
            incidence, targets, variances=variances, bounds=(0.2, 30), distance="logit"
        ),
        "uncertain",
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda fit: fit.weights,
    ),
    Row(
        calibrate,
        weighting,
        lambda targets, weights, incidence: calibrate(
            incidence, targets, weights=weights, misses="proportional"
        ),
        "proportional",
        batched=(0, 1),
        differentiable=(0, 1),
        output=lambda fit: fit.weights,
    ),
    Row(
        round_weights,
        rounding,
        lambda *arguments: round_weights(7, *arguments),
        batched=(0, 2),
        output=lambda rounded: rounded.counts,
        same=both_exact,
    ),
    Row(
        round_table,
        table_of(4),
        lambda table: round_table(7, table, ndim=2),
        "two-way",
        output=lambda rounded: rounded.counts,
        large=(3, 4_097),
        same=both_exact,
    ),
    Row(
        round_table,
        table_of(2, 3),
        lambda table: round_table(7, table, axes=[(1, 0), 2], ndim=3),
        "three-way",
        output=lambda rounded: rounded.counts,
        same=both_exact,
    ),
]
