"""Every function that takes a key, under JAX's other generators."""

import jax
import numpy as np
import pytest

import jaxsynth

DATA = np.random.default_rng(0).normal(size=(40, 3))
ONES, HALVES = np.ones((40, 1)), np.full(40, 0.5)
DRAWS = {
    "draw_outcomes": lambda key: jaxsynth.draw_outcomes(key, HALVES, binary=True),
    "energy_test": lambda key: jaxsynth.energy_test(key, DATA[:20], DATA[20:]).p_value,
    "qiws": lambda key: jaxsynth.qiws([[9] * 9] * 2, key=key, method="pseudorandom").counts,
    "sobol": lambda key: jaxsynth.sobol(4, 2, key=key, xp=None if traced(key) else np),
    "round_weights": lambda key: jaxsynth.round_weights(key, HALVES, ONES, [20]).counts,
    "round_table": lambda key: jaxsynth.round_table(key, HALVES.reshape(4, 10), ndim=2).counts,
    "sample": lambda key: jaxsynth.fit_gaussian_copula(DATA).sample(key, 5),
}


def traced(key):
    return isinstance(key, jax.core.Tracer)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_each_of_an_array_of_rbg_keys_counts(draw):
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)
    drawn = draw(keys)
    np.testing.assert_array_equal(drawn, [draw(key) for key in keys])
    assert not np.array_equal(drawn[1], drawn[2])
    with jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(draw(jax.random.PRNGKey(3)), draw(jax.random.key(3)))
        seeded = draw(3)
    np.testing.assert_array_equal(seeded, draw(3))


def test_rbg_keys_give_the_same_under_vmap_and_in_an_ensemble():
    keys, draw = jax.random.split(jax.random.key(0, impl="rbg"), 3), DRAWS["draw_outcomes"]
    np.testing.assert_array_equal(jax.vmap(draw)(keys), draw(keys))
    ensembles = (jaxsynth.run_ensemble(jax.random.bits, keys[0], 6, batch_size=n) for n in (2, 3))
    np.testing.assert_array_equal(*ensembles)


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_jax_key_that_is_a_constant_inside_jit_leaves_numpy_data_on_the_host(draw):
    key, drawn = jax.random.key(3), []
    jax.eval_shape(lambda: drawn.append(draw(key)))
    np.testing.assert_array_equal(drawn[0], draw(3))
