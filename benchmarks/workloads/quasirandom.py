"""Sobol points, and integer populations sampled with them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks.harness import Contender, workload


@workload("2²⁰ points × 8")
def sobol():
    n, dim = 2**20, 8

    def is_a_net(points):
        assert (np.sort(np.asarray(points), axis=0) * n == np.arange(n)[:, None]).all()

    def is_filled(array):
        assert (np.asarray(array) == 0.5).all()

    yield Contender("jaxsynth", lambda: jaxsynth.sobol(n, dim), is_a_net)
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False)
    yield Contender("SciPy", lambda: engine.reset().random(n), is_a_net, target="≥ 1.7×")
    fill = jax.jit(lambda value: jnp.full((n, dim), value))
    yield Contender("filling the array, JAX", lambda: fill(0.5), is_filled, target="≥ 0.83×")
