import contextlib
import re
import warnings

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, linprog, minimize
from scipy.special import xlogy

from jaxsynth import (
    ConvergenceError,
    ConvergenceWarning,
    InputError,
    InputWarning,
    Status,
    calibrate,
)

AGE_BY_SEX = np.array([[1, 0, 1, 0], [1, 0, 0, 1], [0, 1, 1, 0], [0, 1, 0, 1]], float)
INCOMES = np.array([[1, 10], [1, 20], [1, 30]], float)


def test_households_and_persons_of_ye_et_al_2009():
    columns = ["11100000", "00011111", "11210121", "10102111", "11021020"]
    incidence = np.array([list(column) for column in columns], float).T
    expected = [8.9375, 23.4486, 2.6140, 25.8992, 14.3478, 11.0096, 2.7339, 11.0096]
    fit = calibrate(incidence, [35, 65, 91, 65, 104])
    np.testing.assert_allclose(fit.weights, expected, atol=1e-4)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_any_scale_converges(scale, dtype, rtol):
    too_many = dtype == np.float32 and scale > 2**24
    with pytest.warns(InputWarning, match="cannot count") if too_many else contextlib.nullcontext():
        fit = calibrate(AGE_BY_SEX.astype(dtype), np.array([0.3, 0.7, 0.6, 0.4], dtype) * scale)
    assert fit.converged
    np.testing.assert_allclose(fit.weights, np.array([0.18, 0.12, 0.42, 0.28]) * scale, rtol)


def test_a_numeric_total_is_a_control():
    np.testing.assert_allclose(
        calibrate(INCOMES, [6, 140]).weights, [1.0851, 1.8297, 3.0851], atol=1e-4
    )


def test_a_control_may_have_negative_entries_and_a_zero_target():
    np.testing.assert_allclose(calibrate([[1, -1], [1, 3]], [8, 0]).weights, [6, 2])


@pytest.mark.slow
def test_an_estimate_may_be_negative():
    expected = [brentq(lambda w, t=t: np.log(w) + (w - t) / 25, 1e-9, 99) for t in (50, -3)]
    np.testing.assert_allclose(calibrate(np.eye(2), [50, -3], variances=25).weights, expected)
    with pytest.raises(InputError, match=r"targets\[1\] is -3"):
        calibrate(np.eye(2), [50, -3], variances=[25, 0])
    traced = jax.jit(lambda variances: calibrate(np.eye(2), [50, -3], variances=variances))
    fit = traced(jnp.array([[25.0, 25], [25, 0]]))
    assert fit.status.tolist() == [Status.CONVERGED, Status.INVALID]
    np.testing.assert_allclose(fit.weights[0], expected, rtol=1e-4)


def test_one_step_is_not_called_converged():
    with pytest.warns(ConvergenceWarning, match="MAX_ITER.*max_iter"):
        fit = calibrate(AGE_BY_SEX, [5, 5, 5, 5], weights=[1, 2, 3, 4], max_iter=1)
    assert fit.residual == pytest.approx(
        np.abs(fit.weights @ AGE_BY_SEX - 5).max() / fit.weights.sum()
    )


def test_a_solution_on_the_boundary_is_reached():
    fit = calibrate(AGE_BY_SEX, [1, 1, 1, 1], weights=[1, 1, 1, 0])
    np.testing.assert_allclose(fit.weights, [0, 1, 1, 0], atol=1e-9)


def test_a_zero_target_gives_exact_zeros_and_finite_gradients():
    targets = np.array([0.0, 10, 4, 6])
    weights = calibrate(AGE_BY_SEX, targets).weights
    assert weights[:2].tolist() == [0, 0]
    np.testing.assert_allclose(weights[2:], [4, 6])
    slopes = jax.jacrev(lambda t: calibrate(AGE_BY_SEX, t).weights)(jnp.asarray(targets))
    np.testing.assert_allclose(slopes @ np.array([0, 1, 1, 0]), [0, 0, 1, 0], atol=1e-9)


def test_an_empty_zone_is_empty_and_converged():
    fit = calibrate(AGE_BY_SEX, [[2, 3, 1, 4], [0, 0, 0, 0], [3, 4, 5, 2]])
    assert fit.converged.all()
    assert not fit.weights[1].any()
    np.testing.assert_allclose(fit.weights.sum(axis=1), [5, 0, 7])


def test_no_zones_give_no_weights():
    assert calibrate(AGE_BY_SEX, np.zeros((0, 4))).weights.shape == (0, 4)


def test_an_unreachable_total_keeps_the_count_and_names_the_most():
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE.*Control 1 reaches 30 of 40"):
        fit = calibrate([[1, 1], [1, 2], [1, 3]], [10, 40])
    np.testing.assert_allclose(fit.weights, [0, 0, 10], atol=1e-8)
    with pytest.raises(ConvergenceError, match="30 of 40"):
        fit.check()


def test_a_target_with_no_record_behind_it_is_named():
    with pytest.warns(ConvergenceWarning, match="Control 2.*no record"):
        calibrate([[1, 1, 0], [1, 0, 0]], [5, 2, 1])


def test_a_cap_holds_against_a_soft_control():
    with pytest.warns(ConvergenceWarning, match="reaches 30 of 50"):
        fit = calibrate([[1, 1], [1, 0], [1, 0], [1, 0]], [100, 50], bounds=(0, 30))
    np.testing.assert_allclose(fit.weights, [30, 70 / 3, 70 / 3, 70 / 3])
    assert fit.weights.max() <= 30


@pytest.mark.parametrize(("importance", "weights"), [((9, 1), [1, 0]), ((1, 9), [0, 1])])
def test_the_less_important_control_is_missed(importance, weights):
    with pytest.warns(ConvergenceWarning):
        fit = calibrate([[1, 1, 0], [1, 0, 1]], [1, 1, 1], importance=[np.inf, *importance])
    np.testing.assert_allclose(fit.weights, weights, atol=1e-9)


def test_importance_zero_switches_a_control_off():
    np.testing.assert_allclose(calibrate(INCOMES, [6, 0], importance=[1, 0]).weights, [2, 2, 2])


def test_bounded_weights_agree_with_a_general_minimiser():
    rng = np.random.default_rng(0)
    incidence = np.column_stack([np.ones(12), rng.integers(0, 2, (12, 3))])
    start = rng.uniform(0.5, 6, 12)
    targets = rng.uniform(2, 4, 12) @ incidence
    reference = minimize(
        lambda w: (xlogy(w, w / start) - w).sum(),
        np.full(12, 3.0),
        bounds=[(2, 4)] * 12,
        constraints={"type": "eq", "fun": lambda w: w @ incidence - targets},
        tol=1e-13,
    )
    fit = calibrate(incidence, targets, weights=start, bounds=(2, 4))
    assert {2, 4} <= set(fit.weights)
    np.testing.assert_allclose(fit.weights, reference.x, atol=1e-5)


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_the_miss_is_the_least_that_linear_programming_finds(seed):
    rng = np.random.default_rng(seed)
    records = rng.integers(2, 60)
    incidence = np.hstack([np.eye(n)[rng.integers(0, n, records)] for n in rng.integers(2, 6, 3)])
    controls = incidence.shape[1]
    start = rng.lognormal(0, 2, records)
    targets = rng.poisson(rng.choice([0.5, 5, 500]), records) @ incidence
    targets = targets + rng.integers(0, 2) * rng.poisson(3, controls)
    importance, cap = rng.choice([1, 3, 100], controls), rng.choice([2, 400, np.inf])
    with warnings.catch_warnings(action="ignore"):
        fit = calibrate(incidence, targets, weights=start, importance=importance, bounds=(0, cap))
    floor = linprog(
        np.r_[np.zeros(records), importance, importance],
        A_eq=np.hstack([incidence.T, np.eye(controls), -np.eye(controls)]),
        b_eq=targets,
        bounds=[(0, cap)] * records + [(0, None)] * 2 * controls,
    ).fun
    assert importance @ np.abs(fit.weights @ incidence - targets) == pytest.approx(
        floor, rel=1e-7, abs=1e-3
    )
    assert fit.status == (Status.CONVERGED if floor < 1e-6 else Status.INFEASIBLE)
    assert 0 <= fit.weights.min() <= fit.weights.max() <= cap


@pytest.mark.parametrize("noise", [1e-4, 0.1])
def test_float32_finds_the_nearest_fit_to_tables_whose_totals_differ(noise):
    rng = np.random.default_rng(0)
    tables = [np.eye(n)[rng.integers(0, n, 60)] for n in (1, 2, 3, 5)]
    incidence = np.hstack(tables).astype(np.float32)
    targets = rng.gamma(2, 50, (30, 60)) @ incidence * rng.normal(1, noise, (30, 11))
    with warnings.catch_warnings(action="ignore"):
        fit = calibrate(incidence, targets.astype(np.float32))
    # The first control is met, and each table misses by as much as its total differs from that.
    totals = np.add.reduceat(targets, [0, 1, 3, 6], axis=1)
    floor = np.abs(totals - totals[:, :1]).sum(axis=1)
    assert not (fit.status == Status.MAX_ITER).any()
    assert (np.abs(np.abs(fit.achieved - targets).sum(axis=1) - floor) < 2e-5 * totals[:, 0]).all()


@pytest.mark.slow
def test_second_derivatives_in_incidence_and_bounds_match_finite_differences():
    incidence = np.array([[1, 10], [1, 20], [1, 30], [1, 45]], float)

    def squares(x, xp=jnp):
        moved = incidence + x * np.array([[0, 1], [0, -2], [0, 3], [0, 0]])
        return (
            calibrate(moved, xp.asarray([6.0, 200]), bounds=(0, 2.6 + 0.1 * x)).weights ** 2
        ).sum()

    first, second = jax.jit(jax.value_and_grad(jax.grad(squares)))(0.0)
    low, middle, high = (squares(x, np) for x in (-1e-2, 0.0, 1e-2))
    assert calibrate(incidence, [6, 200], bounds=(0, 2.6)).weights[3] == 2.6
    assert first == pytest.approx((high - low) / 2e-2, rel=1e-3)
    assert second == pytest.approx((high - 2 * middle + low) / 1e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"targets": [1, 2, 3]}, r"targets must have shape \(..., 2 controls\)"),
        ({"targets": [6, -1]}, r"targets\[1\] is -1"),
        ({"incidence": [1, 2]}, r"incidence must have shape \(records, controls\)"),
        ({"incidence": [[1, 2], [3]]}, "rectangular"),
        ({"incidence": [["a", "b"]]}, "real numbers"),
        ({"weights": [1, np.nan, 1]}, r"weights\[1\] is nan"),
        ({"weights": np.ones((2, 3)), "targets": np.ones((3, 2))}, "do not broadcast"),
        ({"importance": [1, -1]}, r"importance\[1\] is -1"),
        ({"bounds": (3, 2)}, "at least the lower bound"),
        ({"bounds": 3}, "a pair"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        calibrate(**{"incidence": INCOMES, "targets": [6, 140]} | arguments)


@pytest.mark.parametrize("convert", [np.asarray, array_api_strict.asarray])
def test_blocks_of_zones_give_what_one_block_does(monkeypatch, convert):
    targets = np.array([[6, 100.0 + 10 * zone] for zone in range(11)])
    with warnings.catch_warnings(action="ignore"):
        expected = calibrate(INCOMES, targets).weights
        monkeypatch.setattr("jaxsynth.fitting.weights.calibrate.block_size", lambda *_: 2)
        given = convert(targets.copy())
        np.testing.assert_allclose(
            np.from_dlpack(calibrate(INCOMES, given).weights), expected, atol=1e-9
        )
    np.testing.assert_array_equal(np.from_dlpack(given), targets)


def test_no_stack_of_matrices_reaches_lapack_which_could_deadlock():
    weights = jax.vmap(jax.jacfwd(lambda targets: calibrate(INCOMES, targets).weights))
    program = jax.jit(weights).lower(np.ones((3, 5, 2))).as_text()
    calls = re.findall(r"custom_call @lapack.*", program)
    assert calls
    assert not [call for call in calls if re.search(r"tensor<\d+x\d+x\d+x", call)]
