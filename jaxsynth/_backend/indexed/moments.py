"""Accurate sums and sums of products by segment.

Arrays are (problems, rows, ...). Segment ids are (problems, rows) and below `count`, or `None` for
a single segment. A leading axis of length 1 is shared by all problems.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, arange, full, is_jax, namespace
from jaxsynth._backend.control import materialised, scan, tree_map
from jaxsynth._backend.indexed.indexing import UNCHECKED
from jaxsynth._backend.indexed.scatter import scatter_add
from jaxsynth._backend.indexed.segments import FEW_SEGMENTS, segment_sum
from jaxsynth._backend.ops import matmul, split_digits
from jaxsynth._backend.platforms import choose, on_mesh

Columns: TypeAlias = Callable[[int | slice], Array]
"""An array that is made on demand: `x(a)` is `x[..., a]`, for one column or for `ALL`."""
Observe: TypeAlias = Callable[[Any], tuple[Columns, Array]]
Moments: TypeAlias = tuple[Array, Array | None]

ALL = slice(None)
NARROW = 8
"""Up to this many columns, one expression for each is faster than an operation on whole rows."""
_GPU_VALUES = 2**26
_RUN = 64
"""This many terms can be added in sequence without a loss of accuracy that matters."""


def segment_moments(
    observe: Observe, rows: Any, segments: Array | None, count: int, *, second: bool = False
) -> Moments:
    """Return Σ w·x by segment, and Σ w·x·xᵀ if `second`, without holding all of x in memory.

    They are (problems, count, columns), and (problems, count, columns, columns) or `None`.
    `observe` is given a slice of the arrays in `rows`. It returns x (problems, n, columns) as
    `Columns`, with entries from 0 to 1, and w (problems, n). If `segments` is `None`, the slice may
    have one more leading axis. For second moments each row of x must add up to 1.

    First moments are right to a few rounding errors however many rows there are, in float32 too. It
    is not meant to be differentiated, and a row that is not finite may count as 0.
    """
    like = jax.tree.leaves(rows)[0]
    xp, length = namespace(like), like.shape[1]
    problems, _, columns = observe(tree_map(lambda x: x[:, :1, ...], rows))[0](ALL).shape
    # XLA has two faster forms than `_block_moments`: for no segments, and for few.
    fused = is_jax(like) and segments is None and columns <= NARROW and not on_mesh()
    few = is_jax(like) and segments is not None and count <= FEW_SEGMENTS and columns <= 4
    if fused and like.dtype == xp.float64:
        # If the rows divide evenly into short runs, they need not be copied into blocks.
        for run in range(_RUN, min(length, 2**12) + 1):
            if length % run == 0:
                return _fused_moments(observe, rows, None, run, columns, second)
    # A block should stay in the cache, yet have many more rows than there are segments to add up.
    width = problems * (columns**2 if second and columns > 4 and not fused else columns)
    most = max((2**18 if is_jax(like) else 2**16) // width, 2**10, 16 * count)
    if like.dtype != xp.float64 and not fused:
        most = min(most, max(2**14, count))  # Longer blocks leave too few bits that add up exactly.
    # A GPU adds by trees or as integers, and so loses nothing in a long block.
    values_per_row = problems * (columns**2 if second else columns)
    most_on_gpu = max(most, _GPU_VALUES // values_per_row) if is_jax(like) else most
    gpu = choose(like, False, most_on_gpu > most and length > most)
    most = most_on_gpu if gpu else most
    blocks = max(math.ceil(length / most), 2 if fused and length > 2 * _RUN else 1)
    size = length if blocks == 1 else _RUN * math.ceil(length / (blocks * _RUN))

    def add(i: Any, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Add block i to the first moments, their rounding error and the second moments."""
        total, error, second_total = sums
        # The last block overlaps the one before, so that all have one shape.
        start = jnp.minimum(i * size, length - size) if is_jax(i) else min(i * size, length - size)
        part, ids = tree_map(lambda x: _slice(x, start, size), (rows, segments))
        is_new = arange(size, like)[None, :] >= i * size - start
        if fused:
            run = size if size % _RUN else _RUN
            first, products = _fused_moments(observe, part, is_new, run, columns, second)
        else:
            x, w = observe(part)
            w = xp.where(is_new, w, 0.0)
            if few and not gpu:
                first, products = _few_moments(x, w, ids, count, columns, second)
            else:
                first, products = _block_moments(x(ALL), w, ids, count, second, gpu)
        term = first - error  # Kahan's summation
        new_total = total + term
        error = (new_total - total) - term
        return new_total, error, second_total + products if second else second_total

    zero = full((problems, count, columns), 0, like)
    sums = zero, zero, full((*zero.shape, columns if second else 0), 0, like)
    blocks = math.ceil(length / size)
    if is_jax(like) and blocks > 1:
        sums, _ = scan(lambda sums, i: (add(i, sums), None), sums, arange(blocks, like))
    else:
        for i in range(blocks):
            sums = add(i, sums)
    return sums[0], sums[2] if second else None


def _slice(array: Array, start: Any, size: int) -> Array:
    if is_jax(array):
        return jax.lax.dynamic_slice_in_dim(array, start, size, 1, allow_negative_indices=False)
    return array[:, start : start + size, ...]


def _block_moments(
    x: Array, w: Array, segments: Array | None, count: int, second: bool, gpu: bool
) -> Moments:
    """Return the moments of one block of rows, for any backend and any number of segments."""
    xp = namespace(x)
    weighted, products = x * w[..., None], None
    if second and segments is None:
        products = matmul(weighted.mT, x)[:, None, ...]
    elif second:
        products = _add_products(x, w, segments, count)
    if gpu and segments is None:
        return xp.sum(weighted, axis=1, keepdims=True), products
    if gpu or x.dtype == xp.float64:
        first = xp.sum(products, axis=-1) if second else _add_rows(weighted, segments, count)
        return first, products
    return sum(_add_rows(part, segments, count) for part in _parts(weighted, w)), products


def _few_moments(
    x: Columns, w: Array, segments: Array, count: int, columns: int, second: bool
) -> Moments:
    """Return the moments of a few segments, each as a matrix product with their indicators."""
    inside = (segments[..., None] == jnp.arange(count)).astype(w.dtype)

    def add(terms: Array) -> Array:
        # Even times 0, one segment's NaN would spoil all the others.
        terms = jnp.where(jnp.isfinite(terms), terms, 0.0)
        if len(inside) == 1:
            return matmul(terms, inside[0])
        return matmul(terms[..., None, :], inside)[..., 0, :]

    products = None
    if second:
        products = _symmetric([add(w * x(a) * x(b)) for a, b in _pairs(columns)], columns)
        if w.dtype == jnp.float64:
            return products.sum(axis=-1), products
    # Given two products, XLA would start the second's running total from the first's result.
    sums = [add(jnp.stack(_parts(w * x(a), w))).sum(axis=0) for a in range(columns)]
    return jnp.stack(sums, axis=-1), products


def _parts(terms: Array, w: Array) -> tuple[Array, ...]:
    """Split terms of at most `w` into parts that are to be added up separately.

    Adding many equal terms in sequence rounds the same way each time. The terms' leading bits add
    up exactly, and the rest are too small for that to matter.
    """
    xp = namespace(terms)
    if terms.dtype == xp.float64:
        return (terms,)
    bound = terms.shape[1] * xp.max(xp.where(xp.isfinite(w), w, 0.0), axis=1)
    return split_digits(terms, xp.reshape(bound, (-1, *(1,) * (terms.ndim - 1))))


def _pairs(columns: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(columns), 2))


def _symmetric(entries: list[Array], columns: int) -> Array:
    """Build the symmetric (..., columns, columns) matrices with these entries at their `_pairs`."""
    place = np.zeros((columns, columns), int)
    place[np.triu_indices(columns)] = np.arange(len(entries))
    return jnp.stack(entries, axis=-1)[..., np.maximum(place, place.T)]


def _add_products(x: Array, w: Array, segments: Array, count: int) -> Array:
    """Return Σ w·x·xᵀ by segment, as (problems, segments, columns, columns)."""
    xp = namespace(x)
    (stored,) = materialised([x])
    outer = (stored * w[..., None])[..., None] * stored[..., None, :]
    sums = _add_rows(xp.reshape(outer, (*x.shape[:2], -1)), segments, count)
    return xp.reshape(sums, (x.shape[0], count, *outer.shape[2:]))


def _add_rows(values: Array, segments: Array | None, count: int) -> Array:
    """Add up (problems, rows, columns) by segment, with no care for rounding errors."""
    xp = namespace(values)
    if segments is None:
        return matmul(full((1, values.shape[1]), 1, values), values)
    if not is_jax(values):
        return segment_sum(values.mT, segments[:, None, :], count).mT
    sums = xp.zeros((values.shape[0], count, values.shape[2]), values.dtype)
    if segments.shape[0] == 1:
        by_row = sums.swapaxes(0, 1), segments[0], values.swapaxes(0, 1)
        return scatter_add(*by_row, **UNCHECKED).swapaxes(0, 1)
    return scatter_add(sums, (np.arange(values.shape[0])[:, None], segments), values, **UNCHECKED)


def _fused_moments(
    observe: Observe, rows: Any, is_new: Array | None, run: int, columns: int, second: bool
) -> Moments:
    """Return the moments of a single segment, by one reduction that XLA makes a single pass.

    For accuracy, each `run` of rows is added up first. Only the rows where `is_new` holds count.
    """
    rows, is_new = tree_map(
        lambda x: x.reshape(x.shape[0], -1, run, *x.shape[2:]).swapaxes(0, 1), (rows, is_new)
    )
    x, w = observe(rows)
    w = w if is_new is None else jnp.where(is_new, w, 0)
    terms = [x(a) for a in range(columns)]
    pairs = _pairs(columns)
    runs = jax.lax.reduce(
        [w * terms[a] * terms[b] for a, b in pairs] if second else [w * term for term in terms],
        [np.zeros((), w.dtype)] * (len(pairs) if second else columns),
        lambda left, right: [a + b for a, b in zip(left, right, strict=True)],
        (2,),
    )
    if not second:
        return jnp.stack(runs, axis=-1).sum(axis=0)[:, None], None
    products = _symmetric(runs, columns).sum(axis=0)[:, None]
    return products.sum(axis=-1), products
