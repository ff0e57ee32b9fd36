"""Each distance, with exact and uncertain targets, against SciPy's general convex solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, minimize
from scipy.special import xlogy

from jaxsynth import ConvergenceWarning, InputError, Status, calibrate


def problem(seed, records=24):
    rng = np.random.default_rng(seed)
    group = np.eye(3)[np.arange(records) % 3]
    incidence = np.column_stack([group, rng.integers(0, 3, records), rng.normal(1, 1, records)])
    start = rng.uniform(1, 3, records)
    return incidence, (start * rng.uniform(0.7, 1.7, records)) @ incidence, start


def distance_of(name, w, start, low, high):
    """Deville and Särndal's (1992) cases 2, 1 and 6."""
    if name == "entropy":
        return (xlogy(w, w / start) - w).sum()
    if name == "linear":
        return ((w - start) ** 2 / (2 * start)).sum()
    x, low, high = w / start, low / start, high / start
    terms = xlogy(x - low, (x - low) / (1 - low)) + xlogy(high - x, (high - x) / (high - 1))
    return (start * terms * (1 - low) * (high - 1) / (high - low)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("distance", ["entropy", "linear", "logit"])
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000), st.booleans())
def test_the_weights_are_those_of_a_general_solver(distance, seed, uncertain):
    incidence, targets, start = problem(seed)
    low, high = 0.65 * start, 1.75 * start
    variances = np.array([0, 0, 4, 9, 0.5]) * uncertain
    soft = variances > 0
    targets = targets * (1 + 0.3 * soft)

    def objective(w):
        misses = (w @ incidence - targets)[soft]
        return distance_of(distance, w, start, low, high) + (misses**2 / variances[soft]).sum() / 2

    expected = minimize(
        objective,
        start,
        method="SLSQP",
        jac="3-point",
        bounds=Bounds(low + 1e-9, high - 1e-9),
        constraints={"type": "eq", "fun": lambda w: (w @ incidence - targets)[~soft]},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    options = {"bounds": (low, high), "variances": variances, "distance": distance}
    fit = calibrate(incidence, targets, weights=start, **options)
    assert fit.converged
    np.testing.assert_allclose(fit.weights, expected.x, rtol=1e-4)


def test_the_linear_distance_is_the_regression_estimator_and_may_go_negative():
    incidence, start = np.array([[1, 1], [1, 2], [1, 3.0]]), np.array([1, 2, 1.0])
    targets = np.array([4, 13.0])
    slopes = np.linalg.solve(incidence.T * start @ incidence, targets - start @ incidence)
    fit = calibrate(incidence, targets, weights=start, distance="linear")
    np.testing.assert_allclose(fit.weights, start * (1 + incidence @ slopes))
    assert fit.weights[0] < 0


@pytest.mark.parametrize("distance", ["entropy", "linear", "logit"])
def test_bounds_that_cannot_reach_a_target_are_told(distance):
    with pytest.warns(ConvergenceWarning, match="reaches 6 of 9"):
        fit = calibrate(np.ones((3, 1)), [9], bounds=(0.5, 2), distance=distance)
    assert fit.status == Status.INFEASIBLE


def test_estimates_that_contradict_meet_at_their_weighted_mean():
    fit = calibrate(np.ones((50, 2)), [40, 70], variances=[1e-4, 2e-4])
    assert fit.converged
    np.testing.assert_allclose(fit.achieved, 50, rtol=1e-8)


@pytest.mark.slow
def test_the_derivative_in_a_variance_is_that_of_the_closed_form():
    def total(variance):
        fit = calibrate(jnp.ones((4, 1)), jnp.array([10.0]), variances=variance, distance="linear")
        return fit.achieved[0]

    # The total is 4 + 24 / (4 + variance).
    assert jax.grad(total)(2.0) == pytest.approx(-24 / 36, rel=1e-4)


def test_the_effective_size_is_kishs():
    fit = calibrate(np.eye(3), [[1, 1, 1], [1, 1, 4], [0, 0, 0]])
    np.testing.assert_allclose(fit.effective_size, [3, 2, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"distance": "logit"}, "needs both bounds"),
        ({"distance": "logit", "bounds": (1, 2)}, "strictly between"),
        ({"distance": "chi"}, "distance"),
        ({"variances": [-1]}, "variances"),
        ({"variances": [1, 1]}, "variances"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        calibrate(np.ones((3, 1)), [4], **options)
