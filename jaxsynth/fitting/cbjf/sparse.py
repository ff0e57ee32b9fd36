"""Copula-based joint fitting of a table that is given as a list of its filled cells."""

import math
from collections.abc import Sequence

from jaxsynth._backend.arrays import Array, ArrayLike, full, namespace, to_numpy
from jaxsynth._backend.batches import restore_batch
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.indexed.indexing import pick
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth.fitting.cbjf.splitting import (
    MOST_ROWS,
    MovePlan,
    count_copies,
    read_records,
    rows_to_make,
    split,
)
from jaxsynth.fitting.cbjf.targets import warn_if_rows_imprecise
from jaxsynth.fitting.tables.margins import Shape

_CellList = tuple[list[Array], Array, Array]
"""Columns of codes, weights, and the most rows that each problem has needed so far."""


@result
class WeightedCells:
    """A table's filled cells, in row-major order. Unused rows come last: -1, with a weight of 0.

    Attributes
    ----------
    codes
        (..., size, axes), int32: each cell's levels. No cell stands twice.
    weights
        (..., size), in the units of the margins.
    needed
        For each problem, the least `size` that holds it; after an overflow, a lower bound on that.
    overflow
        For each problem, whether `size` was too small. Its weights are then NaN.
    """

    codes: Array
    weights: Array
    needed: Array
    overflow: Array


@with_own_settings
def cbjf_sparse(
    codes: ArrayLike,
    weights: ArrayLike | None,
    margins: Sequence[ArrayLike | None],
    *,
    size: int | None = None,
) -> WeightedCells:
    """`cbjf` for a table too large to build: from filled cells to filled cells.

    Parameters
    ----------
    codes
        (..., cells, axes): each cell's level on each axis, counted from 0. A cell may repeat.
    weights
        (..., cells), or `None` for equal ones. A cell of weight 0 may hold any code.
    margins
        For each axis (..., new levels), all with one total, or `None` to keep the axis's codes.
    size
        How many rows to work in and return. Cells are split along one axis at a time and then
        merged, so this takes about twice the filled cells; `needed` has the exact figure. Required
        under a JAX transform. By default, the result is as long as its longest problem.

    Returns
    -------
    `WeightedCells`. Failures are as for `cbjf_resample`.

    References
    ----------
    Algorithm 3 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> cells = cbjf_sparse([[0, 0], [1, 1]], [1, 1], [[2, 6], [4, 4]])
    >>> cells.codes.tolist(), cells.weights
    ([[0, 0], [1, 0], [1, 1]], array([2., 2., 4.]))
    """
    records, targets, size = read_records(codes, weights, margins, size)
    columns, weights, bounds = list(records.columns), records.weights, list(records.bounds)
    needed = None
    moving = [axis for axis, moves in enumerate(records.plan) if moves is not None]
    # With nothing to move, one round still merges repeated cells.
    for axis in moving or [0]:
        plan = tuple(moves if k == axis else None for k, moves in enumerate(records.plan))
        if moving:
            bounds[axis] = records.new_levels[axis]
        copies, rows = count_copies(columns, weights, plan)
        cells = columns, weights, rows if needed is None else needed
        columns, weights, needed = _distribute(
            cells, plan, copies, rows, size=rows_to_make(rows, size), bounds=tuple(bounds)
        )
    length = int((to_numpy(weights) > 0).sum(axis=1).max(initial=0)) if size is None else size
    cells = columns, weights, needed
    moved = _finish(cells, records.valid, size=size, length=length, batch=records.batch)
    warn_if_rows_imprecise("cbjf_sparse", targets, moved.codes, moved.weights)
    return moved


@jit
def _distribute(
    cells: _CellList,
    plan: MovePlan,
    copies: Array,
    rows: Array,
    *,
    size: int,
    bounds: tuple[int | None, ...],
) -> _CellList:
    """Split the cells along one axis, and merge the pieces that land in one cell (Algorithm 3).

    `copies` is the number of pieces of each cell, and `rows` their sum in each problem. The result
    has `size` rows. `bounds` holds a number above each column's new codes, where one is known.
    """
    columns, weights, needed = cells
    xp, size = namespace(weights), max(size, 1)
    _, codes, weights = split(
        columns, weights, plan, xp.where(rows[:, None] > size, 0, copies), size
    )
    columns = [xp.astype(codes[:, :, axis], copies.dtype) for axis in range(len(columns))]

    # Sort the pieces by their codes, the last key first, so that those of one cell are adjacent.
    keys = _sort_keys(columns, bounds)
    order = xp.argsort(keys[-1], axis=1, stable=True)
    for key in reversed(keys[:-1]):
        order = pick(order, xp.argsort(pick(key, order), axis=1, stable=True))
    repeats = full((weights.shape[0], size - 1), True, weights, xp.bool)
    for key in keys:
        ordered = pick(key, order)
        repeats = repeats & (ordered[:, 1:] == ordered[:, :-1])
    starts_cell = xp.concat([full((weights.shape[0], 1), True, repeats), ~repeats], axis=1)
    cell = xp.cumulative_sum(xp.astype(starts_cell, order.dtype), axis=1) - 1
    first = segment_sum(xp.where(starts_cell, order, 0), cell, size)
    weights = segment_sum(pick(weights, order), cell, size)
    columns = [xp.where(weights > 0, pick(column, first), 0) for column in columns]
    return columns, weights, xp.maximum(needed, rows)


def _sort_keys(columns: list[Array], bounds: Sequence[int | None]) -> list[Array]:
    """Pack the columns into as few integers as hold them, with the padding sorted last."""
    xp = namespace(columns[0])
    largest, padding = xp.iinfo(columns[0].dtype).max, columns[0] < 0
    keys, span = [xp.astype(padding, columns[0].dtype)], 2
    for column, bound in zip(columns, bounds, strict=True):
        levels = 2**31 if bound is None else bound
        if span * levels <= largest:
            keys[-1], span = keys[-1] * levels + xp.where(padding, 0, column), span * levels
        else:
            keys, span = [*keys, column], levels
    return keys


@jit
def _finish(
    cells: _CellList, valid: Array, *, size: int | None, length: int, batch: Shape
) -> WeightedCells:
    """Cut the cells to `length` rows, mark the padding and the failures, and restore the batch."""
    columns, weights, needed = cells
    xp, overflow = namespace(weights), needed > (MOST_ROWS if size is None else size)
    weights = weights[:, :length]
    codes = [xp.astype(xp.where(weights > 0, c[:, :length], -1), xp.int32) for c in columns]
    weights = xp.where((valid & ~overflow)[:, None], weights, math.nan)
    return restore_batch(WeightedCells(xp.stack(codes, axis=2), weights, needed, overflow), batch)
