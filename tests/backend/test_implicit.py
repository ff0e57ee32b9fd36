import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsynth._backend.implicit import detach, implicit_root


def cube_root(a):
    return implicit_root(
        lambda x, p: x**3 - p[0], lambda b, x, p: b / (3 * x**2), detach(a) ** (1 / 3), (a,)
    )


# The first three derivatives of a ** (1 / 3) at 8.
DERIVATIVES = [1 / 12, -1 / 144, 5 / 3456]


@pytest.mark.parametrize("derive", [jax.grad, jax.jacfwd])
def test_jax_derivatives_are_right_to_third_order(derive):
    function = cube_root
    for expected in DERIVATIVES:
        function = derive(function)
        assert jax.jit(function)(jnp.asarray(8.0)) == pytest.approx(expected)


def test_torch_derivatives_are_right_to_third_order():
    torch = pytest.importorskip("torch")
    a = torch.tensor(8.0, dtype=torch.float64, requires_grad=True)
    value = cube_root(a)
    for expected in DERIVATIVES:
        (value,) = torch.autograd.grad(value, a, create_graph=True)
        assert value.item() == pytest.approx(expected)


def test_numpy_gets_the_root_back():
    assert cube_root(np.asarray(8.0)) == 2
