"""At a target of 0, derivatives are the one-sided ones. NumPy's finite differences say which."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

from jaxsynth import ConvergenceWarning, calibrate, ipf, logit_scale, logit_scale_binary
from tests.test_contract import import_torch

RNG = np.random.default_rng(0)
START, SEED = RNG.uniform(0.5, 2, 8), RNG.lognormal(0, 1, (3, 3))
CHANCES = RNG.dirichlet([2] * 4, 6)
YOUNG, MALE, OWNER = np.indices((2, 2, 2)).reshape(3, 8)
ALL, CHILDREN = np.ones(8), np.array([0, 0, 0, 0, 2, 3, 2, 4])
FORKED = np.array([[0.3, 0.7, 0], [0.2, 0.8, 0], [0.4, 0, 0.6], [0.1, 0, 0.9]])


def like(t, values):
    """Constants in the library and precision of the targets."""
    if hasattr(t, "new_tensor"):
        return t.new_tensor(values)
    return np.asarray(values, t.dtype)


def weights(*columns, upper=None, sparse=False, **options):
    def fit(t, **tol):
        matrix = like(t, np.stack(columns, axis=1))
        if sparse and isinstance(t, jax.Array):
            matrix = BCOO.fromdense(matrix, nse=np.count_nonzero(matrix))
        bounds = None if upper is None else (0, like(t, upper))
        return calibrate(matrix, t, weights=like(t, START), bounds=bounds, **options, **tol).weights

    return fit


def table(seed):
    return lambda t, **tol: ipf(like(t, seed), [t[: len(seed)], t[len(seed) :]], **tol).table


def layers(t, **tol):
    margins = [t[:4].reshape(2, 2), t[4:6], t[6:]]
    return ipf(like(t, START.reshape(2, 2, 2)), margins, axes=[(0, 1), 0, 2], **tol).table


def outcomes(values, **options):
    return lambda t, **tol: logit_scale(like(t, values), t, **options, **tol).probabilities


def events(t, **tol):
    p = like(t, CHANCES[:, 0])
    return logit_scale_binary(p, t, groups=[0, 0, 1, 1, 2, 2], **tol).probabilities


CASES = {
    "calibrate": (weights(ALL, YOUNG, MALE), [10, 0, 3], [0, 1, 0]),
    "calibrate redundant": (weights(YOUNG, 1 - YOUNG, ALL, MALE), [0, 9, 9, 2], [1, -1, 0, 0]),
    "calibrate two zeros": (weights(ALL, YOUNG, MALE, OWNER), [10, 0, 0, 3], [0, 1, 2, 1]),
    "calibrate nested": (weights(ALL, YOUNG, YOUNG * MALE, OWNER), [9, 0, 0, 2], [0, 3, 1, 0]),
    "calibrate persons": (weights(ALL, CHILDREN, MALE, sparse=True), [10, 0, 3], [0, 1, 0]),
    "calibrate bounded": (weights(ALL, YOUNG, MALE, upper=4 * ALL), [10, 0, 3], [0, 1, 0]),
    "calibrate logit": (
        weights(ALL, YOUNG, MALE, upper=6 * START, distance="logit"),
        [10, 0, 3],
        [0, 1, 0],
    ),
    "ipf": (table(SEED), [0, 4, 6, 2, 3, 5], [1, -1, 0, 0, 0, 0]),
    "ipf two zeros": (table(SEED), [0, 4, 6, 7, 3, 0], [2, 0, 0, 1, 0, 1]),
    "ipf nested": (layers, [0, 0, 4, 6, 0, 10, 3, 7], [1, 2, 0, 0, 3, 0, 3, 0]),
    "ipf forked": (table([[1, 2], [3, 0], [0, 4]]), [0, 4, 6, 4, 6], [1, -1, 0, 0, 0]),
    "logit_scale": (outcomes(CHANCES), [0, 1, 2, 3], [1, -1, 0, 0]),
    "logit_scale two zeros": (outcomes(np.log(CHANCES), logits=True), [0, 0, 2, 4], [1, 2, -3, 0]),
    "logit_scale free": (outcomes(CHANCES, free=[0, 0, 1, 1]), [0, 2, 0, 0], [1, 0, 0, 0]),
    "logit_scale no rest": (outcomes(CHANCES, free=[0, 0, 1, 1]), [4, 2, 0, 0], [-1, 0, 0, 0]),
    "logit_scale forked": (outcomes(FORKED), [0, 2, 2], [1, -1, 0]),
    "logit_scale_binary": (events, [0, 1, 2], [1, 1, -1]),
}


def case(name):
    fit, *vectors = CASES[name]
    targets, direction = np.array(vectors, float)
    at, ahead = (fit(targets + step * direction, tol=1e-14) for step in (0, 1e-6))
    return fit, targets, direction, (ahead - at) / 1e-6


def tolerance(name, dtype):
    if dtype == "float32":
        return 3e-2 if "forked" in name else 5e-3
    # With persons, the differences themselves near their limit only as the step's square root.
    return 1e-3 if "persons" in name else 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("dtype", "jacobian"), [("float64", jax.jacfwd), ("float32", jax.jacrev)])
def test_jax_slopes_are_one_sided_under_jit_and_vmap(name, dtype, jacobian):
    fit, targets, direction, expected = case(name)
    batch = jnp.asarray([targets, targets + 0.1 * direction], dtype)
    slopes, values = jax.jit(jax.vmap(jacobian(lambda t: (fit(t),) * 2, has_aux=True)))(batch)
    assert np.isfinite(slopes).all()
    assert_allclose(slopes[0] @ direction, expected, atol=tolerance(name, dtype))
    assert_array_equal(values[0] == 0, fit(targets) == 0)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_torch_slopes_are_one_sided(name, dtype):
    torch, (fit, targets, direction, expected) = import_torch(), case(name)
    slopes = torch.autograd.functional.jacobian(fit, torch.tensor(targets.astype(dtype)))
    assert_allclose(slopes.numpy() @ direction, expected, atol=tolerance(name, dtype))


def test_a_zero_target_that_is_met_has_its_slope_where_another_is_missed():
    torch, fit = import_torch(), weights(ALL, YOUNG, MALE, 0 * ALL)
    targets, direction = np.array([[10.0, 0, 3, 5], [0, 1, 0, 0]])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        slopes = torch.autograd.functional.jacobian(fit, torch.tensor(targets))
    assert_allclose(slopes.numpy() @ direction, case("calibrate")[3], atol=1e-4)
