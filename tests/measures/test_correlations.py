import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxsynth import InputError, expand, kendall, pearson, spearman


def kendall_b(table):
    return kendall(table, variant="b")


@given(st.integers(2, 6), st.integers(2, 6), st.integers(0, 2**16))
def test_they_agree_with_scipy_on_the_expanded_table(rows, columns, seed):
    rng = np.random.default_rng(seed)
    table = rng.poisson(1, (rows, columns))
    table[[0, -1], [0, -1]] += 1
    (i, j), x, y = expand(table).T, rng.normal(size=rows), rng.normal(size=columns)
    assert pearson(table) == pytest.approx(stats.pearsonr(i, j).statistic)
    assert pearson(table, x=x, y=y) == pytest.approx(stats.pearsonr(x[i], y[j]).statistic)
    assert spearman(table) == pytest.approx(stats.spearmanr(i, j).statistic)
    assert kendall_b(table) == pytest.approx(stats.kendalltau(i, j).statistic)
    signs = np.sign(np.subtract.outer(i, i) * np.subtract.outer(j, j))
    assert kendall(table) == pytest.approx(signs.mean())


@pytest.mark.parametrize("measure", [pearson, spearman, kendall_b])
def test_an_empty_table_or_a_constant_variable_has_no_correlation(measure):
    assert np.isnan(measure([np.zeros((2, 3)), [[0, 0, 0], [0.1, 0.7, 0.3]]])).all()


def test_equal_values_are_a_constant_and_tau_a_of_one_is_zero():
    assert np.isnan(pearson([[0.1, 0.2], [0.3, 0.7], [0.9, 0.1]], x=[0.1, 0.1, 0.1]))
    assert kendall([[0, 0], [1, 2]]) == 0


@pytest.mark.parametrize("measure", [pearson, spearman, kendall_b])
def test_a_rare_level_is_not_lost_in_float32(measure):
    table = np.array([[1e9, 1], [1, 1]], np.float32)
    assert measure(table) == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("x", [[1e30, 3e30], [1e-30, 3e-30], [1e7, 1e7 + 1]])
def test_the_scale_and_origin_of_the_values_do_not_matter(x):
    assert pearson(np.float32([[3, 1], [1, 3]]), x=x) == pytest.approx(0.5)


def test_the_cost_is_linear_in_the_cells():
    # Two halves of a uniform variable: half of all pairs are concordant and none discordant.
    assert kendall(np.eye(2).repeat(250_000, axis=0)) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spearman([1, 2]), r"table must have shape \(..., rows, columns\)"),
        (lambda: kendall([[1, -2]]), r"table\[0, 1\] is -2"),
        (lambda: kendall([[1]], variant="c"), "variant must be one of 'a', 'b'"),
        (lambda: pearson([[1, 2]], x=[1, 2]), r"x must have shape \(..., 1 rows\)"),
        (lambda: pearson([[1, 2]], y=[1, np.inf]), r"y\[1\] is inf"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
