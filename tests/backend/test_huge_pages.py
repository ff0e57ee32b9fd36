import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsynth
from jaxsynth._backend.tuning import huge_pages

RNG = np.random.default_rng(0)
SEED, MARGINS = RNG.random((5, 7)), [RNG.dirichlet(np.ones(n), 3) for n in (5, 7)]
P = RNG.dirichlet(np.ones(3), 50)
CALLS = {
    "sobol": lambda xp: jaxsynth.sobol(33, 3, members=2, xp=xp),
    "qiws": lambda xp: jaxsynth.qiws([xp.asarray([3, 4]), [1, 2, 4]], members=2).counts,
    "ipf": lambda xp: jaxsynth.ipf(xp.asarray(SEED), MARGINS).table,
    "cbjf": lambda xp: jaxsynth.cbjf(xp.asarray(SEED), [MARGINS[1], None]),
    "logit_scale": lambda xp: jaxsynth.logit_scale(xp.asarray(P), [10, 15, 25]).probabilities,
    "apply_shifts": lambda xp: jaxsynth.apply_shifts(xp.asarray(P[:, 0]), [[0, 1]], binary=True),
}


@pytest.fixture
def advised(monkeypatch):
    """The spans of memory that are advised, with any result counting as large."""
    spans = []
    monkeypatch.setattr(huge_pages, "_LARGE", 0)
    monkeypatch.setattr(huge_pages, "_adviser", lambda: lambda *span: spans.append(span))
    return spans


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_the_result_is_written_to_the_advised_memory(name, advised):
    result = CALLS[name](jnp)
    assert advised == [(result.unsafe_buffer_pointer(), result.nbytes)]
    np.testing.assert_allclose(result, CALLS[name](np), atol=1e-9)


def test_a_callers_program_gets_no_callback_even_from_constant_arguments(advised):
    p, shifts = jnp.asarray(P), jnp.zeros(3)
    program = jax.make_jaxpr(lambda: jaxsynth.apply_shifts(p, shifts))()
    assert "callback" not in str(program)
    assert not advised


def test_blank_memory_is_not_shown_to_a_search_for_nan(advised):
    with jax.debug_nans():
        CALLS["sobol"](jnp)
    assert not advised


def test_a_large_result_is_right_under_the_systems_own_advice():
    points = jaxsynth.sobol(2**17 + 1, 9)
    np.testing.assert_array_equal(points, jaxsynth.sobol(2**17 + 1, 9, xp=np))
