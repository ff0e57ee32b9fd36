"""Every public array function, through every backend, dtype and transform.

A function joins by adding a `Row` to the `contract_rows.py` of its package's tests.
"""

import contextlib
import importlib
import inspect
import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import array_api_strict
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsynth
from jaxsynth._backend.arrays import to_numpy
from jaxsynth._backend.calls.capabilities import capability
from tests.contract import (
    all_rows,
    assert_agrees,
    assert_close,
    assert_same,
    in_axes,
    on_jax,
    problem,
    stacked,
)

ROOT = Path(__file__).parents[1]
ROWS = all_rows()
TRACEABLE = [row for row in ROWS if capability(row.function.__name__).traceable]
DIFFERENTIABLE = [row for row in ROWS if row.differentiable]
STEP = 1e-4


def each(rows):
    return pytest.mark.parametrize("row", rows, ids=lambda row: row.name)


def import_torch():
    if os.environ.get("CI") == "true":
        return importlib.import_module("torch")
    return pytest.importorskip("torch")


def converter(backend):
    if backend == "torch":
        return import_torch().tensor
    return {"numpy": np.array, "strict": array_api_strict.asarray, "jax": jnp.asarray}[backend]


@contextlib.contextmanager
def traces():
    """Record each time that JAX traces or compiles anything."""
    events = []

    def listen(event, duration, **_):
        if "/compile/" in event:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_every_public_array_function_has_a_row():
    functions = [getattr(jaxsynth, name) for name in jaxsynth.__all__]
    # Those of frames take tables, and those of ensembles take functions.
    on_arrays = {
        f
        for f in functions
        if inspect.isfunction(f) and f.__module__.split(".")[1] not in ("frames", "ensembles")
    }
    assert on_arrays == {row.function for row in ROWS}
    smooth = {f for f in on_arrays if capability(f.__name__).differentiable}
    assert smooth == {row.function for row in DIFFERENTIABLE}


def test_the_trace_counter_sees_a_trace():
    with traces() as events:
        jax.jit(lambda x: x + 1)(1.0)
    assert events


@each(ROWS)
@pytest.mark.parametrize(
    ("backend", "dtype"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (case == ("jax", "float32")))
        for case in itertools.product(["numpy", "strict", "jax", "torch"], ["float64", "float32"])
    ],
)
def test_kind_dtype_and_values_follow_the_input(row, backend, dtype):
    convert = converter(backend)
    reference = row(*problem(row))
    given = [x.astype(dtype) if x.dtype.kind == "f" else x for x in problem(row)]
    with jax.enable_x64(dtype == "float64"):
        arguments = [convert(x) for x in given]
        result = row(*arguments)
    kind = (np.ndarray, np.generic) if backend == "numpy" else type(arguments[0])
    for leaf in jax.tree.leaves(result):
        assert isinstance(leaf, kind)
        if to_numpy(leaf).dtype.kind == "f" and any(x.dtype.kind == "f" for x in given):
            assert to_numpy(leaf).dtype == dtype
    assert_agrees(row, result, reference, dtype)
    for argument, original in zip(arguments, given, strict=True):
        np.testing.assert_array_equal(to_numpy(argument), original)


@each(TRACEABLE)
def test_new_values_do_not_retrace(row):
    row(*on_jax(problem(row)))
    arguments = on_jax(problem(row, seed=1))
    with traces() as events:
        row(*arguments)
    assert not events


@each([row for row in ROWS if row.batched])
@pytest.mark.parametrize("backend", ["numpy", "strict", "torch"])
def test_a_batch_equals_the_separate_calls(row, backend):
    batch, separate = stacked(row, range(6))
    for i in row.batched:
        batch[i] = batch[i].reshape(2, 3, *batch[i].shape[1:])
    expected = np.stack([row.output(row(*arguments)) for arguments in separate])
    result = row(*map(converter(backend), batch))
    assert_close(row.output(result), expected.reshape(2, 3, *expected.shape[1:]))


@pytest.mark.slow
@each([row for row in TRACEABLE if row.batched])
def test_vmap_equals_the_separate_calls_and_a_bad_problem_spoils_no_other(row):
    batch, separate = stacked(row, range(3))
    spoilt = batch[row.batched[0]]
    if spoilt.dtype.kind == "f":
        spoilt[0] = np.nan
    mapped = jax.jit(jax.vmap(row, in_axes(row, batch)))(*batch)
    whole = jax.jit(lambda *arguments: row(*arguments))(*batch)
    for result in mapped, whole:
        output = np.asarray(row.output(result))
        for i in (1, 2):
            assert_close(output[i], row.output(row(*separate[i])))
        if spoilt.dtype.kind == "f" and not row.slope_of:
            assert output.dtype.kind != "f" or np.isnan(output[0]).any()
            if hasattr(result, "status"):
                assert result.status.tolist() == [jaxsynth.Status.INVALID, 0, 0]


@each([row for row in ROWS if row.batched])
def test_a_concrete_nan_or_negative_code_is_an_input_error(row):
    arguments = problem(row)
    spoilt = arguments[row.batched[0]]
    spoilt[...] = np.nan if spoilt.dtype.kind == "f" else -1
    for convert in np.asarray, jnp.asarray:
        with pytest.raises(jaxsynth.InputError):
            row(*map(convert, arguments))


@pytest.mark.slow
@each([row for row in TRACEABLE if row.batched])
def test_it_lowers_inside_shard_map(row):
    batch, _ = stacked(row, range(2))
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    split, whole = jax.P("batch"), jax.P()
    specs = tuple(whole if axis is None else split for axis in in_axes(row, batch))
    sharded = jax.shard_map(
        lambda *arguments: row.output(row(*arguments)), mesh=mesh, in_specs=specs, out_specs=split
    )
    assert jax.jit(sharded).lower(*batch).out_info.shape == row.output(row(*batch)).shape


@pytest.mark.slow
@each(TRACEABLE)
def test_it_exports_for_cuda_and_is_saved_with_exact_products_and_no_callback(row):
    with jax.enable_x64(False):
        function = jax.jit(lambda *arguments: row(*arguments))
        exported = jax.export.export(function, platforms=["cuda"])(*on_jax(problem(row)))
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree
    program = exported.mlir_module()
    assert "callback" not in re.sub(r"loc\(.*", "", program)
    for product in re.findall(r"stablehlo\.dot_general.*xf32>.*", program):
        assert "HIGHEST" in product


@pytest.mark.slow
@each(TRACEABLE)
def test_a_large_odd_size_agrees_with_numpy(row):
    size, count = row.large
    batch, _ = stacked(row, range(min(count, 7)), size)
    reference = row(*batch)
    repeat = np.arange(count) % 7
    for i in row.batched:
        batch[i] = batch[i][repeat]
    result = row(*on_jax(batch))
    if row.batched:
        reference = jax.tree.map(lambda x: x[repeat], reference)
    assert_same(row, result, reference, 1e-7)


def line(row):
    """A problem, a direction from it, and the output's slope along that by central differences."""
    start, end = problem(row), problem(row, seed=1)
    direction = [end[i] - start[i] for i in row.differentiable]

    def output(*moving, convert=np.asarray, call=row):
        arguments = [convert(x) for x in start]
        for i, x in zip(row.differentiable, moving, strict=True):
            arguments[i] = x
        return row.output(call(*arguments))

    point = [start[i] for i in row.differentiable]
    ahead, behind = (
        output(
            *(x + step * d for x, d in zip(point, direction, strict=True)), call=row.slope_of or row
        )
        for step in (STEP, -STEP)
    )
    slope = (ahead - behind) / (2 * STEP)
    assert np.abs(slope).max() > 1e-6
    return output, point, direction, slope


def assert_gradient(gradient, direction, cotangent, slope):
    along = sum(np.sum(to_numpy(g) * d) for g, d in zip(gradient, direction, strict=True))
    terms = cotangent * slope
    assert along == pytest.approx(terms.sum(), abs=1e-4 * np.abs(terms).sum())


@pytest.mark.slow
@each(DIFFERENTIABLE)
def test_jax_derivatives_match_finite_differences(row):
    output, point, direction, slope = line(row)
    cotangent = np.random.default_rng(0).normal(size=slope.shape)

    @jax.jit
    def both_modes(point, direction):
        _, forward = jax.linearize(output, *point)
        return forward(*direction), jax.linear_transpose(forward, *point)(cotangent)

    tangent, gradient = both_modes(point, direction)
    assert_close(tangent, slope, 1e-4)
    assert_gradient(gradient, direction, cotangent, slope)


@each(DIFFERENTIABLE)
def test_torch_gradients_match_finite_differences(row):
    torch = import_torch()
    output, point, direction, slope = line(row)
    cotangent = np.random.default_rng(0).normal(size=slope.shape)
    leaves = [torch.tensor(x, requires_grad=True) for x in point]
    value = output(*leaves, convert=torch.tensor)
    gradient = torch.autograd.grad(value, leaves, torch.tensor(cotangent))
    assert_gradient(gradient, direction, cotangent, slope)


# What follows are settings of a caller's that must make no difference.


@each(TRACEABLE)
def test_numpy_data_give_constants_inside_jit(row):
    expected = row.output(row(*problem(row)))
    found = []
    jax.eval_shape(lambda: found.append(row.output(row(*problem(row)))))
    np.testing.assert_array_equal(found[0], expected)


@pytest.mark.slow
@each(TRACEABLE)
def test_strict_rank_promotion_and_a_transfer_guard_are_no_obstacle(row):
    arguments, expected = (
        on_jax(problem(row, size=row.size + 1)),
        row(*problem(row, 0, row.size + 1)),
    )
    with jax.numpy_rank_promotion("raise"), jax.transfer_guard("disallow"):
        found = row(*arguments)
        getattr(found, "converged", None)
    assert_close(row.output(found), row.output(expected))
    if row.differentiable:
        output, point, *_ = line(row)
        with jax.numpy_rank_promotion("raise"):
            jax.eval_shape(jax.grad(lambda point: output(*point).sum()), point)


@each(ROWS)
def test_autocast_costs_no_digit(row):
    torch = import_torch()
    given = [x.astype("float32") if x.dtype.kind == "f" else x for x in problem(row)]

    def run():
        arguments = [torch.tensor(x) for x in given]
        leaves = [arguments[i].requires_grad_() for i in row.differentiable]
        return row.output(row(*arguments)), leaves

    with torch.autocast("cpu"):
        found, leaves = run()
    expected, others = run()
    assert found.dtype == expected.dtype
    np.testing.assert_array_equal(to_numpy(found), to_numpy(expected))
    if leaves:
        slopes = (
            torch.autograd.grad((x**2).sum(), own)
            for x, own in ((found, leaves), (expected, others))
        )
        torch.testing.assert_close(*slopes, rtol=0, atol=0)


@pytest.mark.slow
@each([row for row in DIFFERENTIABLE if row.batched and row in TRACEABLE])
def test_its_gradient_lowers_through_shard_map(row):
    batch, _ = stacked(row, range(2))
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(jax.sharding.AxisType.Auto,))
    specs = tuple(jax.P() if axis is None else jax.P("batch") for axis in in_axes(row, batch))
    sharded = jax.shard_map(
        lambda *given: row.output(row(*given)), mesh=mesh, in_specs=specs, out_specs=jax.P("batch")
    )
    gradient = jax.grad(lambda *given: sharded(*given).sum(), row.differentiable)
    shapes = [x.shape for x in jax.jit(gradient).lower(*batch).out_info]
    assert shapes == [batch[i].shape for i in row.differentiable]


@pytest.mark.slow
def test_a_call_on_numpy_or_torch_does_not_start_jax():
    import_torch()
    code = """
import jaxsynth, numpy as np, pandas as pd, torch
from tests.test_contract import ROWS, problem
for row in ROWS:
    row(*problem(row)), row(*map(torch.tensor, problem(row)))
table = pd.DataFrame({"sex": ["f", "m"] * 9, "p": np.linspace(0.1, 0.9, 18)})
jaxsynth.simulate(table, 9), jaxsynth.align(table, 9, columns="p", draw=True)
jaxsynth.synthesize(table, [pd.DataFrame({"f": [3], "m": [4]})], backend="numpy")
"""
    # JAX would fail to start on a platform that does not exist.
    environment = os.environ | {"JAX_PLATFORMS": "none"}
    subprocess.run([sys.executable, "-c", code], check=True, env=environment, cwd=ROOT)
