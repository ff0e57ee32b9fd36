"""Compile for an A100 that is not there, and count what the program would launch."""

import collections
import contextlib
import functools
import re
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

from jaxsynth._backend.platforms import compiled_for

# NVIDIA's figures for the A100 with 80 GB, under the names that XLA gives them.
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.1105,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 79_050_250_240,
    "memory_bandwidth": 2_039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_UNWATCHED_TRIPS = 100
"""Taken for the loops inside JAX's own special functions."""
_WAIT = np.array([0, 1])
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\((.*)$", re.MULTILINE)
_FLOAT_SCATTER = re.compile(r"= f(?:32|64)\[\S* scatter\(.*to_apply=(%[\w.-]+)")


class Cost(NamedTuple):
    kernels: int
    waits: int
    """How often the host must wait for the device, to decide a loop or a branch."""
    megabytes: float
    float_scatters: int
    """Scatters that add floats, whose order a GPU does not fix."""


def cost(function, *arguments):
    """The function takes and gives arrays. It is also run on the CPU, to count loops' trips."""
    trips = _trips(function, arguments)
    jax.clear_caches()
    with _loops(None):
        compiled = jax.jit(function).lower(*jax.tree.map(_placed, arguments)).compile()
    text, memory = compiled.as_text(), compiled.memory_analysis()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*\{\n((?:.+\n)+?)\}", text, re.MULTILINE))
    entry = re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1]
    sizes = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    adding = sum(" add(" in bodies[name] for name in _FLOAT_SCATTER.findall(text))
    return Cost(*map(round, _launches(entry, bodies, trips)), sizes / 1e6, adding)


@functools.cache
def _device():
    figures = " ".join(f"{name}: {value}" for name, value in _A100.items())
    text = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {figures} }}'
    found = topologies.get_topology_desc(platform="cuda", target_config=text, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(found.devices, ("device",)), jax.P())


def _placed(array):
    own = jax.typeof(array)
    return jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=_device(), weak_type=own.weak_type)


def _launches(name, bodies, trips):
    """Kernels and waits of one computation. A branch that was not watched counts as its dearest."""
    total = np.zeros(2)
    for operation, rest in _INSTRUCTION.findall(bodies[name]):
        if operation == "while":
            body, test = (re.search(rf"{x}=(%[\w.-]+)", rest)[1] for x in ("body", "condition"))
            each = _launches(body, bodies, trips)
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', rest):
                total += int(known[1]) * each
            else:
                own = re.search(r'loop_at_(\w+)\)*/while"', rest)
                count = trips[own[1]] if own else _UNWATCHED_TRIPS
                total += count * each + (count + 1) * (_launches(test, bodies, trips) + _WAIT)
        elif operation in ("conditional", "call"):
            called = re.findall(r"%[\w.-]+", re.search(r"(computations?|to_apply)=.*", rest)[0])
            ways = [_launches(x, bodies, trips) for x in called if x in bodies]
            own = re.search(r'branch_at_(\w+)\)*/cond"', rest)
            often = [1 - trips[own[1]], trips[own[1]]] if own and len(ways) == 2 else None
            total += np.max(ways, axis=0) if often is None else np.dot(often, ways)
            total += _WAIT * (operation == "conditional")
        elif operation not in _FREE:
            total += [1, 0]
    return total


def _trips(function, arguments):
    """The mean trips of each loop and of each branch, in the forms that a GPU is given."""
    counts = collections.defaultdict(list)
    jax.clear_caches()
    with _loops(counts), compiled_for("gpu"):
        jax.block_until_ready(jax.jit(function)(*arguments))
    jax.effects_barrier()
    return {name: np.mean(own) if own else 0.0 for name, own in counts.items()}


@contextlib.contextmanager
def _loops(counts):
    """Name each loop and branch for its line. With `counts`, record its trips there instead."""
    plain_loop, plain_branch = jax.lax.while_loop, jax.lax.cond

    def record(function, count):
        own = counts[_name(function)]
        jax.debug.callback(lambda x: own.append(int(x)), _most_of_a_batch(count))

    def while_loop(proceed, step, state):
        if counts is None:
            with jax.named_scope(f"loop_at_{_name(step)}"):
                return plain_loop(proceed, step, state)
        counted = lambda s: proceed(s[0]), lambda s: (step(s[0]), s[1] + 1), (state, 0)
        state, count = plain_loop(*counted)
        record(step, count)
        return state

    def cond(condition, if_true, *others):
        if counts is not None:
            record(if_true, condition)
        with jax.named_scope(f"branch_at_{_name(if_true)}"):
            return plain_branch(condition, if_true, *others)

    with mock.patch.multiple(jax.lax, while_loop=while_loop, cond=cond):
        yield


def _name(function):
    code = getattr(function, "func", function).__code__
    return re.sub(r"\W", "_", f"{code.co_filename.rpartition('/')[2]}_{code.co_firstlineno}")


@jax.custom_batching.custom_vmap
def _most_of_a_batch(count):
    return jnp.max(count)


_most_of_a_batch.def_vmap(lambda size, batched, count: (_most_of_a_batch(count), False))
