"""The cipher behind `jax.random`, written out. It gives the same bits.

NumPy runs it with nothing to compile. On a CPU, JAX's own runs as a loop that passes through memory
five times, whereas this fuses with whatever uses its bits.
"""

import math

import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, namespace

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_IN_CACHE = 2**15


def key_words(words: Array) -> Array:
    """Return a (..., 2) key of this cipher. Another generator's four words are encrypted to two.

    JAX's other generators could not serve as they are: a batch uses only the first of its keys.
    """
    if words.shape[-1] == 2:
        return words
    first, second, third, fourth = (words[..., i : i + 1] for i in range(4))
    return namespace(words).concat(_encrypt(*_encrypt(first, second, third), fourth), axis=-1)


def joined(words: np.ndarray) -> np.ndarray:
    """Join (..., 2) uint32 into (...) uint64."""
    wide = words.astype(np.uint64)
    return np.asarray(wide[..., 0] << np.uint64(32) | wide[..., 1])


def halves(keys: np.ndarray) -> np.ndarray:
    """The inverse of `joined`."""
    return np.stack([keys >> np.uint64(32), keys], axis=-1).astype(np.uint32)


def bits(words: Array, shape: tuple[int, ...]) -> Array:
    """`jax.random.bits` for each key's words, as int32, for fewer than 2**32 values each."""
    counter = jnp.arange(math.prod(shape), dtype=np.uint32)
    x, y = _encrypt(words[..., :1], words[..., 1:], counter)
    return (x ^ y).view(np.int32).reshape(words.shape[:-1] + shape)


def host_bits(keys: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Do as `bits` for uint64 keys on NumPy, in blocks that fit the cache."""
    words, count = halves(keys).reshape(-1, 2), math.prod(shape)
    output = np.empty((len(words), count), np.uint32)
    together = max(_IN_CACHE // max(count, 1), 1)
    for row in range(0, len(words), together):
        rows = slice(row, row + together)
        for start in range(0, count, _IN_CACHE):
            counter = np.arange(start, min(start + _IN_CACHE, count)).astype(np.uint32)
            x, y = _encrypt(words[rows, :1], words[rows, 1:], counter)
            np.bitwise_xor(x, y, out=output[rows, start : start + _IN_CACHE])
    return output.view(np.int32).reshape(keys.shape + shape)


def fold_in(keys: np.ndarray, data: np.ndarray) -> np.ndarray:
    """`jax.random.fold_in` for uint64 keys and uint32 data, which broadcast."""
    words = halves(keys)
    return joined(np.concat(_encrypt(words[..., :1], words[..., 1:], data[..., None]), axis=-1))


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
