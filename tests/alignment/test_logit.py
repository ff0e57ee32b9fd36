import itertools
import warnings

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import expit, logit, rel_entr, softmax

from jaxsynth import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    Status,
    apply_shifts,
    logit_scale,
    logit_scale_binary,
    multiplicative_scale,
)

METHODS = ["auto", "biproportional", "newton", "newton_sampled"]
every_method = pytest.mark.parametrize("method", METHODS)
seeds = st.integers(0, 2**32 - 1)
ROW = [0.5, 0.3, 0.2]


def problem(seed, size=40, outcomes=3):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2, size)
    targets = rng.dirichlet([4] * outcomes) * weights.sum()
    return rng.dirichlet([2] * outcomes, size), targets, weights


def test_the_points_of_the_papers_example():
    death = np.array([0.2, 0.4])
    b = multiplicative_scale(death, 0.85)
    c = 1 - multiplicative_scale(1 - death, 2 - 0.85)
    d = logit_scale_binary(death, 0.85)
    assert_allclose(b, [0.2 * 0.85 / 0.6, 0.4 * 0.85 / 0.6])
    assert_allclose(c, [1 - 0.8 * 1.15 / 1.4, 1 - 0.6 * 1.15 / 1.4])
    assert_allclose(d.probabilities, [0.307662, 0.542338], atol=1e-6)
    assert b[0] < d.probabilities[0] < c[0]
    assert_allclose(apply_shifts([0.5], d.shifts, binary=True), [0.639967], atol=1e-6)
    assert_allclose(apply_shifts([[0.5, 0.5]], d.shifts), [[0.639967, 0.360033]], atol=1e-6)


@every_method
def test_zeros_and_ones_are_kept(method):
    fit = logit_scale_binary([0, 0.2, 0.4, 1], 1.85, method=method)
    assert_allclose(fit.probabilities, [0, 0.307662, 0.542338, 1], atol=1e-6)
    assert fit.probabilities[[0, 3]].tolist() == [0, 1]


def test_a_one_stays_exactly_one_whatever_the_shift():
    shifts = np.random.default_rng(0).normal(size=(500, 2))
    assert (apply_shifts([1.0], shifts, binary=True) == 1).all()
    assert (apply_shifts([np.inf], shifts, binary=True, logits=True) == 1).all()


@every_method
@pytest.mark.parametrize("target", [0, 0.5, 3.5, 4, 9])
def test_an_unreachable_target_is_found_early_and_the_range_is_given(method, target):
    with pytest.warns(ConvergenceWarning, match=rf"the event is {target}, .* range is 1 to 3"):
        fit = logit_scale_binary([0, 0.2, 0.4, 1], target, method=method)
    assert fit.status == Status.INFEASIBLE
    assert fit.iterations <= 8
    assert fit.residual == pytest.approx(abs(fit.probabilities.sum() - target) / 4)
    assert fit.probabilities[[0, 3]].tolist() == [0, 1]
    with pytest.raises(ConvergenceError, match="1 to 3"):
        fit.check()


@every_method
def test_outcomes_that_can_be_reached_singly_but_not_together(method):
    p = [[0.5, 0.5, 0, 0]] * 4 + [[0, 0, 0.5, 0.5]] * 4
    with pytest.warns(ConvergenceWarning, match="outcome 0 and outcome 1 together is 5, .* 4 to 4"):
        assert logit_scale(p, [2, 3, 2, 1], method=method).status == Status.INFEASIBLE
    assert_allclose(
        logit_scale(p, [1, 3, 3, 1], method=method).probabilities[0], [0.25, 0.75, 0, 0]
    )


@pytest.mark.parametrize(("target", "middle"), [(1, 0), (3, 1)])
def test_the_ends_of_the_range_are_reached_or_else_reported(target, middle):
    p = [0, 0.2, 0.4, 1]
    assert_allclose(logit_scale_binary(p, target).probabilities, [0, middle, middle, 1], atol=1e-9)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        logit_scale_binary(p, target, method="biproportional", max_iter=50)


@every_method
def test_a_weight_counts_as_that_many_rows(method):
    fit = logit_scale_binary([0.2, 0.4], 2, weights=[3, 1], method=method)
    assert_allclose(fit.probabilities, [0.440792, 0.677625], atol=1e-6)
    assert_allclose(logit_scale_binary([0.2] * 3 + [0.4], 2).shifts, fit.shifts, atol=1e-8)


@every_method
def test_equal_rows_get_the_targets_shares_and_a_zero_target_works(method):
    fit = logit_scale([ROW] * 2, [1, 1, 0], method=method)
    assert_allclose(fit.probabilities, [[0.5, 0.5, 0]] * 2)
    assert_allclose(fit.shifts, [np.log(0.6) / 2, -np.log(0.6) / 2, -np.inf])
    assert_array_equal(apply_shifts([[0, 0, 1]], fit.shifts), [[0, 0, 1]])
    fit = logit_scale([ROW] * 4, [1, 1, 2], method=method)
    assert_allclose(fit.probabilities, [[0.25, 0.25, 0.5]] * 4)


def test_nobody_or_everybody_has_the_event():
    p, weights = np.full(30, 0.3), np.full(30, 0.1)
    assert (logit_scale_binary(p, 0, weights=weights).probabilities == 0).all()
    assert (logit_scale_binary(p, 3, weights=weights).probabilities == 1).all()


@every_method
@pytest.mark.parametrize("outcomes", [2, 5, 11])
def test_it_agrees_with_pot(method, outcomes):
    p, targets, weights = problem(outcomes, 300, outcomes)
    plan = ot.sinkhorn(weights, targets, -np.log(p), 1.0, stopThr=1e-11)
    fit = logit_scale(p, targets, weights=weights, method=method)
    assert_allclose(fit.probabilities, plan / weights[:, None], atol=1e-8)
    assert_allclose(fit.achieved, weights @ fit.probabilities, rtol=1e-13)


def test_it_agrees_with_a_general_minimiser_of_the_relative_entropy():
    p, targets, weights = problem(0, 7)

    def misses(x):
        q = x.reshape(p.shape)
        return np.r_[q.sum(axis=1) - 1, (weights @ q - targets)[:-1]]

    optimum = minimize(
        lambda x: weights @ rel_entr(x.reshape(p.shape), p).sum(axis=1),
        p.ravel(),
        method="SLSQP",
        bounds=[(1e-9, 1)] * p.size,
        constraints={"type": "eq", "fun": misses},
        options={"ftol": 1e-14, "maxiter": 500},
    )
    fit = logit_scale(p, targets, weights=weights)
    assert_allclose(fit.probabilities.ravel(), optimum.x, atol=1e-6)


@given(seeds, st.permutations(range(4)), st.sampled_from(METHODS))
def test_no_outcome_is_special(seed, order, method):
    p, targets, weights = problem(seed, outcomes=4)
    fit = logit_scale(p, targets, weights=weights, method=method)
    other = logit_scale(p[:, order], targets[order], weights=weights, method=method)
    assert_allclose(other.probabilities, fit.probabilities[:, order], atol=1e-8)
    assert_allclose(other.shifts, fit.shifts[order], atol=1e-7)


@given(seeds, st.lists(st.floats(-3, 3), min_size=2, max_size=10), st.booleans())
def test_a_shifted_intercept_is_recovered(seed, bias, logits):
    true = np.random.default_rng(seed).normal(size=(50, len(bias)))
    model = true - bias if logits else softmax(true - bias, axis=1)
    fit = logit_scale(model, softmax(true, axis=1).sum(axis=0), logits=logits)
    assert_allclose(fit.shifts, bias - np.mean(bias), atol=1e-7)
    assert_allclose(fit.probabilities, softmax(true, axis=1), atol=1e-8)
    assert_allclose(apply_shifts(model, fit.shifts, logits=logits), fit.probabilities, atol=1e-14)


@given(seeds, st.sampled_from([1, 5, 20]), st.sampled_from(["float32", "float64"]))
def test_the_status_follows_halls_condition_on_sparse_and_extreme_input(seed, scale, dtype):
    rng = np.random.default_rng(seed)
    can = (rng.random((12, 5)) < 0.3) | np.eye(5, dtype=bool)[rng.integers(5, size=12)]
    logits = np.where(can, scale * rng.normal(size=can.shape), -np.inf).astype(dtype)
    targets = np.bincount(rng.integers(5, size=12), minlength=5)
    sets = np.array(list(itertools.product([0, 1], repeat=5)))
    feasible = (sets @ targets <= (sets @ can.T > 0).sum(axis=1)).all()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = logit_scale(logits, targets, logits=True)
    assert fit.status == (Status.CONVERGED if feasible else Status.INFEASIBLE)
    assert (fit.probabilities[~can] == 0).all()
    assert_allclose(fit.probabilities.sum(axis=1), 1, rtol=1e-6)
    miss = np.abs(fit.probabilities.sum(axis=0, dtype=float) - targets).max() / 12
    assert fit.residual == pytest.approx(miss, abs=1e-6)


@every_method
def test_groups_of_any_size_equal_separate_calls(method):
    p, _, weights = problem(1, 61)
    groups = np.random.default_rng(1).permutation(np.repeat([0, 2, 3], [50, 1, 10]))
    targets = np.bincount(groups, weights, 5)[:, None] * [0.2, 0.2, 0.6]
    fit = logit_scale(p, targets, weights=weights, groups=groups, method=method)
    assert fit.converged.tolist() == [True] * 5
    assert_array_equal(fit.shifts[[1, 4]], 0)
    for group in 0, 2, 3:
        inside = groups == group
        alone = logit_scale(p[inside], targets[group], weights=weights[inside])
        assert_allclose(fit.probabilities[inside], alone.probabilities, atol=1e-8)


def test_an_infeasible_group_is_named_and_spoils_no_other():
    with pytest.warns(ConvergenceWarning, match=r"first \[1\].* is 2, .* range is 0 to 1"):
        fit = logit_scale_binary([0.2, 0, 0.4, 0.5], [0.85, 2, 1], groups=[0, 1, 0, 1])
    assert fit.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.INFEASIBLE]
    assert_allclose(fit.probabilities[[0, 2]], [0.307662, 0.542338], atol=1e-6)


@pytest.mark.parametrize("groups", [None, [0] * 40])
def test_a_batch_of_targets_shares_one_population(groups):
    p, targets = problem(2)[0][:, 0], np.array([[5.0, 10, 15], [20, 25, 30]])
    fit = logit_scale_binary(p, targets if groups is None else targets[..., None], groups=groups)
    assert_allclose(fit.probabilities.sum(axis=-1), targets)
    assert_allclose(np.ptp(logit(fit.probabilities) - logit(p), axis=-1), 0, atol=1e-12)


def test_a_warm_start_is_not_misled_by_a_pattern_in_the_rows():
    p = np.tile([0.999] + [0.001] * 10, 15_000)
    assert logit_scale_binary(p, 80_000).probabilities.sum() == pytest.approx(80_000, rel=1e-9)


def test_logits_beyond_the_range_of_probabilities():
    fit = logit_scale_binary([-2000, -2001, np.inf, -np.inf], 2, logits=True)
    assert_allclose(fit.probabilities, [expit(0.5), expit(-0.5), 1, 0], atol=1e-8)


def test_a_rare_event_is_aligned_although_its_miss_is_within_tol():
    p = np.random.default_rng(0).uniform(0, 2e-6, 1000).astype("float32")
    assert logit_scale_binary(p, 3e-3).probabilities.sum() == pytest.approx(3e-3, rel=3e-3)


@every_method
def test_too_few_steps_are_reported_with_the_true_residual(method):
    p, targets, weights = problem(3)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER.*max_iter"):
        fit = logit_scale(p, targets, weights=weights, method=method, max_iter=1)
    assert fit.iterations == 1
    miss = np.abs(weights @ fit.probabilities - targets).max()
    assert fit.residual == pytest.approx(miss / weights.sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"targets": [1, 1, 1]}, "add up to 3, but the number of individuals is 2"),
        ({"targets": [0.5, 0.3, 0.2]}, "counts, not shares"),
        ({"targets": [3, -1, 0]}, r"targets\[1\] is -1"),
        ({"targets": [1, 1]}, r"targets must have shape \(..., 3 outcomes\)"),
        ({"probabilities": [ROW, [0.5, 0.3, 0]]}, r"probabilities\[1\] adds up to 0.8"),
        ({"probabilities": [ROW, [1.2, -0.2, 0]]}, r"probabilities\[1, 1\] is -0.2"),
        ({"probabilities": ROW}, "logit_scale_binary"),
        ({"probabilities": [ROW, [-np.inf] * 3], "logits": True}, "no possible outcome"),
        ({"probabilities": [ROW, [np.inf, 0, 0]], "logits": True}, r"\[1, 0\] is inf"),
        ({"weights": [3, -1]}, r"weights\[1\] is -1"),
        ({"weights": [1]}, "2 individuals"),
        ({"groups": [0, 1], "targets": [[1, 1, 0]]}, r"groups\[1\] is 1, but there are 1 groups"),
        ({"groups": [0, 0], "targets": [[1, 1, 0], [1, 0, 0]]}, r"targets\[1\] add up to 1"),
        ({"groups": [0, 0]}, "groups, 3 outcomes"),
        ({"method": "ipf"}, "method must be one of"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        logit_scale(**{"probabilities": [ROW] * 2, "targets": [1, 1, 0]} | change)


def test_other_bad_input():
    with pytest.raises(InputError, match=r"p\[1\] is 1.5"):
        logit_scale_binary([0.2, 1.5], 1)
    with pytest.raises(InputError, match=r"shifts\[0\] is inf"):
        apply_shifts([ROW], [np.inf, 0, 0])
    with pytest.raises(InputError, match=r"target\[1\] is above 0, but nobody"):
        multiplicative_scale([0.2, 0], [0.1, 0.1], groups=[0, 1])


def test_multiplicative_scaling_warns_when_it_passes_one():
    with pytest.warns(InputWarning, match="probability of 1.2"):
        assert_allclose(multiplicative_scale([0.2, 0.4], 1.8), [0.6, 1.2])
