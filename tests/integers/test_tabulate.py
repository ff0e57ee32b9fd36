import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxsynth import InputError, expand, tabulate


@given(arrays(np.int64, array_shapes(max_dims=4, max_side=3), elements=st.integers(0, 4)))
def test_expand_repeats_each_cell_and_tabulate_undoes_it(counts):
    codes = expand(counts)
    assert_array_equal(codes, np.repeat(list(np.ndindex(counts.shape)), counts.ravel(), axis=0))
    assert_array_equal(tabulate(codes, counts.shape), counts, strict=True)


def test_weights_add_up_as_in_a_histogram():
    rng = np.random.default_rng(0)
    codes, weights = rng.integers(0, (3, 4), (50, 2)), rng.random((2, 50))
    expected, _ = np.histogramdd(codes, [range(4), range(5)], weights=weights[1])
    assert_allclose(tabulate(codes, (3, 4), weights=weights)[1], expected)


def test_whole_weights_count_beyond_the_reach_of_float32():
    with jax.enable_x64(False):
        table = tabulate(jax.numpy.zeros((2, 1), int), (1,), weights=[2**24, 1])
    assert table.tolist() == [2**24 + 1]


def test_a_batch_is_padded_and_a_mask_skips_the_padding():
    counts = np.array([[1, 0, 2], [0, 1, 0]])
    codes = expand(counts, ndim=1)
    assert codes[..., 0].tolist() == [[0, 2, 2], [1, -1, -1]]
    assert_array_equal(tabulate(codes, (3,), weights=codes[..., 0] >= 0), counts, strict=True)


def test_the_padding_of_expand_is_skipped_but_a_missing_code_is_not():
    table = np.array([[0, 2, 0], [1, 0, 1]])
    assert_array_equal(jax.jit(lambda t: tabulate(expand(t, size=8), t.shape))(table), table)
    assert_array_equal(tabulate(expand(table, size=8), table.shape), table)
    for codes in [[-1, -1], [0, 1]], [[0, 1], [0, -1]]:
        with pytest.raises(InputError, match="is -1"):
            tabulate(codes, table.shape)
    with pytest.raises(InputError, match="is -1"):
        tabulate([[0], [-1]], (2,), weights=[1, 50])


def test_under_a_trace_bad_values_give_minus_one():
    codes = jax.jit(lambda counts: expand(counts, size=2, ndim=1))(
        np.array([[1, 1], [2, 1], [-1, 2]])
    )
    assert codes[..., 0].tolist() == [[0, 1], [-1, -1], [-1, -1]]
    assert jax.jit(lambda codes: tabulate(codes, (2,)))(codes[:2]).tolist() == [[1, 1], [-1, -1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tabulate([[0, 3]], (2, 3)), r"codes\[0, 1\] is 3"),
        (lambda: tabulate([[0.5]], (2,)), "whole numbers"),
        (lambda: tabulate([0, 1], (2,)), r"records, 1 axes"),
        (lambda: tabulate([[0]], 2), "shape must list"),
        (lambda: tabulate([[0, 0]], (2**40, 2**40)), "too many cells"),
        (lambda: tabulate([[0]], (2,), weights=[1, 2]), "1 records"),
        (lambda: tabulate([[0]], (2,), weights=[np.nan]), r"weights\[0\] is nan"),
        (lambda: expand([1.5]), "whole numbers"),
        (lambda: expand([2, -1]), r"counts\[1\] is -1"),
        (lambda: expand([2, 2], size=3), "counts 4 individuals"),
        (lambda: jax.jit(expand)(np.array([1])), "pass size"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
