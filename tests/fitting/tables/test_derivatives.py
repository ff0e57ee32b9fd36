import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxsynth import ipf, qp_fit
from tests.fitting.tables.examples import CYCLE, incidence, margins_of
from tests.test_contract import import_torch

SHAPE = (2, 3, 2)
RNG = np.random.default_rng(0)
SEED = RNG.lognormal(0, 1, SHAPE)
SEED[0, 0, 0] = 0
TABLE = SEED * RNG.lognormal(0, 0.3, SHAPE)
WEIGHTS = RNG.normal(size=SHAPE)
POINT = [SEED, *margins_of(TABLE, CYCLE)]
DIRECTION = [SEED * RNG.normal(size=SHAPE), *(RNG.normal(size=m.shape) for m in POINT[1:])]


def differences(fit):
    """The table's first two derivatives along the nearest consistent direction, by NumPy."""
    matrix = incidence(SHAPE, CYCLE)[:, SEED.ravel() > 0]
    cells = np.zeros(SHAPE)
    cells[SEED > 0] = np.linalg.pinv(matrix) @ np.concatenate([d.ravel() for d in DIRECTION[1:]])
    step = 3e-4
    behind, at, ahead = (
        fit(
            SEED + t * DIRECTION[0], margins_of(TABLE + t * cells, CYCLE), axes=CYCLE, tol=1e-14
        ).table
        for t in (-step, 0, step)
    )
    return (ahead - behind) / (2 * step), (ahead - 2 * at + behind) / step**2


@pytest.mark.slow
def test_jax_has_second_derivatives_and_projects_an_inconsistent_direction():
    def score(t):
        seed, *margins = (x + t * d for x, d in zip(POINT, DIRECTION, strict=True))
        return (ipf(seed, margins, axes=CYCLE).table * WEIGHTS).sum()

    actual = jax.jit(lambda t: jax.jvp(jax.grad(score), (t,), (1.0,)))(0.0)
    assert_allclose(actual, [np.vdot(d, WEIGHTS) for d in differences(ipf)], rtol=1e-4)


@pytest.mark.parametrize("fit", [ipf, qp_fit])
def test_torch_has_second_derivatives_and_projects_an_inconsistent_direction(fit):
    torch = import_torch()
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    pairs = zip(POINT, DIRECTION, strict=True)
    seed, *margins = (torch.tensor(x) + t * torch.tensor(d) for x, d in pairs)
    score = (fit(seed, margins, axes=CYCLE).table * torch.tensor(WEIGHTS)).sum()
    (first,) = torch.autograd.grad(score, t, create_graph=True)
    (second,) = torch.autograd.grad(first, t)
    expected = [np.vdot(d, WEIGHTS) for d in differences(fit)]
    assert_allclose([first.item(), second.item()], expected, rtol=1e-4)


@pytest.mark.slow
def test_gradients_survive_zero_targets_empty_zones_and_bad_zones():
    rows = np.array([[0.0, 10], [0, 0], [np.nan, 1], [5, 5]])
    columns = np.array([[4.0, 6], [0, 0], [1, 1], [5, 5]])

    def corners(seed, rows, columns):
        return jax.numpy.nansum(ipf(seed, [rows, columns]).table[:, 1, 1])

    by_seed, by_rows, by_columns = jax.jit(jax.grad(corners, (0, 1, 2)))(
        np.ones((2, 2)), rows, columns
    )
    # Only the last zone depends on the seed: its corner is 5√θ / (1 + √θ) for the odds ratio θ.
    assert_allclose(by_seed, 0.625 * np.array([[1, -1], [-1, 1]]), atol=1e-9)
    # The corner is row × column / total. The empty zone has the slopes of small, equal margins.
    assert_allclose(by_rows[:3], [[-0.2, 0.4], [-1 / 8, 3 / 8], [0, 0]], atol=1e-9)
    assert_allclose(by_columns[:3], [[-0.4, 0.6], [-1 / 8, 3 / 8], [0, 0]], atol=1e-9)


def test_the_backward_pass_keeps_as_much_after_many_sweeps_as_after_few():
    torch = import_torch()

    def kept(seed):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            fit = ipf(torch.tensor(seed, requires_grad=True), [[1, 2], [1, 2]], method="plain")
        return int(fit.iterations), sum(sizes)

    (few, small), (many, large) = kept([[1.0, 1], [1, 1]]), kept([[30.0, 1], [1, 30]])
    assert many > 10 * few
    assert large == small > 0


@pytest.mark.parametrize("fit", [ipf, qp_fit])
def test_float32_gradients_are_near_float64_ones(fit):
    torch = import_torch()
    seed, table, weights = np.random.default_rng(0).lognormal(0, 1.5, (3, 30, 40))

    def gradients(dtype):
        given = [seed, 1e4 * table.sum(axis=1), 1e4 * table.sum(axis=0)]
        leaves = [torch.tensor(x, dtype=dtype, requires_grad=True) for x in given]
        fitted = fit(leaves[0], leaves[1:]).table
        return torch.autograd.grad(fitted, leaves, torch.tensor(weights, dtype=dtype))

    for single, double in zip(gradients(torch.float32), gradients(torch.float64), strict=True):
        assert_allclose(single, double, atol=1e-3 * float(double.abs().max()))
