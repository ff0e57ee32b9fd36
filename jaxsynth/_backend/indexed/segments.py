"""Rows that belong to segments: sums, look-ups, maxima and orderings by segment.

Unless a function says otherwise, arrays are (problems, rows, ...) and segment ids are
(problems, rows). A leading axis of length 1 is shared by all problems. Ids must be in range, and
`None` puts every row in one segment.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, constant, full, is_jax, is_torch, namespace, to_numpy
from jaxsynth._backend.indexed.indexing import UNCHECKED, put_rows, take_rows
from jaxsynth._backend.indexed.scatter import scatter_add
from jaxsynth._backend.ops import cumulative_max

FEW_SEGMENTS = 8
"""Up to this many, a step over all rows for each segment is faster than a gather or a scatter."""


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Add up the last axis by segment: (..., n) and ids (..., n) in [0, count) to (..., count)."""
    xp = namespace(values)
    shape = np.broadcast_shapes(tuple(values.shape), tuple(segments.shape))
    rows = (math.prod(shape[:-1]), shape[-1])
    flat = xp.reshape(xp.broadcast_to(values, shape), rows)
    if is_jax(values) and segments.ndim == 1:
        sums = _jax_sums(flat.T, segments, count).T
        return xp.reshape(sums, (*shape[:-1], count))
    ids = xp.reshape(xp.broadcast_to(segments, shape), rows)
    if is_jax(values):
        sums = jax.vmap(lambda row, ids: _jax_sums(row, ids, count))(flat, ids)
    elif is_torch(values):
        sums = flat.new_zeros((rows[0], count)).scatter_add(1, ids.long(), flat)
    else:
        cells = to_numpy(ids) + count * np.arange(rows[0])[:, None]
        totals = np.bincount(cells.ravel(), to_numpy(flat).ravel(), rows[0] * count)
        sums = constant(totals.astype(to_numpy(values).dtype), values)
    return xp.reshape(sums, (*shape[:-1], count))


def _jax_sums(values: Array, segments: Array, count: int, **options: bool) -> Array:
    zeros = jnp.zeros((count, *values.shape[1:]), values.dtype)
    return scatter_add(zeros, segments, values, wrap_negative_indices=False, **options)


def run_peaks(values: Array, runs: Array, count: int) -> Array:
    """Return the largest of each run in (rows, n) NumPy or JAX values, or -inf for an empty run.

    `runs` (n,) has each column's id. The ids are sorted and below `count`; equal ones form a run.
    """
    if is_jax(values):
        return jax.ops.segment_max(values.T, runs, count, indices_are_sorted=True).T
    firsts = np.flatnonzero(np.diff(runs, prepend=-1))
    peaks = np.full((len(values), count), -np.inf)
    peaks[:, runs[firsts]] = np.maximum.reduceat(values, firsts, axis=1)
    return peaks


def run_sums(values: Array, runs: Array, count: int, axis: int = -1) -> Array:
    """Add up along an axis by the sorted ids `runs`, which are below `count`. NumPy or JAX only."""
    if count == 1:
        return values.sum(axis=axis, keepdims=True)
    if is_jax(values):
        sums = _jax_sums(jnp.moveaxis(values, axis, 0), runs, count, indices_are_sorted=True)
        return jnp.moveaxis(sums, 0, axis)
    firsts = np.flatnonzero(np.diff(runs, prepend=-1))
    sums = values if len(firsts) == len(runs) else np.add.reduceat(values, firsts, axis=axis)
    if len(firsts) == count:
        return sums
    shape = list(sums.shape)
    shape[axis] = count
    padded = np.zeros_like(sums, shape=shape)
    np.moveaxis(padded, axis, 0)[runs[firsts]] = np.moveaxis(sums, axis, 0)
    return padded


def look_up(table: Array, segments: Array | None) -> Array:
    """Look up each row's segment in a (problems, segments, ...) table. No ids means one segment."""
    if segments is None:
        return table
    xp, (problems, count, *entry) = namespace(table), table.shape
    if is_jax(table) and count <= FEW_SEGMENTS and not entry:
        # A CPU selects for many rows at once, but gathers one at a time.
        selected = xp.broadcast_to(table[:, :1], np.broadcast_shapes((problems, 1), segments.shape))
        for segment in range(1, count):
            selected = xp.where(segments == segment, table[:, segment : segment + 1], selected)
        return selected
    if problems > 1 and segments.shape[0] == 1:
        return xp.take(table, segments[0, :], axis=1)
    if problems > 1:
        segments = segments + constant(count * np.arange(problems)[:, None], segments)
    # XLA fuses a gather into its user only if it has no axes of length 1.
    rows = take_rows(xp.reshape(table, (-1, *entry)), xp.reshape(segments, (-1,)))
    return xp.reshape(rows, (*segments.shape, *entry))


def segment_min(values: Array, segments: Array, count: int, most: float) -> Array:
    """Return the least of each segment's `values`, or `most` if that is less.

    The values and the ids are (rows,).
    """
    least = full((count,), most, values)
    if is_torch(values):
        return least.scatter_reduce(0, segments, values, "amin")
    if is_jax(values):
        return least.at[segments].min(values, **UNCHECKED)
    np.minimum.at(to_numpy(least), to_numpy(segments), to_numpy(values))
    return least


def order_within(values: Array, segments: Array) -> Array:
    """Return the stable order of (rows,) that sorts by segment, and then by value."""
    if is_jax(values):
        return jnp.lexsort((values, segments))
    xp = namespace(values)
    order = xp.argsort(values, stable=True)
    return take_rows(order, xp.argsort(take_rows(segments, order), stable=True))


def ranks_within(values: Array, segments: Array) -> Array:
    """Return each of (rows,) values' rank within its own segment. Ties keep their order."""
    xp, order = namespace(values), order_within(values, segments)
    ordered, places = take_rows(segments, order), xp.arange(order.shape[0])
    firsts = cumulative_max(xp.where(ordered != xp.roll(ordered, 1), places, 0))
    return put_rows(xp.zeros_like(places), order, places - firsts)


def enumerate_runs(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lay runs of these lengths end to end, and return each item's run and its place in it."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]
