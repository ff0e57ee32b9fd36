"""Sparse incidences and batches of replicates give what dense, separate fits give."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

from benchmarks import surveys
from jaxsynth import ConvergenceWarning, InputError, Status, calibrate, round_weights
from jaxsynth._backend.gram import gram
from jaxsynth._backend.sparse import Sparse
from tests.test_contract import import_torch

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CSR|invariant)")
FORMS = {
    "csr": scipy.sparse.csr_array,
    "csc matrix": scipy.sparse.csc_matrix,
    "coo": scipy.sparse.coo_array,
    "bcoo": lambda x: BCOO.fromdense(x, nse=np.count_nonzero(x) + 7),
    "bcsr": BCSR.fromdense,
    "torch coo": lambda x: import_torch().tensor(x).to_sparse(),
    "torch csr": lambda x: import_torch().tensor(x).to_sparse_csr(),
}


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64():
        yield


def problem(records=61, redundant=True):
    """A change of one entry ends a redundancy, so that has no derivative."""
    rng = np.random.default_rng(0)
    index = np.arange(records)
    amounts = rng.normal(1, 2, (records, 2)) * (rng.random((records, 2)) < 0.3)
    incidence = np.column_stack(
        [np.eye(3)[index % 3], np.eye(4)[index % 4, 1 - redundant :], amounts]
    )
    start = rng.uniform(1, 3, records)
    return incidence, (start * rng.uniform(0.6, 1.8, (2, records))) @ incidence, start


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


@pytest.mark.parametrize("form", [slow(x) if x[0] == "b" else x for x in FORMS])
def test_each_form_gives_the_dense_weights(form):
    incidence, targets, start = problem()
    options = {"weights": start, "bounds": (0.7 * start, 1.6 * start), "variances": [0] * 8 + [3]}
    fit = calibrate(FORMS[form](incidence), targets, **options)
    np.testing.assert_allclose(fit.weights, calibrate(incidence, targets, **options).weights, 1e-9)


@pytest.mark.parametrize("form", ["csr", "torch coo", slow("bcoo")])
def test_contradictory_targets_get_the_dense_nearest_fit(form):
    incidence, targets, _ = problem()
    targets[:, 0] *= 1.2
    with pytest.warns(ConvergenceWarning):
        fit, expected = (calibrate(x, targets) for x in (FORMS[form](incidence), incidence))
    assert (np.asarray(fit.status) == Status.INFEASIBLE).all()
    np.testing.assert_allclose(fit.weights, expected.weights, 1e-6)


@pytest.mark.slow
def test_jax_gradients_under_jit_and_vmap_are_the_dense_ones():
    incidence, targets, start = problem(redundant=False)
    sparse = BCOO.fromdense(incidence)

    def gradients(build):
        def loss(entries, targets, start):
            matrix = build(BCOO((entries, sparse.indices), shape=sparse.shape))
            return (calibrate(matrix, targets, weights=start).weights ** 2).sum()

        each = jax.vmap(jax.grad(loss, (0, 1, 2)), (None, 0, None))
        return jax.jit(each)(sparse.data, jnp.asarray(targets), jnp.asarray(start))

    for actual, expected in zip(gradients(lambda x: x), gradients(BCOO.todense), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("redundant", [False, True])
def test_torch_gradients_are_the_dense_ones(redundant):
    torch, actual, given = import_torch(), [], problem(redundant=redundant)
    for build in torch.Tensor.to_sparse, torch.Tensor.clone:
        incidence, targets, start = (torch.tensor(x, requires_grad=True) for x in given)
        (calibrate(build(incidence), targets, weights=start).weights ** 2).sum().backward()
        actual.append([incidence.grad * (incidence != 0), targets.grad, start.grad][redundant:])
    for ours, expected in zip(*actual, strict=True):
        np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-9 * expected.abs().max())


@pytest.mark.parametrize("form", ["csr", slow("bcoo"), "torch csr"])
def test_a_sparse_incidence_is_rounded_to_its_targets(form):
    incidence = problem()[0][:, :7]
    targets = np.random.default_rng(1).integers(0, 5, len(incidence)) @ incidence
    weights = calibrate(incidence, targets).weights
    counts = np.asarray(round_weights(0, weights, FORMS[form](incidence), targets).counts)
    np.testing.assert_array_equal(counts @ incidence, targets)
    assert np.abs(counts - weights).max() < 2


def test_repeated_entries_add_up_and_a_nan_is_named():
    places = np.array([[1, 0], [0, 0], [1, 0]])
    for matrix in (
        scipy.sparse.coo_array((np.ones(3), tuple(places.T))),
        BCOO((jnp.ones(3), jnp.asarray(places)), shape=(2, 1)),
    ):
        np.testing.assert_allclose(calibrate(matrix, [10.0]).weights, [2, 4], 1e-8)
    with pytest.raises(InputError, match=r"incidence\[1, 0\] is nan"):
        calibrate(scipy.sparse.csr_array([[1], [np.nan]]), [3])


def test_thousands_of_controls_are_met_in_little_memory():
    incidence, targets, start = surveys.small_areas(40_000, 200)
    tracemalloc.start()
    fit = calibrate(incidence, targets, weights=start)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * incidence.shape[1] ** 2 / 4
    np.testing.assert_allclose(fit.weights @ incidence, targets, 1e-5)


def test_a_tax_model_meets_nearly_all_its_targets_though_twenty_are_spoiled():
    incidence, targets, start = surveys.tax_model(10_000, local=False)
    with pytest.warns(ConvergenceWarning):
        fit = calibrate(incidence, targets, weights=start, bounds=(start / 10, 10 * start))
    assert np.mean(np.abs(fit.achieved - targets) <= 0.005 * np.abs(targets)) >= 0.95


@pytest.mark.parametrize("convert", [lambda x: x, slow(lambda x: jnp.asarray(x.toarray()))])
def test_replicates_in_a_batch_get_the_weights_of_separate_fits(convert):
    _, (incidence, targets, start) = surveys.survey(6_000)
    starts = surveys.replicates(start, 5)
    # One is nothing like the others.
    starts[4] = start * np.random.default_rng(0).uniform(0.27, 2.5, len(start))
    bounds = starts / 4, 4 * starts
    fit = calibrate(convert(incidence), targets, weights=starts, bounds=bounds)
    for replicate, actual in zip(starts, np.asarray(fit.weights), strict=True):
        expected = calibrate(
            incidence, targets, weights=replicate, bounds=(replicate / 4, 4 * replicate)
        ).weights
        np.testing.assert_allclose(actual, expected, 1e-5)


@pytest.mark.parametrize("full", [0, 25])
def test_a_sparse_hessian_from_several_runs_of_rows_is_the_dense_one(full):
    shapes = ((40_000, 20), 0.1), ((40_000, full), 0.7)
    matrix = scipy.sparse.hstack(
        [scipy.sparse.random_array(x, density=d, rng=0) for x, d in shapes]
    )
    curvature, dense = np.random.default_rng(0).random((2, 40_000)), matrix.toarray()
    actual = gram(Sparse.of_scipy(matrix), curvature)
    np.testing.assert_allclose(actual, (dense.T * curvature[:, None]) @ dense, rtol=1e-11)
