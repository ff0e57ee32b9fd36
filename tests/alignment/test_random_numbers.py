"""A person's outcome follows their id."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import chi2_contingency

from benchmarks.studies.projection import effects
from benchmarks.studies.stability import changed_outcomes
from jaxsynth import InputWarning, draw_outcomes

METHODS = [("pivotal", 3), ("sort", 3), ("sort", 2), ("sidewalk", 2)]


def town(size, outcomes):
    rng = np.random.default_rng(size)
    p, groups = rng.dirichlet([2] * outcomes, size), np.arange(size) % 2
    counts = np.full((2, outcomes), size // 2 // outcomes)
    return p, counts, groups, rng.choice(2**62, size, replace=False) - 2**61


@pytest.mark.parametrize(("method", "outcomes"), METHODS)
def test_neither_order_nor_padding_nor_another_group_changes_an_outcome(method, outcomes):
    p, counts, groups, ids = town(120, outcomes)
    first = draw_outcomes(3, p, counts=counts, groups=groups, ids=ids, members=4, method=method)
    order = np.random.default_rng(0).permutation(np.flatnonzero(groups))
    padding = np.full((9, outcomes), 1 / outcomes)
    second = draw_outcomes(
        3,
        np.r_[p[order], padding],
        counts=[counts[1], 9 * np.eye(outcomes, dtype=int)[0]],
        groups=np.repeat([0, 1], [60, 9]),
        ids=np.r_[ids[order], np.arange(9)],
        members=4,
        method=method,
    )
    assert_array_equal(second[:, :60], first[:, order])


def test_independent_draws_follow_the_id_in_any_dtype():
    p, ids = town(200, 4)[0], np.arange(-100, 100)
    every = draw_outcomes(1, p, ids=ids, members=3)
    some = draw_outcomes(1, p[::-3], ids=ids[::-3].astype(np.int16), members=3)
    assert_array_equal(some, every[:, ::-3])


@pytest.mark.parametrize("step", [1, 2**32, 51])
def test_neighbouring_ids_have_unrelated_random_numbers(step):
    drawn = draw_outcomes(0, np.full((40_000, 8), 1 / 8), ids=np.arange(40_000) * step, members=2)
    for one, other in (drawn[0, ::2], drawn[0, 1::2]), drawn:
        assert chi2_contingency(np.bincount(one * 8 + other).reshape(8, 8)).pvalue > 1e-3


def test_an_id_that_repeats_is_told():
    with pytest.warns(InputWarning, match="7"):
        draw_outcomes(0, [0.5] * 3, binary=True, ids=[7, 2, 7])


def test_a_few_who_leave_or_move_change_few_outcomes():
    assert max(changed_outcomes("sort", "people", seed) for seed in range(5)) <= 40
    assert changed_outcomes("sort", "probabilities", 0) <= 40
    assert changed_outcomes("pivotal", "people", 0) < 500


@pytest.mark.slow
def test_one_key_cuts_the_variance_of_a_reforms_effect_to_a_twentieth():
    same, separate = (x.sum(axis=1)[:, 0] for x in effects(30))
    assert same.var() < separate.var() / 20
    assert same.mean() > 0
