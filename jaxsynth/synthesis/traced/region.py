"""A whole design in one pytree, and its fit, totals and draws as pure functions.

A *group* is a set of linked blocks, and a *cell* is one control in one zone. Groups and their
blocks are worked on one after another, so memory grows only with a block.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import exportable, static
from jaxsynth._backend.control import if_any, one_at_a_time, scan, tree_map
from jaxsynth._backend.implicit import detach, with_derivatives_of
from jaxsynth._backend.indexed.indexing import put_rows, take_rows
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits
from jaxsynth.fitting.weights.clashes import LevelTables
from jaxsynth.synthesis.counts import quotas
from jaxsynth.synthesis.counts.earlier import EarlierHouseholds
from jaxsynth.synthesis.counts.rounding import (
    BlockFit,
    block_fits,
    round_block,
    task_of,
    zone_seeds,
)
from jaxsynth.synthesis.counts.task import Counts
from jaxsynth.synthesis.layout.arrays import (
    BlockArrays,
    Kinds,
    LevelClasses,
    LinkedBlocks,
    flattened,
    map_rows,
    row,
)
from jaxsynth.synthesis.layout.clashes import scaled_targets
from jaxsynth.synthesis.layout.starts import SampleScaling
from jaxsynth.synthesis.traced.households import HouseholdRows
from jaxsynth.synthesis.weights.derivatives import block_totals, differentiable
from jaxsynth.synthesis.weights.fit import fit_group, fitted_start
from jaxsynth.synthesis.weights.root_zones import RootZones


@static
@dataclass(frozen=True)
class Slots:
    """How many kinds a trace can hold at their caps: in a group, and in one of its blocks."""

    counts: tuple[int, int]


class Region(NamedTuple):
    """A whole design as one pytree, with all its blocks padded to one shape."""

    blocks: BlockArrays
    """The first two axes are groups and their blocks. Empty blocks pad the smaller groups."""
    shared: Array
    """For each group, the design's cells that its blocks share."""
    kinds: Kinds
    classes: tuple[LevelClasses, ...]
    """`kinds` and `classes` have a first axis of subsamples."""
    scaling: SampleScaling
    order: Array
    """The records, sorted by kind."""
    tables: tuple[LevelTables, ...] | None
    """What `scaled_targets` needs, or `None` if clashing targets are not to be scaled."""
    slots: Slots

    @property
    def flat_blocks(self) -> BlockArrays:
        """All groups' blocks, along one axis."""
        return tree_map(_merge_first_axes, self.blocks)


@exportable
class RegionFit(NamedTuple):
    """The fractional fit of a whole region."""

    blocks: BlockFit
    """The fits of all groups' blocks, along one axis."""
    targets: Array
    weights: Array
    """The records' starting weights."""
    achieved: Array
    """The fitted total of each cell."""
    population: Array
    settled: Array
    """Whether every group reached the exact or the nearest fit before running out of steps."""
    steps: Array


class RegionDraw(NamedTuple):
    """One member's households, as a zone and a record for each of a fixed number of rows."""

    zone: Array
    record: Array
    count: Array
    """How many households there are, whether or not they fit in the rows."""
    achieved: Array
    fitted: Array
    """(finest zones, controls): the totals of the fractional weights."""
    within_caps: Array


def fit_region(region: Region, targets: Array, weights: Array) -> RegionFit:
    """Fit every group, differentiably. `targets` are for all cells, `weights` for all records."""
    xp, slots = namespace(targets), region.slots.counts
    aims = scaled_targets(region.tables, targets)
    whole = region.scaling.start(aims, weights)

    def of_group(rows: tuple[BlockArrays, Array]) -> tuple[Any, ...]:
        """Solve one group on constants, and then attach the derivatives at the solution."""
        blocks, group = rows[0], LinkedBlocks(rows[0], region.kinds, rows[1])
        block_aims, start = take_rows(aims, blocks.cells), whole.at(blocks.kinds, blocks.zones)
        values = detach((group, block_aims, start))
        solved = one_at_a_time(partial(fit_group, slots=slots), *values)
        fit = differentiable(group, block_aims, start, solved, slots)
        fits = block_fits(*values, take_rows(detach(targets), blocks.cells), solved)
        fits = fits._replace(start=fitted_start(start, fit), multipliers=fit.multipliers)
        return fits, *group.map(_achieved, fits), fit.settled, fit.steps

    fits, achieved, sizes, settled, steps = map_rows(of_group, (region.blocks, region.shared))
    achieved = segment_sum(achieved.reshape(-1), region.blocks.cells.reshape(-1), len(targets))
    totals = achieved, xp.sum(sizes)
    return RegionFit(
        tree_map(_merge_first_axes, fits), targets, weights, *totals, xp.all(settled), xp.max(steps)
    )


def region_totals(region: Region, fit: RegionFit, values: Array) -> Array:
    """Add up (records, columns) values under the fitted weights, into (finest zones, columns).

    A total is NaN if a record that has weight in its zone has a value that is not finite.
    """
    xp, scaling, blocks = namespace(values), region.scaling, region.flat_blocks
    finite = xp.isfinite(values.T)
    sums = scaling.by_kind(fit.weights * xp.where(finite, values.T, 0.0))
    means = divide_or_zero(sums, scaling.by_kind(fit.weights)).T
    gaps = detach(scaling.by_kind(fit.weights * ~finite)).T

    def of_block(rows: tuple[BlockArrays, BlockFit]) -> Array:
        weights, kinds = _dense_weights(region, *rows), rows[0].kinds
        has_gap = matmul(detach(weights), take_rows(gaps, kinds)) > 0
        return xp.where(has_gap, xp.nan, matmul(weights, take_rows(means, kinds)))

    return _by_zone(region, map_rows(of_block, (blocks, fit.blocks)))


def draw_region(
    region: Region, fit: RegionFit, key: Array, size: int, start: tuple[Array, Array] | None = None
) -> RegionDraw:
    """Draw one member into `size` rows. Each household of `start` that is kept stays in its row.

    `start` has the zone and the record of `size` rows.
    """
    return one_at_a_time(partial(_draw, size=size), *detach((region, fit)), key, start)


def likelihood_ratios(region: Region, fit: RegionFit, zone: Array, record: Array) -> Array:
    """Return 1 for each household, with the derivatives of the log of its fractional weight.

    A household's term that is multiplied by this keeps its value, and gains a score-function
    gradient, although the draw itself has no derivative.
    """
    # Under vmap, JAX needs the value to be batched wherever its derivative is.
    ones = 1.0 + 0.0 * zone
    return with_derivatives_of(_ratios, ones, (region, fit, zone, record))


def _ratios(ones: Array, inputs: tuple[Region, RegionFit, Array, Array]) -> Array:
    """Return w / detach(w), where w is the fitted weight of each household's record in its zone."""
    xp, (region, fit, zone, record) = namespace(ones), inputs
    scaling, blocks, clipped = region.scaling, region.flat_blocks, xp.maximum(record, 0)
    kind = take_rows(scaling.kind, clipped)

    def add(weights: Array, rows: tuple[BlockArrays, BlockFit]) -> tuple[Array, None]:
        inside, cell = rows[0].locate(zone, kind)
        in_block = take_rows(_dense_weights(region, *rows).reshape(-1), cell)
        return xp.where(inside, in_block, weights), None

    of_kind = scan(add, 0 * ones, (blocks, fit.blocks), checkpoint=True)[0]
    share = divide_or_zero(
        take_rows(fit.weights, clipped), take_rows(scaling.by_kind(fit.weights), kind)
    )
    weights = of_kind * share * (record >= 0)
    return ones + divide_or_zero(weights - detach(weights), detach(weights))


def _draw(
    region: Region, fit: RegionFit, key: Array, start: tuple[Array, Array] | None, size: int
) -> RegionDraw:
    """Round each block in turn, choose the households' records, and enforce the records' caps."""
    xp, scaling, blocks = namespace(fit.targets), region.scaling, region.flat_blocks
    caps = None
    if scaling.max_expansion is not None:
        caps = scaling.whole_caps(fit.targets) * (fit.weights > 0)
    seeds = zone_seeds(key[None], xp.zeros(1, dtype=xp.uint32))[0, :, 2:]
    uniforms = bits_to_uniform(expand_bits(seeds, -1 - xp.arange(size)), fit.targets)
    earlier = None
    if start is not None:
        earlier = EarlierHouseholds.of(scaling, fit.weights, *start, uniforms)

    def add(
        state: tuple[HouseholdRows, Array], given: tuple[BlockArrays, BlockFit]
    ) -> tuple[Any, Any]:
        """Round one block, mark the earlier households that stay, and append the new ones."""
        (rows, kept), block = state, given[0]
        before = None if earlier is None else earlier.counts(block)
        counts, achieved, seeds = _rounded(region, *given, key, caps, before)
        new = counts.counts
        if earlier is not None:
            kept, new = kept | earlier.kept(block, new), xp.maximum(new - before, 0)
        return (rows.extended(block, new, seeds), kept), (achieved, counts.fitted)

    nothing = HouseholdRows.empty(size, fit.targets), xp.zeros(size, dtype=bool)
    (rows, kept), (achieved, fitted) = scan(add, nothing, (blocks, fit.blocks))
    zone, record = rows.zone[:-1], rows.records(scaling, region.order, fit.weights)
    if earlier is not None:
        # The new households fill the other rows, in order.
        new = xp.maximum(xp.cumsum(~kept) - 1, 0)
        zone = xp.where(kept, earlier.zone, take_rows(zone, new))
        record = xp.where(kept, earlier.record, take_rows(record, new))
    within_caps = xp.asarray(True)
    if caps is not None:

        def over(record: Array) -> Array:
            return segment_sum(1.0 * (record >= 0), xp.maximum(record, 0), len(caps)) > caps

        # Households that were kept rank lowest, so that their records are the last to change.
        given = scaling, region.order, caps, record, uniforms - kept
        record = if_any(over(record), lambda: quotas.trim_records(*given), record)
        within_caps = ~xp.any(over(record))
    achieved = segment_sum(achieved.reshape(-1), blocks.cells.reshape(-1), len(fit.targets))
    households = zone, xp.astype(record, xp.int32), rows.count + xp.sum(kept), achieved
    return RegionDraw(*households, _by_zone(region, fitted), within_caps)


def _rounded(
    region: Region,
    block: BlockArrays,
    fit: BlockFit,
    key: Array,
    caps: Array | None,
    earlier: Array | None,
) -> tuple[Counts, Array, Array]:
    """Return a block's counts, the totals of its cells, and the seeds that pick its records."""
    scaling, quota = region.scaling, None
    kinds, classes = row((region.kinds, region.classes), block.subsample)
    if caps is not None:
        allowed = quotas.record_quotas(scaling, caps, block.kinds, fit.cap_shares)
        quota = take_rows(scaling.by_kind(allowed), block.kinds)
    weights = RootZones.of(block, kinds, fit.start).weights(fit.multipliers)
    seeds = zone_seeds(key[None], block.zone_ids)
    task = task_of(block, kinds.coarser, fit, weights, quota, seeds, earlier)
    counts = round_block(task, classes)
    table = task.added_up(counts.achieved)
    levels = np.split(np.arange(table.shape[1]), np.cumsum(block.shape.controls)[:-1])
    cells = [
        table[:zones, columns] for zones, columns in zip(block.shape.zones, levels, strict=True)
    ]
    return counts, flattened(cells), seeds[0, :, 2:]


def _achieved(block: BlockArrays, kinds: Kinds, fit: BlockFit) -> tuple[Array, Array]:
    """Return the fitted totals of a block's cells, and its population."""
    roots = RootZones.of(block, kinds, fit.start).unhalved()
    totals = block_totals(roots, fit.multipliers) * block.shape.by_control(block.columns.units)
    if block.features.sized:
        return totals, block.shape.split(totals)[0][:, 0].sum()
    return totals, roots.form().weights(block.shape.split(fit.multipliers)).finest.sum()


def _dense_weights(region: Region, block: BlockArrays, fit: BlockFit) -> Array:
    """Return a block's fitted weights as (zones, kinds)."""
    kinds = row(region.kinds, block.subsample)
    form = RootZones.of(block, kinds, fit.start).nested()
    weights = form.weights(block.shape.split(fit.multipliers))
    zones = namespace(block.zones).arange(len(block.zones))
    levels = block.shape.last
    return weights.of_zones(zones, block.parents, kinds.coarser[:levels])


def _by_zone(region: Region, by_block: Array) -> Array:
    """Rearrange (blocks, their zones, columns) into (finest zones, columns)."""
    xp, zones, count = namespace(by_block), region.blocks.zones, len(region.scaling.zone_area)
    places = put_rows(xp.zeros(count + 1, dtype=xp.int64), zones.reshape(-1), xp.arange(zones.size))
    return take_rows(_merge_first_axes(by_block), places[:-1])


def _merge_first_axes(array: Array) -> Array:
    """Merge the first two axes into one."""
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])
