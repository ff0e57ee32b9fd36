"""`calibrate(misses="proportional")`: tables are scaled, and the rest is missed in proportion."""

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import minimize
from scipy.special import kl_div

from jaxsynth import ConvergenceWarning, InputError, Status, calibrate, synthesize
from jaxsynth._backend.arrays import to_numpy

pytestmark = pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")

SIZE, TENURE = np.arange(24) % 3 + 1, np.arange(24) // 3 % 2
WORKERS = np.minimum(np.arange(24) // 6, SIZE)
INCOME = np.where(np.arange(24) == 5, 2, np.arange(24) % 5 % 2)
START = np.linspace(1, 2, 24)
# The total, tables of size and tenure, one of income that leaves a record out, and persons.
INCIDENCE = np.column_stack(
    [np.ones(24), np.eye(3)[SIZE - 1], np.eye(2)[TENURE], np.eye(3)[INCOME, :2], WORKERS, SIZE]
)
ZONES = np.array(
    [
        [100, 30, 40, 30, 55, 45, 50, 40, 120, 200],  # These can all be met.
        [100, 36, 48, 36, 44, 36, 60, 55, 120, 200],  # The tables are off.
        [100, 30, 40, 30, 55, 45, 50, 40, 120, 250],  # The persons outnumber the sizes.
        [100, 60, 44, 0, 50, 47, 50, 40, 190, 230],  # Both, beside a target of 0.
        [10, 300, 400, 300, 550, 450, 500, 400, 1200, 2000],  # The persons are as far off.
        [100, 30, 40, 30, 0, 0, 50, 40, 120, 200],  # A table is blank.
        [0, 3, 4, 3, 5, 5, 5, 4, 12, 20],
    ],
    float,
)


def proportional(incidence=INCIDENCE, targets=ZONES, **options):
    return calibrate(incidence, targets, misses="proportional", **options)


def test_controls_that_can_all_be_met_are_met():
    # Weights of 0 put some solutions on the boundary, where Newton's method gives up.
    targets = np.random.default_rng(0).integers(0, 5, (20, 24)) * (
        np.arange(20)[:, None] % 3 < SIZE
    )
    for options in {}, {"bounds": (0, 4)}:
        fit = proportional(targets=targets @ INCIDENCE, **options)
        assert fit.converged.all()
        least = calibrate(INCIDENCE, targets @ INCIDENCE, **options)
        np.testing.assert_allclose(fit.weights, least.weights, atol=1e-6)


def test_negative_weights_may_meet_a_table_that_adds_up_to_more_than_the_total():
    fit = proportional(INCIDENCE[:, [0, 6, 7]], [100, 60, 55], distance="linear")
    assert fit.converged


def test_a_table_is_scaled_to_the_total_and_the_miss_is_reported():
    with pytest.warns(ConvergenceWarning, match="Control 4 reaches 55 of 44. Tables were scaled"):
        fit = proportional(INCIDENCE[:, :6], ZONES[1, :6])
    np.testing.assert_allclose(fit.achieved, [100, 30, 40, 30, 55, 45])
    assert fit.status == Status.INFEASIBLE
    assert fit.residual == pytest.approx((55 - 44) / 100)


@pytest.mark.parametrize(("importance", "total"), [(None, 120), ([1, 1, 1, 2, 2], 80)])
def test_the_table_that_ranks_first_is_the_total(importance, total):
    fit = proportional(INCIDENCE[:, 1:6], ZONES[1, 1:6], importance=importance)
    np.testing.assert_allclose(fit.achieved / total, [0.3, 0.4, 0.3, 0.55, 0.45])


@pytest.mark.parametrize("first", [0, 1], ids=["total", "tables"])
@pytest.mark.parametrize("bounds", [None, (0.3, 3)])
@pytest.mark.filterwarnings("ignore:The population has drifted")
def test_it_agrees_with_synthesize(first, bounds):
    # It merges equal rows before it measures a typical record.
    incidence = np.unique(INCIDENCE, axis=0)
    start = START[: len(incidence)]
    sample = pd.DataFrame(incidence, columns=[f"c{i}" for i in range(10)]).assign(w=start)
    names, zones = list(sample.columns[first:10]), ZONES[:, first:]
    # It also counts a blank table in the median importance, which is the same here either way.
    importance = np.array([1e3, 5, 5, 5, 3, 3, 1, 1, 3, 2])[first:]
    spec = pd.DataFrame({"target": names, "geography": "zone", "seed_table": "households"})
    spec = spec.assign(importance=importance, control_field=names)
    population = synthesize(
        sample,
        {"zone": pd.DataFrame(zones, columns=names).assign(zone=range(len(zones)))},
        spec=spec.assign(expression=[f"households.{name}" for name in names]),
        weight="w",
        bounds=bounds,
        weights_only=True,
        misses="proportional",
        backend="numpy",
    )
    expected, actual = np.zeros((len(zones), len(start))), population.weights
    expected[actual.zone.astype(int), actual.record] = actual.weight
    start = start / start.sum() * expected.sum(axis=1, keepdims=True)
    limits = bounds and (bounds[0] * start, bounds[1] * start)
    fit = proportional(
        incidence[:, first:], zones, weights=start, importance=importance, bounds=limits
    )
    np.testing.assert_allclose(fit.weights, expected, atol=1e-6)
    assert (fit.status != Status.MAX_ITER).all()


@pytest.mark.parametrize("distance", ["entropy", "linear"])
def test_it_agrees_with_a_general_minimiser(distance):
    incidence = np.array([[1, 1, 0, 1], [1, 0, 1, 2], [1, 0, 1, 3], [1, 1, 0, 2], [1, 0, 1, 1]])
    importance, start = np.array([9, 1, 2, 4]), np.array([1, 2, 3, 2, 1])
    aims, units = np.array([6, 4, 30]), np.array([1, 1, 1.8])

    def objective(weights):
        achieved = weights @ incidence[:, 1:]
        penalty = importance[1:] / 2 @ kl_div(achieved / units + 0.5, aims / units + 0.5)
        away = (
            kl_div(weights, start) if distance == "entropy" else (weights - start) ** 2 / start / 2
        )
        return penalty + away.sum() / 1e4

    total = {"type": "eq", "fun": lambda weights: weights.sum() - 10}
    best = minimize(objective, start, bounds=[(0.1, 5)] * 5, constraints=total, tol=1e-15)
    options = {"weights": start, "importance": importance, "bounds": (0.1, 5)}
    fit = proportional(incidence, [10, 9, 6, 30], distance=distance, **options)
    np.testing.assert_allclose(fit.weights, best.x, atol=1e-5)


def test_with_no_total_the_misses_go_inversely_with_importance():
    fit = proportional([[2, 2]], [2000, 8000], weights=[2000], importance=[3, 1])
    np.testing.assert_allclose(fit.achieved, 2000**0.75 * 8000**0.25, rtol=1e-3)


def test_importance_inf_does_not_give_way():
    fit = proportional(targets=ZONES[2], importance=[np.inf, *[1] * 8, np.inf])
    np.testing.assert_allclose(fit.achieved[[0, -1]], [100, 250])


def test_a_control_or_record_that_is_switched_off_is_as_good_as_absent():
    # The new control lies within a table, and the new record is in two cells of each.
    incidence = np.vstack([np.insert(INCIDENCE[:, :8], 2, TENURE, axis=1), np.ones(9)])
    options = {"weights": [*START, 0], "importance": [np.inf, 1, 0, *[1] * 6]}
    actual = proportional(incidence, np.insert(ZONES[:, :8], 2, 7, axis=1), **options)
    expected = proportional(INCIDENCE[:, :8], ZONES[:, :8], weights=START)
    np.testing.assert_allclose(actual.weights[:, :-1], expected.weights, atol=1e-6)


def test_a_table_of_estimates_is_not_scaled():
    arguments, variances = (INCIDENCE[:, :4], [100, 50, 50, 30]), [0, 4, 9, 25]
    fit = proportional(*arguments, variances=variances)
    assert fit.converged
    np.testing.assert_allclose(fit.weights, calibrate(*arguments, variances=variances).weights)


def test_a_total_beyond_the_bounds_is_missed():
    fit = proportional(targets=ZONES[1], bounds=(0, 2))
    assert fit.status == Status.INFEASIBLE
    np.testing.assert_allclose(fit.weights, 2)


def test_running_out_of_steps_is_not_called_infeasible():
    steps = proportional(targets=ZONES[3]).iterations
    for max_iter in range(1, steps, 4):
        assert proportional(targets=ZONES[3], max_iter=max_iter).status == Status.MAX_ITER


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, array_api_strict.asarray, "torch"]
)
def test_a_batch_with_tables_of_its_own_equals_the_separate_calls(form):
    if form == "torch":
        torch = pytest.importorskip("torch")
        form = lambda matrix: torch.tensor(matrix).to_sparse()  # noqa: E731
    weights, importance = np.tile(START, (4, 1)), np.ones((4, 10))
    weights[1, 5], importance[3, 0], importance[2, 4:6] = 0, 0, 2
    batch = proportional(form(INCIDENCE), ZONES[:4], weights=weights, importance=importance)
    for i, actual in enumerate(to_numpy(batch.weights)):
        alone = proportional(targets=ZONES[i], weights=weights[i], importance=importance[i])
        np.testing.assert_allclose(actual, alone.weights, atol=1e-6)


def test_float32_gives_the_same():
    single, double = proportional(INCIDENCE.astype("f4"), ZONES.astype("f4")), proportional()
    assert single.status.tolist() == double.status.tolist() == [0, *[Status.INFEASIBLE] * 6]
    np.testing.assert_allclose(single.weights, double.weights, rtol=2e-3, atol=2e-3)


def test_no_zones_give_no_weights():
    assert proportional(targets=ZONES[:0]).weights.shape == (0, 24)


def by_torch(point, cotangent):
    torch = pytest.importorskip("torch")
    leaves = {name: torch.tensor(x, requires_grad=True) for name, x in point.items()}
    proportional(**leaves).weights.backward(torch.tensor(cotangent))
    return {name: leaf.grad for name, leaf in leaves.items()}


def by_jax(point, cotangent):
    with jax.enable_x64(True):
        return jax.jit(jax.grad(lambda x: jnp.sum(proportional(**x).weights * cotangent)))(point)


@pytest.mark.parametrize("gradient", [by_torch, pytest.param(by_jax, marks=pytest.mark.slow)])
def test_gradients_match_finite_differences(gradient):
    rng = np.random.default_rng(0)
    point = {"targets": ZONES[1:4], "weights": START, "importance": np.linspace(3, 1, 10)}
    point |= {"incidence": INCIDENCE * [*[1] * 9, 1.1], "variances": np.eye(10)[8] / 1e3}
    cotangent = rng.normal(size=(3, 24))
    actual = gradient(point, cotangent)
    # Entries that make up a table cannot change, and a target of 0 can only rise. An entry's
    # step is short, since it is multiplied by a large multiplier.
    free = {"incidence": np.eye(10)[9] / 100, "variances": point["variances"]}
    for name, x in point.items():
        direction = rng.random(x.shape) * free.get(name, 1)
        values = (
            proportional(**point | {name: x + h * direction}).weights for h in (0, 1e-4, 2e-4)
        )
        slope = (
            sum(c * np.sum(cotangent * w) for c, w in zip((-3, 4, -1), values, strict=True)) / 2e-4
        )
        assert np.sum(to_numpy(actual[name]) * direction) == pytest.approx(slope, rel=1e-3), name


@pytest.mark.slow
def test_a_traced_sparse_incidence_gives_the_same_and_a_bad_problem_spoils_no_other():
    targets = np.vstack([ZONES, -ZONES[:1]])
    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(proportional, (None, 0)))
        fit = mapped(BCOO.fromdense(jnp.asarray(INCIDENCE)), targets)
    assert fit.status.tolist() == [0, *[Status.INFEASIBLE] * 6, Status.INVALID]
    np.testing.assert_allclose(np.asarray(fit.weights)[:-1], proportional().weights, atol=1e-6)


def test_the_least_miss_advises_it_and_another_word_is_refused():
    with pytest.warns(ConvergenceWarning, match="misses='proportional'"):
        calibrate(INCIDENCE, ZONES[1])
    with pytest.raises(InputError, match="misses must be one of 'least', 'proportional'"):
        calibrate(INCIDENCE, ZONES[1], misses="fair")
