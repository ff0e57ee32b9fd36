import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment

from jaxsynth import InputError, draw_outcomes, logit_scale
from tests.alignment.test_draws import follows, sparse_problem, spread_problem


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(2, 6),
    st.sampled_from(["pivotal", "sort"]),
    st.sampled_from([0.1, 1, 3]),
)
def test_weighted_counts_are_within_one_weight_in_every_member(seed, outcomes, method, spread):
    p, _, groups = sparse_problem(seed, 70, outcomes, 3)
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, spread, 70) * (rng.random(70) < 0.9)
    tilted = p * rng.lognormal(size=outcomes)
    inside = (groups == np.arange(3)[:, None]) * weights
    targets = inside @ (tilted / tilted.sum(axis=1, keepdims=True))
    options = {"groups": groups, "weights": weights, "members": 5, "method": method}
    drawn = draw_outcomes(seed, p, counts=targets, **options)
    misses = np.abs(inside @ np.eye(outcomes)[drawn] - targets)
    assert (misses <= inside.max(axis=1)[:, None] * (1 + 1e-9)).all()
    assert (p[np.arange(70), drawn] > 0).all()


@pytest.mark.parametrize("outcomes", [2, 4])
def test_a_weighted_pivotal_draw_gives_each_person_their_aligned_chance(outcomes):
    p, weights = spread_problem(9, outcomes, 1)[0], np.geomspace(1, 20, 9)
    targets = np.full(outcomes, weights.sum() / outcomes)
    drawn = draw_outcomes(0, p, counts=targets, weights=weights, members=20_000)
    assert follows(drawn, logit_scale(p, targets, weights=weights).probabilities)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 6), st.booleans())
def test_scores_give_the_best_assignment_that_scipy_finds(seed, outcomes, tied):
    p, (counts,), _ = sparse_problem(seed, 60, outcomes, 1)
    scores = np.random.default_rng(seed).normal(size=p.shape).round(0 if tied else 9)
    drawn = draw_outcomes(seed, p, counts=counts, scores=scores)
    seats = np.where(p > 0, scores, -np.inf)[:, np.repeat(np.arange(outcomes), counts)]
    assert_array_equal(np.bincount(drawn, minlength=outcomes), counts)
    best = seats[linear_sum_assignment(seats, maximize=True)].sum()
    assert scores[np.arange(60), drawn].sum() == pytest.approx(best, abs=1e-7)


def test_sorting_many_outcomes_is_near_the_aligned_chances_in_a_large_group():
    p, counts = np.tile([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]], (200, 1)), [120, 160, 120]
    drawn = draw_outcomes(0, p, counts=counts, method="sort", members=100)
    seen = np.eye(3)[drawn].reshape(-1, 2, 3).mean(axis=0)
    assert_allclose(seen, logit_scale(p, counts).probabilities[:2], atol=0.01)


@pytest.mark.parametrize("method", ["pivotal", "sort"])
def test_free_outcomes_share_what_is_left_at_their_own_odds(method):
    p, free = np.tile([0.1, 0.6, 0.3], (300, 1)), [False, True, True]
    drawn = draw_outcomes(0, p, counts=[90, np.nan, 0], free=free, members=50, method=method)
    tallies = np.eye(3)[drawn].sum(axis=1)
    assert (tallies[:, 0] == 90).all()
    assert tallies[:, 1].mean() == pytest.approx(140, abs=3)
    assert tallies[:, 1].std() == pytest.approx((210 * 2 / 9) ** 0.5, rel=0.3)
    assert_allclose(logit_scale(p, [90, 0, 0], free=free).probabilities[0], [0.3, 1.4 / 3, 0.7 / 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scores": [1, np.nan, 0]}, r"scores\[1\] is nan"),
        ({"scores": [1, 2]}, "scores"),
        ({"ids": [1, 2]}, "ids"),
        ({"ids": [1, 2.5, 3]}, "ids"),
        ({"weights": [1, -1, 1]}, r"weights\[1\]"),
        ({"weights": [0.2, 0.2, 0.2]}, "counts"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        draw_outcomes(0, [0.5] * 3, counts=1, binary=True, **options)
