"""Checks that need four devices, and so a process of their own: see test_devices.py.

The arguments are a file for the outcomes, and the names of checks or of contract rows.
"""

import functools
import json
import sys
import traceback
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsynth
from jaxsynth._backend.calls.capabilities import capability
from jaxsynth.cli.town import made_up_town
from tests.contract import assert_close, in_axes, on_jax, stacked
from tests.test_contract import ROWS


def mesh_of(*shape):
    devices = np.reshape(jax.devices()[: np.prod(shape)], shape)
    return jax.sharding.Mesh(devices, ("a", "b")[: len(shape)])


def same_on_four(row):
    """Split the batch by `shard_map`, and by handing over sharded arrays."""
    mesh, (batch, _) = mesh_of(4), stacked(row, range(8))
    specs = tuple(jax.P() if axis is None else jax.P("a") for axis in in_axes(row, batch))
    placed = [
        jax.device_put(x, jax.NamedSharding(mesh, spec))
        for x, spec in zip(batch, specs, strict=True)
    ]

    def output(*arguments):
        return row.output(row(*arguments))

    expected, results = output(*on_jax(batch)), [output(*placed)]
    if row.batched and capability(row.function.__name__).traceable:
        mapped = jax.shard_map(output, mesh=mesh, in_specs=specs, out_specs=jax.P("a"))
        results.append(jax.jit(mapped)(*placed))
        assert len(results[-1].devices()) == 4
    for result in results:
        assert_close(result, expected, 1e-9 if expected.dtype.kind == "f" else 0)


def walk(key):
    """A loop of its own length in each member, whose state starts as a constant."""
    step = jax.random.uniform(key, minval=0.05)
    return jax.lax.while_loop(lambda x: x < 1, lambda x: x + step, jnp.zeros(()))


def run_ensemble():
    stack = jaxsynth.run_ensemble(walk, 1, 11)
    # JAX's own way to make a mesh gives axes of another type than the plain constructor.
    for mesh, size in (jax.make_mesh((2, 2), ("a", "b")), 8), (mesh_of(3), 1):
        results = jaxsynth.run_ensemble(walk, 1, 11, mesh=mesh, batch_size=size)
        np.testing.assert_array_equal(results, stack)
    np.testing.assert_array_equal(
        jaxsynth.run_ensemble(walk, 1, 11, mesh=mesh_of(4), reduce="variance", batch_size=4),
        jaxsynth.run_ensemble(walk, 1, 11, reduce="variance"),
    )
    places = jaxsynth.run_ensemble(lambda _: device_number(), 0, 7, mesh=mesh_of(4))
    assert places.tolist() == [0, 0, 1, 1, 2, 2, 3]


def device_number():
    """Which device of the mesh this runs on; 0 outside one."""
    inside = jax.sharding.get_abstract_mesh().manual_axes
    return jax.lax.axis_index("a") if inside else jnp.int32(0)


def gradient():
    def mean(scale):
        def member(key):
            return scale * jax.random.uniform(key)

        return jaxsynth.run_ensemble(member, 0, 6, mesh=mesh_of(4), reduce="mean")

    value, slope = jax.jit(jax.value_and_grad(mean))(3.0)
    np.testing.assert_allclose(slope, value / 3)


def meshes():
    """A result large enough for huge pages under a current mesh, and a sharding that is refused."""
    with jax.set_mesh(mesh_of(4)):
        points = jaxsynth.sobol(2**17, 8)
    np.testing.assert_array_equal(points, jaxsynth.sobol(2**17, 8, xp=np))
    explicit = jax.NamedSharding(jax.make_mesh((4,), ("a",)), jax.P("a"))
    with pytest.raises(jaxsynth.InputError, match="Explicit"):
        jaxsynth.ipf(np.ones((2, 2)), [jax.device_put(np.ones((8, 2)), explicit)] * 2)
    mapped = jax.vmap(lambda p: jaxsynth.logit_scale_binary(p, 1.0))
    with pytest.raises(jaxsynth.InputError, match="Explicit"):
        jax.jit(mapped)(jax.device_put(np.full((8, 3), 0.5), explicit))


def sharded_people():
    """Only sums cross from one device to another."""
    rng, split = np.random.default_rng(0), jax.NamedSharding(mesh_of(4), jax.P("a"))
    p, groups = rng.random(400_000), rng.integers(5, size=400_000)

    def align(p, groups):
        target = 1e5 if groups is None else np.full(5, 1e4)
        return jaxsynth.logit_scale_binary(p, target, groups=groups).probabilities

    for given in (p, None), (p, groups):
        placed = jax.device_put(given, split)
        compiled = jax.jit(align).lower(*placed).compile()
        assert "all-reduce" in compiled.as_text()
        assert "all-gather" not in compiled.as_text()
        assert_close(compiled(*placed), align(*given), 1e-9)


def sobol_indices():
    one, four = (
        jaxsynth.sobol_indices(0, jnp.prod, ([0, 1], 2), 63, mesh=mesh)
        for mesh in (None, mesh_of(4))
    )
    np.testing.assert_allclose(four.first_order_interval, one.first_order_interval, rtol=1e-12)


def synthesize():
    sample, *controls = made_up_town().values()
    four, host = (
        jaxsynth.synthesize(sample, controls, members=4, variation="bootstrap", backend=backend)
        for backend in ("jax", "numpy")
    )
    assert four.counts.equals(host.counts)


CHECKS = {row.name: functools.partial(same_on_four, row) for row in ROWS} | {
    f"{check.__name__}()": check
    for check in (run_ensemble, gradient, meshes, sharded_people, sobol_indices, synthesize)
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert jax.device_count() == 4
    outcomes = {}
    for name in sys.argv[2:]:
        try:
            CHECKS[name]()
            outcomes[name] = "same"
        except Exception:
            outcomes[name] = traceback.format_exc()
    Path(sys.argv[1]).write_text(json.dumps(outcomes))
