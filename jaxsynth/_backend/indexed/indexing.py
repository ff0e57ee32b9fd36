"""Read and write arrays at computed places, which the caller keeps in range."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, arange, full, is_jax, is_torch, namespace, to_numpy
from jaxsynth._backend.indexed.scatter import scatter_add
from jaxsynth._backend.platforms import either

UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
"""Options that spare JAX's indexing its checks of the range."""
_UNROLLED = 32
_FEW = 8
"""For up to this many edges, comparing with all of them compiles faster than bisecting."""


def increment(histogram: Array, places: Array) -> Array:
    """Add 1 to a vector at each of `places`, and return it. Off JAX it changes in place."""
    xp = namespace(histogram)
    places = xp.reshape(places, (-1,))
    if is_jax(histogram):
        return histogram.at[places].add(1, **UNCHECKED)
    if is_torch(histogram):
        return histogram.index_add_(0, places, full((), 1, histogram).expand(places.shape))
    counts = to_numpy(histogram)
    np.add.at(counts, to_numpy(places), counts.dtype.type(1))
    return xp.asarray(counts)


def sum_rows(array: Array) -> Array:
    """Sum a short first axis in int32, as plain additions on JAX, which XLA fuses better."""
    xp = namespace(array)
    if is_jax(array) and len(array) <= _UNROLLED:
        return sum(array[1:].astype(xp.int32), array[0].astype(xp.int32))
    if array.dtype == xp.bool:
        narrow = xp.int8 if array.shape[0] < 128 else xp.int32
        return xp.astype(xp.sum(xp.astype(array, xp.int8), axis=0, dtype=narrow), xp.int32)
    return xp.sum(array, axis=0, dtype=xp.int32)


def take_rows(array: Array, rows: Array) -> Array:
    """Return `array[rows]`, for rows of any shape."""
    if type(array) is np.ndarray:
        return array.take(rows, axis=0)
    if is_jax(array):
        return array.at[rows].get(**UNCHECKED)
    xp = namespace(array)
    flat = xp.reshape(rows, (-1,))
    taken = array.index_select(0, flat) if is_torch(array) else xp.take(array, flat, axis=0)
    return xp.reshape(taken, (*rows.shape, *array.shape[1:]))


def pick(values: Array, places: Array) -> Array:
    """Return `values[p, places[p, k]]`. Either array may have one row for all problems p.

    It is several times faster than NumPy's `take_along_axis`.
    """
    xp, (problems, width) = namespace(values), values.shape
    if problems != 1:
        starts = width * arange(problems, places)[:, None]
        places = places + (xp.astype(starts, places.dtype) if problems * width < 2**31 else starts)
    flat = take_rows(xp.reshape(values, (-1,)), xp.reshape(places, (-1,)))
    return xp.reshape(flat, places.shape)


def true_places(mask: Array, size: int) -> Array:
    """Return the first `size` places at which a NumPy or JAX vector is true.

    JAX needs a fixed shape, so there the result is padded with the vector's last place, to `size`
    or to the vector's length if that is less.
    """
    if not is_jax(mask):
        return np.flatnonzero(mask)[:size]
    places = jnp.where(mask, jnp.arange(len(mask), dtype=jnp.int32), len(mask) - 1)
    return jax.lax.sort(places, is_stable=False)[:size]


def least_place(values: Array) -> tuple[Array, Array]:
    """Return the `argmin` of each float32 row of (problems, n), and whether its value is finite."""
    xp = namespace(values)
    if not is_jax(values):
        places = xp.argmin(values, axis=1)
        return places, pick(values, places[:, None])[:, 0] < xp.inf
    # Two minima of integers are vectorised on a CPU; `argmin`, or a minimum of floats, is not.
    bits, last = jax.lax.bitcast_convert_type(values, jnp.int32), values.shape[1] - 1
    # With the other bits of negative numbers flipped, the integers are in the order of the floats.
    ranks = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    least, index = jnp.min(ranks, axis=1), jnp.arange(last + 1, dtype=jnp.int32)
    places = jnp.min(jnp.where(ranks == least[:, None], index, last), axis=1)
    return places, least < np.float32(np.inf).view(np.int32)


def bisect(edges: Array, values: Array, *, right: bool) -> Array:
    """Do `searchsorted` of (problems, k) `values` in (problems, n) `edges`, giving int32.

    Either array may have one row for all problems. The search is unrolled, for speed on JAX.
    """
    xp, count = namespace(edges), edges.shape[1]
    rows = values.shape[0] if edges.shape[0] == 1 else edges.shape[0]
    places = full((rows, values.shape[1]), 0, edges, xp.int32)
    if 0 in (count, *places.shape):
        return places
    if not is_jax(edges) and edges.shape[0] == 1:
        return xp.astype(searchsorted(edges[0, :], values, right=right), xp.int32)
    if is_jax(edges) and count <= _FEW:
        others, points = edges[:, None, :], values[:, :, None]
        return xp.sum(others <= points if right else others < points, axis=2, dtype=xp.int32)
    for bit in reversed(range(count.bit_length())):
        further = xp.minimum(places + 2**bit, full((), count, places))
        edge = pick(edges, further - 1)
        places = xp.where(edge <= values if right else edge < values, further, places)
    return places


def move_rows(matrix: Array, target: Array, given: Array, source: Array, taken: Array) -> Array:
    """Make a new matrix, each of whose rows is a weighted sum of the old rows.

    New row j starts as `taken[j] * matrix[source[j]]`. Each old row i then adds
    `given[i] * matrix[i]` to the new row `target[i]`.
    """
    if not is_jax(matrix) and not is_torch(matrix):
        from scipy.sparse import coo_array  # slow to import

        old, new = matrix.shape[0], source.shape[0]
        rows = np.concat([to_numpy(target), np.arange(new)])
        columns = np.concat([np.arange(old), to_numpy(source)])
        shares = np.concat([to_numpy(given), to_numpy(taken)])
        product = coo_array((shares, (rows, columns)), shape=(new, old)) @ to_numpy(matrix)
        return namespace(matrix).asarray(product.reshape(new, matrix.shape[1]))
    moved, added = take_rows(matrix, source) * taken[:, None], matrix * given[:, None]
    if is_torch(matrix):
        return moved.index_add_(0, target, added)
    return scatter_add(moved, target, added, **UNCHECKED)


def searchsorted(edges: Array, values: Array, *, right: bool = False) -> Array:
    """Insertion points of `values` (..., k) in sorted `edges` (..., n); leading axes broadcast."""
    xp = namespace(edges)
    side = "right" if right else "left"
    if is_jax(edges) and edges.ndim == 1:
        looped, unrolled = (
            functools.partial(jnp.searchsorted, edges, values, side=side, method=method)
            for method in ("scan", "scan_unrolled")
        )
        return either(looped, unrolled)
    if edges.ndim == 1 and not is_torch(edges):
        return xp.searchsorted(edges, values, side=side)
    batch = np.broadcast_shapes(tuple(edges.shape[:-1]), tuple(values.shape[:-1]))
    edges, values = (
        xp.reshape(xp.broadcast_to(x, (*batch, x.shape[-1])), (math.prod(batch), x.shape[-1]))
        for x in (edges, values)
    )
    if is_jax(edges):
        places = jax.vmap(lambda e, v: jnp.searchsorted(e, v, side=side))(edges, values)
    elif is_torch(edges):
        places = xp.searchsorted(edges.contiguous(), values.contiguous(), side=side)
    else:
        rows = range(edges.shape[0])
        places = xp.stack([xp.searchsorted(edges[i, :], values[i, :], side=side) for i in rows])
    return xp.reshape(places, (*batch, values.shape[-1]))


def put_rows(array: Array, rows: Array, values: Array) -> Array:
    """Write `values` at the distinct positions `rows` of an array's first axis, and return it.

    Off JAX this writes into `array`, which must therefore be the caller's own copy.
    """
    if is_jax(array):
        return array.at[rows].set(values, unique_indices=True)
    if is_torch(array):
        return array.index_copy_(0, rows, values)
    to_numpy(array)[to_numpy(rows)] = to_numpy(values)
    return array


def add_rows(table: Array, rows: Array, values: Array) -> Array:
    """Add values to some rows of a table, which may repeat. Off JAX it changes in place."""
    if is_jax(table):
        return scatter_add(table, rows, values, **UNCHECKED)
    if is_torch(table):
        return table.index_add_(0, rows, values)
    np.add.at(*map(to_numpy, (table, rows, values)))
    return table
