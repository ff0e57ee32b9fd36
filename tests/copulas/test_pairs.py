import array_api_strict
import jax
import numpy as np
import pytest
import pyvinecopulib as pv
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsynth import InputError, PairCopula
from jaxsynth.copulas.vines.concordance import kendall_tau
from jaxsynth.copulas.vines.student import student_cdf, student_quantile

COPULAS = [
    *(("gaussian", rho, 0, None) for rho in (-0.95, 0.3)),
    *(("student", rho, 0, dof) for rho, dof in [(-0.6, 2), (0.9, 4.7), (0.1, 50)]),
    *(("frank", theta, 0, None) for theta in (-12, 0.01, 5)),
    *(
        (name, theta, rotation, None)
        for name in ("clayton", "gumbel", "joe")
        for theta, rotation in [(1.001, 0), (6, 0), (2, 90), (3, 180), (1.5, 270)]
    ),
]
EXTREMES = [
    *(("gaussian", rho, None) for rho in (-0.999, 0.0)),
    *(("student", 0.999, dof) for dof in (2.0, 50.0)),
    *(("clayton", theta, None) for theta in (1e-6, 28.0)),
    *(("gumbel", theta, None) for theta in (1.0, 1.0001, 1.05, 50.0)),
    *(("frank", theta, None) for theta in (-35.0, 0.0, 35.0)),
    *(("joe", theta, None) for theta in (1.0, 1.0001, 1.05, 30.0)),
]
METHODS = ["log_density", "h1", "h2", "h1_inverse", "h2_inverse"]


@pytest.mark.parametrize(("name", "parameter", "rotation", "dof"), COPULAS)
def test_densities_and_h_functions_agree_with_pyvinecopulib(name, parameter, rotation, dof):
    ours = PairCopula.of(name, parameter, rotation=rotation, dof=dof)
    parameters = np.array([[parameter], [dof]] if dof else [[parameter]], float)
    theirs = pv.Bicop(getattr(pv.BicopFamily, name), rotation, parameters)
    points = np.random.default_rng(0).uniform(0.001, 0.999, (500, 2))
    np.testing.assert_allclose(ours.density(*points.T), theirs.pdf(points), rtol=1e-8)
    for method, peer in zip(METHODS[1:], ["hfunc1", "hfunc2", "hinv1", "hinv2"], strict=True):
        expected = getattr(theirs, peer)(points)
        np.testing.assert_allclose(getattr(ours, method)(*points.T), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("name", "parameter", "dof"), EXTREMES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rotation", [0, 180])
def test_corners_and_extreme_parameters_stay_finite(name, parameter, dof, dtype, rotation):
    pair = PairCopula.of(name, np.array(parameter, dtype), rotation=rotation, dof=dof)
    grid = np.array([0, 1e-30, 1e-7, 0.01, 0.5, 0.99, 1 - 1e-7, 1], dtype)
    log_density, *probabilities = (getattr(pair, m)(grid[:, None], grid) for m in METHODS)
    assert log_density.dtype == dtype
    assert np.isfinite(log_density).all()
    assert all(((p >= 0) & (p <= 1)).all() for p in probabilities)


@pytest.mark.parametrize(("name", "parameter", "dof"), EXTREMES)
def test_inverses_hold_far_into_the_tails_and_float32_is_close(name, parameter, dof):
    grid = (1 / (1 + np.exp(np.linspace(-12, 12, 49)))).astype(np.float32)
    u, w = grid[:, None].astype(float), grid.astype(float)
    single = PairCopula.of(name, np.array(parameter, np.float32), dof=dof)
    pair = PairCopula.of(name, float(single.parameter) if parameter > 0.1 else parameter, dof=dof)
    v = pair.h1_inverse(u, w)
    inside = (v > 1e-9) & (v < 1 - 1e-8)
    assert np.abs(pair.h1(u, v) - w)[inside].max() < 1e-7
    np.testing.assert_allclose(single.h1_inverse(grid[:, None], grid), v, rtol=0, atol=2e-5)
    np.testing.assert_allclose(single.h1(grid[:, None], grid), pair.h1(u, w), rtol=0, atol=1e-4)


@pytest.mark.parametrize("dof", [2, 2.5, 3, 7.3, 15, 30, 51])
def test_students_distribution_agrees_with_scipy(dof):
    p = np.r_[np.logspace(-10, -1, 200), np.linspace(0.1, 0.999, 200), 0.5]
    t = stats.t.ppf(p, dof)
    np.testing.assert_allclose(student_cdf(t, np.array(dof, float)), p, rtol=1e-10)
    np.testing.assert_allclose(student_quantile(p, np.array(dof, float)), t, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ["student", "gumbel", "frank", "joe"])
def test_other_libraries_give_the_same_values_and_true_gradients(name):
    torch = pytest.importorskip("torch")
    point = np.array([0.3, 0.8, 0.6 if name == "student" else 2.5, 4.5])

    def inverse(x):
        return PairCopula.of(name, x[2], dof=x[3] if name == "student" else None).h1_inverse(
            x[0], x[1]
        )

    steps = 1e-6 * np.eye(4)[..., None]
    slope = [(inverse(point[:, None] + h) - inverse(point[:, None] - h))[0] / 2e-6 for h in steps]
    tensor = torch.tensor(point, requires_grad=True)
    np.testing.assert_allclose(torch.autograd.grad(inverse(tensor), tensor)[0], slope, atol=1e-7)
    assert float(inverse(array_api_strict.asarray(point))) == pytest.approx(inverse(point))
    if name == "gumbel":
        np.testing.assert_allclose(jax.jit(jax.grad(inverse))(point), slope, atol=1e-7)


@given(st.integers(3, 300), st.sampled_from([2, 5, 10**6]), st.integers(0, 1000))
def test_kendalls_tau_agrees_with_scipy_under_ties(rows, levels, seed):
    x, noise = np.random.default_rng(seed).integers(levels, size=(2, 2, rows)).astype(float)
    expected = [stats.kendalltau(a, b).statistic for a, b in zip(x, x + noise, strict=True)]
    np.testing.assert_allclose(kendall_tau(x, x + noise), np.nan_to_num(expected), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PairCopula.of("normal", 0.5), "family must be one of"),
        (lambda: PairCopula.of("gumbel", 0.5), "from 1 to 50"),
        (lambda: PairCopula.of("student", 0.5), "dof must be given"),
        (lambda: PairCopula.of("student", 0.5, dof=1), "from 2 to 50"),
        (lambda: PairCopula.of("joe", 2, rotation=45), "rotation must be"),
        (lambda: PairCopula.of("joe", 2).h1(0.5, 1.5), r"v is 1\.5"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
