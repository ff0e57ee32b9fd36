"""`draw_event`, and those at risk in the other functions."""

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

import jaxsynth
from jaxsynth import ConvergenceWarning, InputError, Status, draw_event, draw_outcomes

SEEDS = st.integers(0, 2**31 - 1)


def town(seed, size=300, groups=7):
    """Very unequal groups, some of them empty, and nonsense in the rows that are not at risk."""
    rng = np.random.default_rng(seed)
    where = rng.random(size) < rng.random()
    group = np.where(where, rng.choice(groups, size, p=rng.dirichlet([0.3] * groups)), -1)
    logits = np.where(where, rng.normal(0, 10.0 ** rng.integers(-1, 2), size), np.nan)
    rates = rng.choice([0, 1e-6, 0.05, 0.5, 0.99, 1], groups)
    return logits, rates, {"groups": group, "where": where, "logits": True}


def by_group(values, options):
    where = options["where"]
    return np.bincount(options["groups"][where], np.asarray(values)[where], 7)


@given(SEEDS)
def test_each_count_is_the_floor_or_ceiling_of_its_rate_among_those_at_risk(seed):
    logits, rates, options = town(seed)
    happened = draw_event(seed, logits, rates=rates, **options).check().happened
    assert not happened[~options["where"]].any()
    wanted = rates * by_group(options["where"], options)
    assert (abs(by_group(happened, options) - wanted) < 1).all()


@given(SEEDS)
def test_outcomes_follow_ids_and_not_rows_or_padding(seed):
    logits, rates, options = town(seed)
    ids = np.random.default_rng(seed).choice(2**62, len(logits), replace=False)
    whole = draw_event(1, logits, rates=rates, ids=ids, **options).happened
    rows = np.flatnonzero(options["where"])[::-1]
    if len(rows):
        groups = options["groups"][rows]
        alone = draw_event(1, logits[rows], rates=rates, ids=ids[rows], groups=groups, logits=True)
        assert_array_equal(alone.happened, whole[rows])


def test_it_equals_draw_outcomes_by_sort_and_has_the_shifts_of_logit_scaling():
    logits, _, options = town(3)
    rates = np.linspace(0.1, 0.7, 7)
    event = draw_event(5, logits, rates=rates, **options)
    drawn = draw_outcomes(5, logits, rates=rates, binary=True, method="sort", **options)
    assert_array_equal(event.happened, drawn == 1)
    aligned = expit(logits + (event.shifts[:, 0] - event.shifts[:, 1])[options["groups"]])
    assert_allclose(by_group(aligned, options), rates * by_group(options["where"], options))


@pytest.mark.slow
def test_compiled_it_equals_numpy_even_if_the_first_row_is_not_at_risk():
    run = jax.jit(
        lambda x, rates, g, where: draw_event(2, x, rates=rates, groups=g, where=where, logits=True)
    )
    for seed in range(20):
        logits, rates, options = town(seed)
        options["where"][0], logits[0] = False, np.nan
        event = run(logits, rates, options["groups"], options["where"]).check()
        assert_array_equal(event.happened, draw_event(2, logits, rates=rates, **options).happened)


def test_fractional_counts_are_met_on_average():
    keys = jax.random.split(jax.random.key(0), 4000)
    counts = np.asarray(draw_event(keys, np.full(10, 0.3), rates=0.26).happened).sum(axis=1)
    assert set(counts) == {2, 3}
    assert counts.mean() == pytest.approx(2.6, abs=0.025)


def test_the_base_runs_shifts_repeat_it_and_let_a_reform_change_the_count():
    logits = np.random.default_rng(0).normal(size=1000)
    base = draw_event(0, logits, rates=0.2503, logits=True)
    again, reform = (draw_event(0, logits + x, shifts=base.shifts, logits=True) for x in (0, 0.5))
    assert_array_equal(again.happened, base.happened)
    assert reform.happened[base.happened].all()
    expected = expit(logits + 0.5 + base.shifts[0] - base.shifts[1]).sum()
    assert abs(reform.happened.sum() - expected) < 1


def test_a_count_out_of_reach_has_a_status_and_comes_as_near_as_it_can():
    p, groups = np.array([0.5, 0, 0, 0.5, 0.5]), np.array([0, 0, 0, 1, 1])

    def draw(counts):
        return draw_event(0, p, counts=counts, groups=groups)

    with pytest.warns(ConvergenceWarning, match="reachable range is 0 to 1"):
        plain = draw([2, 2])
    for event in plain, jax.jit(draw)(jnp.array([2, 2])):
        assert event.status.tolist() == [Status.INFEASIBLE, Status.CONVERGED]
        assert event.happened.tolist() == [True, False, False, True, True]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rates": None}, "give rates, counts or shifts"),
        ({"counts": 1}, "rates"),
        ({"rates": 25}, "from 0 to 1"),
        ({"probabilities": [0.5, np.nan]}, r"probabilities\[1\] is nan"),
        ({"where": [True] * 3}, "where"),
        ({"likelihood_ratios": [1, 2]}, "always 1"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(InputError, match=message):
        draw_event(0, **{"probabilities": [0.5, 0.5], "rates": 0.5} | change)


def test_rows_that_are_not_at_risk_or_have_no_weight_may_hold_anything():
    logits = np.array([[0.0, 1, 2], [-np.inf] * 3, [2, 1, 0], [0, 0, 0]])
    groups, kept, targets = np.array([0, 0, 0, -1]), [0, 2], [[0.5, 0.5, 1]]
    expected = jaxsynth.logit_scale(logits[kept], targets[0], logits=True)
    for mask in {"where": np.array([True, False, True, False])}, {"weights": [1, 0, 1, 0]}:
        options = {"groups": groups, "logits": True, **mask}
        fit = jaxsynth.logit_scale(logits, targets, **options).check()
        assert_allclose(fit.probabilities[kept], expected.probabilities)
    where = np.array([True, False, True, False])
    options = {"groups": groups, "logits": True, "where": where}
    assert_allclose(jaxsynth.apply_shifts(logits, fit.shifts, **options), fit.probabilities)
    for method in "pivotal", "sort":
        drawn = draw_outcomes(0, logits, rates=[[0, 0.5, 0.5]], method=method, **options)
        assert sorted(drawn[kept]) == [1, 2]
        assert drawn[~where].tolist() == [-1, -1]


def test_a_traced_fractional_count_needs_round_counts():
    drawn = jax.jit(lambda n: draw_outcomes(0, [0.5] * 5, counts=n, binary=True, method="sort"))(
        2.6
    )
    assert drawn.tolist() == [-1] * 5


@given(SEEDS, st.integers(8, 40))
def test_many_outcomes_get_the_assignment_that_scipy_finds(seed, zones):
    rng = np.random.default_rng(seed)
    scores = rng.normal(0, 3, zones) + rng.gumbel(size=(120, zones))
    counts = rng.multinomial(120, rng.dirichlet([0.5] * zones))
    slots = np.repeat(np.arange(zones), counts)
    best = slots[linear_sum_assignment(scores[:, slots], maximize=True)[1]]
    drawn = draw_outcomes(0, np.zeros_like(scores), counts=counts, scores=scores, logits=True)
    assert_array_equal(drawn, best)


def test_groups_and_ids_may_be_missing_for_those_not_at_risk():
    gaps, where = pd.array([0, 1, None], "Int64"), [True, True, False]
    event = draw_event(0, [0.3] * 3, rates=[1, 0], groups=gaps, ids=[4, 5, np.nan], where=where)
    assert event.check().happened.tolist() == [True, False, False]


def test_groups_and_where_may_be_arrays_of_any_library():
    p, groups, where = map(array_api_strict.asarray, ([0.2, 0.4], [0, -1], [True, False]))
    fit = jaxsynth.logit_scale_binary(p, [0.5], groups=groups, where=where)
    assert_allclose(np.from_dlpack(fit.probabilities), [0.5, 0])


@pytest.mark.slow
def test_shifts_that_cannot_be_found_give_a_warning_and_derivatives_of_nan():
    logits = np.where(np.arange(100) < 10, 0, -1e9).astype("float32")
    with pytest.warns(ConvergenceWarning, match="could not find its shifts"):
        assert draw_event(0, logits, logits=True, rates=0.3).happened.sum() == 30

    def events(rate):
        event = draw_event(0, logits, logits=True, rates=rate)
        return event.likelihood_ratios @ event.happened

    with jax.enable_x64(False):
        assert np.isnan(jax.jit(jax.grad(events))(0.3))


def test_under_a_trace_one_bad_group_spoils_no_other():
    groups, bad = np.arange(90) % 3, np.array([np.nan, 1, 1])

    @jax.jit
    def draws(bad):
        options = {"groups": groups, "logits": True}
        return [
            draw_event(0, bad[groups], rates=[0.5] * 3, **options),
            draw_event(0, np.zeros(90), shifts=bad[:, None] * np.ones(2), **options),
        ]

    for event in draws(bad):
        assert event.status.tolist() == [Status.INVALID, 0, 0]
        assert event.happened.sum() == 30
        assert np.isfinite(event.shifts[1:]).all()
