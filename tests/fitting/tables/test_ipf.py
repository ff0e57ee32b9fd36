import humanleague
import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks import datasets
from jaxsynth import (
    ConvergenceError,
    ConvergenceWarning,
    Status,
    calibrate,
    ipf,
    lp_fit,
    round_table,
)
from tests.fitting.tables.examples import (
    CYCLE,
    PAPER_MARGINS,
    PAPER_SEED,
    assert_margins,
    incidence,
    margins_of,
    problems,
)

both_methods = pytest.mark.parametrize("method", ["auto", "plain"])
TWO_WAY = [(0,), (1,)]


@both_methods
def test_table_2_of_the_paper(method):
    printed = [
        [70, 0, 0, 0, 0],
        [90, 40, 0, 0, 0],
        [0, 130, 20, 0, 0],
        [0, 0, 167, 0, 83],
        [0, 0, 59, 211, 0],
        [0, 0, 19, 14, 37],
        [0, 0, 35, 25, 0],
    ]
    fit = ipf(PAPER_SEED, PAPER_MARGINS, method=method)
    assert_allclose(fit.table, np.array(printed) / 1000, rtol=0, atol=0.001)


@both_methods
@pytest.mark.parametrize("cell", [(4, 2), (2, 2)], ids=["a53", "a33"])
def test_one_more_zero_in_the_papers_seed_is_infeasible_until_it_is_filled(method, cell):
    seed = PAPER_SEED.copy()
    seed[cell] = 0
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE.*pass fill"):
        assert ipf(seed, PAPER_MARGINS, method=method).iterations < 200
    filled = ipf(seed, PAPER_MARGINS, fill=1e-20, method=method, max_iter=5000)
    assert_margins(filled.table, PAPER_MARGINS, TWO_WAY)


@pytest.mark.parametrize("sweeps", [1, 3, 200])
def test_the_plain_method_is_algorithm_1_sweep_for_sweep(sweeps):
    table = seed = np.triu(np.arange(1.0, 17).reshape(4, 4))
    for _ in range(sweeps):
        table = table / table.sum(axis=1, keepdims=True)
        table = table / table.sum(axis=0)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        fit = ipf(seed, np.ones((2, 4)).tolist(), method="plain", max_iter=sweeps)
    assert fit.iterations == sweeps
    assert_allclose(fit.table, table, rtol=1e-10)
    assert fit.residual == pytest.approx(np.abs(table.sum(axis=1) - 1).max() / 4)


def test_acceleration_saves_sweeps():
    plain, auto = (ipf(PAPER_SEED, PAPER_MARGINS, method=method) for method in ("plain", "auto"))
    assert auto.iterations < plain.iterations / 3


@pytest.mark.parametrize("draw", range(5))
def test_it_agrees_with_pot(draw):
    seed, table = np.random.default_rng(draw).lognormal(0, 1, (2, 6, 9))
    rows, columns = margins_of(table, TWO_WAY)
    theirs = ot.sinkhorn(rows, columns, -np.log(seed), 1.0, stopThr=1e-11)
    assert_allclose(ipf(seed, [rows, columns]).table, theirs, rtol=1e-7)


@pytest.mark.parametrize("axes", [[(0,), (1,), (2,)], [(0, 1), (1, 2)], [(0, 2), (1,)], CYCLE])
def test_it_agrees_with_humanleague(axes):
    rng = np.random.default_rng(0)
    seed, table = rng.lognormal(0, 1, (3, 4, 5)), rng.integers(1, 30, (3, 4, 5)).astype(float)
    margins = margins_of(table, axes)
    theirs, _ = humanleague.ipf(seed, [np.array(kept) for kept in axes], margins)
    assert_allclose(ipf(seed, margins, axes=axes).table, theirs, rtol=1e-6)


def test_it_agrees_with_calibrate_on_namur(data):
    seed, margins = datasets.namur()
    weights, controls, targets = datasets.namur_records()
    theirs = calibrate(controls, targets, weights=weights).weights
    assert_allclose(ipf(seed, margins).table[:, seed > 0], theirs, rtol=1e-6, atol=1e-6)


@given(problems())
def test_the_fit_has_the_margins_and_is_the_seed_times_a_factor_for_each_entry(problem):
    seed, margins, axes = problem
    table = ipf(seed, margins, axes=axes).table
    assert_margins(table, margins, axes)
    assert_array_equal(table > 0, seed > 0)
    counts, logs = incidence(seed.shape, axes).T[seed.ravel() > 0], np.log(table[seed > 0])
    logs -= np.log(seed[seed > 0])
    assert_allclose(counts @ np.linalg.lstsq(counts, logs)[0], logs, atol=1e-9)


def test_forty_integer_cubes_are_refitted_from_a_flat_seed_and_rounded_exactly():
    tables = np.random.default_rng(0).poisson(1.0, (40, 3, 3, 3))
    margins = margins_of(tables, CYCLE, 3)
    fit = ipf(np.ones((3, 3, 3)), margins, axes=CYCLE)
    counts = round_table(0, fit.table, axes=CYCLE, ndim=3).counts
    for achieved, wanted in zip(margins_of(counts, CYCLE, 3), margins, strict=True):
        assert_array_equal(achieved, wanted)


@pytest.mark.parametrize(
    ("shape", "axes", "density"), [((6, 7), TWO_WAY, 0.6), ((3, 3, 3), CYCLE, 0.9)]
)
def test_infeasible_means_what_linear_programming_says(shape, axes, density):
    rng = np.random.default_rng(0)
    seeds = rng.lognormal(0, 1, (25, *shape)) * (rng.random((25, *shape)) < density)
    margins = margins_of(rng.lognormal(0, 1, seeds.shape), axes, len(shape))
    with pytest.warns(ConvergenceWarning):
        ours, theirs = (f(seeds, margins, axes=axes, ndim=len(shape)) for f in (ipf, lp_fit))
    assert set(theirs.status) == {Status.CONVERGED, Status.INFEASIBLE}
    assert_array_equal(ours.status, theirs.status)


def test_margins_that_agree_in_pairs_may_still_fit_no_table():
    same, opposite = np.eye(2) + 0.1, 1.1 - np.eye(2)
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE.*without negative cells"):
        ipf(np.ones((2, 2, 2)), [same, same, opposite], axes=CYCLE)


@pytest.mark.parametrize("scale", [1e-300, 1, 1e9, 1e300])
def test_the_margins_scale_does_not_matter(scale):
    fit = ipf(np.ones((2, 2)), [scale * np.array([0.3, 0.7]), scale * np.array([0.6, 0.4])])
    assert_allclose(fit.table / scale, [[0.18, 0.12], [0.42, 0.28]], rtol=1e-9)


@pytest.mark.parametrize(("dtype", "scale"), [(np.float64, 1e300), (np.float32, 1e30)])
def test_factors_may_exceed_the_range_of_the_dtype(dtype, scale):
    seed, margin = np.array([[1, 2], [3, 4]], dtype) / scale, np.full(2, 5 * scale, dtype)
    table = ipf(seed, [margin, margin]).table / scale
    assert_allclose(table, [[2.2474, 2.7526], [2.7526, 2.2474]], atol=1e-4)


def test_one_sweep_is_not_enough_for_a_seed_with_an_odds_ratio():
    with pytest.warns(ConvergenceWarning, match="MAX_ITER.*Raise max_iter"):
        fit = ipf([[1, 2], [3, 4]], [[5, 5], [5, 5]], max_iter=1)
    with pytest.raises(ConvergenceError, match=r"row \d"):
        fit.check()


@both_methods
def test_an_infeasible_fit_is_finite_keeps_its_zero_and_meets_the_last_margin(method):
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        fit = ipf([[1, 0], [1, 1]], [[5, 1], [2, 4]], method=method)
    assert fit.table[0, 1] == 0
    assert_allclose(fit.table, [[2, 0], [0, 4]], atol=1e-3)
    assert fit.residual == pytest.approx(0.5, abs=1e-3)
    assert fit.iterations < 30


def test_a_cell_that_must_vanish_does_but_plain_sweeps_never_get_there():
    seed, margins = [[1, 1], [1, 0]], [[1, 1], [1, 1]]
    assert_allclose(ipf(seed, margins).table, [[0, 1], [1, 0]], atol=1e-9)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        plain = ipf(seed, margins, method="plain")
    assert plain.table[0, 0] == pytest.approx(5e-4, rel=0.01)


def test_a_triangle_collapses_to_its_diagonal():
    fit = ipf(np.triu(np.ones((40, 40))), [np.ones(40), np.ones(40)])
    assert_allclose(fit.table, np.eye(40), atol=1e-6)


def test_an_unreachable_tolerance_ends_soon_with_the_true_residual():
    seed, table = np.random.default_rng(0).random((2, 30, 30), np.float32)
    margins = margins_of(table, TWO_WAY)
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        fit = ipf(seed, margins, tol=1e-12)
    misses = [np.abs(fit.table.sum(axis=1 - k) - margins[k]).max() for k in (0, 1)]
    assert fit.residual == pytest.approx(max(misses) / table.sum(), rel=1e-3)
    assert fit.iterations < 200


@pytest.mark.parametrize("convert", [np.asarray, jnp.asarray])
@pytest.mark.slow
def test_many_blocks_of_easy_slow_and_infeasible_zones_equal_the_separate_calls(convert):
    kinds = np.array(
        [[[3, 3], [4, 2]], [[2, 4], [2, 4]], [[5, 1], [2, 4]], [[0, 0], [0, 0]]], float
    )
    seed = np.array([[1.0, 0], [1, 1]])
    kind = np.random.default_rng(0).choice(4, 70_001, p=[0.96, 0.015, 0.015, 0.01])
    with pytest.warns(ConvergenceWarning):
        separate = [ipf(seed, list(margins)) for margins in kinds]
    with pytest.warns(ConvergenceWarning, match=f"{(kind == 2).sum():,} of 70,001"):
        fit = ipf(convert(seed), [convert(kinds[kind, k]) for k in (0, 1)])
    assert_allclose(fit.table, np.array([one.table for one in separate])[kind], atol=1e-8)
    assert_array_equal(fit.status, np.array([0, 0, Status.INFEASIBLE, 0])[kind])


@pytest.mark.slow
def test_a_table_of_rank_nine_compiles_and_agrees_with_numpy():
    seed, table = np.random.default_rng(0).lognormal(0, 0.5, (2, *9 * [2]))
    axes = [(8, 0, 2), (2, 4, 6), (1, 3, 5, 7)]
    margins = [np.stack([m, 2 * m, 3 * m]) for m in margins_of(table, axes)]
    fit = ipf(jnp.asarray(seed), margins, axes=axes)
    assert_allclose(fit.table, ipf(seed, margins, axes=axes).table, rtol=1e-8)
    assert_margins(np.asarray(fit.table[2]) / 3, margins_of(table, axes), axes)


def test_under_a_trace_each_fault_has_its_status():
    rows = np.array([[3, 3], [3, 4], [-1, 7], [5, 1], [np.inf, 1]])
    fit = jax.jit(lambda rows: ipf([[1, 0], [1, 1]], [rows, [4, 2]]))(rows)
    expected = ["CONVERGED", "INCONSISTENT", "INVALID", "INFEASIBLE", "INVALID"]
    assert [Status(code).name for code in fit.status.tolist()] == expected
    assert np.isnan(fit.table).all(axis=(1, 2)).tolist() == [False, True, True, False, True]
