import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxsynth import ConvergenceError, ConvergenceWarning, InputError, calibrate
from jaxsynth._backend.arrays import resolve
from jaxsynth._backend.randomness.random import as_keys, bits_to_uniform, expand_bits


def test_lists_follow_the_other_arguments_and_numpy_follows_jax():
    assert resolve([1, 2], 3).dtype == np.float64
    assert resolve([1.0], np.ones(1, np.float32)).dtype == np.float32
    assert resolve(np.ones(1, np.float16)).dtype == np.float32
    mixed = resolve(np.ones(1), jnp.ones(1, np.float32))
    assert (mixed.xp, mixed.dtype) == (jnp, np.float32)
    with jax.enable_x64(False):
        assert resolve(np.ones(1), jnp.ones(1, int)).dtype == np.float32


def test_two_other_libraries_are_not_mixed():
    torch = pytest.importorskip("torch")
    with pytest.raises(InputError, match=r"jax\.numpy and torch"):
        resolve(jnp.ones(1), torch.ones(1))


def test_a_view_gives_what_its_copy_does():
    incidence = np.array([[30.0, 20, 10], [1, 1, 1]]).T[::-1]
    np.testing.assert_array_equal(
        calibrate(incidence, [140, 6]).weights, calibrate(incidence.copy(), [140, 6]).weights
    )


def test_a_masked_value_is_not_read_through_its_mask():
    with pytest.raises(InputError, match=r"targets\[0\] is nan"):
        calibrate([[1]], np.ma.array([1], mask=[True]))


def test_an_integer_key_is_jaxs_key_and_keeps_all_64_bits():
    assert as_keys(5, jnp) == jax.random.key(5) == as_keys(jax.random.PRNGKey(5), jnp)
    with jax.enable_x64(False):
        assert as_keys(2**32 + 5, jnp) != as_keys(5, jnp)


def test_expanded_bits_look_uniform_and_independent():
    seeds = np.array([[[0, 0]], [[1, 0]], [[0, 1]]], np.int32)
    uniforms = bits_to_uniform(expand_bits(seeds, np.arange(50_000)), np.ones(1))
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 0.01
    correlations = np.corrcoef([*uniforms[:, 1:], uniforms[0, :-1]])
    assert np.abs(correlations - np.eye(4)).max() < 0.02


def test_a_result_is_a_frozen_pytree_that_reads_well():
    with pytest.warns(ConvergenceWarning, match=r"1 of 2 problems, first \[1\]") as caught:
        fit = calibrate([[1, 1], [1, 2]], [[2, 3], [2, 9]])
    assert caught[0].filename == __file__
    assert "status=1 CONVERGED, 1 INFEASIBLE" in repr(fit)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.weights = None
    first, second = (jax.tree.map(lambda x, i=i: x[i], fit) for i in range(2))
    assert first.check() is first
    with pytest.raises(ConvergenceError, match="INFEASIBLE"):
        second.check()
