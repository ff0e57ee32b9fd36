"""The backend of a function that makes arrays from nothing, and so is told which to use."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import ArrayLike, Backend, DType, Namespace, resolve
from jaxsynth._backend.errors import InputError


def requested_backend(xp: Namespace, dtype: DType, value: ArrayLike, key: Any) -> Backend:
    """The backend that `xp` and `dtype` name, on the device of the argument `value`.

    Without `xp` it is that of `value`, or JAX if `value` is a scalar, a list or a NumPy array.
    """
    given = resolve(value, key=key)
    on_host = given.xp is resolve().xp
    if xp is None:
        xp = jnp if on_host else given.xp
    if not hasattr(xp, "asarray"):
        raise InputError(f"xp must be an array library, such as numpy or torch, not {xp!r}")
    refusal = f"dtype must be float32 or float64 of the array library, not {dtype!r}"
    try:
        # Unlike jnp.asarray, a transfer compiles nothing.
        zero = jax.device_put(np.asarray(0, dtype)) if xp is jnp else xp.asarray(0, dtype=dtype)
    except (TypeError, ValueError, AttributeError):
        raise InputError(refusal) from None
    chosen = resolve(zero)
    if dtype is not None and zero.dtype != chosen.dtype:
        raise InputError(refusal)
    if xp is jnp and dtype is not None and zero.dtype != dtype:
        raise InputError("float64 on JAX needs its 64-bit mode: see jax.enable_x64")
    if not on_host and given.xp is not chosen.xp:
        raise InputError(f"xp is {xp.__name__}, but an argument is traced or of another library")
    return Backend(chosen.xp, chosen.dtype, given.device)
