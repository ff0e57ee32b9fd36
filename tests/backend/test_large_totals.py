"""No result says that it converged while whole people are missing from a target."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsynth as js
from jaxsynth import ConvergenceWarning, InputWarning, Status

table_fits = pytest.mark.parametrize("fit", [js.ipf, js.qp_fit, js.lp_fit])
large = pytest.mark.parametrize(
    ("dtype", "many"),
    [(np.float32, 6e5), (np.float32, 4e6), (np.float64, 6e10), (np.float64, 6e13)],
)
quick = settings(max_examples=15, deadline=None, derandomize=True)


def zones(seed, total, count=8, shape=(6, 5)):
    """A float32 seed, and whole margins with a small first row."""
    rng = np.random.default_rng(seed)
    shares = rng.gamma(2, 1, (count, *shape))
    shares[:, 0] *= 10 / total
    whole = np.stack([rng.multinomial(total, x.ravel() / x.sum()).reshape(shape) for x in shares])
    margins = [np.einsum(whole, range(whole.ndim), [0, k + 1]) for k in range(len(shape))]
    return rng.gamma(2, 1, shape).astype(np.float32), [m.astype(np.float32) for m in margins]


def worst_miss(tables, margins):
    tables = np.asarray(tables, float)
    sums = (np.einsum(tables, range(tables.ndim), [0, k + 1]) for k in range(len(margins)))
    return np.max([np.abs(a - b).max(axis=1) for a, b in zip(sums, margins, strict=True)], axis=0)


@table_fits
@large
def test_a_small_margin_with_no_cell_behind_it_is_infeasible(fit, dtype, many):
    seed = np.array([[4, 1, 2], [1, 5, 2], [0, 0, 0]], dtype)
    margins = [np.array([many, many, 8], dtype), np.array([many, many / 2, many / 2 + 8], dtype)]
    with pytest.warns(ConvergenceWarning, match=r"row 2\) is 8, but every cell"):
        assert fit(seed, margins).status == Status.INFEASIBLE


@table_fits
@large
def test_a_small_margin_that_its_cells_cannot_fill_has_not_converged(fit, dtype, many):
    margins = [np.array([many, 8], dtype), np.array([many + 5, 3], dtype)]
    with pytest.warns(ConvergenceWarning):
        assert not fit(np.array([[1, 1], [0, 1]], dtype), margins).converged


@table_fits
def test_totals_that_differ_by_a_few_people_are_told_unless_tol_allows_it(fit):
    seed, margins = np.ones((2, 2), np.float32), [[5e5, 5e5], [5e5, 5e5 + 6]]
    with pytest.warns(ConvergenceWarning, match="add up to 1,000,000 and to 1,000,006"):
        assert not fit(seed, margins).converged
    assert fit(seed, margins, tol=1e-4).converged


@table_fits
@pytest.mark.parametrize("total", [50_000, 1_000_000, 5_000_000])
def test_float32_fits_and_then_rounds_exactly(fit, total):
    seed, margins = zones(0, total)
    rounded = js.round_table(0, fit(seed, margins).table, ndim=2)
    assert not worst_miss(rounded.counts, margins).any()


@pytest.mark.slow
def test_the_chain_is_exact_in_compiled_code_too():
    seed, margins = zones(1, 5_000_000)
    with jax.enable_x64(False):
        fit = jax.jit(js.ipf)(seed, margins)
    assert fit.converged.all()
    assert not worst_miss(js.round_table(0, np.asarray(fit.table), ndim=2).counts, margins).any()


@quick
@given(
    st.integers(0, 999),
    st.integers(10**4, 16 * 10**6),
    st.sampled_from([(3, 2), (40, 30), (5, 4, 3)]),
)
def test_a_chain_that_converged_is_exact(seed, total, shape):
    seed, margins = zones(seed, total, 3, shape)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = js.ipf(seed, margins)
        rounded = js.round_table(0, fit.table, ndim=len(shape))
    assert (worst_miss(fit.table, margins)[fit.converged] <= 0.251).all()
    assert not worst_miss(rounded.counts, margins)[fit.converged & rounded.converged].any()


@large
def test_calibrate_does_not_overlook_a_small_control(dtype, many):
    incidence = np.array([[1, 1, 0], [1, 0, 0], [1, 1, 0]], dtype)
    with pytest.warns(ConvergenceWarning, match="Control 2 reaches 0 of 8"):
        assert js.calibrate(incidence, [2 * many, many, 8]).status == Status.INFEASIBLE
    incidence[2, 2] = 1
    with pytest.warns(ConvergenceWarning):
        fit = js.calibrate(incidence, [2 * many, many, 8], bounds=(0, [np.inf, np.inf, 5]))
    assert not fit.converged
    assert js.calibrate(incidence, [2 * many, many, 8]).weights[2] == pytest.approx(8, abs=0.5)


@quick
@given(st.integers(0, 999), st.integers(10**4, 2 * 10**6))
def test_float32_weights_meet_every_count_beside_an_income(seed, total):
    rng = np.random.default_rng(seed)
    counts = np.c_[np.ones(200), rng.integers(1, 5, 200), np.eye(4)[rng.integers(4, size=200)]]
    incidence = np.c_[counts, rng.integers(10**4, 10**5, 200)].astype(np.float32)
    targets = (rng.multinomial(total, rng.dirichlet([2] * 200)) @ incidence).astype(np.float32)
    weights = js.calibrate(incidence, targets).weights
    assert np.abs(weights @ counts - targets[:-1]).max() <= 0.501


@large
def test_logit_scaling_does_not_overlook_a_small_outcome(dtype, many):
    p, weights = np.array([[0.3, 0.7, 0], [0.6, 0.4, 0], [0.2, 0.2, 0.6]], dtype), [many, many, 3]
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        assert not js.logit_scale(p, [many, many - 5, 8], weights=weights).converged
    assert js.logit_scale(p, [many, many + 1, 2], weights=weights).achieved[2] == pytest.approx(
        2, abs=0.1
    )


def test_one_survivor_among_millions_is_not_rounded_away():
    fit = js.logit_scale_binary(np.float32([0.5, 0.9]), 4e6 - 1, weights=[2e6, 2e6])
    assert (1 - fit.probabilities.astype(float)).sum() * 2e6 == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("convert", [np.float32, lambda x: jnp.asarray(x, "float32")])
@pytest.mark.parametrize(
    "solve",
    [
        lambda f, **tol: js.ipf(f([[1, 2], [3, 4]]), [[3e7, 2e7], [1e7, 4e7]], **tol),
        lambda f, **tol: js.calibrate(f([[1, 1], [1, 0]]), [5e7, 2e7], **tol),
        lambda f, **tol: js.logit_scale_binary(f([0.2, 0.4]), 3e7, weights=[3e7, 2e7], **tol),
    ],
)
def test_a_total_that_float32_cannot_count_is_told(solve, convert):
    with pytest.warns(InputWarning, match="float32 cannot count past"):
        solve(convert)
    assert solve(np.float32, tol=1e-4).converged


def test_round_weights_tells_of_more_persons_than_float32_can_count():
    with pytest.warns(InputWarning, match="float32 cannot count past"):
        js.round_weights(0, np.float32([5e6, 5e6]), [[1, 2], [1, 3]], [1e7, 2.5e7])


@pytest.mark.parametrize(
    "move",
    [
        lambda margin: js.cbjf(np.float32([1, 2]), [margin]),
        lambda margin: js.cbjf_sparse([[0], [1]], np.float32([1, 2]), [margin]),
        lambda margin: js.cbjf_resample([[0], [1]], [margin], weights=np.float32([1, 2])),
    ],
)
def test_cbjf_tells_when_rounding_loses_a_small_level(move):
    move([60_000, 3, 40_000])
    with pytest.warns(InputWarning, match=r"margins\[0\]\[\d\] is .* float32"):
        move([6e7, 3, 4e7])
