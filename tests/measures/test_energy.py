import itertools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from jaxsynth import InputError, energy_test


def by_definition(x, y):
    n, m = len(x), len(y)
    return n * m / (n + m) * (2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean())


def test_the_statistic_of_a_hand_calculation():
    assert energy_test(0, [0, 1], [2, 4]).statistic == pytest.approx(3.5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("batch", [(), (9,)])
def test_ties_count_as_at_least_as_large(dtype, batch):
    x = np.broadcast_to(np.array([[0], [0], [0], [0.1]], dtype), (*batch, 4, 1))
    p = energy_test(0, x, np.array([0, 0.1, 0.1, 0.1], dtype), permutations=9999).p_value
    np.testing.assert_allclose(p, 34 / 70, atol=0.015)


def by_dcor(x, y):
    import dcor  # Numba compiles for most of a minute

    return dcor.homogeneity.energy_test_statistic(x, y)


@pytest.mark.parametrize("oracle", [by_definition, pytest.param(by_dcor, marks=pytest.mark.slow)])
def test_the_statistic_agrees_with_another_implementation(oracle):
    rng = np.random.default_rng(0)
    for n, m in (30, 30), (7, 45), (701, 430):
        x, y = rng.normal(size=(n, 4)), rng.exponential(size=(m, 4))
        expected = oracle(x, y)
        assert energy_test(0, x, y, permutations=0).statistic == pytest.approx(expected, rel=1e-12)


def test_the_p_value_approaches_that_of_all_splits():
    pooled = np.random.default_rng(0).normal(size=(9, 2)) + np.arange(9)[:, None] / 4
    values = [
        by_definition(pooled[list(rows)], np.delete(pooled, rows, 0))
        for rows in itertools.combinations(range(9), 3)
    ]
    p = energy_test(0, pooled[:3], pooled[3:], permutations=40_000).p_value
    assert p == pytest.approx(np.mean(np.array(values) >= values[0]), abs=0.007)


def test_p_values_are_uniform_under_the_null_and_small_otherwise():
    x, y = np.random.default_rng(0).normal(size=(2, 1000, 15, 3))
    keys = jax.random.split(jax.random.key(0), 1000)
    for key in 0, keys:
        p = energy_test(key, x, y[:, :11], permutations=199).p_value
        assert stats.kstest(p, "uniform").pvalue > 0.05
    assert (energy_test(0, x, y + 3, permutations=199).p_value == 1 / 200).all()


def test_a_batch_gives_the_p_values_of_the_separate_tests():
    x, y = np.random.default_rng(0).poisson(1, (2, 10, 12, 2))
    separate = [energy_test(3, a, b).p_value for a, b in zip(x, y, strict=True)]
    np.testing.assert_array_equal(energy_test(3, x, y).p_value, separate)


def test_standardizing_removes_the_units():
    x, y = np.random.default_rng(0).normal(size=(2, 20, 3))
    sd = np.vstack([x, y]).std(0, ddof=1)[:2]
    tested = energy_test(0, x * [1e-200, 1e200, 0], y * [1e-200, 1e200, 0], standardize=True)
    assert tested.statistic == pytest.approx(by_definition(x[:, :2] / sd, y[:, :2] / sd))


def test_equal_samples_cannot_be_told_apart():
    for x in np.ones((5, 2)), np.random.default_rng(0).normal(size=(20, 2)):
        test = energy_test(0, x, x)
        assert test.statistic == pytest.approx(0, abs=1e-12)
        assert test.p_value == 1


@pytest.mark.slow
def test_many_tiles_agree_across_backends_and_precisions_in_little_memory():
    x, y = np.random.default_rng(0).poisson(2, (2, 2501, 2)).astype(float)
    single = energy_test(0, jnp.asarray(x, "float32"), jnp.asarray(y, "float32"), permutations=99)
    tracemalloc.start()
    double = energy_test(0, x, y, permutations=99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 5002**2 / 5
    assert single.statistic == pytest.approx(double.statistic, rel=1e-4)
    assert single.p_value == pytest.approx(double.p_value)


def test_samples_of_different_widths_are_refused():
    with pytest.raises(InputError, match=r"y must have shape \(..., rows, 2 columns\)"):
        energy_test(0, np.ones((4, 2)), np.ones((4, 3)))
