import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given

from jaxsynth import InputError, cbjf, cbjf_resample, cbjf_sparse, tabulate
from tests.fitting.cbjf.examples import cells_of, problems
from tests.fitting.tables.examples import PAPER_MARGINS, PAPER_SEED

FORMS = pytest.mark.parametrize("fit", [cbjf_resample, cbjf_sparse])


@FORMS
@given(problems())
def test_the_rows_add_up_to_the_dense_table(fit, problem):
    seed, margins = problem
    codes, weights = cells_of(seed)
    rows, expected = fit(codes=codes, weights=weights, margins=margins), cbjf(seed, margins)
    table = tabulate(rows.codes, expected.shape, weights=rows.weights)
    np.testing.assert_allclose(table, expected, atol=1e-12)


@given(problems())
def test_cells_are_distinct_and_sorted_and_fit_in_the_size_needed(problem):
    seed, margins = problem
    codes, weights = (np.concat([x[::-1], x]) for x in cells_of(seed))
    cells = cbjf_sparse(codes, weights, margins)
    np.testing.assert_array_equal(cells.codes, np.argwhere(cbjf(seed, margins) > 1e-13))
    padded, filled = cbjf_sparse(codes, weights, margins, size=cells.needed), len(cells.codes)
    np.testing.assert_array_equal(padded.weights[:filled], cells.weights)
    assert (padded.codes[filled:] == -1).all()
    assert not padded.overflow
    with pytest.raises(InputError, match="size is"):
        cbjf_sparse(codes, weights, margins, size=cells.needed - 1)


def test_a_table_with_more_cells_than_an_integer_can_number():
    codes = np.random.default_rng(0).integers(0, 100, (300, 12))
    margins = [np.bincount(column, minlength=100) for column in codes.T]
    margins[0] = margins[7] = margins[11] = np.array([100, 200])
    cells, moved = cbjf_sparse(codes, None, margins), cbjf_resample(codes, margins)
    distinct, cell = np.unique(moved.codes, axis=0, return_inverse=True)
    np.testing.assert_array_equal(cells.codes, distinct)
    np.testing.assert_allclose(cells.weights, np.bincount(cell, moved.weights))


def test_an_overflow_on_one_axis_is_still_reported_after_the_next():
    def run(margin):
        return cbjf_sparse([[0, 0]], None, [margin, [3]], size=2)

    cells = jax.jit(run)(jnp.ones(3))
    assert cells.overflow
    assert np.isnan(cells.weights).all()


@given(problems())
def test_each_record_keeps_its_share_and_its_codes_without_a_margin(problem):
    seed, margins = problem
    codes, weights = cells_of(seed)
    moved = cbjf_resample(codes, margins, weights=weights)
    assert (moved.weights > 0).all()
    assert moved.needed == len(moved.record)
    np.testing.assert_allclose(np.bincount(moved.record, moved.weights), weights, atol=1e-12)
    for axis, margin in enumerate(margins):
        if margin is None:
            np.testing.assert_array_equal(moved.codes[:, axis], codes[moved.record, axis])
        else:
            assert margin[moved.codes[:, axis]].all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_records_own_margins_split_nothing(dtype):
    rng = np.random.default_rng(0)
    codes, weights = rng.integers(0, 10, (5_000, 8)), rng.lognormal(size=5_000)
    margins = [(np.bincount(column, weights) / 7).astype(dtype) for column in codes.T]
    moved = cbjf_resample(codes, margins, weights=weights.astype(dtype))
    np.testing.assert_array_equal(moved.codes, codes)
    np.testing.assert_allclose(moved.weights, weights / 7, rtol=1e-5)


def test_many_rows_meet_the_margins():
    rng = np.random.default_rng(0)
    margins = list(rng.dirichlet(np.full(10, 5), (4, 2)))
    moved = cbjf_resample(rng.integers(0, 10, (5_001, 4)), margins)
    assert moved.needed.min() > 50_000
    for axis, margin in enumerate(margins):
        achieved = tabulate(moved.codes[..., axis : axis + 1], (10,), weights=moved.weights)
        np.testing.assert_allclose(achieved, margin, atol=1e-12)


def test_only_the_order_of_the_codes_matters():
    codes, weights = cells_of(PAPER_SEED)
    near, far = (cbjf_resample(x, PAPER_MARGINS, weights=weights) for x in (codes, codes * 10**8))
    np.testing.assert_array_equal(near.codes, far.codes)
    np.testing.assert_allclose(near.weights, far.weights)


def test_a_record_of_no_weight_makes_no_row_and_a_light_one_does():
    moved = cbjf_resample([[0], [-1], [1], [2]], [[1, 3, 0]], weights=[1, 0, 1, 1e-30])
    assert moved.record.tolist() == [0, 0, 2, 3]
    assert moved.codes[:, 0].tolist() == [0, 1, 1, 1]
    np.testing.assert_allclose(moved.weights, [1, 1, 2, 2e-30])


def test_zones_are_padded_to_the_longest_and_an_empty_one_has_no_rows():
    moved = cbjf_resample([[0], [1]], [[[2, 6], [0, 0], [1, 1]]])
    assert moved.record.tolist() == [[0, 0, 1], [-1, -1, -1], [0, 1, -1]]
    assert moved.weights.tolist() == [[2, 2, 4], [0, 0, 0], [1, 1, 0]]
    assert moved.needed.tolist() == [3, 0, 2]
    assert cbjf_resample([[0], [1]], [[0, 0]], weights=[0, 0]).codes.shape == (0, 1)
    assert cbjf_sparse([[0], [1]], None, [[0, 0]]).codes.shape == (0, 1)


@FORMS
def test_too_small_a_size_is_reported(fit):
    def run(margin):
        return fit(codes=[[0], [1]], weights=None, margins=[margin], size=2)

    margins = jnp.array([[2.0, 6], [4, 4]])
    rows = jax.jit(run)(margins)
    assert rows.overflow.tolist() == [True, False]
    assert rows.needed.tolist() == [3, 2]
    np.testing.assert_array_equal(rows.weights, [[np.nan, np.nan], [4, 4]])
    with pytest.raises(InputError, match="size is 2, but the records split into 3 rows"):
        run(np.asarray(margins))
    with pytest.raises(InputError, match="pass size"):
        jax.jit(lambda margin: fit(codes=[[0], [1]], weights=None, margins=[margin]))(margins)


def test_an_explosion_of_rows_is_refused_before_it_is_made():
    with pytest.raises(InputError, match="over 2,000,000,000 rows"):
        cbjf_resample(np.zeros((1, 64), int), [[1, 1]] * 64)


@FORMS
@pytest.mark.parametrize(
    ("codes", "weights", "margins", "message"),
    [
        ([[0, 1]], [1], [[60, 40], [50, 51]], r"margins\[0\] adds up to 100 but .* to 101"),
        ([[0, 1]], [1], [[1, 1]], "2 axes but 1 margins"),
        ([[0], [-2]], [1, 1], [[1]], r"codes\[1, 0\] is -2"),
        ([[0], [2**31]], [1, 1], [None], r"codes\[1, 0\] is 2,147,483,648"),
        ([[0.5]], [1], [[1]], "whole numbers"),
        ([0, 1], [1, 1], [[1]], r"codes must have shape \(..., records, axes\)"),
        ([[0], [1]], [1], [[1]], r"weights must have shape \(..., 2 records\)"),
        ([[0], [1]], [1, -1], [[1]], r"weights\[1\] is -1"),
        ([[0], [1]], [0, 0], [[1]], "weights holds nothing but zeros"),
    ],
)
def test_bad_input_is_named(fit, codes, weights, margins, message):
    with pytest.raises(InputError, match=message):
        fit(codes=codes, weights=weights, margins=margins)
