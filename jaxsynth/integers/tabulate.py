"""From records to a table of counts, and back."""

import math
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    arange,
    constant,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_finite,
    require_integer,
    require_values,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth.fitting.tables.margins import Shape, table_shape


@with_own_settings
def tabulate(codes: ArrayLike, shape: Sequence[int], *, weights: ArrayLike | None = None) -> Array:
    """Count records into a table.

    Parameters
    ----------
    codes
        (..., records, axes): each record's level on each axis, counted from 0. Without `weights`,
        rows of -1 after the last record are skipped, as the padding of `expand`. If every row is
        -1, it counts as a failure of `expand`.
    shape
        The number of levels on each axis.
    weights
        (..., records), to add up in place of ones. A record of weight zero may hold any code, so
        `codes[..., 0] >= 0` also skips the padding of an empty table.

    Returns
    -------
    (..., *shape): whole numbers, unless the weights are floats. A code out of range raises
    `InputError`; under a JAX transform it fills its table with NaN, or with -1 if that is whole.

    Examples
    --------
    >>> tabulate([[0, 1], [1, 2], [0, 1]], (2, 3))
    array([[0, 2, 0],
           [0, 0, 1]])
    """
    codes, weights = follow_labels(
        ("codes", codes, ("records", "axes")), ("weights", weights, ("records",))
    )
    backend = resolve(codes, weights)
    codes = backend.integers(codes, "codes")
    if not isinstance(shape, Sequence | np.ndarray) or len(shape) == 0:
        raise InputError(f"shape must list the number of levels on each axis, not {shape!r}")
    levels = tuple(require_integer(f"shape[{axis}]", n, 1) for axis, n in enumerate(shape))
    if math.prod(levels) > backend.xp.iinfo(codes.dtype).max:
        raise InputError(f"a table of shape {levels} has too many cells to index in {codes.dtype}")
    if codes.ndim < 2 or codes.shape[-1] != len(levels):
        raise InputError(
            f"codes must have shape (..., records, {len(levels)} axes), not {tuple(codes.shape)}"
        )
    if weights is not None:
        weights = _read_weights(weights, backend, codes)
    table, in_range = _tabulate(codes, weights, shape=levels)
    if not is_traced(codes, weights) and (is_traced(in_range) or not to_numpy(in_range)):
        seen = to_numpy(codes)
        ignored = (_is_padding(seen) if weights is None else to_numpy(weights) == 0)[..., None]
        rule = f"a table of shape {levels} has no such level"
        require_values("codes", seen, ((seen >= 0) & (seen < levels)) | ignored, rule)
    return table


@with_own_settings
def expand(counts: ArrayLike, *, size: int | None = None, ndim: int | None = None) -> Array:
    """List the individuals that a table counts: the inverse of `tabulate`.

    Parameters
    ----------
    counts
        (..., *shape), whole and not negative.
    size
        How many rows to return; by default, the largest total. Required under a JAX transform.
    ndim
        The table's rank. Needed only when `counts` has leading batch axes.

    Returns
    -------
    (..., size, axes): a row of codes for each individual, in row-major order of the cells, then
    rows of -1. A negative count, or a total above `size`, raises `InputError`; under a JAX
    transform it makes every row of that table -1.

    Examples
    --------
    >>> expand([[0, 2, 0], [0, 0, 1]])
    array([[0, 1],
           [0, 1],
           [1, 2]])
    """
    counts = resolve(counts).integers(counts, "counts")
    shape = table_shape("counts", counts, ndim)
    if size is not None:
        size = require_integer("size", size)
    if not is_traced(counts):
        seen = to_numpy(counts)
        require_values("counts", seen, seen >= 0, "it must not be negative")
        most = int(seen.reshape(-1, math.prod(shape)).sum(axis=1, dtype=np.int64).max(initial=0))
        if size is not None and size < most:
            raise InputError(f"size is {size:,}, but a table counts {most:,} individuals")
        size = most if size is None else size
    if size is None:
        raise InputError("under a JAX transform expand cannot see the total; pass size")
    return _expand(counts, shape=shape, size=size)


def _read_weights(weights: ArrayLike, backend: Backend, codes: Array) -> Array:
    """Check the weights, and return them as integers if they were given so, else as floats."""
    floats = backend.floats(weights, "weights")
    if floats.ndim == 0 or floats.shape[-1] != codes.shape[-2]:
        raise InputError(
            f"weights must have shape (..., {codes.shape[-2]} records), not {tuple(floats.shape)}"
        )
    batch_shape(codes=codes.shape[:-2], weights=floats.shape[:-1])
    require_finite("weights", floats)
    given = weights if hasattr(weights, "__dlpack__") or is_traced(weights) else np.asarray(weights)
    whole = hasattr(given, "dtype") and namespace(given).isdtype(given.dtype, ("bool", "integral"))
    return backend.integers(weights, "weights") if whole else floats


def _is_padding(codes: Array) -> Array:
    """Mark the rows of -1 after the last record. An earlier -1 is likelier a missing value."""
    xp = namespace(codes)
    records = xp.astype(xp.any(codes != -1, axis=-1), codes.dtype)
    so_far, total = xp.cumulative_sum(records, axis=-1), xp.sum(records, axis=-1, keepdims=True)
    return (records == 0) & (so_far == total) & (total > 0)


@jit
def _tabulate(codes: Array, weights: Array | None, *, shape: Shape) -> tuple[Array, Array]:
    """Return the tables, and whether every code that counts was in range."""
    xp = namespace(codes)
    cell, inside = xp.zeros_like(codes[..., 0]), xp.ones_like(codes[..., 0], dtype=xp.bool)
    for axis, levels in enumerate(shape):
        cell = cell * levels + codes[..., axis]
        inside = inside & (codes[..., axis] >= 0) & (codes[..., axis] < levels)
    weights = xp.astype(~_is_padding(codes), cell.dtype) if weights is None else weights
    table = segment_sum(xp.where(inside, weights, 0), xp.where(inside, cell, 0), math.prod(shape))
    valid = xp.all(inside | (weights == 0), axis=-1, keepdims=True)
    table = xp.where(valid, table, -1 if xp.isdtype(table.dtype, "integral") else math.nan)
    return xp.reshape(table, (*table.shape[:-1], *shape)), xp.all(valid)


@jit
def _expand(counts: Array, *, shape: Shape, size: int) -> Array:
    """List each table's individuals in `size` rows. An invalid table gets only padding."""
    xp, cells = namespace(counts), math.prod(shape)
    counts = xp.reshape(counts, (*counts.shape[: -len(shape)], cells))
    ends = xp.cumulative_sum(counts, axis=-1)
    valid = xp.all((counts >= 0) & (ends >= 0) & (ends <= size), axis=-1, keepdims=True)
    # An individual's cell is the number of cells that end at or before its position.
    ending = segment_sum(xp.ones_like(ends), xp.where(valid, ends, 0), size + 1)
    cell = xp.cumulative_sum(ending, axis=-1)[..., :size]
    strides = constant([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], counts)
    every = arange(cells + 1, counts)[:, None]
    # The row after the last cell is the padding.
    rows = xp.where(every < cells, every // strides % constant(shape, counts), -1)
    listed = xp.take(rows, xp.reshape(cell, (math.prod(cell.shape),)), axis=0)
    return xp.reshape(listed, (*cell.shape, len(shape)))
