import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsynth._backend.tuning import large_kernels
from jaxsynth._backend.tuning.large_kernels import jit_large


def total(x, *, power):
    return (x**power).sum()


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacrev, jax.checkpoint])
def test_concrete_arguments_work_inside_a_transform(transform):
    kernel, fixed = jit_large(total), jnp.arange(3.0)
    found = transform(lambda x: x * kernel(fixed, power=2))(jnp.ones(1))
    assert found.item() == kernel(fixed, power=2) == 5


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setattr(large_kernels, "_SINGLE", {"xla_no_such_option": 1})
    assert jit_large(total)(jnp.arange(3.0), power=2) == 5


def test_long_float32_sums_stay_accurate():
    x = jnp.asarray(np.full(2**22, 0.1, np.float32))
    assert jit_large(total)(x, power=1) == pytest.approx(0.1 * 2**22, rel=1e-6)
