"""Array operations that the array API lacks, or that its libraries spell differently."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, constant, is_jax, is_torch, namespace, to_numpy


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision; a GPU would otherwise round float32 to TF32."""
    if is_jax(left):
        return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
    return left @ right


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with finite derivatives in both cases."""
    xp = namespace(denominator)
    empty = denominator == 0
    return xp.where(empty, 0.0, numerator / xp.where(empty, 1.0, denominator))


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Add up the last axis by segment: (..., n) and ids (..., n) in [0, count) to (..., count)."""
    xp = namespace(values)
    shape = np.broadcast_shapes(tuple(values.shape), tuple(segments.shape))
    rows = (math.prod(shape[:-1]), shape[-1])
    flat = xp.reshape(xp.broadcast_to(values, shape), rows)
    if is_jax(values) and segments.ndim == 1:
        sums = jax.ops.segment_sum(flat.T, segments, count).T
        return xp.reshape(sums, (*shape[:-1], count))
    ids = xp.reshape(xp.broadcast_to(segments, shape), rows)
    if is_jax(values):
        sums = jax.vmap(lambda row, ids: jax.ops.segment_sum(row, ids, count))(flat, ids)
    elif is_torch(values):
        sums = flat.new_zeros((rows[0], count)).scatter_add(1, ids.long(), flat)
    else:
        cells = to_numpy(ids) + count * np.arange(rows[0])[:, None]
        totals = np.bincount(cells.ravel(), to_numpy(flat).ravel(), rows[0] * count)
        sums = constant(totals.astype(to_numpy(values).dtype), values)
    return xp.reshape(sums, (*shape[:-1], count))


def searchsorted(edges: Array, values: Array, *, right: bool = False) -> Array:
    """Insertion points of `values` (..., k) in sorted `edges` (..., n); leading axes broadcast."""
    xp = namespace(edges)
    side = "right" if right else "left"
    if edges.ndim == 1 and not is_torch(edges):
        return xp.searchsorted(edges, values, side=side)
    batch = np.broadcast_shapes(tuple(edges.shape[:-1]), tuple(values.shape[:-1]))
    edges, values = (
        xp.reshape(xp.broadcast_to(x, (*batch, x.shape[-1])), (math.prod(batch), x.shape[-1]))
        for x in (edges, values)
    )
    if is_jax(edges):
        found = jax.vmap(lambda e, v: jnp.searchsorted(e, v, side=side))(edges, values)
    elif is_torch(edges):
        found = xp.searchsorted(edges.contiguous(), values.contiguous(), side=side)
    else:
        rows = range(edges.shape[0])
        found = xp.stack([xp.searchsorted(edges[i, :], values[i, :], side=side) for i in rows])
    return xp.reshape(found, (*batch, values.shape[-1]))


def cumulative_max(values: Array) -> Array:
    """The running maximum along the last axis."""
    if is_jax(values):
        return jax.lax.cummax(values, axis=values.ndim - 1)
    if is_torch(values):
        return values.cummax(-1).values
    return constant(np.maximum.accumulate(to_numpy(values), axis=-1), values)


def put_rows(array: Array, rows: Array, values: Array) -> Array:
    """`array` with `values` at the distinct positions `rows` of its first axis.

    Off JAX this writes into `array`, which must therefore be the caller's own copy.
    """
    if is_jax(array):
        return array.at[rows].set(values, unique_indices=True)
    if is_torch(array):
        return array.index_copy_(0, rows, values)
    to_numpy(array)[to_numpy(rows)] = to_numpy(values)
    return array
