"""The bits of `jax.random`, from its cipher written out.

On a CPU, JAX runs Threefry as a loop that passes through memory five times. Written out, it fuses
with whatever uses its bits, and for the other backends NumPy runs it with nothing to compile.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, constant, is_jax, namespace
from jaxsynth._backend.random import bits_to_uniform, random_bits

_MOST_ON_HOST = 2**21
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def fused_bits(keys: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Exactly `random_bits(keys, shape, like)`, for a shape with at least one axis."""
    count, on_jax = math.prod(shape), is_jax(like)
    standard = jax.random.key_impl(keys) == "threefry2x32" and jax.threefry_partitionable.value
    if not standard or (count >= 2**32 if on_jax else count * keys.size > _MOST_ON_HOST):
        return random_bits(keys, shape, like)
    xp: Array = jnp if on_jax else np
    words = xp.asarray(jax.random.key_data(keys)).reshape(*keys.shape, *(1,) * len(shape), 2)
    counter = xp.arange(count, dtype=np.uint32).reshape(shape)
    bits = _threefry(words[..., 0], words[..., 1], counter).view(np.int32)
    return bits if on_jax else constant(bits, like, namespace(like).int32)


def fused_uniform(keys: Array, shape: tuple[int, ...], like: Array) -> Array:
    """Exactly `uniform(keys, shape, like)`."""
    return bits_to_uniform(fused_bits(keys, shape, like), like)


def _threefry(first: Array, second: Array, counter: Array) -> Array:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011), its two words merged."""
    schedule = first, second, first ^ second ^ 0x1BD11BDA
    x, y = first, counter + second
    for group in range(1, 6):
        for places in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << places) | (y >> (32 - places)))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x ^ y
