import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats.contingency import expected_freq

from jaxsynth import InputError, chi_square
from jaxsynth._backend.special import chi_square_tail


@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.integers(0, 999))
def test_independence_equals_scipys_with_or_without_empty_categories(shape, seed):
    table = np.random.default_rng(seed).integers(1, 20, shape)
    theirs = stats.chi2_contingency(table, correction=False)
    for counts in table, np.pad(table, (1, 2)):
        ours = chi_square(counts, expected_freq(counts))
        assert ours.dof == theirs.dof
        assert ours.statistic == pytest.approx(theirs.statistic, abs=1e-12)
        assert ours.p_value == pytest.approx(theirs.pvalue)


def test_one_axis_is_a_test_of_fit_and_dof_can_be_given():
    counts, expected = [[16, 18, 16, 14, 0], [32, 8, 12, 12, 0]], [16, 16, 16, 16, 0]
    for dof, fitted in (None, 0), (2, 1):
        theirs = stats.chisquare(np.array(counts)[:, :4], axis=1, ddof=fitted)
        ours = chi_square(counts, expected, dof=dof)
        np.testing.assert_allclose(ours.p_value, theirs.pvalue)
        assert ours.dof.tolist() == [3 - fitted] * 2


def test_a_structural_zero_takes_one_degree_of_freedom():
    table = 1 - np.eye(3)
    assert chi_square(table, table).dof == 1  # (3 - 1)² - 3, as in quasi-independence


def test_a_count_where_none_is_expected_is_impossible():
    tested = chi_square([1, 4, 5], [0, 5, 5])
    assert (tested.statistic, tested.p_value) == (np.inf, 0)


def test_an_empty_table_has_nothing_to_test():
    tested = chi_square(np.zeros((2, 3)), np.zeros((2, 3)))
    assert (tested.statistic, tested.p_value, tested.dof) == (0, 1, 0)


def test_gradients_are_finite_at_a_perfect_fit_with_empty_cells():
    table = jnp.array([0.0, 2, 3])
    slopes = jax.jit(jax.grad(lambda *both: chi_square(*both).p_value, (0, 1)))(table, table)
    assert np.isfinite(slopes).all()


def test_float32_p_values_hold_for_any_degrees_of_freedom():
    dof = np.array([1, 7, 81, 999, 1001, 16_000, 5e5, 1e7], np.float32)[:, None]
    statistic = stats.chi2.isf([1e-3, 0.05, 0.5, 0.95], dof).astype(np.float32)
    with jax.enable_x64(False):
        ours = jax.jit(chi_square_tail)(statistic, dof)
    np.testing.assert_allclose(ours, stats.chi2.sf(statistic.astype(float), dof), rtol=3e-3)


@pytest.mark.parametrize(
    ("counts", "expected", "options", "message"),
    [
        ([30, 70], [0.5, 0.5], {}, "add up to 100 but expected to 1. If expected holds prob"),
        ([3, 1], [5, -1], {}, r"expected\[1\] is -1"),
        ([1, 2, 3], [3, 3], {}, r"shapes are \(3,\) and \(2,\)"),
        ([1, 2], [1, 2], {"ndim": 2}, "same 2 non-empty axes"),
        ([1, 2], [1, 2], {"dof": -1}, "dof is -1"),
    ],
)
def test_bad_input_is_named(counts, expected, options, message):
    with pytest.raises(InputError, match=message):
        chi_square(counts, expected, **options)
