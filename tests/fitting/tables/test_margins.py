import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError, ipf
from jaxsynth.fitting.tables.margins import spread, sum_to


@given(st.lists(st.integers(1, 3), min_size=1, max_size=6), st.data())
def test_sums_match_einsum_and_spreading_is_their_transpose(shape, data):
    ndim, rng = len(shape), np.random.default_rng(0)
    kept = data.draw(st.lists(st.integers(0, ndim - 1), unique=True))
    table = rng.random((2, *shape))
    margin = sum_to(table, kept, ndim)
    np.testing.assert_allclose(margin, np.einsum(table, [..., *range(ndim)], [..., *kept]))
    other = rng.random(margin.shape)
    assert np.vdot(table, spread(other, kept, tuple(shape))) == pytest.approx(
        np.vdot(margin, other)
    )


def test_axes_may_be_numbers_sequences_or_negative():
    table = np.random.default_rng(0).random((2, 3, 4))
    margins = [table.sum(axis=(1, 2)), table.sum(axis=0).T, table.sum(axis=(0, 1)), table.sum()]
    fit = ipf(np.ones(table.shape), margins, axes=[0, [2, 1], np.array([-1]), ()])
    independent = np.einsum("i,kj->ijk", margins[0], margins[1]) / table.sum()
    np.testing.assert_allclose(fit.table, independent)


def test_by_default_each_margin_covers_one_axis_in_order():
    fit = ipf(np.ones((2, 2)), [[1, 3], [2, 2]])
    np.testing.assert_allclose(fit.table, [[0.5, 0.5], [1.5, 1.5]])


@pytest.mark.parametrize(
    ("axes", "message"),
    [([2], "axes 0 to 1"), ([(0, -2)], "twice"), ([], "empty"), (0, "list"), (["age"], "list")],
)
def test_bad_axes_are_named(axes, message):
    with pytest.raises(InputError, match=message):
        ipf(np.ones((2, 2)), [[1, 1]], axes=axes)


@pytest.mark.parametrize(
    ("shape", "ndim", "message"),
    [((), None, "single number"), ((2,), 2, "ndim is 2"), ((2, 0), 1, "needs a level")],
)
def test_bad_table_shapes_are_named(shape, ndim, message):
    with pytest.raises(InputError, match=message):
        ipf(np.ones(shape), [[1, 1]], ndim=ndim)
