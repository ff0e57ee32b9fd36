import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, stats

from jaxsynth import InputError, relative_entropy, total_variation


def test_they_agree_with_scipy_for_a_batch_against_one_table():
    rng = np.random.default_rng(0)
    p, q = rng.poisson(2, (5, 3, 4)), rng.random((3, 4))
    flat = p.reshape(5, 12)
    assert_allclose(relative_entropy(p, q), stats.entropy(flat, q.ravel(), axis=1))
    distances = [spatial.distance.cityblock(x / x.sum(), q.ravel() / q.sum()) for x in flat]
    assert_allclose(2 * total_variation(p, q), distances)


def test_tables_with_no_cell_in_common_are_as_far_apart_as_can_be():
    assert relative_entropy([1, 0], [0, 1]) == np.inf
    assert total_variation([1, 0], [0, 7]) == 1


def test_shared_zeros_leave_the_gradient_finite():
    p, q = np.array([1.0, 3, 0]), np.array([2.0, 2, 0])
    by_q = jax.jit(jax.grad(relative_entropy, (0, 1)))(p, q)
    assert np.isfinite(by_q[0]).all()
    assert_allclose(by_q[1], [1 / 4 - 1 / 8, 1 / 4 - 3 / 8, 1 / 4])


@pytest.mark.parametrize("measure", [relative_entropy, total_variation])
def test_an_empty_table_is_no_distribution(measure):
    assert_allclose(measure([[0, 0], [2, 2]], [1, 1]), [np.nan, 0])


@pytest.mark.parametrize("measure", [relative_entropy, total_variation])
@pytest.mark.parametrize(
    ("q", "message"), [([1, 1, 1], "same 1 axes"), (1, "same 1 axes"), ([1, -1], r"q\[1\] is -1")]
)
def test_bad_input_is_named(measure, q, message):
    with pytest.raises(InputError, match=message):
        measure([1, 1], q)
