import itertools

import humanleague
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError, apportion

weights = st.lists(st.integers(0, 1000), min_size=1, max_size=6).filter(any)


def test_counts_and_error_equal_humanleagues():
    for shares in np.random.default_rng(0).dirichlet(np.ones(9), 20):
        counts, theirs = humanleague.integerise(shares, 1234)
        ours = apportion(shares, 1234)
        np.testing.assert_array_equal(ours.counts, counts)
        assert ours.mse == pytest.approx(theirs["rmse"] ** 2)


@given(weights, st.integers(0, 10_000))
def test_no_other_rounding_is_nearer(shares, total):
    quotas = total * np.array(shares) / sum(shares)
    roundings = np.floor(quotas) + list(itertools.product([0, 1], repeat=len(shares)))
    least = ((roundings[roundings.sum(1) == total] - quotas) ** 2).mean(1).min()
    split = apportion(shares, total)
    assert split.counts.sum() == total
    assert ((split.counts - quotas) ** 2).mean() == pytest.approx(least, abs=1e-9)
    assert split.mse == pytest.approx(least, abs=1e-9)


@given(weights, st.integers(2**24, 2**40 - 1), st.sampled_from([1e-30, 1, 3e35]))
def test_a_large_total_is_exact_in_float32(shares, total, scale):
    shares = np.array(shares)
    counts = apportion((shares * scale).astype(np.float32), total).counts
    assert counts.sum() == total
    assert not counts[shares == 0].any()
    np.testing.assert_allclose(counts, total * (shares / shares.sum()), rtol=1e-6, atol=1)


def test_ties_go_to_the_first_and_nothing_needs_no_shares():
    assert apportion([[0, 1, 1, 1], [0] * 4], [5, 0]).counts.tolist() == [[0, 2, 2, 1], [0] * 4]


def test_under_jit_bad_problems_are_marked():
    shares = np.array([[1, 3], [0, 0], [1, 3], [-1, 3]])
    split = jax.jit(apportion)(shares, np.array([4, 4, 4.5, 4]))
    assert split.counts.tolist() == [[1, 3]] + [[-1, -1]] * 3
    assert np.isnan(split.mse).tolist() == [False, True, True, True]


@pytest.mark.parametrize(
    ("shares", "total", "message"),
    [
        ([1, -1], 3, r"shares\[1\] is -1"),
        ([[1, 1], [0, 0]], 3, r"shares\[1\] are all 0"),
        ([1, 1], 2.5, "whole numbers"),
        ([1, 1], -2, "must not be negative"),
        ([1, 1], 2**40, "below 2"),
        ([], 1, "must have shape"),
    ],
)
def test_bad_input_is_named(shares, total, message):
    with pytest.raises(InputError, match=message):
        apportion(shares, total)
