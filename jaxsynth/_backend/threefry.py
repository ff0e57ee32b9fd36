"""The cipher behind `jax.random`, written out. It gives the same bits.

NumPy runs it with nothing to compile. On a CPU, JAX's own runs as a loop that passes through memory
five times, whereas this fuses with whatever uses its bits.
"""

import math

import jax
import numpy as np

from jaxsynth._backend.arrays import Array, Namespace

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def is_standard(keys: Array) -> bool:
    """Whether these keys use this cipher in this way, as they do by default."""
    return bool(jax.random.key_impl(keys) == "threefry2x32" and jax.threefry_partitionable.value)


def bits(keys: Array, shape: tuple[int, ...], xp: Namespace) -> Array:
    """`jax.random.bits` for each key, as int32, for fewer than 2**32 values each."""
    words = xp.asarray(jax.random.key_data(keys))[..., None, :]
    x, y = _encrypt(words[..., 0], words[..., 1], xp.arange(math.prod(shape), dtype=np.uint32))
    return (x ^ y).view(np.int32).reshape(keys.shape + shape)


def fold_in(keys: Array, data: Array) -> Array:
    """`jax.random.fold_in` for concrete keys and uint32 data, which broadcast."""
    words = np.asarray(jax.random.key_data(keys))
    folded = np.concatenate(_encrypt(words[..., :1], words[..., 1:], data[..., None]), axis=-1)
    return jax.random.wrap_key_data(jax.device_put(folded), impl="threefry2x32")


def _encrypt(first: Array, second: Array, counter: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    schedule = first, second, first ^ second ^ 0x1BD11BDA
    x, y = first, counter + second
    for group in range(1, 6):
        for places in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << places) | (y >> (32 - places)))
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + group
    return x, y
