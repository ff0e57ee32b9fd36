"""The forms that a GPU is given, run on the CPU, give what the CPU's own forms do."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsynth
from jaxsynth._backend.indexed.queues import below_boundaries
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.platforms import compiled_for
from tests.contract import assert_same, on_jax, problem
from tests.test_contract import TRACEABLE, each

RNG = np.random.default_rng(0)
P, GROUPS = RNG.dirichlet([2] * 3, 70_001), RNG.integers(7, size=70_001)
SIZES = np.bincount(GROUPS)[:, None]
COUNTS = np.diff(np.round(SIZES * [0, 0.5, 0.8, 1]))
MARGINS = [np.array([900, 0, 2100]), np.array([1, 1500, 1000, 499])]
CALLS = {
    "qiws": lambda x: jaxsynth.qiws([*map(x, MARGINS)], members=70, skip=5).counts,
    "ranks": lambda x: jaxsynth.qiws([*map(x, MARGINS)], key=1, method="ranks").counts,
    "energy": lambda x: jaxsynth.energy_test(0, x(P[:700]), x(P[-600:]), permutations=99).p_value,
    "logit": lambda x: jaxsynth.logit_scale(x(P), COUNTS, groups=GROUPS).shifts,
    "draw": lambda x: jaxsynth.draw_outcomes(0, x(P), counts=COUNTS, groups=GROUPS),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.slow
def test_a_large_call_is_the_same(call):
    with compiled_for("gpu"):
        actual = call(jnp.asarray)
    np.testing.assert_allclose(actual, call(np.asarray), rtol=0, atol=1e-8)


@pytest.mark.slow
@each(TRACEABLE)
def test_every_function_is_the_same(row):
    with compiled_for("gpu"):
        actual = row(*on_jax(problem(row)))
    assert_same(row, actual, row(*problem(row)), 1e-7)


def test_an_export_has_the_forms_of_its_own_platform():
    def chunks(platform):
        function = jax.jit(lambda margins: jaxsynth.qiws(margins).counts)
        text = jax.export.export(function, platforms=[platform])(MARGINS).mlir_module()
        return [size for size in (2**12, 2**18) if f"tensor<{size}x1xi32>" in text]

    assert (chunks("cpu"), chunks("cuda")) == ([2**12], [2**18])


def test_an_exact_draw_for_cuda_adds_no_float_by_a_scatter():
    # With few groups a CPU has no scatter either.
    options = {"groups": np.arange(len(P)) % 20, "rates": np.tile([0.5, 0.3, 0.2], (20, 1))}

    def adds_floats(platform):
        function = jax.jit(lambda p: jaxsynth.draw_outcomes(0, p, **options))
        with jax.enable_x64(False):
            text = jax.export.export(function, platforms=[platform])(P).mlir_module()
        return bool(re.search(r"stablehlo.scatter.*\n.*\n.*stablehlo.add.*<f32>", text))

    assert adds_floats("cpu")
    assert not adds_floats("cuda")


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gpus_sums_ignore_the_order_and_keep_small_segments_and_derivatives(dtype):
    values = (RNG.normal(1, 2, len(GROUPS)) * 10.0 ** (-4 * GROUPS)).astype(dtype)
    order = RNG.permutation(len(values))
    with compiled_for("gpu"), jax.enable_x64(dtype == "float64"):
        add = jax.jit(lambda x, ids: segment_sum(x, ids, 8))
        sums, slope = add(values, GROUPS), jax.grad(lambda x: add(x, GROUPS)[2])(values)
        np.testing.assert_array_equal(add(values[order], GROUPS[order]), sums)
        assert np.isnan(add(np.where(order, values, np.nan), GROUPS)).sum() == 1
    exact = [np.sum(values[group == GROUPS], dtype=np.longdouble) for group in range(8)]
    np.testing.assert_allclose(sums, np.array(exact, float), rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(slope, GROUPS == 2)


@given(st.integers(0, 40), st.lists(st.integers(0, 40), min_size=1, max_size=60), st.booleans())
def test_turns_that_are_decided_together_are_those_taken_one_by_one(boundary, tickets, guess):
    given = np.int32(boundary), np.array(tickets, np.int32), np.full(len(tickets), guess)
    actual = below_boundaries(*given)
    for ticket, below in zip(tickets, actual, strict=True):
        assert below == (ticket < boundary)
        boundary -= below
