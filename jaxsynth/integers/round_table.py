"""Whole-number tables with the margins of fractional ones."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    arange,
    default_tolerance,
    full,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import block_size, flatten_batch, restore_batch, update_in_blocks
from jaxsynth._backend.calls.checks import (
    batch_shape,
    non_negative,
    require_integer,
    require_non_negative,
)
from jaxsynth._backend.calls.results import report, status_of
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.errors import Status
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.randomness.random import (
    Key,
    as_keys,
    bits_to_uniform,
    member_keys,
    random_bits,
    stir,
)
from jaxsynth._backend.tuning.large_kernels import jit_large
from jaxsynth.fitting.tables.margins import (
    Axes,
    AxesLike,
    MarginMap,
    Shape,
    parse_axes,
    table_shape,
)
from jaxsynth.fitting.tables.polish import PERSON_SLACK
from jaxsynth.integers.cycles import round_two_way
from jaxsynth.integers.records import SearchMetric
from jaxsynth.integers.rounding import Rounding, countable, require_countable
from jaxsynth.integers.sequential import round_up
from jaxsynth.integers.swaps import Search, patience_for, repair

_WIDEST_SNAP = PERSON_SLACK + 0.01
"""How far from a whole number a sum may be and still count as it: a fit's miss plus rounding."""


@with_own_settings
def round_table(
    key: Key,
    table: ArrayLike,
    *,
    axes: AxesLike | None = None,
    ndim: int | None = None,
    members: int | None = None,
    max_iter: int = 100_000,
) -> Rounding:
    """Round a table to whole numbers that have the same margins.

    With one or two axes the margins are always kept, every cell goes to its floor or ceiling, and
    its mean over members is its fractional value. With more axes such a table need not exist:
    units are swapped between cells as in `round_weights`, and any miss that remains is reported.
    A margin that is not a whole number goes to its floor or ceiling. A zero cell stays zero.

    Parameters
    ----------
    key
        An integer or a JAX key, or an array of keys that broadcasts against the batch.
    table : (..., *levels)
        Usually from `ipf`.
    axes
        The axes of each margin to keep, as in `ipf`; by default, each single axis.
    ndim
        The table's rank, if it has leading batch axes.
    members
        Adds a leading axis of this many independent roundings.
    max_iter
        The most steps of the search. It gives up after 100 + `max_iter` / 20 without a gain.

    Returns
    -------
    Rounding
        A problem left with a miss has the status `MAX_ITER`.

    Raises
    ------
    InputError
        For wrong shapes, and, outside `jit`, for NaNs or negative values.

    Examples
    --------
    >>> counts = round_table(0, [[1.5, 0.5, 3.0], [0.5, 2.5, 0.0]]).counts
    >>> counts.sum(axis=1), counts.sum(axis=0)
    (array([5, 3]), array([2, 3, 3]))
    """
    table = resolve(table, key=key).floats(table, "table")
    keys = as_keys(key, namespace(table))
    shape = table_shape("table", table, ndim)
    kept = parse_axes(axes, len(shape))
    require_non_negative("table", table)
    if not is_traced(table):
        totals = to_numpy(table).sum(axis=tuple(range(-len(shape), 0)))
        require_countable("the sum of table", totals)
    batch = batch_shape(table=table.shape[: -len(shape)], key=keys.shape)
    keys = member_keys(keys, members, len(batch))
    max_iter = require_integer("max_iter", max_iter)
    rounded = round_cells(keys, table, max_iter, shape=shape, axes=kept)
    return report(
        rounded,
        "round_table",
        lambda place: (
            f"Its margins are off by {to_numpy(rounded.error)[place]:g} in all. No whole table may "
            "have them; a larger max_iter searches longer."
        ),
    )


@dataclass(frozen=True)
class _CellRecords:
    """A table as `SwapRecords`: its cells are records, and its margins' entries are controls."""

    layout: MarginMap

    def spread(self, linear: Array, quadratic: Array | None, among: Array | None) -> Array:
        # Every entry is 0 or 1, and so equals its square.
        return self.layout.spread_all(linear if quadratic is None else linear + quadratic)

    def rows(self, records: Array) -> Array:
        xp, shape, parts = namespace(records), self.layout.shape, []
        for kept, size in zip(self.layout.axes, self.layout.sizes, strict=True):
            entry = xp.zeros_like(records)
            for axis in kept:
                level = records // math.prod(shape[axis + 1 :]) % shape[axis]
                entry = entry * shape[axis] + level
            parts.append(entry[:, None] == arange(size, records))
        return xp.concat(parts, axis=1)

    def near(self, records: Array) -> None:
        return None


@jit_large
def round_cells(keys: Array, table: Array, max_iter: int, *, shape: Shape, axes: Axes) -> Rounding:
    """Do `round_table` without its checks and its warning. The keys broadcast with the batch."""
    xp = namespace(table)
    lead, size = tuple(table.shape[: -len(shape)]), math.prod(shape)
    batch = np.broadcast_shapes(lead, keys.shape)
    values = flatten_batch(xp.reshape(detach(table), (*lead, size)), batch, 1)
    valid = xp.all(non_negative(values), axis=1) & countable(xp.sum(values, axis=1))
    values = xp.where(valid[:, None], values, 0.0)
    total = xp.sum(values, axis=1, keepdims=True)
    floors, layout = xp.floor(values), MarginMap(shape, axes)
    # A table of one axis counts as a single row.
    two_way, (rows, columns) = len(shape) <= 2, (1, *shape)[-2:]
    drawn = (rows + 1, columns + 1) if two_way else (size,)
    bits = flatten_batch(random_bits(keys, drawn, table), batch, len(drawn))

    def solve(block: tuple[Array, Array, Array], active: Array) -> tuple[Array, Array]:
        """Return what to add to the floor of each cell, and the steps taken."""
        if two_way:
            return _round_matrices(*block, (rows, columns)), xp.zeros_like(active, dtype=xp.int32)
        metric = SearchMetric(full((), 1, table), full((), True, table, xp.bool))
        search = _search(layout, *block, max_iter)
        counts, _, steps = repair(_CellRecords(layout), metric, search, active, max_iter)
        return counts, steps

    ups, steps = update_in_blocks(
        solve,
        (values, total, bits),
        (values * 0, full(tuple(valid.shape), 0, table, xp.int32)),
        valid,
        block_size(valid.shape[0], size, table),
    )
    misses = xp.abs(layout.margins(ups) - _snapped(layout.margins(values - floors), total))
    largest = xp.max(misses, axis=1)
    rounded = Rounding(
        status=status_of((~valid, Status.INVALID), (largest < 1, Status.CONVERGED)),
        iterations=steps,
        residual=xp.where(valid, divide_or_zero(largest, total[:, 0]), xp.nan),
        counts=xp.reshape(xp.astype(floors + ups, integer_dtype(table)), (valid.shape[0], *shape)),
        error=xp.where(valid, xp.sum(misses, axis=1), xp.nan),
    )
    return restore_batch(rounded, batch)


def _round_matrices(values: Array, total: Array, bits: Array, shape: Shape) -> Array:
    """Return which cells of flat two-way tables to round up, so as to keep both margins."""
    xp, layout = namespace(values), MarginMap(shape, ((0,), (1,)))
    fractions = values - xp.floor(values)
    sums = [_snapped(layout.margin(fractions, k), total) for k in range(2)]
    sums.append(_size(fractions, sums, total))
    least, most = [xp.floor(x) for x in sums], [xp.ceil(x) for x in sums]
    ups = round_two_way(xp.reshape(fractions, (-1, *shape)), bits, least, most)
    return xp.reshape(ups, values.shape)


def _noise(total: Array) -> Array:
    """Return how far a fitted sum may be off: twice the miss that the default tolerance allows."""
    return 2 * default_tolerance(namespace(total), total.dtype) * total


def _snapped(sums: Array, total: Array) -> Array:
    """Round the sums that are within a fit's default tolerance of a whole number."""
    xp = namespace(sums)
    near = xp.clip(_noise(total), 1e-4, _WIDEST_SNAP)
    return xp.where(xp.abs(sums - xp.round(sums)) <= near, xp.round(sums), sums)


def _size(fractions: Array, margins: Iterable[Array], total: Array) -> Array:
    """Return the total that the fractions are meant to have.

    If a margin has only whole numbers, their sum decides it. The small misses of that margin's
    entries can add up to so much that the total itself is not near a whole number.
    """
    xp = namespace(fractions)
    size = _snapped(xp.sum(fractions, axis=1), total[:, 0])
    for sums in margins:
        meant = xp.all(sums == xp.round(sums), axis=1)
        meant = meant & (xp.abs(xp.sum(sums, axis=1) - size) <= _noise(total[:, 0]))
        size = xp.where(meant, xp.sum(sums, axis=1), size)
    return size


def _search(layout: MarginMap, values: Array, total: Array, bits: Array, max_iter: int) -> Search:
    """Round each cell up or down at random, and set up the search that mends the margins."""
    xp = namespace(values)
    fractions = values - xp.floor(values)
    counts = xp.astype(round_up(fractions, bits_to_uniform(bits, values)), values.dtype)
    aims = _snapped(layout.margins(fractions), total)
    size = _size(fractions, layout.split(aims), total)
    return Search(
        counts=counts,
        fractions=fractions,
        lowest=fractions - values,
        highest=xp.where(values > 0, xp.inf, values),
        bits=stir(bits),
        errors=layout.margins(counts) - aims,
        aimed_errors=xp.zeros_like(aims),
        prices=xp.ones_like(aims),
        enough=xp.full_like(aims, 0.99995),
        stopping_cost=xp.zeros_like(size),
        par=xp.zeros_like(size),
        patience=xp.zeros_like(size, dtype=xp.int32) + patience_for(max_iter),
        shortfall=xp.astype(size - xp.sum(counts, axis=1), xp.int32),
        fixed_size=xp.ones_like(size, dtype=xp.bool),
    )
