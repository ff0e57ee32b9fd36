import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.datasets import namur_records
from jaxsynth import ConvergenceWarning, InputError, Status, calibrate, round_weights


def town(seed, records=40):
    """Weights fitted to targets that some whole population has."""
    rng = np.random.default_rng(seed)
    columns = [np.eye(n)[rng.integers(0, n, records)] for n in (2, 3, 4)]
    incidence = np.column_stack([np.ones(records), *columns, rng.integers(0, 4, records)])
    start = rng.lognormal(0, 1, records) * (rng.random(records) > 0.2)
    targets = rng.poisson(2 * (start > 0)) @ incidence
    return calibrate(incidence, targets, weights=start).weights, incidence, targets


@given(st.integers(0, 10**6))
def test_reachable_controls_are_met_and_zero_weights_get_nobody(seed):
    weights, incidence, targets = town(seed)
    counts = round_weights(seed, weights, incidence, targets, members=3).counts
    assert (counts @ incidence == targets).all()
    assert counts.min() >= 0
    assert not counts[:, weights == 0].any()


def test_a_member_does_not_depend_on_how_many_there_are():
    few, many = (round_weights(1, *town(0), members=n).counts for n in (3, 7))
    np.testing.assert_array_equal(few, many[:3])
    assert len(np.unique(many, axis=0)) == 7


def test_households_of_one_and_three():
    incidence = [[1, 1], [1, 3]]
    weights = calibrate(incidence, [10, 24]).weights
    assert round_weights(0, weights, incidence, [10, 24]).counts.tolist() == [3, 7]


def test_with_no_control_on_the_size_it_changes_to_meet_the_others():
    counts = round_weights(0, [2.4, 7.2], [[1], [3]], [24], members=20).counts
    assert (counts @ [1, 3] == 24).all()


def test_a_weight_at_its_cap_is_not_pushed_past_it():
    weights = [30, 70 / 3, 70 / 3, 70 / 3]
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE.*reaches 30 of 50"):
        rounded = round_weights(0, weights, [[1, 1], [1, 0], [1, 0], [1, 0]], [100, 50], members=9)
    assert rounded.counts.max() == 30
    assert (rounded.counts.sum(axis=1) == 100).all()
    assert (rounded.error == 20).all()


def test_a_count_leaves_floor_and_ceiling_only_within_the_bounds():
    # Three records with 6 in all: (2, 0, 1) is the only way.
    problem = [1.0, 1.5, 0.5], [[1, 0], [1, 2], [1, 6]], [3, 6]
    assert round_weights(0, *problem).error == 0
    weights, incidence, targets = [0.9, 0.9, 0.2], [[1, 0], [1, 2], [1, 11]], [2, 4]
    assert round_weights(0, weights, incidence, targets).counts.tolist() == [0, 2, 0]
    with pytest.warns(ConvergenceWarning):
        assert round_weights(0, weights, incidence, targets, bounds=(0, 1)).counts.max() == 1


def test_the_size_is_kept_when_no_whole_records_meet_the_rest():
    with pytest.warns(ConvergenceWarning, match="Whole records may be unable"):
        rounded = round_weights(0, [0.5, 0.5], [[1, 1], [1, 3]], [1, 2])
    assert (rounded.counts.sum(), rounded.error, rounded.status) == (1, 1, Status.MAX_ITER)


def test_trs_keeps_the_total_and_floor_or_ceiling_but_not_the_controls():
    weights, incidence, targets = town(3)
    with pytest.warns(ConvergenceWarning):
        rounded = round_weights(0, weights, incidence, targets, members=50, method="trs")
    assert (rounded.counts.sum(axis=1) == targets[0]).all()
    assert np.abs(rounded.counts - weights).max() < 1
    np.testing.assert_allclose(
        rounded.error, np.abs(rounded.counts @ incidence - targets).sum(axis=1)
    )


def test_float32_refuses_what_it_cannot_count():
    with pytest.raises(InputError, match="float32 cannot count past"):
        round_weights(0, np.float32([1e7, 1e7]), np.ones((2, 1), np.float32), [2e7])


@pytest.mark.parametrize("key", [-1, 1.5, None, "0"])
def test_a_bad_key_is_refused(key):
    with pytest.raises(InputError, match="key"):
        round_weights(key, *town(0))


@pytest.mark.slow
def test_namur_stays_near_its_weights_and_averages_to_them(data):
    start, incidence, targets = namur_records()
    targets = targets[::6]
    weights = calibrate(incidence, targets, weights=start).weights
    with warnings.catch_warnings(action="error"):
        counts = round_weights(0, jnp.asarray(weights), incidence, targets, members=200).counts
    counts = np.asarray(counts)
    assert (counts @ incidence == targets).all()
    assert (np.abs(counts - weights) < 1).mean() >= 0.99
    assert np.abs(counts.mean(axis=0) - weights).sum() <= np.abs(counts[0] - weights).sum() / 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_sequential_rounding_is_unbiased_and_keeps_running_totals(dtype):
    fractions = np.array([0.25, 0, 0.9, 0.5, 0.35, 0.02, 0.98, 0.6], dtype)
    # With its only control switched off, nothing is swapped after the first rounding.
    incidence, targets = np.ones((8, 1), dtype), np.zeros(1, dtype)
    ups = round_weights(0, fractions, incidence, targets, importance=0, members=40_000).counts
    np.testing.assert_allclose(ups.mean(axis=0), fractions, atol=0.01)
    assert np.abs(ups.cumsum(axis=1) - fractions.cumsum()).max() < 1
    assert not ups[:, 1].any()
