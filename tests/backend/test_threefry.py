import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from jaxsynth import fit_gaussian_copula
from jaxsynth._backend.randomness.random import as_keys, fold_in, random_bits
from jaxsynth._backend.special import uniform_to_normal


@pytest.mark.parametrize("partitionable", [True, False])
def test_the_written_out_cipher_gives_jaxs_default_numbers_whatever_its_settings(partitionable):
    keys, shape = jax.random.split(jax.random.key(2**40 + 5), 3), (32_769, 3)
    expected = jax.vmap(lambda key: jax.random.bits(key, shape, np.uint32))(keys).view(np.int32)
    with jax.threefry_partitionable(partitionable):
        for fused in False, True:
            drawn = jax.jit(random_bits, static_argnames=("shape", "fused"))
            np.testing.assert_array_equal(drawn(keys, shape, 0.0, fused=fused), expected)
        np.testing.assert_array_equal(random_bits(as_keys(keys), shape, np.zeros(())), expected)
        folded = fold_in(as_keys(keys), np.array([[7], [2**32 - 1]]))
    assert as_keys(folded, jnp)[1, 2] == jax.random.fold_in(keys[2], 2**32 - 1)


def test_the_polynomial_quantile_holds_over_all_random_points():
    p = np.r_[np.geomspace(2.0**-33, 0.5, 5000), np.linspace(0.001, 0.999, 5001), 1 - 2.0**-33]
    np.testing.assert_allclose(jax.jit(uniform_to_normal)(p), ndtri(p), rtol=0, atol=1e-11)


def test_a_large_sample_on_jax_is_that_on_numpy():
    data = np.random.default_rng(0).normal(size=(101, 3))
    model = fit_gaussian_copula(data)
    drawn = jax.tree.map(jnp.asarray, model).sample(0, 131_073)
    np.testing.assert_allclose(drawn, model.sample(0, 131_073), rtol=0, atol=1e-8)
