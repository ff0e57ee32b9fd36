"""One turn of the rounding, in which some rows swap records to reduce their parents' errors.

A *row* is one finest zone in one member, and its *parent* is its zone at the level being mended. A
swap moves one *unit*, which is one copy of a record, from a *donor* class to another class.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.batches import in_batches
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import add_rows, bisect, take_rows
from jaxsynth._backend.indexed.segments import ranks_within
from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits
from jaxsynth.integers.records import PairedRecords, SearchMetric, SwapRecords
from jaxsynth.integers.swaps import KeptCounts, Search, repair
from jaxsynth.synthesis.counts.allocation import replace_rows
from jaxsynth.synthesis.counts.task import Misses, RoundingTask, snapped

AT_ONCE = 4
"""When fewer than this many of a member's parents still miss, several zones of each may search in
the same turn."""
_MOST_STEPS, _TRIES = 250, 2
"""The most steps in one row's search, and how many donors each step scores."""
_DONORS = 256
"""A search among `PairedRecords` takes its donors from a sample of this many of a zone's units."""
_LOWER_LEVEL_PRICE = 1e4
"""How many times more a miss at a lower level costs than one at the level being mended."""
_REAL_GAIN = 0.25
"""Uncertain targets can always gain a little, so there a gain must be this part of a record."""
_ANY_CLASS = 0.02
"""With earlier counts, this share of each weight is added so that any class can take a record."""
_WIDTH, _PAIRED_WIDTH = 6, 1 / 8
"""The cost of a class in a search, in array values, which sets how many rows go into a batch."""


class Turn(NamedTuple):
    """What each row is to do about the errors of its parent at a level."""

    level: Array
    chosen: Array
    """The rows that search in this turn."""
    seeds: Array
    rank: Array
    """The order in which the changes of one parent's rows are applied."""
    patience: Array
    """The steps that a row's search may take without a gain."""
    share: Array
    """A row stops when it has removed so much error."""
    piece: Array
    """The fraction of its parent's error that a row aims to remove."""
    left: Array
    """Its parent's error, in typical records."""
    least_gain: Array
    """A row must remove more error than this for its turn to count as a gain."""
    replacing: Array
    """The cost of replacing an earlier household, where the cheapest miss costs 1."""


class Progress(NamedTuple):
    """The counts and errors so far, and how each row's latest turn went."""

    counts: Array
    achieved: Array
    errors: Array
    """The errors of all levels, as a table (see `task.py`)."""
    used: Array | None
    """(members, kinds): the counts of all zones together, where there is a quota."""
    gained: Array
    """Whether each row reduced the error in the latest turn."""
    steps: Array


def take_turn(
    task: RoundingTask,
    stage: int,
    search_space: tuple[SwapRecords, SearchMetric],
    misses: Misses,
    turn: Turn,
    progress: Progress,
) -> Progress:
    """Let each chosen row search among the classes of `stage`. Batching does not affect the result.

    Every row sees the errors as they stood before the turn, and its counts are kept only if they
    still help after those of its parent's earlier rows.
    """
    xp, shape, width = namespace(task.seeds), task.block.shape, misses.errors.shape[1]
    levels, units = shape.level_of_control[:width], task.block.columns.units[:width]
    above, zones, members = task.cells_above(width), task.zone, task.member
    allowance = None if progress.used is None else _Allowance.of(task, turn, progress.used)

    def search(progress: Progress, rows: Array, active: Array) -> Progress:
        """Search in one batch of rows, and keep the new counts of those that did no harm."""
        plan = Turn(turn.level, *(take_rows(field, rows) for field in turn[1:]))
        cells = take_rows(above, rows)
        row_misses = Misses(*(take_rows(table.reshape(-1), cells) for table in misses))
        row_misses = _protect_lower_levels(
            row_misses.only(levels <= turn.level), levels, turn.level, units
        )
        counts, zone = take_rows(progress.counts, rows), take_rows(zones, rows)
        lowest, highest = (0, xp.inf) if task.bounds is None else (x[zone] for x in task.bounds)
        if allowance is not None:
            highest = xp.minimum(highest, counts + allowance.of_rows(rows, members[rows]))
        weights = snapped(task.weights_of(zone, stage))
        limits = lowest, xp.where(weights > 0, highest, 0.0)
        cheapest = xp.min(
            xp.where(row_misses.prices > 0, row_misses.prices * units, xp.inf), axis=1
        )
        stopping_cost = xp.maximum(row_misses.floor, row_misses.cost - plan.share * cheapest)
        held = None
        if task.earlier is not None:
            held = KeptCounts(take_rows(task.earlier, rows), plan.replacing * cheapest)
            weights = snapped(take_rows(task.shifted, rows)) + _ANY_CLASS * xp.minimum(weights, 1.0)
        given = task, search_space, weights, counts, limits, held
        new, errors, steps = _swap(*given, row_misses, stopping_cost, plan, active)

        change = errors - row_misses.errors
        gain, table = _add_in_order(
            progress.errors, cells, row_misses.prices, change, plan, active, cheapest
        )
        kept = active & (gain > -1e-6 * cheapest)
        uncertain = task.block.features.uncertain
        gained = gain > (_REAL_GAIN if uncertain else plan.least_gain * cheapest)
        used = progress.used
        if used is not None:
            used = add_rows(used, members[rows], (new - counts) * kept[:, None])
        achieved = take_rows(progress.achieved, rows) + change
        return Progress(
            replace_rows(progress.counts, rows, new, kept),
            replace_rows(progress.achieved, rows, achieved, kept),
            table,
            used,
            replace_rows(progress.gained, rows, gained, active),
            replace_rows(progress.steps, rows, steps, active),
        )

    # Sort the rows so that those which may take about as long share a batch.
    order = xp.lexsort((turn.left, turn.patience, turn.rank, ~turn.chosen))
    most = task.members * max(shape.zones[stage] - 1, AT_ONCE)
    cost = _PAIRED_WIDTH if isinstance(search_space[0], PairedRecords) else _WIDTH
    size = task.batch_size(most, shape.classes[stage] * cost)
    fresh = progress._replace(
        errors=xp.copy(progress.errors),
        gained=xp.zeros_like(progress.gained),
        steps=xp.zeros_like(progress.steps),
    )
    return in_batches(search, fresh, order, xp.sum(turn.chosen), size)


class _Allowance(NamedTuple):
    """The unused quota of each kind, divided among the rows of an area that search in one turn."""

    spare: Array
    place: Array
    """Each row's place among those that share, from a random start. It decides the remainders."""
    sharers: Array
    """For each row, how many rows share the quota."""

    @classmethod
    def of(cls, task: RoundingTask, turn: Turn, used: Array) -> "_Allowance":
        xp, member = namespace(used), task.member
        area = take_rows(task.block.zone_area, task.zone)
        sharing, index = xp.where(turn.chosen, area * task.members + member, -1), task.zone
        place = ranks_within(index, sharing)
        sharers = place + ranks_within(-index, sharing) + 1
        offset = turn.seeds[member * task.block.shape.zones[0], 0] % 1024
        spare = xp.clip(task.quota - used, 0, 2**30)
        return cls(*(xp.astype(x, xp.int32) for x in (spare, place + offset, sharers)))

    def of_rows(self, rows: Array, members: Array) -> Array:
        """Return (rows, kinds): how many more units of each kind these rows may take."""
        xp = namespace(rows)
        place, sharers = (take_rows(x, rows)[:, None] for x in (self.place, self.sharers))
        kinds = xp.arange(self.spare.shape[1], dtype=xp.int32)
        return (take_rows(self.spare, members) + (place + kinds) % sharers) // sharers


def _protect_lower_levels(row_misses: Misses, levels: Array, level: Array, units: Array) -> Misses:
    """Return the rows' aims and prices, set so that the levels below `level` keep their errors.

    A lower control gets a high price, because the parent's other zones could not see that it had
    been broken. The exception is one that the fractional weights miss too. Any error that remains
    at a lower level is accepted as it is. `levels` and `units` have a value for each control.
    """
    xp, below = namespace(row_misses.errors), levels < level
    costliest = xp.max(row_misses.prices * units * ~below, axis=1, keepdims=True)
    met = below & (row_misses.residuals == 0) & (row_misses.prices > 0)
    return row_misses._replace(
        prices=xp.where(
            met,
            xp.maximum(row_misses.prices, _LOWER_LEVEL_PRICE * costliest / units),
            row_misses.prices,
        ),
        residuals=xp.where(below, row_misses.errors, row_misses.residuals),
        enough=xp.where(below, xp.abs(row_misses.errors) + 1e-9, row_misses.enough),
    )


def _swap(
    task: RoundingTask,
    search_space: tuple[SwapRecords, SearchMetric],
    weights: Array,
    counts: Array,
    limits: tuple[Array, Array],
    held: KeptCounts | None,
    row_misses: Misses,
    stopping_cost: Array,
    turn: Turn,
    active: Array,
) -> tuple[Array, Array, Array]:
    """Search in each row of a batch. Returns the counts, the errors and the steps taken.

    `limits` are the lowest and the highest counts allowed, and `held` the earlier counts to keep.
    """
    xp, (records, metric), (lowest, highest) = namespace(weights), search_space, limits
    if isinstance(records, PairedRecords):
        # A count that is at its limit is put at its weight, where it takes no more.
        base = xp.where(counts < highest, weights, xp.minimum(weights, counts))
        relative, donors, tries = (None, None, None), _some_units(counts > base, turn.seeds), 1
        choices = max(_DONORS, sum(siblings.shape[1] for siblings in records.siblings))
    else:
        base, donors, tries, choices = xp.floor(weights), None, _TRIES, weights.shape[1]
        relative = weights - base, lowest - base, highest - base
    search = Search(
        counts - base,
        *relative,
        bits=expand_bits(turn.seeds[:, None], xp.arange(choices)),
        errors=row_misses.errors,
        aimed_errors=row_misses.residuals
        + (1 - turn.piece[:, None]) * (row_misses.errors - row_misses.residuals),
        prices=row_misses.prices,
        enough=row_misses.enough,
        stopping_cost=stopping_cost,
        par=stopping_cost,
        patience=turn.patience,
        shortfall=xp.zeros_like(turn.patience),
        fixed_size=xp.full(len(active), task.block.features.sized),
        donors=donors,
        held=held and KeptCounts(held.counts - base, held.price),
    )
    counts, errors, steps = repair(records, metric, search, active, _MOST_STEPS, tries)
    return xp.astype(xp.round(base + counts), xp.int32), errors, steps


def _some_units(held: Array, seeds: Array) -> Array:
    """Sample `_DONORS` evenly spaced places where `held` is true, with repeats if there are few."""
    xp = namespace(held)
    running = xp.cumulative_sum(xp.astype(held, xp.int32), axis=1, dtype=xp.int32)
    offsets = bits_to_uniform(expand_bits(seeds, xp.asarray(-1)), xp.zeros(0))[:, None]
    ranks = xp.astype((xp.arange(_DONORS) + offsets) / _DONORS * running[:, -1:], xp.int32)
    return xp.minimum(bisect(running, ranks, right=True), held.shape[1] - 1)


def _add_in_order(
    errors: Array,
    cells: Array,
    prices: Array,
    change: Array,
    turn: Turn,
    active: Array,
    cheapest: Array,
) -> tuple[Array, Array]:
    """Add each row's `change` to the errors, in order of rank, unless it raises the cost.

    A change that leaves the cost the same is kept, since another zone may be able to mend the new
    error. Returns each row's gain, whether or not it was kept, and the table.
    """
    xp = namespace(errors)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rank, gains, flat = state
        now, due = take_rows(flat, cells), active & (turn.rank == rank)
        gain = xp.sum(prices * (xp.abs(now) - xp.abs(now + change)), axis=1)
        kept = due & (gain > -1e-6 * cheapest)
        flat = add_rows(flat, cells.reshape(-1), (change * kept[:, None]).reshape(-1))
        return rank + 1, xp.where(due, gain, gains), flat

    last, start = xp.max(turn.rank * active), (turn.rank[0], 0 * prices[:, 0], errors.reshape(-1))
    _, gains, flat = while_loop(lambda state: state[0] <= last, add, start)
    return gains, flat.reshape(errors.shape)
