"""Split weighted records among the new levels that their old levels overlap.

Arrays are (problems, ...), with one row if all problems share it.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    arange,
    full,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_integer,
    require_values,
)
from jaxsynth._backend.calls.labels import each, follow_labels
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.indexing import bisect, pick, searchsorted
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.indexed.windows import by_windows
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.cbjf.partitions import edges_of, overlaps, snapped
from jaxsynth.fitting.cbjf.targets import (
    Targets,
    as_rows,
    cleaned,
    flat_targets,
    leading_axes,
    listed,
    may_be_invalid,
    read_targets,
    require_fittable,
)
from jaxsynth.fitting.tables.margins import Shape

MOST_ROWS = 2_000_000_000
"""Counts of rows stop here, short of overflowing 32 bits."""
LARGEST_CODE = 2**31 - 1
_SPARE_LEVELS = 1024
"""Codes are replaced by their ranks if they have this many more levels than there are records."""


class LevelMoves(NamedTuple):
    """Where the old levels of one axis go.

    Old level i makes `count[i]` moves, which are listed from position `start[i]` on. For each move,
    `target` is the new level and `share` is the part of the old level's weight that goes there.
    """

    start: Array
    count: Array
    target: Array
    share: Array


MovePlan: TypeAlias = tuple[LevelMoves | None, ...]


@result
class MovingRecords:
    """Records before they are split, with a column of old codes for each axis.

    Records of weight 0 are padding. `valid` says which problems can be fitted, and `new_levels` how
    many levels each new margin has.
    """

    columns: tuple[Array, ...]
    weights: Array
    plan: MovePlan
    """For each axis, the moves to make, or `None` if the axis keeps its codes."""
    valid: Array
    bounds: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    """For each column, a number above its codes, if one is known."""
    new_levels: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    batch: Shape = dataclasses.field(metadata={"static": True})


def read_records(
    codes: ArrayLike,
    weights: ArrayLike | None,
    margins: Sequence[ArrayLike | None],
    size: int | None,
) -> tuple[MovingRecords, Targets, int | None]:
    """Check the arguments of `cbjf_resample` or `cbjf_sparse`, and plan the moves."""
    backend = resolve(codes, weights, *listed(margins))
    codes, weights, *margins = follow_labels(
        ("codes", codes, ("records", "axes")),
        ("weights", weights, ("records",)),
        *each("margins", margins),
        numbered=range(len(margins)),
    )
    size = None if size is None else require_integer("size", size)
    # Levels are counted before the conversion, which an enclosing jit may hide.
    seen = None if is_traced(codes) else to_numpy(resolve(codes).integers(codes, "codes"))
    codes = backend.integers(codes, "codes")
    require_axes("codes", codes, records=None, axes=None)
    records, ndim = codes.shape[-2:]
    weights = backend.floats(np.ones(records) if weights is None else weights, "weights")
    require_axes("weights", weights, records=records)
    targets = read_targets(margins, ndim, backend)
    batch = batch_shape(codes=codes.shape[:-2], weights=weights.shape[:-1], **leading_axes(targets))
    levels = tuple(_levels(seen, axis, margin) for axis, margin in enumerate(targets))
    planned = _plan(codes, weights, targets, levels=levels, batch=batch)
    if may_be_invalid(planned.valid):
        require_fittable("weights", weights, 1, targets)
        if seen is not None and not is_traced(weights):
            allowed = ((seen >= 0) & (seen <= LARGEST_CODE)) | (to_numpy(weights)[..., None] == 0)
            require_values("codes", seen, allowed, "a level is numbered from 0 to 2³¹ - 1")
    return planned, targets, size


def rows_to_make(needed: Array, size: int | None) -> int:
    """Return `size`, or else the most rows that any problem needs. Refuse too small a size."""
    if is_traced(needed):
        if size is None:
            raise InputError("under a JAX transform the number of rows is hidden; pass size")
        return size
    most = int(to_numpy(needed).max(initial=0))
    if most >= MOST_ROWS:
        raise InputError(
            f"the records split into over {MOST_ROWS:,} rows. Each margin about doubles them: "
            "pass None for some, or use cbjf_continuous, which splits no record"
        )
    if size is not None and size < most:
        raise InputError(f"size is {size:,}, but the records split into {most:,} rows")
    return most if size is None else size


@jit
def count_copies(columns: Sequence[Array], weights: Array, plan: MovePlan) -> tuple[Array, Array]:
    """Count the rows that each record becomes, and add those up for each problem."""
    xp = namespace(weights)
    copies = xp.astype(weights > 0, integer_dtype(weights))
    # The same count in floats cannot overflow, and so tells whether the exact one did.
    rough = xp.astype(copies, weights.dtype)
    for column, moves in zip(columns, plan, strict=True):
        if moves is not None:
            count = pick(moves.count, column)
            copies, rough = copies * count, rough * xp.astype(count, weights.dtype)
    return copies, xp.where(xp.sum(rough, axis=1) < MOST_ROWS, xp.sum(copies, axis=1), MOST_ROWS)


def split(
    columns: Sequence[Array], weights: Array, plan: MovePlan, copies: Array, size: int
) -> tuple[Array, Array, Array]:
    """Split the records into `size` rows, and return each row's record, codes and weight.

    This is Algorithm 4 of Jeong et al. (2016). `copies` comes from `count_copies`, and must add up
    to no more than `size`. Unused rows get -1 and a weight of 0.
    """
    xp, records = namespace(weights), weights.shape[1]
    ends = xp.cumulative_sum(copies, axis=1)
    starts = ends - copies

    def rows(start: Array, length: int) -> list[Array]:
        row = start + arange(length, ends)[None, :]
        owner = xp.astype(bisect(ends, row, right=True), ends.dtype)
        used = owner < records
        record = xp.where(used, owner, 0)
        # The copy's number, whose digits say which place it takes on each axis.
        copy = row - pick(starts, record)
        weight, codes = pick(weights, record), []
        for column, moves in zip(reversed(columns), reversed(plan), strict=True):
            code = pick(column, record)
            if moves is not None:
                count = pick(moves.count, code)
                rest = copy // count
                place, copy = pick(moves.start, code) + (copy - rest * count), rest
                code, weight = pick(moves.target, place), weight * pick(moves.share, place)
            codes.append(xp.astype(xp.where(used, code, -1), xp.int32))
        return [
            xp.where(used, record, -1),
            xp.stack(codes[::-1], axis=2),
            xp.where(used, weight, 0.0),
        ]

    window = block_size(size, max(weights.shape[0], 1), weights)
    record, codes, weight = by_windows(rows, size, window, 1, weights)
    return record, codes, weight


def _levels(codes: Array | None, axis: int, margin: Array | None) -> int | None:
    """Return a number above all the codes of an axis, or `None` if it has no new margin.

    It is also `None` if the codes are traced, or so far apart that ranks must replace them.
    """
    if codes is None or margin is None:
        return None
    # Counting the margin's levels too spares a compilation when a sample lacks the last ones.
    levels = max(int(codes[..., axis].max(initial=0)) + 1, int(margin.shape[-1]))
    return levels if levels <= codes.shape[-2] + _SPARE_LEVELS else None


@jit
def _plan(
    codes: Array, weights: Array, targets: Targets, *, levels: tuple[int | None, ...], batch: Shape
) -> MovingRecords:
    """Scale the records' weights to the margins' total, and plan the moves along each axis."""
    xp, codes = namespace(weights), as_rows(codes, batch, 2)
    weights, usable = cleaned(as_rows(weights, batch, 1))
    mass = xp.sum(weights, axis=1)
    targets, total, valid = flat_targets(targets, batch, mass)
    columns, plan = [], []
    for axis, (margin, count) in enumerate(zip(targets, levels, strict=True)):
        column = codes[:, :, axis]
        known = (column >= 0) & (column <= LARGEST_CODE)
        valid = valid & xp.all(known | (weights == 0), axis=1)
        column = xp.where(known, column, 0)
        moves = None
        if margin is not None:
            if count is None:
                ranks = searchsorted(xp.sort(column, axis=1), column)
                column, count = xp.astype(ranks, column.dtype), column.shape[1]
            moves = _moves(segment_sum(weights, column, count), margin)
        columns.append(column)
        plan.append(moves)
    valid = xp.broadcast_to(valid & usable, (math.prod(batch),))
    weights = divide_or_zero(weights, mass[:, None]) * xp.where(valid, total, 0.0)[:, None]
    bounds = tuple(None if moves is None else moves.count.shape[1] for moves in plan)
    new_levels = tuple(None if margin is None else margin.shape[1] for margin in targets)
    return MovingRecords(tuple(columns), weights, tuple(plan), valid, bounds, new_levels, batch)


def _moves(old_margin: Array, margin: Array) -> LevelMoves:
    """List where each old level goes, and with what share, for the records to get `margin`."""
    xp, old = namespace(old_margin), edges_of(old_margin)
    # Without snapping, margins that equal the records' own would split them into slivers.
    pieces = overlaps(old, snapped(edges_of(margin), old))
    olds, news = (
        xp.broadcast_to(xp.astype(arange(x.shape[1], x), x.dtype), x.shape)
        for x in (pieces.target, pieces.source)
    )
    source = xp.concat([olds, pieces.source], axis=1)
    target = xp.concat([pieces.target, news], axis=1)
    share = xp.concat([pieces.given, pieces.taken], axis=1)
    kept = share > 0
    order = xp.argsort(xp.where(kept, source + target, kept.shape[1]), axis=1)
    count = segment_sum(xp.astype(kept, integer_dtype(old_margin)), source, old_margin.shape[1])
    start = xp.cumulative_sum(count, axis=1) - count
    # Only a problem with a total of 0, which makes no rows, can leave a level nowhere to go.
    count = xp.maximum(count, full((), 1, count))
    return LevelMoves(start, count, pick(target, order), pick(share, order))
