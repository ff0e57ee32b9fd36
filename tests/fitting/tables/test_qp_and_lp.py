import jax
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import linalg, optimize

from jaxsynth import ConvergenceWarning, InputError, lp_fit, qp_fit
from tests.fitting.tables.examples import (
    CYCLE,
    PAPER_MARGINS,
    PAPER_SEED,
    assert_margins,
    incidence,
    margins_of,
    problems,
)


def by_slsqp(seed, margins, axes):
    live = seed.ravel() > 0
    matrix, start = incidence(seed.shape, axes)[:, live], seed.ravel()[live]
    # SLSQP needs independent constraints.
    basis = linalg.orth(matrix).T
    sums = basis @ np.concatenate([np.ravel(margin) for margin in margins])
    solved = optimize.minimize(
        lambda b: (np.sum((b - start) ** 2 / start), 2 * (b - start) / start),
        start,
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, np.inf),
        constraints=optimize.LinearConstraint(basis @ matrix, sums, sums),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    table = np.zeros(seed.size)
    table[live] = solved.x
    return table.reshape(seed.shape)


@pytest.mark.parametrize(("shape", "axes"), [((5, 6), [(0,), (1,)]), ((3, 3, 3), CYCLE)])
@pytest.mark.parametrize("draw", range(3))
def test_qp_fit_agrees_with_slsqp_where_the_bound_binds(shape, axes, draw):
    rng = np.random.default_rng(draw)
    seed, margins = rng.lognormal(0, 1, shape), margins_of(rng.lognormal(0, 2, shape), axes)
    table = qp_fit(seed, margins, axes=axes).table
    assert (table == 0).any()
    assert_allclose(table, by_slsqp(seed, margins, axes), atol=1e-6 * table.sum())


def test_qp_fit_agrees_with_slsqp_on_the_papers_example():
    expected = by_slsqp(PAPER_SEED, PAPER_MARGINS, [(0,), (1,)])
    assert_allclose(qp_fit(PAPER_SEED, PAPER_MARGINS).table, expected, atol=1e-7)


def test_qp_fit_crosses_many_filled_zeros():
    rng = np.random.default_rng(1)
    seeds = rng.lognormal(0, 1, (20, 3, 3, 3)) * (rng.random((20, 3, 3, 3)) < 0.5)
    margins = margins_of(rng.lognormal(0, 1, seeds.shape), CYCLE, 3)
    assert qp_fit(seeds, margins, axes=CYCLE, ndim=3, fill=1e-8, max_iter=60).converged.all()


@given(problems())
def test_each_fit_meets_the_margins_and_wins_on_its_own_objective(problem):
    seed, margins, axes = problem
    squares, deviations = (fit(seed, margins, axes=axes).table for fit in (qp_fit, lp_fit))
    start = seed[seed > 0] * np.sum(margins[0]) / seed.sum()
    for best, other, power in (squares, deviations, 2), (deviations, squares, 1):
        assert_margins(best, margins, axes)
        assert (best >= 0).all()
        assert not best[seed == 0].any()
        ours, theirs = (np.sum(np.abs(t[seed > 0] - start) ** power / start) for t in (best, other))
        assert ours <= theirs + 1e-7 * (1 + theirs)


def test_lp_fit_reaches_the_least_cost_along_the_one_free_direction():
    seed = np.array([[4.0, 1], [2, 3]])
    corner = np.linspace(0, 3, 301)
    tables = np.array([[corner, 3 - corner], [7 - corner, corner]]).transpose(2, 0, 1)
    costs = np.sum(np.abs(tables - seed) / seed, axis=(1, 2))
    assert_allclose(lp_fit(100 * seed, [[3, 7], [7, 3]]).table, tables[costs.argmin()])


@pytest.mark.parametrize("fit", [qp_fit, lp_fit])
def test_an_infeasible_fit_is_a_near_miss(fit):
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        result = fit([[1, 0], [1, 1]], [[5, 1], [2, 4]])
    misses = np.concatenate([result.table.sum(axis=1) - [5, 1], result.table.sum(axis=0) - [2, 4]])
    assert np.abs(misses).sum() == pytest.approx(6, rel=0.01)
    assert result.residual == pytest.approx(np.abs(misses).max() / 6)


@pytest.mark.parametrize("fit", [qp_fit, lp_fit])
def test_running_out_of_steps_is_reported(fit):
    seed, table = np.random.default_rng(0).lognormal(0, 1, (2, 8, 8))
    with pytest.warns(ConvergenceWarning, match="MAX_ITER"):
        assert np.isfinite(fit(seed, margins_of(table, [(0,), (1,)]), max_iter=1).table).all()


def test_lp_fit_says_that_it_cannot_be_traced():
    with pytest.raises(InputError, match="host"):
        jax.jit(lambda seed: lp_fit(seed, [[1, 1]]))(np.ones(2))
