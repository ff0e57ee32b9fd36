"""The kernel of `qiws`: draw each zone's tables, test them, and redraw those that fit badly.

One member of one zone is a *lane*. Lanes are drawn side by side, in blocks.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    DType,
    arange,
    constant,
    full,
    integer_dtype,
    is_jax,
    namespace,
    to_numpy,
)
from jaxsynth._backend.batches import block_size, flatten_batch, restore_batch
from jaxsynth._backend.calls.results import SolverResult, result, status_of
from jaxsynth._backend.control import jit, tree_map, while_loop
from jaxsynth._backend.errors import Status
from jaxsynth._backend.indexed.windows import by_windows
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.randomness.random import member_keys
from jaxsynth._backend.randomness.words import GOLDEN, at_most, multiply_high
from jaxsynth.integers.urns import draw_tables
from jaxsynth.measures.chi_square import p_value_of, pearson_sum

MAX_PEOPLE = 2_000_000_000
_VECTOR = 32
"""A block has a multiple of this many lanes, since a partial SIMD vector doubles a step's time."""


@result
class SampledTable(SolverResult):
    """Whole populations that meet their margins. Below, `...` is the members, then the batch.

    Attributes
    ----------
    counts
        (..., *shape) people in each state.
    probabilities
        (*batch, *shape) the chance of each state if the axes are independent. Members share it.
    chi2, dof, p_value
        (...) the χ² test of `counts` against those probabilities.
    margin_errors
        (..., axes) the largest miss in each margin, in people, measured on `counts`.
    status, iterations, residual
        (...) as for every solver. `iterations` counts the tables that were drawn.
    """

    counts: Array
    probabilities: Array
    chi2: Array
    dof: Array
    p_value: Array
    margin_errors: Array


class _ZoneMargins(NamedTuple):
    """What the members of a zone share. The first axis counts zones."""

    margins: tuple[Array, ...]
    boundaries: Array
    """The cumulative counts of each margin but for its last, with the margins side by side."""
    total: Array
    probabilities: Array
    dof: Array
    valid: Array
    consistent: Array
    """Whether the margins all have the same total."""


class _DrawnTables(NamedTuple):
    """A flat table for each lane, with its χ² test and how many tables were drawn for it."""

    counts: Array
    chi2: Array
    p_value: Array
    """`None` unless it was needed to decide on a redraw."""
    iterations: Array


@jit
def sample_populations(
    margins: tuple[Array, ...],
    skip: Array,
    skip_valid: Array | None,
    keys: Array | None,
    min_p_value: float | None,
    *,
    members: int | None,
    method: str,
    max_iter: int,
    dtype: DType,
) -> SampledTable:
    """Do `qiws` without its checks and its warning.

    `skip_valid` says whether a traced `skip` is in range, and is `None` if it was checked already.
    """
    xp = namespace(skip)
    shape = tuple(margin.shape[-1] for margin in margins)
    leading = [margin.shape[:-1] for margin in margins]
    batch = np.broadcast_shapes(*leading, skip.shape, () if keys is None else keys.shape)
    outer = batch if members is None else (members, *batch)
    zones = _describe_zones(tuple(flatten_batch(margin, batch, 1) for margin in margins), dtype)

    grid = np.indices((members or 1, math.prod(batch)))
    member, zone = (constant(index.ravel(), skip, xp.int32) for index in grid)
    total, dof, valid, consistent = (
        xp.take(x, zone) for x in (zones.total, zones.dof, zones.valid, zones.consistent)
    )
    if keys is not None:
        keys = flatten_batch(member_keys(keys, members, len(batch)), outer, 0)
        member = xp.zeros_like(member)
    first = xp.astype(flatten_batch(skip, outer, 0), xp.int32)
    start = first + member * total
    # A lane's points must end within the sequence's 2³². As an unsigned number, ~i counts the
    # points after index i.
    fits = (multiply_high(member, total) == 0) & at_most(member * total, ~first)
    valid = valid & fits & ((total == 0) | at_most(total - 1, ~start))
    if skip_valid is not None:
        valid = valid & flatten_batch(skip_valid, outer, 0)
    usable = valid & consistent
    total = xp.where(usable, total, 0)

    def sample(lanes: Array) -> tuple[_DrawnTables, Array]:
        """Draw the tables of some lanes, and measure their misses of the margins."""
        rows = xp.take(zone, lanes) if math.prod(batch) > 1 else zone[:1]
        lane_zones = tree_map(lambda x: xp.take(x, rows, axis=0), zones)
        lane_keys = None if keys is None else keys[lanes if is_jax(lanes) else to_numpy(lanes)]
        people, index = xp.take(total, lanes), xp.take(start, lanes)
        drawn = _draw_best(lane_zones, people, index, lane_keys, min_p_value, max_iter, method)
        # Converting to the result's dtype here lets the counts go straight into the result.
        wide = xp.astype(drawn.counts, integer_dtype(total))
        return drawn._replace(counts=wide), _margin_errors(drawn.counts, lane_zones.margins)

    drawn, errors = _in_blocks(sample, total, math.prod(shape), uneven=math.prod(batch) > 1)
    miss = xp.max(errors, axis=-1)
    p_value = p_value_of(drawn.chi2, dof) if drawn.p_value is None else drawn.p_value
    met = (miss == 0) if min_p_value is None else (miss == 0) & (p_value >= min_p_value)
    residual = divide_or_zero(xp.astype(miss, dtype), xp.astype(total, dtype))
    sampled = SampledTable(
        status=status_of(
            (~valid, Status.INVALID), (~consistent, Status.INCONSISTENT), (met, Status.CONVERGED)
        ),
        iterations=xp.where(usable, drawn.iterations, 0),
        residual=xp.where(usable, residual, xp.nan),
        counts=xp.reshape(drawn.counts, (-1, *shape)),
        probabilities=None,
        chi2=xp.where(usable, drawn.chi2, xp.nan),
        dof=dof,
        p_value=xp.where(usable, p_value, xp.nan),
        margin_errors=errors,
    )
    probabilities = xp.where((zones.valid & zones.consistent)[:, None], zones.probabilities, xp.nan)
    return dataclasses.replace(
        restore_batch(sampled, outer), probabilities=xp.reshape(probabilities, batch + shape)
    )


def _in_blocks(
    sample: Callable[[Array], tuple[_DrawnTables, Array]], total: Array, cells: int, uneven: bool
) -> tuple[_DrawnTables, Array]:
    """Apply `sample` to every lane, one cache-sized block of lanes at a time.

    `total` is each lane's number of people, and `uneven` says that these may differ.
    """
    xp = namespace(total)
    count = total.shape[0]
    size = block_size(count, max(64, cells // 32), total)
    if size > _VECTOR:
        size += -size % _VECTOR
    # A block takes as long as its largest zone, so zones of similar size go together.
    order = xp.argsort(total) if uneven and size < count else None

    def block(start: Array, kept: int) -> tuple[_DrawnTables, Array]:
        lanes = xp.astype(xp.clip(start + arange(size, total), max=count - 1), xp.int32)
        sampled = sample(lanes if order is None else xp.take(order, lanes))
        return tree_map(lambda x: x[:kept, ...], sampled)

    outputs = by_windows(block, count, size, 0, total)
    if order is not None:
        back = xp.argsort(order)
        outputs = tree_map(lambda x: xp.take(x, back, axis=0), outputs)
    return outputs


def _describe_zones(margins: tuple[Array, ...], dtype: DType) -> _ZoneMargins:
    """Check each zone's margins, and compute what all its members share."""
    xp = namespace(margins[0])
    zones = margins[0].shape[0]
    sums = [xp.cumulative_sum(margin, axis=1) for margin in margins]
    # A sum that overflows goes negative on the way.
    everything = xp.concat([*margins, *sums], axis=1)
    valid = xp.all((everything >= 0) & (everything <= MAX_PEOPLE), axis=1)
    totals = xp.stack([running[:, -1] for running in sums])
    consistent = xp.all(totals == totals[0, :], axis=0)
    total = xp.astype(xp.where(valid & consistent, totals[0, :], 0), xp.int32)
    boundaries = xp.astype(xp.concat([running[:, :-1] for running in sums], axis=1), xp.int32)

    probabilities = full((zones, 1), 1, total, dtype)
    for margin in margins:  # Eq. 10
        shares = divide_or_zero(xp.astype(margin, dtype), xp.astype(total, dtype)[:, None])
        probabilities = xp.reshape(probabilities[:, :, None] * shares[:, None, :], (zones, -1))
    # Eq. 11 of Smith, Lovelace and Birkin (2017) holds for two axes only. This is for any number.
    levels = xp.stack([xp.count_nonzero(margin, axis=1) for margin in margins])
    dof = xp.where(total > 0, xp.prod(levels, axis=0) - 1 - xp.sum(levels - 1, axis=0), 0)
    return _ZoneMargins(margins, boundaries, total, probabilities, dof, valid, consistent)


def _draw_best(
    zones: _ZoneMargins,
    total: Array,
    start: Array,
    keys: Array | None,
    min_p_value: float | None,
    max_iter: int,
    method: str,
) -> _DrawnTables:
    """Draw a table for each lane, and redraw from elsewhere in the sequence while p is too low."""
    xp = namespace(total)
    shape = tuple(margin.shape[1] for margin in zones.margins)
    dtype = zones.probabilities.dtype
    expected = zones.probabilities * xp.astype(zones.total, dtype)[:, None]

    def draw(people: Array, start: Array) -> tuple[Array, Array]:
        boundaries = xp.where(people > 0, zones.boundaries.T, 0)
        counts = draw_tables(boundaries, people, start, keys, shape, method)
        return counts, pearson_sum(xp.astype(counts, dtype), expected)

    if min_p_value is None:
        return _DrawnTables(*draw(total, start), None, xp.ones_like(total))

    def needs_draw(best: _DrawnTables) -> Array:
        too_low = (best.p_value < min_p_value) & (total > 0)
        return (best.iterations == 0) | (too_low & (best.iterations < max_iter))

    def redraw(best: _DrawnTables) -> _DrawnTables:
        again = needs_draw(best)
        # Multiples of the golden ratio keep the attempts far apart in the sequence.
        counts, chi2 = draw(xp.where(again, total, 0), start + best.iterations * GOLDEN)
        better = again & (chi2 < best.chi2)
        return _DrawnTables(
            xp.where(better[:, None], counts, best.counts),
            xp.where(better, chi2, best.chi2),
            xp.where(better, p_value_of(chi2, zones.dof), best.p_value),
            best.iterations + xp.astype(again, xp.int32),
        )

    worst = full(total.shape, math.inf, expected)
    empty = full((total.shape[0], math.prod(shape)), 0, total)
    none = _DrawnTables(empty, worst, xp.zeros_like(worst), xp.zeros_like(total))
    return while_loop(lambda best: xp.any(needs_draw(best)), redraw, none)


def _margin_errors(counts: Array, margins: tuple[Array, ...]) -> Array:
    """Return the largest miss in each margin, (lanes, axes), summing away one axis at a time."""
    xp = namespace(counts)
    errors = []
    for margin in margins:
        table = xp.reshape(counts, (counts.shape[0], margin.shape[1], -1))
        errors.append(xp.max(xp.abs(xp.sum(table, axis=2, dtype=xp.int32) - margin), axis=1))
        counts = xp.sum(table, axis=1, dtype=xp.int32)
    return xp.stack(errors, axis=1)
