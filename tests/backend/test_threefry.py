import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from jaxsynth import fit_gaussian_copula
from jaxsynth._backend.normal import uniform_to_normal
from jaxsynth._backend.random import uniform
from jaxsynth._backend.threefry import fused_uniform


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_written_out_cipher_gives_jaxs_own_numbers(partitionable):
    with jax.threefry_partitionable(partitionable):
        keys = jax.random.split(jax.random.key(2**40 + 5), 3)
        found = jax.jit(lambda keys: fused_uniform(keys, (32_769, 3), jnp.zeros(())))(keys)
        expected = uniform(keys, (32_769, 3), np.zeros(()))
        np.testing.assert_array_equal(found, expected)
        np.testing.assert_array_equal(fused_uniform(keys, (32_769, 3), np.zeros(())), expected)


def test_the_polynomial_quantile_holds_over_all_random_points():
    p = np.r_[np.geomspace(2.0**-33, 0.5, 5000), np.linspace(0.001, 0.999, 5001), 1 - 2.0**-33]
    np.testing.assert_allclose(jax.jit(uniform_to_normal)(p), ndtri(p), rtol=0, atol=1e-11)


def test_a_large_sample_on_jax_is_that_on_numpy():
    data = np.random.default_rng(0).normal(size=(101, 3))
    model = fit_gaussian_copula(data)
    found = jax.tree.map(jnp.asarray, model).sample(0, 131_073)
    np.testing.assert_allclose(found, model.sample(0, 131_073), rtol=0, atol=1e-8)
