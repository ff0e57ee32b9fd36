"""Counting in place, for loops that would otherwise copy a large table at each step."""

import numpy as np

from jaxsynth._backend.arrays import Array, full, is_jax, is_torch, namespace, to_numpy

_UNROLLED = 32


def increment(tally: Array, places: Array) -> Array:
    """Add 1 to a vector at each of `places`, which must be in range. `tally` is used up."""
    xp = namespace(tally)
    places = xp.reshape(places, (-1,))
    if is_jax(tally):
        return tally.at[places].add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    if is_torch(tally):
        return tally.index_add_(0, places, full((), 1, tally).expand(places.shape))
    counts = to_numpy(tally)
    np.add.at(counts, to_numpy(places), counts.dtype.type(1))
    return xp.asarray(counts)


def sum_rows(array: Array) -> Array:
    """The int32 sum over a short first axis, which XLA fuses better as plain additions."""
    xp = namespace(array)
    if is_jax(array) and len(array) <= _UNROLLED:
        return sum(array[1:].astype(xp.int32), array[0].astype(xp.int32))
    if array.dtype == xp.bool:
        narrow = xp.int8 if array.shape[0] < 128 else xp.int32
        return xp.astype(xp.sum(xp.astype(array, xp.int8), axis=0, dtype=narrow), xp.int32)
    return xp.sum(array, axis=0, dtype=xp.int32)


def take_rows(array: Array, rows: Array) -> Array:
    """The `rows` of an array, which must be in range."""
    if is_jax(array):
        return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
    if is_torch(array):
        return array.index_select(0, rows)
    return namespace(array).take(array, rows, axis=0)
