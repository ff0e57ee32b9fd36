"""Consecutive Sobol points. In Gray-code order each differs from the last by one XOR."""

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    DType,
    Namespace,
    constant,
    full,
    is_jax,
    namespace,
    requested_backend,
)
from jaxsynth._backend.batches import block_size, flatten_batch, restore_batch
from jaxsynth._backend.calls.checks import batch_shape, require_integer
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.indexed.windows import by_windows
from jaxsynth._backend.randomness.random import Key, as_keys, bits_to_uniform, member_keys
from jaxsynth._backend.randomness.words import TOP_BIT, at_most
from jaxsynth._backend.tuning.huge_pages import on_huge_pages
from jaxsynth.quasirandom.positions import first_position, require_within_period
from jaxsynth.quasirandom.sequence import offsets_at, sobol_sequences


@with_own_settings
def sobol(
    n: int,
    dim: int,
    *,
    skip: ArrayLike = 0,
    key: Key | None = None,
    members: int | None = None,
    dtype: DType = None,
    xp: Namespace = None,
) -> Array:
    """Points of the 32-bit Sobol sequence, in Gray-code order.

    Parameters
    ----------
    n
        How many points. They are most even when `n` is a power of 2 and `skip` a multiple of it.
    dim
        How many dimensions, up to 21,201. Asking for more leaves the first ones as they are.
    skip
        The index of the first point; point 0 is the origin. It costs nothing, may be traced, and
        may be an array (...).
    key
        Scrambles the sequence with a random linear map and shift of its binary digits, which
        makes each point uniform and keeps the set as even. An array of keys broadcasts with `skip`.
    members
        Adds a leading axis. With a key, each member has a scramble of its own. Without one, each
        takes the `n` points that follow those of the member before.
    dtype
        float32 or float64; by default, the library's own.
    xp
        The array library, such as `numpy` or `torch`. By default it is that of `skip` where `skip`
        is a JAX or PyTorch array, and otherwise `jax.numpy`.

    Returns
    -------
    Array
        ([members,] ..., n, dim). Plain points lie in [0, 1), and float32 rounds them down.
        Scrambled points lie strictly between 0 and 1, so any quantile function is finite on them.

    Raises
    ------
    InputError
        If the points run past index 2³² - 1. Where a trace hides that, they are NaN.

    References
    ----------
    Joe and Kuo (2008), Constructing Sobol sequences with better two-dimensional projections.

    Examples
    --------
    >>> import numpy as np
    >>> sobol(3, 2, skip=1, xp=np)
    array([[0.5 , 0.5 ],
           [0.75, 0.25],
           [0.25, 0.75]])
    >>> sobol(64, 5, key=0, members=3, xp=np).shape
    (3, 64, 5)
    """
    n, dim = require_integer("n", n), require_integer("dim", dim, 1)
    members = None if members is None else require_integer("members", members, 1)
    backend = requested_backend(xp, dtype, skip, key)
    start, valid = first_position(skip, backend)
    keys = None if key is None else as_keys(key, backend.xp)
    batch = batch_shape(skip=start.shape, key=() if keys is None else keys.shape)
    runs = members if members and keys is None else 1
    require_within_period(skip, float(n * runs), "Take fewer, or scramble with several keys.")
    shape = (*([members] if members else []), *batch, n, dim)
    kernel = on_huge_pages(_sobol, shape, start, backend.dtype)
    return kernel(start, valid, keys, n=n, dim=dim, members=members, dtype=backend.dtype)


def scrambled_points(keys: Array, n: int, dim: int, like: Array) -> Array:
    """Compute `sobol(n, dim, key=keys)` inside a kernel, with the dtype and device of `like`.

    The shape is (*keys.shape, n, dim), and the values lie strictly between 0 and 1.
    """
    start = full((1,), 0, like, namespace(like).int32)
    return restore_batch(_runs(start, keys.ravel(), n, dim, like), keys.shape)


@jit
def _sobol(
    skip: Array,
    valid: Array | None,
    keys: Array | None,
    *,
    n: int,
    dim: int,
    members: int | None,
    dtype: DType,
) -> Array:
    """Make the points of `sobol`. A traced `skip` that is out of range gives NaN."""
    xp = namespace(skip)
    start = xp.astype(skip, xp.int32)
    # Members without a key are one long run, cut up.
    length = n * (members or 1) if keys is None else n
    batch = tuple(start.shape)
    if keys is not None:
        keys = member_keys(keys, members, start.ndim)
        batch = np.broadcast_shapes(batch, keys.shape)
        keys = flatten_batch(keys, batch, 0)
    like = full((), 0, start, dtype)
    points = restore_batch(_runs(flatten_batch(start, batch, 0), keys, length, dim, like), batch)
    if valid is not None:
        # `~start` is 2³² - 1 - start, the number of points that follow the first.
        last = constant(np.uint32(max(length - 1, 0)).view(np.int32), start)
        points = xp.where((valid & at_most(last, ~start))[..., None, None], points, xp.nan)
    if keys is None and members is not None:
        points = xp.moveaxis(xp.reshape(points, (*batch, members, n, dim)), -3, 0)
    return points


def _runs(start: Array, keys: Array | None, n: int, dim: int, like: Array) -> Array:
    """Return `n` consecutive points from each `start`, as (runs, n, dim) in the dtype of `like`.

    An index is the XOR of the start of its block and its place in that block. Points are linear
    under XOR, so two tables of about √n rows give them all.
    """
    xp = namespace(start)
    sequences = sobol_sequences(keys, dim, start)
    size = 1 << (n.bit_length() // 2)
    blocks = -(-n // size)
    place = (start & (size - 1)) + constant(np.arange(size), start)[:, None]
    block = (start & -size) + size * constant(np.arange(blocks + 1), start)[:, None]
    offsets = offsets_at(sequences, xp.concat([place & (size - 1), block]))
    offsets = xp.permute_dims(offsets, (2, 1, 0))
    runs = offsets.shape[0]
    high = offsets[:, size:, :] ^ (sequences.origin.T ^ TOP_BIT)[:, None, :]
    # Off JAX, rows of several points keep the innermost loop long, however few the dimensions.
    row = 1 if is_jax(start) else min(max(size // 32, 1), 32)
    high = xp.tile(high, (1, 1, row))[:, :, None, :]
    # Past `size`, a place carries into the next block.
    carried = -xp.astype(place.T[..., None] >= size, xp.int32)
    low, carried = (
        xp.reshape(xp.broadcast_to(x, (runs, size, dim)), (runs, 1, size // row, row * dim))
        for x in (offsets[:, :size, :], carried)
    )
    this, change = high[:, :-1, ...], high[:, :-1, ...] ^ high[:, 1:, ...]
    as_values = _plain_values if keys is None else bits_to_uniform

    def values(first: int, count: int) -> Array:
        piece = slice(first, first + count)
        return as_values(low ^ this[:, piece, ...] ^ (change[:, piece, ...] & carried), like)

    # Only XLA fuses the steps, so elsewhere they work on a cache's worth at a time.
    window = blocks if is_jax(start) else block_size(blocks, max(runs * size * dim, 1), start)
    points = by_windows(values, blocks, window, 1, start)
    return xp.reshape(points, (runs, blocks * size, dim))[:, :n, :]


def _plain_values(centred: Array, like: Array) -> Array:
    """Turn words, from which 2³¹ has been subtracted, into fractions in the dtype of `like`.

    For float32 the last 8 bits are dropped, since rounding them could give 1.
    """
    xp = namespace(like)
    if like.dtype == xp.float64:
        return xp.astype(centred, like.dtype) * 2.0**-32 + 0.5
    return xp.astype(centred >> 8, like.dtype) * 2.0**-24 + 0.5
