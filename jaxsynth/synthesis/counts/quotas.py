"""Divide shared targets and caps among blocks, so that blocks drawn apart meet them together.

A block's *quota* of a record or of a kind is its part of the cap: how many copies it may use.
"""

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import scan, while_loop
from jaxsynth._backend.indexed.indexing import add_rows, put_rows, take_rows
from jaxsynth._backend.indexed.segments import ranks_within, segment_sum
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.tuning.large_kernels import jit_from_host
from jaxsynth.integers.records import coarsened
from jaxsynth.synthesis.counts.task import NEGLIGIBLE, Counts, Misses, RoundingTask
from jaxsynth.synthesis.layout.arrays import LevelClasses, LinkedBlocks
from jaxsynth.synthesis.layout.starts import SampleScaling

_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples are spread evenly from 0 to 1, so that records round toward different blocks."""
_UNWEIGHTED = 1e3
"""The distance that is added to a kind with no weight in a zone, so that it is chosen last."""


def divide_shared_targets(
    group: LinkedBlocks, targets: Array, fitted: Array
) -> tuple[Array, Array]:
    """Give each block its fitted part of a shared zone's targets, in whole numbers.

    The parts of a target add up to that target. A block carries its rounding error on to the next
    control, so a table's parts still add up to the total that the levels below have fixed.

    Arrays are (blocks, cells), where a *cell* is one control in one zone. `fitted` holds the fitted
    totals, divided by `Design.units`. Returns the new `targets`, and a mask of the divided ones.
    """
    xp, blocks, own_cells = namespace(targets), group.blocks, group.blocks.shape.own_cells
    units, amounts = (
        x[0, -blocks.shared.shape[1] :] for x in (blocks.columns.units, blocks.columns.amounts)
    )
    parts, places = fitted[:, own_cells:] * units, blocks.shared + 1

    def in_zone(values: Array, place: Array) -> Array:
        return take_rows(segment_sum(values, place, len(group.shared) + 1), place)

    def round_control(carried: Array, column: tuple[Array, ...]) -> tuple[Array, Array]:
        """Round the blocks' parts of one control by largest remainders, and carry the errors on."""
        part, place, amount = column
        floors = xp.floor(part + carried + 1e-4)
        rest = part + carried - floors
        priority = rest + (floors < 0) - (part < 1e-4)
        whole = floors + (ranks_within(-priority, place) < xp.round(in_zone(rest, place)))
        return xp.where(amount, carried, part + carried - whole), xp.where(amount, part, whole)

    whole = scan(round_control, 0 * parts[:, 0], (parts.T, places.T, amounts))[1].T
    sharing = in_zone(xp.ones(places.size), places.reshape(-1)).reshape(places.shape) > 1
    # Adding 0 × the targets keeps the NaN of an uncontrolled cell.
    shared = xp.where(sharing, 0 * targets[:, own_cells:] + whole, targets[:, own_cells:])
    sharing = xp.concat([xp.zeros((len(targets), own_cells), dtype=bool), sharing], axis=1)
    return xp.concat([targets[:, :own_cells], shared], axis=1), sharing


def cap_shares(group: LinkedBlocks, by_kind: Array) -> Array:
    """Return (blocks, 2, kinds): where each block's share of a kind's cap starts and ends.

    The ends run from 0 to 1, and the shares are in proportion to the fitted weights.
    """
    xp, kinds = namespace(by_kind), group.blocks.kinds

    def add(reached: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        before = take_rows(reached, block[0])
        return add_rows(reached, *block), xp.stack([before, before + block[1]])

    total, ends = scan(add, xp.zeros(group.blocks.features.kinds + 1), (kinds, by_kind))
    return divide_or_zero(ends, take_rows(total, kinds)[:, None])


def record_quotas(scaling: SampleScaling, caps: Array, kinds: Array, shares: Array | None) -> Array:
    """Return how often a block may use each record. Over all blocks, that adds up to its cap.

    `kinds` are the block's, and `shares` is its row of `cap_shares`, or `None` if it has all of
    each cap.
    """
    if shares is None:
        return caps
    xp = namespace(caps)
    ends = put_rows(xp.zeros((len(scaling.kind_area), 2)), kinds, shares.T)
    offsets = (xp.arange(len(caps)) + 0.5) * _GOLDEN % 1
    first, last = xp.floor(caps * take_rows(ends, scaling.kind).T + offsets)
    return last - first


@jit_from_host
def trim_kinds(
    task: RoundingTask, classes: LevelClasses, counts: Counts, wanted: Array
) -> tuple[Counts, Array]:
    """Move each unit beyond a kind's quota to the most similar kind that has quota to spare.

    Returns the counts, and the (levels, rows) mask `wanted` of zones to mend, to which any zone
    that was made worse is added.
    """
    xp, zones, kinds = namespace(task.seeds), task.block.shape.zones[0], counts.counts.shape[1]
    weights = task.weights_of(xp.arange(zones), len(wanted) - 1)
    (lowest, highest), area = task.bounds or (None, None), task.block.kind_area

    def move(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Move one unit of the kind that is furthest over its quota."""
        table, achieved, spare = state
        member, kind = divmod(xp.argmin(spare), kinds)
        column = table.reshape(-1, zones, kinds)[member, :, kind]
        can_give = column > (0 if lowest is None else lowest[:, kind])
        zone = xp.argmax(xp.where(can_give, column - weights[:, kind], -xp.inf))
        here = table.reshape(-1, kinds)[member * zones + zone]
        entries = classes.records.rows(kind[None])
        # Score each kind by its squared distance from this one, and by its count's excess here.
        rescaled = coarsened(entries / classes.metrics.step_size[0])
        keys = classes.records.spread(-2 * rescaled, xp.ones_like(rescaled), None)[0]
        keys = keys + here - weights[zone] + _UNWEIGHTED * (weights[zone] < NEGLIGIBLE)
        can_take = (spare.reshape(-1, kinds)[member] > 0) & (area == area[kind])
        if highest is not None:
            can_take &= here < highest[zone]
        other = xp.argmin(xp.where(can_take, keys, xp.inf))
        moved, pair = can_give[zone] & can_take[other], xp.stack([kind, other])
        change = xp.asarray([-1, 1], dtype=xp.int32) * moved
        total_change = (classes.records.rows(other[None]) - entries) * moved
        # If a unit has nowhere to go, its kind keeps the rest of its excess, so that the loop ends.
        spare_change = xp.where(moved, -change, xp.asarray([-1, 0]) * spare[member * kinds + kind])
        return (
            add_rows(table, (member * zones + zone) * kinds + pair, change),
            add_rows(achieved, (member * zones + zone)[None], total_change),
            add_rows(spare, member * kinds + pair, spare_change),
        )

    spare = task.quota - xp.sum(counts.counts.reshape(-1, zones, kinds), axis=1)
    start = xp.copy(counts.counts).reshape(-1), xp.copy(counts.achieved), spare.reshape(-1)
    table, achieved, _ = while_loop(lambda state: xp.min(state[2]) < 0, move, start)
    trimmed = Counts(table.reshape(-1, kinds), achieved, counts.fitted)
    before, after = Misses.of(task, counts), Misses.of(task, trimmed)
    levels = task.block.shape.level_of_control[: achieved.shape[1]]
    in_level = levels[:, None] == xp.arange(len(wanted))
    growth = matmul(before.prices * (xp.abs(after.errors) - xp.abs(before.errors)), 1.0 * in_level)
    return trimmed, wanted | (growth.T > 1e-9)


def trim_records(
    scaling: SampleScaling, order: Array, quotas: Array, record: Array, uniforms: Array
) -> Array:
    """Move each copy beyond a record's quota to another record of its kind, which changes no total.

    `record` gives the record of each copy, or -1, and is returned updated. The copies with the
    highest `uniforms` move first, and are spread evenly over the unused quotas of their kind.
    `order` sorts the records by kind.
    """
    xp, kinds, drawn = namespace(record), len(scaling.kind_area), record >= 0
    clipped, quotas = xp.maximum(record, 0), xp.minimum(quotas, len(record))
    excess = drawn & (ranks_within(uniforms, record) >= take_rows(quotas, clipped))
    spare = xp.maximum(quotas - segment_sum(1.0 * drawn, clipped, len(quotas)), 0.0)
    kind, spare_of_kind = take_rows(scaling.kind, clipped), scaling.by_kind(spare)
    rank, first = (
        ranks_within(uniforms, xp.where(excess, kind, -1)),
        xp.cumsum(spare_of_kind) - spare_of_kind,
    )
    step = xp.maximum(divide_or_zero(spare_of_kind, segment_sum(1.0 * excess, kind, kinds)), 1.0)
    slot = take_rows(first, kind) + xp.floor((rank + 0.5) * take_rows(step, kind))
    place = xp.searchsorted(xp.cumsum(take_rows(spare, order)), slot, side="right")
    taker = take_rows(order, xp.minimum(place, len(order) - 1))
    return xp.where(excess & (rank < take_rows(spare_of_kind, kind)), taker, record)
