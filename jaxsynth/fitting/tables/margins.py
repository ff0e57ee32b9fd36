"""Which axes each margin covers, and how to go from a table to a margin and back.

Tables are (..., *shape). XLA is reported to crash on reductions of high rank, so a sum or a
repetition handles one run of adjacent axes at a time, on an array of rank three.
"""

import dataclasses
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.errors import InputError

Shape: TypeAlias = tuple[int, ...]
Axes: TypeAlias = tuple[tuple[int, ...], ...]
"""The table axes of each margin, in that margin's own order. Hashable, so it can be static."""
AxesLike: TypeAlias = Sequence[int | Sequence[int]]


def table_shape(name: str, table: Array, ndim: int | None) -> Shape:
    """Return the last `ndim` axes of the argument called `name`; by default, all of them."""
    shape = tuple(table.shape)
    if not shape:
        raise InputError(f"{name} must have at least one axis, but it is a single number")
    ndim = len(shape) if ndim is None else require_integer("ndim", ndim, 1)
    if ndim > len(shape):
        raise InputError(f"ndim is {ndim}, but {name} has shape {shape}")
    if 0 in shape[-ndim:]:
        raise InputError(f"{name} has shape {shape}, but each axis of a table needs a level")
    return shape[-ndim:]


def parse_axes(axes: AxesLike | None, ndim: int) -> Axes:
    """Convert the caller's `axes` to tuples counted from 0; by default, a margin for each axis."""
    if axes is None:
        return tuple((axis,) for axis in range(ndim))
    try:
        entries = [_whole_numbers(entry) for entry in axes]
    except TypeError:
        raise InputError(
            "axes must list the axis numbers of each margin, as in [0, (1, 2)], and under jit "
            f"it must be static; it is {axes!r}"
        ) from None
    if not entries:
        raise InputError("axes is empty, but at least one margin is needed")
    for k, entry in enumerate(entries):
        if not all(-ndim <= axis < ndim for axis in entry):
            raise InputError(f"axes[{k}] is {entry}, but the table has axes 0 to {ndim - 1}")
        if len({axis % ndim for axis in entry}) < len(entry):
            raise InputError(f"axes[{k}] is {entry}, which names an axis twice")
    return tuple(tuple(axis % ndim for axis in entry) for entry in entries)


def margin_shape(shape: Shape, kept: Sequence[int]) -> Shape:
    """The shape of the margin over the axes `kept`."""
    return tuple(shape[axis] for axis in kept)


def sum_to(table: Array, kept: Sequence[int], ndim: int) -> Array:
    """Sum a table (..., *shape) to its margin over the axes `kept`, in that order."""
    xp = namespace(table)
    batch, shape = tuple(table.shape[: table.ndim - ndim]), tuple(table.shape[table.ndim - ndim :])
    for before, run, after in _dropped_runs(shape, kept):
        table = xp.sum(xp.reshape(table, (math.prod(batch) * before, run, after)), axis=1)
    ascending = sorted(kept)
    margin = xp.reshape(table, batch + margin_shape(shape, ascending))
    return reorder(margin, ascending, kept)


def spread(margin: Array, kept: Sequence[int], shape: Shape) -> Array:
    """Broadcast a margin to a table (..., *shape), giving each cell the entry that counts it."""
    xp = namespace(margin)
    batch = tuple(margin.shape[: margin.ndim - len(kept)])
    table = reorder(margin, kept, sorted(kept))
    for before, run, after in reversed(list(_dropped_runs(shape, kept))):
        rows = math.prod(batch) * before
        table = xp.broadcast_to(xp.reshape(table, (rows, 1, after)), (rows, run, after))
    return xp.reshape(table, batch + shape)


def reorder(margin: Array, have: Sequence[int], want: Sequence[int]) -> Array:
    """Transpose a margin whose last axes are the table axes `have` into the order `want`."""
    if tuple(have) == tuple(want):
        return margin
    lead = margin.ndim - len(have)
    order = (*range(lead), *(lead + have.index(axis) for axis in want))
    return namespace(margin).permute_dims(margin, order)


@dataclasses.dataclass(frozen=True)
class MarginMap:
    """The linear map from a table's cells to its margins' entries, both laid out flat."""

    shape: Shape
    axes: Axes

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def sizes(self) -> list[int]:
        """How many entries each margin has."""
        return [math.prod(margin_shape(self.shape, kept)) for kept in self.axes]

    def margin(self, table: Array, k: int) -> Array:
        """Margin `k` of tables (problems, cells), as (problems, entries)."""
        xp, problems = namespace(table), table.shape[0]
        sums = sum_to(xp.reshape(table, (problems, *self.shape)), self.axes[k], len(self.shape))
        return xp.reshape(sums, (problems, self.sizes[k]))

    def spread(self, margin: Array, k: int) -> Array:
        """Broadcast margin `k` to the cells: the transpose of `margin`."""
        xp, problems, kept = namespace(margin), margin.shape[0], self.axes[k]
        margin = xp.reshape(margin, (problems, *margin_shape(self.shape, kept)))
        return xp.reshape(spread(margin, kept, self.shape), (problems, self.cells))

    def margins(self, table: Array) -> Array:
        """Return all the margins of tables (problems, cells), end to end."""
        parts = [self.margin(table, k) for k in range(len(self.axes))]
        return namespace(table).concat(parts, axis=1)

    def spread_all(self, margins: Array) -> Array:
        """The transpose of `margins`: for each cell, the sum of the entries that count it."""
        first, *others = (self.spread(part, k) for k, part in enumerate(self.split(margins)))
        return sum(others, first)

    def split(self, margins: Array) -> Iterator[Array]:
        """Split margins that lie end to end into one array for each."""
        for start, stop in itertools.pairwise([0, *itertools.accumulate(self.sizes)]):
            yield margins[:, start:stop]


def _dropped_runs(shape: Shape, kept: Sequence[int]) -> Iterator[tuple[int, int, int]]:
    """Yield a shape (before, run, after) for each run of adjacent axes that are not `kept`.

    Summing a table over the middle axis of each shape in turn leaves the margin. So `before` counts
    the cells of the earlier kept axes only, and `after` those of all the later axes.
    """
    before, after = 1, math.prod(shape)
    for keep, run in itertools.groupby(range(len(shape)), key=lambda axis: axis in kept):
        cells = math.prod(shape[axis] for axis in run)
        after //= cells
        if keep:
            before *= cells
        else:
            yield before, cells, after


def _whole_numbers(entry: int | Sequence[int]) -> tuple[int, ...]:
    try:
        return (operator.index(entry),)  # type: ignore[arg-type]
    except TypeError:
        return tuple(operator.index(axis) for axis in entry)  # type: ignore[union-attr]
