import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsynth._backend import linalg


def full_rank(x):
    return x @ x.mT + jnp.eye(3)


ROUTINES = {
    "inverse": (linalg.inverse, jnp.linalg.inv, lambda x: full_rank(x) + x[..., :1]),
    "pseudo_inverse": (linalg.pseudo_inverse, jnp.linalg.pinv, lambda x: x @ (x**2).mT),
    "eigh": (linalg.eigh, jnp.linalg.eigh, full_rank),
}


@pytest.mark.parametrize("name", ROUTINES)
@pytest.mark.slow
def test_derivatives_agree_with_jax_and_hand_lapack_no_stack_which_could_deadlock(name):
    ours, theirs, matrices = ROUTINES[name]
    x, direction = np.random.default_rng(0).normal(size=(2, 2, 3, 2))

    def derivatives(routine):
        def total(x):
            return sum(jnp.cos(part).sum() for part in jax.tree.leaves(routine(matrices(x))))

        return jax.jit(lambda x: jax.jvp(jax.grad(total), (x,), (direction,)))

    with jax.enable_x64(True):
        np.testing.assert_allclose(derivatives(ours)(x), derivatives(theirs)(x), rtol=1e-7)
        calls = re.findall(r"custom_call @lapack.*", derivatives(ours).lower(x).as_text())
    assert calls
    assert not [call for call in calls if re.search(r"tensor<\d+x\d+x\d+x", call)]
