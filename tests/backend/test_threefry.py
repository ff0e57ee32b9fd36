import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from jaxsynth import fit_gaussian_copula
from jaxsynth._backend.random import fold_in, random_bits
from jaxsynth._backend.special import uniform_to_normal


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_written_out_cipher_gives_jaxs_own_numbers(partitionable):
    with jax.threefry_partitionable(partitionable):
        keys = jax.random.split(jax.random.key(2**40 + 5), 3)
        shape = (32_769, 3)
        expected = jax.vmap(lambda key: jax.random.bits(key, shape, np.uint32))(keys).view(np.int32)
        fused = jax.jit(lambda keys: random_bits(keys, shape, jnp.zeros(()), fused=True))
        np.testing.assert_array_equal(fused(keys), expected)
        np.testing.assert_array_equal(random_bits(keys, shape, np.zeros(())), expected)
        assert fold_in(keys, np.array([[7], [2**32 - 1]]))[1, 2] == jax.random.fold_in(
            keys[2], 2**32 - 1
        )


def test_the_polynomial_quantile_holds_over_all_random_points():
    p = np.r_[np.geomspace(2.0**-33, 0.5, 5000), np.linspace(0.001, 0.999, 5001), 1 - 2.0**-33]
    np.testing.assert_allclose(jax.jit(uniform_to_normal)(p), ndtri(p), rtol=0, atol=1e-11)


def test_a_large_sample_on_jax_is_that_on_numpy():
    data = np.random.default_rng(0).normal(size=(101, 3))
    model = fit_gaussian_copula(data)
    found = jax.tree.map(jnp.asarray, model).sample(0, 131_073)
    np.testing.assert_allclose(found, model.sample(0, 131_073), rtol=0, atol=1e-8)
