"""Keys and random numbers: those of `jax.random` with its default settings, on every backend.

With JAX arrays, keys are JAX's typed ones. With other arrays they are NumPy's uint64, so that a
draw neither starts JAX's backend nor is caught up in a trace around it.
"""

import functools
import math
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, Namespace, constant, is_jax, is_traced, namespace
from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.randomness import threefry
from jaxsynth._backend.randomness.words import GOLDEN, shift_down

Key: TypeAlias = Any
"""An integer seed, a JAX key, or an array of JAX keys."""

_CIPHER = "threefry2x32"


def as_keys(key: Key, xp: Namespace = np) -> Array:
    """Convert whatever a caller may pass as `key` to keys for arrays of the library `xp`."""
    typed = is_jax(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    on_jax = xp is jnp or is_traced(key)
    if typed and on_jax and jax.random.key_impl(key) == _CIPHER:
        return key
    if is_jax(key) and not on_jax:
        with jax.ensure_compile_time_eval():
            key = np.asarray(jax.random.key_data(key) if typed else key)
    words = threefry.key_words(jax.random.key_data(key) if typed and on_jax else _as_words(key))
    if not on_jax:
        return threefry.joined(words)
    return jax.random.wrap_key_data(words if is_jax(words) else jax.device_put(words), impl=_CIPHER)


def _as_words(key: Key) -> Array:
    """Convert a seed or an untyped key to uint32 words, (..., 2 or 4)."""
    if isinstance(key, int | np.integer | np.ndarray) and not isinstance(key, bool):
        seeds = np.asarray(key)
        if seeds.dtype == np.uint64 or (not seeds.ndim and seeds.dtype.kind in "iuO"):
            if not seeds.ndim and not 0 <= int(key) < 2**64:
                raise InputError(f"an integer key must be from 0 to 2**64 - 1, not {key}")
            # jax.random.key would drop the upper half of the seed outside 64-bit mode.
            return threefry.halves(seeds.astype(np.uint64))
    if is_jax(key) or isinstance(key, np.ndarray):
        if key.dtype == np.uint32 and key.shape[-1:] in ((2,), (4,)):
            return key
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key_data(jax.random.key(key, impl=_CIPHER))
    raise InputError(f"key must be an integer or a JAX key, not {key!r}")


def member_keys(keys: Array, members: int | None, batch_ndim: int = 0) -> Array:
    """Give the keys at least `batch_ndim` axes and, with `members`, a first axis of that length.

    Member i's key depends on the key and on i alone.
    """
    keys = keys.reshape((1,) * (batch_ndim - keys.ndim) + keys.shape)
    if members is None:
        return keys
    index = np.arange(require_integer("members", members, 1), dtype=np.uint32)
    return fold_in(keys, index.reshape(-1, *(1,) * keys.ndim))


def fold_in(keys: Array, data: Array) -> Array:
    """Independent keys, one for each pair of a key and a 32-bit integer; the two broadcast."""
    if is_jax(keys):
        return _fold_in(keys, data)
    return threefry.fold_in(keys, np.asarray(data).astype(np.uint32))


def random_bits(keys: Array, shape: tuple[int, ...], like: Array, *, fused: bool = False) -> Array:
    """Return random int32 of shape (*keys.shape, *shape), in the library and device of `like`.

    They are signed because PyTorch has no arithmetic on uint32. `fused` gives the same bits in a
    form that XLA can fuse with their use, which suits a large draw that a kernel uses once.
    """
    if not is_jax(keys):
        return constant(threefry.host_bits(keys, shape), like, namespace(like).int32)
    if fused and math.prod(shape) < 2**32:
        return threefry.bits(jax.random.key_data(keys), shape)
    return _bits(keys, shape)


def uniform(keys: Array, shape: tuple[int, ...], like: Array, *, fused: bool = False) -> Array:
    """Uniform values of shape (*keys.shape, *shape), with the dtype and device of `like`."""
    return bits_to_uniform(random_bits(keys, shape, like, fused=fused), like)


def bits_to_uniform(bits: Array, like: Array) -> Array:
    """Convert int32 bits to values strictly in (0, 1), which agree across dtypes to 2**-23."""
    xp = namespace(like)
    if like.dtype == xp.float64:
        return (xp.astype(bits, like.dtype) + (2.0**31 + 0.5)) * 2.0**-32
    return (xp.astype(bits >> 9, like.dtype) + (2.0**22 + 0.5)) * 2.0**-23


def expand_bits(seeds: Array, index: Array) -> Array:
    """Return random int32 at any positions of the streams that `seeds` (..., 2) start.

    `seeds` and `index` broadcast. It is two rounds of `stir`, which is far cheaper than a generator
    and has nothing to compile.
    """
    xp = namespace(seeds)
    return stir(stir(seeds[..., 0] + xp.astype(index, xp.int32) * GOLDEN) ^ seeds[..., 1])


def stir(bits: Array) -> Array:
    """A bijection on int32 under which each bit affects the high ones (MurmurHash3's mix)."""
    bits = (bits ^ shift_down(bits, 16)) * -2048144789
    return (bits ^ shift_down(bits, 13)) * -1028477387


@functools.partial(jax.jit, static_argnums=1)
def _bits(keys: Array, shape: tuple[int, ...]) -> Array:
    with jax.threefry_partitionable(True):
        bits = jax.vmap(lambda key: jax.random.bits(key, shape, jnp.uint32))(keys.ravel())
    return jax.lax.bitcast_convert_type(bits, jnp.int32).reshape(keys.shape + shape)


@jax.jit
def _fold_in(keys: Array, data: Array) -> Array:
    shape = np.broadcast_shapes(keys.shape, jnp.shape(data))
    pairs = jnp.broadcast_to(keys, shape).ravel(), jnp.broadcast_to(data, shape).ravel()
    return jax.vmap(jax.random.fold_in)(*pairs).reshape(shape)
