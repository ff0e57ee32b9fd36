import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binom

from jaxsynth import InputError, draw_outcomes, logit_scale

MEMBERS = 20_000
ROW = [0.5, 0.3, 0.2]


def frequencies(drawn, outcomes):
    return (drawn[..., None] == np.arange(outcomes)).mean(axis=0)


def follows(drawn, p):
    """Whether all frequencies are within binomial limits that hold 999 times in 1,000."""
    low, high = binom.interval(1 - 1e-3 / p.size, len(drawn), np.clip(p, 0, 1))
    seen = np.round(frequencies(drawn, p.shape[1]) * len(drawn))
    return ((low <= seen) & (seen <= high)).all()


def tally(drawn, groups, shape):
    cells = (groups * shape[1] + drawn)[..., None] == np.arange(np.prod(shape))
    return cells.sum(axis=-2).reshape(-1, *shape)


def sparse_problem(seed, size, outcomes, count):
    """Uneven probabilities with zeros, and counts that they allow."""
    rng = np.random.default_rng(seed)
    witness, groups = rng.integers(outcomes, size=size), rng.integers(count, size=size)
    can = (rng.random((size, outcomes)) < 0.7) | np.eye(outcomes, dtype=bool)[witness]
    p = np.where(can, rng.exponential(size=can.shape) ** 2, 0)
    return p / p.sum(axis=1, keepdims=True), tally(witness, groups, (count, outcomes))[0], groups


def spread_problem(size, outcomes, count):
    """Probabilities that stay well inside 0 and 1 when aligned, but for one zero."""
    p, person = np.random.default_rng(3).dirichlet([2] * outcomes, size), np.arange(size)
    p[0] = np.r_[p[0, :-1], 0] / p[0, :-1].sum()
    return (
        p,
        tally(person // count % outcomes, person % count, (count, outcomes))[0],
        person % count,
    )


def test_independent_draws_follow_the_probabilities_and_vary_in_total():
    p = sparse_problem(0, 8, 4, 1)[0]
    drawn = draw_outcomes(0, p, members=MEMBERS)
    assert follows(drawn, p)
    assert_allclose((drawn == 1).sum(axis=1).var(), (p[:, 1] * (1 - p[:, 1])).sum(), rtol=0.04)
    assert draw_outcomes(0, [0.0, 1.0], binary=True).tolist() == [0, 1]
    assert draw_outcomes(0, [[-np.inf, -900], [900, 0]], logits=True).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("size", "outcomes", "count", "method"),
    [
        (8, 2, 2, "pivotal"),
        (8, 2, 2, "sidewalk"),
        (8, 3, 1, "pivotal"),
        (8, 5, 1, "pivotal"),
        (40, 3, 3, "pivotal"),
    ],
)
def test_exact_draws_follow_the_aligned_probabilities(size, outcomes, count, method):
    p, counts, groups = spread_problem(size, outcomes, count)
    drawn = draw_outcomes(1, p, counts=counts, groups=groups, members=MEMBERS, method=method)
    assert (tally(drawn, groups, counts.shape) == counts).all()
    aligned = logit_scale(p, counts, groups=groups).probabilities
    assert ((aligned > 0.1) & (aligned < 0.9)).sum() >= 8
    assert follows(drawn, aligned)


def test_those_limits_catch_a_sampler_that_is_only_nearly_right():
    """Drawing independently until the counts come out right is biased; here it is diluted."""
    p, counts, groups = spread_problem(8, 3, 1)
    aligned = logit_scale(p, counts[0]).probabilities
    drawn = draw_outcomes(1, aligned, members=4 * MEMBERS)
    kept = drawn[(tally(drawn, groups, counts.shape) == counts).all(axis=(1, 2))][: MEMBERS // 4]
    fair = draw_outcomes(1, p, counts=counts, groups=groups, members=MEMBERS)
    mixed = np.concatenate([kept, fair[len(kept) :]])
    assert np.abs(frequencies(mixed, 3) - aligned).max() < 0.025
    assert not follows(mixed, aligned)


def test_rows_that_are_linked_only_by_a_long_cycle():
    p = 0.3 * np.eye(5) + 0.7 * np.roll(np.eye(5), 1, axis=1)
    drawn = draw_outcomes(2, p, counts=[1] * 5, members=MEMBERS)
    assert {tuple(row) for row in drawn} == {(0, 1, 2, 3, 4), (1, 2, 3, 4, 0)}
    assert follows(drawn, p)


def test_sorting_takes_the_largest_differences_of_logits():
    p, groups = np.linspace(0.1, 0.8, 8), np.arange(8) % 2
    drawn = draw_outcomes(
        0, p, counts=[1, 3], groups=groups, binary=True, method="sort", members=MEMBERS
    )
    for group, events in enumerate([1, 3]):
        odds = (p / (1 - p))[groups == group]
        score = np.log(odds) + np.random.default_rng(0).logistic(size=(400_000, 4))
        chosen = (score >= np.sort(score)[:, [-events]]).mean(axis=0)
        assert (drawn[:, groups == group].sum(axis=1) == events).all()
        assert follows(drawn[:, groups == group], np.c_[1 - chosen, chosen])


@pytest.mark.parametrize("method", ["pivotal", "sidewalk", "sort"])
def test_the_order_of_the_rows_does_not_tie_neighbours_together(method):
    drawn = draw_outcomes(0, [0.5] * 8, counts=4, binary=True, method=method, members=MEMBERS)
    together = (drawn.T @ drawn)[np.triu_indices(8, 1)] / MEMBERS
    assert_allclose(together, 4 * 3 / (8 * 7), atol=0.012)


@pytest.mark.parametrize(
    ("outcomes", "method"), [(4, "pivotal"), (2, "pivotal"), (2, "sidewalk"), (2, "sort")]
)
def test_fractional_counts_are_met_at_floor_or_ceiling_and_on_average(outcomes, method):
    p, _, groups = spread_problem(8, outcomes, 2)
    expected = np.stack([p[groups == group].sum(axis=0) for group in (0, 1)])
    drawn = draw_outcomes(
        3, p, counts=expected, groups=groups, members=MEMBERS, method=method, round_counts=True
    )
    counts = tally(drawn, groups, expected.shape)
    assert (np.abs(counts - expected) < 1).all()
    assert_allclose(counts.mean(axis=0), expected, atol=0.013)
    assert method == "sort" or follows(drawn, p)


@pytest.mark.parametrize("method", ["pivotal", "sidewalk", "sort"])
@pytest.mark.parametrize("events", [3, 0, 10])
def test_ten_people_have_exactly_the_events_asked_for(method, events):
    p = np.linspace(0.05, 0.5, 10)
    assert draw_outcomes(0, p, counts=events, binary=True, method=method).sum() == events


@given(st.integers(0, 2**32 - 1), st.sampled_from([1, 2, 6]), st.sampled_from(["f4", "f8"]))
def test_counts_are_exact_and_nobody_gets_an_impossible_outcome(seed, outcomes, dtype):
    p, counts, groups = sparse_problem(seed, 40, outcomes, 7)
    drawn = draw_outcomes(seed, p.astype(dtype), counts=counts, groups=groups)
    assert_array_equal(tally(drawn, groups, counts.shape)[0], counts)
    assert (p[np.arange(40), drawn] > 0).all()


def test_four_equal_rows_and_members_that_do_not_depend_on_their_number():
    few, many = (draw_outcomes(5, [ROW] * 4, counts=[1, 1, 2], members=n) for n in (3, 200))
    assert_array_equal(few, many[:3])
    assert {tuple(row) for row in many} == set(itertools.permutations([0, 1, 2, 2]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"counts": [1, 1, 1]}, "counts add up to 3, but the number of individuals is 2"),
        ({"counts": [0.5, 1.5, 0]}, "whole numbers"),
        ({"counts": [3, -1, 0]}, r"counts\[1\] is -1"),
        ({"counts": [0, 0, 2]}, "counts cannot be drawn.* range is"),
        ({"counts": [1, 1, 0], "method": "sidewalk"}, "for two outcomes, not 3"),
        ({"method": "sidewalk"}, "none are given"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InputError, match=message):
        draw_outcomes(0, [ROW, [0.5, 0.5, 0]], **options)


def test_more_events_than_individuals():
    with pytest.raises(InputError, match="the event is 3, but the reachable range is 0 to 2"):
        draw_outcomes(0, [0.2, 0.4], counts=3, binary=True)
