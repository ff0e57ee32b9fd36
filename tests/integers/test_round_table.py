import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import ConvergenceWarning, InputError, ipf, round_table

CYCLE = [(0, 1), (1, 2), (0, 2)]


def test_two_axes_are_exact_and_whole_cells_stay():
    table = np.outer([5, 10, 25, 10], [3, 12, 20, 15]) / 50
    counts = round_table(0, table, members=200).counts
    assert (counts.sum(axis=2) == [5, 10, 25, 10]).all()
    assert (counts.sum(axis=1) == [3, 12, 20, 15]).all()
    assert np.abs(counts - table).max() < 1
    assert (counts[:, table == 3] == 3).all()


def test_members_differ():
    counts = round_table(0, np.full((8, 8), 0.5), members=200).counts
    assert len(np.unique(counts, axis=0)) == 200


def test_two_axes_are_unbiased_whole_margins_or_not():
    fitted = ipf(np.random.default_rng(0).lognormal(0, 2, (3, 4)), [[3, 1, 5], [2, 2, 4, 1]]).table
    for table in fitted, fitted * 0.7:
        counts = round_table(1, table, members=10_000).counts
        fractions = table % 1
        assert (
            np.abs(counts.mean(axis=0) - table) < 4 * np.sqrt(fractions * (1 - fractions) / 10_000)
        ).all()
        for axis in 1, 2, (1, 2):
            assert np.abs((counts - table).sum(axis=axis)).max() < 1


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 4, 11]),
    st.sampled_from([2, 9]),
    st.sampled_from([0.3, 300]),
)
def test_two_axes_are_exact_even_from_a_float32_fit(seed, rows, columns, density):
    rng = np.random.default_rng(seed)
    whole = rng.poisson(density, (rows, columns))
    seed_table = (whole + (rng.random(whole.shape) < 0.5)) * rng.lognormal(0, 1, whole.shape)
    fitted = ipf(seed_table, [whole.sum(axis=1), whole.sum(axis=0)]).table
    table = (fitted * rng.uniform(1 - 8e-6, 1 + 8e-6, whole.shape)).astype(np.float32)
    counts = round_table(seed, table, members=20).counts
    assert (counts.sum(axis=2) == whole.sum(axis=1)).all()
    assert (counts.sum(axis=1) == whole.sum(axis=0)).all()
    assert np.abs(counts - table).max() < 1


def test_a_regular_cube_gets_exact_margins_from_zeros_and_ones():
    counts = round_table(0, np.full((20, 20, 20), 0.25)).counts
    assert set(counts.ravel()) == {0, 1}
    for others in (0, 1), (0, 2), (1, 2):
        assert (counts.sum(axis=others) == 100).all()


def test_forty_random_cubes_keep_all_three_faces():
    whole = np.random.default_rng(0).integers(0, 10, (40, 3, 3, 3))
    faces = [whole.sum(axis=axis) for axis in (3, 1, 2)]
    table = ipf(np.ones((3, 3, 3)), faces, axes=CYCLE).table
    counts = round_table(0, table, axes=CYCLE, ndim=3).counts
    for axis, face in zip((3, 1, 2), faces, strict=True):
        np.testing.assert_array_equal(counts.sum(axis=axis), face)


def test_margins_that_no_whole_table_has_are_reported():
    table = (np.indices((2, 2, 2)).sum(axis=0) % 2) / 2
    with pytest.warns(ConvergenceWarning, match="off by 2 in all"):
        rounded = round_table(0, table, max_iter=2000)
    assert rounded.counts.sum() == 2
    assert not rounded.counts[table == 0].any()
    assert not rounded.converged


def test_one_axis_keeps_its_total():
    assert (round_table(0, [0.5, 0.25, 1.25], members=30).counts.sum(axis=1) == 2).all()


def test_bad_input_is_named():
    with pytest.raises(InputError, match=r"table\[0, 1\] is -1"):
        round_table(0, [[1, -1]])
    with pytest.raises(InputError, match="axes"):
        round_table(0, [[1, 1]], axes=[2])
