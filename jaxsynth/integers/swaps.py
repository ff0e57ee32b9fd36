"""Repair rounded counts by moving one unit at a time from one record to another.

Each step picks a donor that adds to controls in excess, and the receiver that best goes with it.
Near ties are drawn with odds that favour the fractional weights. A search that is stuck turns to
the errors that are hardest to mend, and may go uphill; it returns the best counts that it saw.

A *unit* is one copy of a record. The *true cost* is Σ prices·|errors|, and decides which counts are
best. Moves are chosen by another cost, the *steering cost* of `_Steering`.
"""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import least_place, pick, put_rows, take_rows
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.platforms import on_gpu
from jaxsynth._backend.randomness.random import bits_to_uniform
from jaxsynth._backend.randomness.words import GOLDEN
from jaxsynth.integers.records import SearchMetric, SwapRecords, coarsened

_STUCK = 4
"""After this many steps without a new best, a search counts as stuck."""
_BEYOND_FLOOR_AND_CEILING = 10
"""After this many, it allows counts beyond the floor and ceiling of their weights."""
_AT_PAR = 8
"""A search that has done as well as the weights ends after this many steps without a new best."""

# The temperatures: how much randomness goes into choosing a donor, choosing a receiver and
# accepting a move, in step sizes of error.
_DONOR_AFTER_GAIN, _DONOR, _ANY_DONOR = 0.05, 3.0, 18.0
_RECEIVER, _BEST_RECEIVER = 0.35, 0.1
_UPHILL = 1.0
_LOSS = 1.0
"""What a move adds to the steering cost if it takes a count below `Search.held`."""
_IDLE = 3
"""A move may go uphill only after so many steps have found no way down."""
_OUTSIDE_ODDS = 0.2
"""The odds of a move beyond floor or ceiling, relative to one that wholly undoes the rounding.

For a receiver whose weight is below 1, they are multiplied by that weight.
"""
_LEVERAGE = 0.2
"""The share of its leverage that counts against a donor: an unusual record is hard to replace."""

_MOST_EMPHASIS = 3.0, 1.1
"""How much more the costliest control counts than the cheapest: at first, and once stuck."""
_COSTLIEST = math.log(1e3)
"""The logarithm of the ratio of prices at which a control gets all of that emphasis."""
_STEEPEST = 512.0
"""The largest coefficient of a score."""
_TIE = 1e-3
"""Costs that differ by less than this count as equal."""


class KeptCounts(NamedTuple):
    """Counts that a search should not fall below, and the price of each unit that it falls by."""

    counts: Array
    price: Array


class Search(NamedTuple):
    """A batch of searches along the first axis. Counts are relative to the weights' floors."""

    counts: Array
    fractions: Array
    """The fractional part of each weight."""
    lowest: Array
    highest: Array
    """With `lowest`, the limits of each count."""
    bits: Array
    """Random int32, at least one for each record that a step can choose among."""
    errors: Array
    """The achieved totals minus the wanted ones."""
    aimed_errors: Array
    """The errors to steer toward, where zero cannot be reached."""
    prices: Array
    """The cost of each control's error, per unit."""
    enough: Array
    """The error at which a control needs no more work."""
    stopping_cost: Array
    """The cost at which to stop."""
    par: Array
    """The true cost of the fractional weights. A search that matches it gives up sooner."""
    patience: Array
    """How many steps may pass without a new best."""
    shortfall: Array
    """How many units must be added, or removed if negative, whatever that does to the errors."""
    fixed_size: Array
    """Whether the number of units must then stay as it is."""
    donors: Array | None = None
    """If given, the only records that may give a unit.

    Such a search stays within floor and ceiling, and never goes uphill, so that a step need not
    look at every record. Its counts are relative to the weights themselves, and its `fractions`,
    `lowest` and `highest` are `None`.
    """
    held: KeptCounts | None = None
    """An earlier population's counts, of which as many units as possible should be kept."""


class Repaired(NamedTuple):
    """The best counts that each search saw, their errors, and the steps that it took."""

    counts: Array
    errors: Array
    steps: Array


class _SearchState(NamedTuple):
    counts: Array
    errors: Array
    donors: Array | None
    shortfall: Array
    best: Repaired
    idle: Array
    """The steps since the last move that changed the steering cost."""
    stalled: Array
    """The steps since the true cost or the steering cost last reached a new low."""
    above_lowest: Array
    """How far the steering cost is above its lowest so far."""
    stuck: Array
    running: Array
    lost: Array | None
    """How many more held units have been removed than in the best counts."""


class _Move(NamedTuple):
    """A unit's move from a donor to a receiver, and the errors after it."""

    slot: Array
    """The donor's place among the donors."""
    donor: Array
    receiver: Array
    change: Array
    """The change in the steering cost, which is infinite where there is no move."""
    errors: Array
    lost: Array
    """1 if it takes away a held unit, and -1 if it brings one back."""


def repair(
    records: SwapRecords,
    metric: SearchMetric,
    search: Search,
    active: Array,
    max_iter: int,
    tries: int = 1,
) -> Repaired:
    """Move units between records to lower Σ prices·|errors|, in the `active` problems.

    Each step tries `tries` donors and makes at most one move. Where the problems are few, a step's
    fixed cost dominates, so more tries pay.
    """
    xp = namespace(search.errors)
    steering, may_go_uphill = _Steering(metric, search), search.donors is None
    counts, fractions, lowest, highest = (
        None if values is None else xp.astype(values, xp.float32)
        for values in (search.counts, search.fractions, search.lowest, search.highest)
    )
    search = search._replace(fractions=fractions, lowest=lowest, highest=highest)

    def step(state: _SearchState) -> _SearchState:
        turn = state.best.steps
        noise = bits_to_uniform(search.bits * ((2 * turn[:, None] + 1) * GOLDEN), counts)
        gives, takes = _kind_of_move(search, state)
        moves = _propose(records, steering, search, state, noise, gives, takes, tries)
        return _decide(steering, search, state, moves, gives, takes, noise[:, 0], max_iter)

    state = _first_state(search, counts, active, max_iter)
    # Two steps in each iteration halve a GPU's waits for the host. An extra step changes nothing.
    iterate = (lambda state: step(step(state))) if on_gpu(counts) else step
    end = while_loop(lambda state: xp.any(state.running), iterate, state)
    repaired = end.best if may_go_uphill else Repaired(end.counts, end.errors, end.best.steps)
    return repaired._replace(counts=xp.astype(repaired.counts, search.counts.dtype))


def _first_state(search: Search, counts: Array, active: Array, max_iter: int) -> _SearchState:
    """Return the state before any step. Arrays that the steps change in place are copied."""
    xp = namespace(counts)
    zero = full(tuple(active.shape), 0, active, xp.int32)
    return _SearchState(
        counts=xp.concat([counts]),
        errors=search.errors,
        donors=None if search.donors is None else xp.concat([search.donors]),
        shortfall=search.shortfall,
        best=Repaired(xp.concat([counts]) if search.donors is None else None, search.errors, zero),
        idle=zero,
        stalled=zero,
        above_lowest=xp.zeros_like(search.par),
        stuck=zero > 0,
        running=active & _unfinished(search, search.errors, search.shortfall) & (zero < max_iter),
        lost=None if search.held is None else zero,
    )


def _kind_of_move(search: Search, state: _SearchState) -> tuple[Array, Array]:
    """Return whether this step takes a unit from a donor, and whether it gives one to a receiver.

    A swap does both. A `shortfall` is made up first. Where the size is free and the last step was
    idle, every fourth step only adds a unit or only removes one, in turn.
    """
    turn, right_size = state.best.steps, state.shortfall == 0
    swap = right_size & (search.fixed_size | (state.idle == 0) | ((turn & 3) != 3))
    gives = swap | (state.shortfall < 0) | (right_size & ((turn & 4) != 0))
    return gives, swap | ~gives


def patience_for(max_iter: int) -> int:
    """Return the steps without a gain after which a search of `max_iter` steps gives up."""
    return 100 + max_iter // 20


class _Steering:
    """The cost that guides the moves: the errors in step sizes, and once stuck, their rarity too.

    Unlike the true cost it weighs all controls much alike, so that an important one may be
    disturbed on the way to mending another. Its errors are (problems, tries, controls).
    """

    def __init__(self, metric: SearchMetric, search: Search) -> None:
        self.xp = xp = namespace(search.errors)
        self.metric, self.aimed_errors = metric, search.aimed_errors[:, None, :]
        counted, prices = search.prices > 0, search.prices * metric.step_size
        self.tie = _TIE * xp.min(xp.where(counted, search.prices, xp.inf), axis=1)
        cheapest = xp.min(xp.where(counted, prices, xp.inf), axis=1, keepdims=True)
        strength = xp.minimum(xp.log(xp.maximum(prices / cheapest, 1.0)) / _COSTLIEST, 1.0)
        self._emphases = [xp.where(counted, x**strength, 0.0)[:, None, :] for x in _MOST_EMPHASIS]
        self._scale = (xp.astype(counted, prices.dtype) / metric.step_size)[:, None, :]

    def emphasis(self, stuck: Array) -> Array:
        """Return each control's weight in the cost, which is more even once a search is stuck."""
        return self.xp.where(stuck[:, None, None], self._emphases[1], self._emphases[0])

    def rescaled(self, errors: Array) -> Array:
        """Return the distance from the aimed errors in step sizes, or 0 if it has no price."""
        return (errors - self.aimed_errors) * self._scale

    def rare(self, rescaled: Array, stuck: Array) -> Array:
        """Return M times the errors in step sizes, or zero for a problem that is not stuck."""
        if self.metric.rarity is None:
            return 0.0
        return self.xp.where(stuck[:, None, None], matmul(rescaled, self.metric.rarity), 0.0)

    def leverage(self, stuck: Array) -> Array:
        """Return each record's aᵀMa, or zero for a problem that is not stuck."""
        if self.metric.leverage is None:
            return 0.0
        return self.xp.where(stuck[:, None, None], self.metric.leverage, 0.0)

    def cost(self, errors: Array, stuck: Array) -> Array:
        """Return the weighted sum of the absolute errors e, plus eᵀMe once stuck."""
        xp, rescaled = self.xp, self.rescaled(errors)
        costs = self.emphasis(stuck) * xp.abs(rescaled) + rescaled * self.rare(rescaled, stuck)
        return xp.sum(costs, axis=2)

    def parabola(self, errors: Array, stuck: Array) -> tuple[Array, Array]:
        """Return the slope and bend of a parabola that approximates the cost, for each control.

        As the errors move by d, slope·d + bend·d² stands in for the change in cost, less dᵀMd.
        Scoring every record is then a matrix product. It is exact for d = 0 and ±1 on a binary
        control, and an upper bound (Huber) otherwise.
        """
        xp, binary, rescaled = self.xp, self.metric.binary, self.rescaled(errors)
        size = xp.abs(rescaled)
        slope = _clipped(xp.where(binary, rescaled, 2 * rescaled), 1.0)
        bend = xp.where(binary, xp.maximum(1 - size, 0.0), 1 / xp.maximum(2 * size, 1.0))
        emphasis = self.emphasis(stuck)
        return emphasis * slope + 2 * self.rare(rescaled, stuck), emphasis * bend


def _propose(
    records: SwapRecords,
    steering: _Steering,
    search: Search,
    state: _SearchState,
    noise: Array,
    gives: Array,
    takes: Array,
    tries: int,
) -> _Move:
    """Propose (problems, tries) moves: each has a donor, and the receiver that best suits it.

    `noise` holds this step's uniform random numbers. `gives` and `takes` are from `_kind_of_move`.
    """
    xp, turn, errors = steering.xp, state.best.steps, state.errors[:, None, :]
    slope, bend = steering.parabola(errors, state.stuck)
    leverage = steering.leverage(state.stuck)

    def flat(values: Array) -> Array:
        return xp.reshape(values, (-1, *values.shape[2:]))

    def by_try(values: Array) -> Array:
        return xp.reshape(values, (errors.shape[0], -1, *values.shape[1:]))

    # Choose the donors. If counts of persons had a say, large households would always go first.
    gains = xp.where(steering.metric.binary | state.stuck[:, None, None], slope, 0.0)
    gains = by_try(records.spread(_scores(flat(gains)), None, state.donors)) - _LEVERAGE * leverage
    odds = _odds(search, state, state.donors, giving=True)
    # A unit that is only taken away has no receiver to make up for a poor choice.
    greedy = (state.idle < 1) | ~takes
    temperature = _blend(greedy, _DONOR_AFTER_GAIN, _blend(turn % 2 == 0, _DONOR, _ANY_DONOR))
    keys = (
        temperature[:, None] * xp.log(noise[:, : odds.shape[1]] / (odds + 1e-30)) - gains[:, 0, :]
    )
    slot, can_give = _least_of_each_part(xp.where(odds > 0, keys, xp.inf), tries)
    donor = slot if state.donors is None else pick(state.donors, slot)

    def entries(chosen: Array, wanted: Array) -> Array:
        rows = by_try(xp.astype(records.rows(flat(chosen)), errors.dtype))
        return xp.where(wanted[:, None, None], rows, 0.0)

    # Choose each donor's receiver, by the parabola as it stands once the donor has given.
    given, near = entries(donor, gives), records.near(flat(donor))
    rescaled = given / steering.metric.step_size
    slope = slope - 2 * bend * rescaled - 2 * steering.rare(rescaled, state.stuck)
    bend = xp.broadcast_to(bend, slope.shape)
    scores = records.spread(_scores(flat(slope)), _scores(flat(bend)), near)
    odds = _odds(search, state, near, giving=False)[:, None, :]
    draws = noise[:, None, : odds.shape[2]]
    # With counts of persons exact ties are rare, so the weights' odds get more influence.
    loose = state.stuck | ~xp.all(steering.metric.binary)
    temperature = _blend(loose & (turn % 5 < 4), _RECEIVER, _BEST_RECEIVER)[:, None, None]
    jitter = xp.where(odds > 0, temperature * xp.log(draws / (odds + 1e-30)) + leverage, xp.inf)
    keys = by_try(scores) + jitter
    if near is None:
        # A donor must not take its unit back.
        itself = xp.where(gives[:, None], donor, -1)[:, :, None]
        every_record = xp.astype(arange(odds.shape[2], donor), donor.dtype)
        keys = xp.where(every_record == itself, xp.inf, keys)
    place, can_take = least_place(flat(keys))
    receiver = by_try(place if near is None else pick(near, place[:, None])[:, 0])

    # The scores were estimates, so measure each move's steering cost in full.
    moved = errors - given + entries(receiver, takes)
    costs = steering.cost(xp.concat([errors, moved], axis=1), state.stuck)
    possible = (can_give | ~gives[:, None]) & (by_try(can_take) | ~takes[:, None])
    change = xp.where(possible, costs[:, 1:] - costs[:, :1], xp.inf)
    if search.held is None:
        return _Move(slot, donor, receiver, change, moved, xp.zeros_like(slot))
    spare = [pick(state.counts, x) - pick(search.held.counts, x) for x in (donor, receiver)]
    removed, restored = gives[:, None] & (spare[0] < 0.5), takes[:, None] & (spare[1] < -0.5)
    lost = xp.astype(removed, xp.int32) - xp.astype(restored, xp.int32)
    return _Move(slot, donor, receiver, change + _LOSS * lost, moved, lost)


def _odds(search: Search, state: _SearchState, among: Array | None, giving: bool) -> Array:
    """Return the odds that each record, or each of those `among`, gives or else receives a unit.

    The odds are how far the move would bring the record's count back toward its fractional weight.
    """
    xp = namespace(state.counts)
    if among is not None:
        excess = pick(state.counts, among)
        return xp.maximum(excess if giving else -excess, 0.0)
    may_leave = xp.astype(state.stalled >= _BEYOND_FLOOR_AND_CEILING, xp.float32)[:, None]
    undone = state.counts - search.fractions if giving else search.fractions - state.counts
    allowed = state.counts > search.lowest if giving else state.counts < search.highest
    if not giving:
        may_leave = may_leave * xp.where(search.lowest < 0, 1.0, search.fractions)
    return xp.where(allowed, xp.maximum(undone, may_leave * _OUTSIDE_ODDS), 0.0)


def _least_of_each_part(keys: Array, parts: int) -> tuple[Array, Array]:
    """Split the columns into `parts` sets, and find where each row's least key is in each set.

    Column i is in set i % parts. Also return whether each of those keys is finite.
    """
    xp = namespace(keys)
    part = xp.astype(arange(keys.shape[1], keys), xp.int32) % parts
    by_part = [least_place(xp.where(part == each, keys, xp.inf)) for each in range(parts)]
    place, finite = (xp.stack(x, axis=1) for x in zip(*by_part, strict=True))
    return place, finite


def _decide(
    steering: _Steering,
    search: Search,
    state: _SearchState,
    moves: _Move,
    gives: Array,
    takes: Array,
    draw: Array,
    max_iter: int,
) -> _SearchState:
    """Make the best of the moves or none, and update the best counts and the counters.

    `draw` is a uniform random number for each problem, which decides whether it may go uphill.
    """
    xp, best, tie = steering.xp, state.best, steering.tie
    # Costs that differ by less than a tie must not be told apart by their rounding errors.
    which = least_place(xp.astype(xp.round(moves.change / _TIE) + 0.5, xp.float32))[0]
    which = which + moves.change.shape[1] * arange(which.shape[0], which)
    move = _Move(*(take_rows(xp.reshape(x, (-1, *x.shape[2:])), which) for x in moves))

    may_go_uphill, forced, change = search.donors is None, state.shortfall != 0, move.change
    above_best = xp.sum(search.prices * (xp.abs(move.errors) - xp.abs(best.errors)), axis=1)
    if search.held is not None:
        above_best = above_best + search.held.price * (state.lost + move.lost)
    # This is the Metropolis rule, for a search that is stuck and has been idle.
    climb = -_UPHILL * xp.log(xp.astype(draw, change.dtype))
    climb = xp.where(state.stuck & (state.idle >= _IDLE), climb, 0.0)
    tolerated = change < xp.where(state.idle > 0, climb + _TIE, -_TIE)
    improves = forced | (above_best < -tie)
    if not may_go_uphill:
        tolerated = tolerated & (above_best < tie)
    accept = state.running & (change < xp.inf) & (improves | tolerated)

    counts = _added(state.counts, move.donor, -xp.astype(accept & gives, xp.float32))
    counts = _added(counts, move.receiver, xp.astype(accept & takes, xp.float32))
    errors = xp.where(accept[:, None], move.errors, state.errors)
    shortfall = state.shortfall - xp.where(accept, xp.sign(state.shortfall), 0)
    donors = state.donors
    if donors is not None:
        donors = _added(donors, move.slot, xp.where(accept, move.receiver - move.donor, 0))

    unfinished = _unfinished(search, errors, shortfall)
    new_best = accept & (improves | ~unfinished)
    # Of counts that are equally good the latest are kept, so that searches in a row keep moving.
    kept = new_best | (accept & (above_best < tie))
    best = Repaired(
        xp.where(kept[:, None], counts, best.counts) if may_go_uphill else None,
        xp.where(kept[:, None], errors, best.errors),
        best.steps + xp.astype(state.running, best.steps.dtype),
    )
    above_lowest = state.above_lowest + xp.where(accept, change, 0.0)
    stalled = xp.where(new_best | (above_lowest < -_TIE), 0, state.stalled + 1)
    at_par = xp.sum(search.prices * xp.abs(best.errors), axis=1) <= search.par + 10 * tie
    patient = (shortfall != 0) | (stalled < xp.where(at_par, _AT_PAR, search.patience))
    return _SearchState(
        counts,
        errors,
        donors,
        shortfall,
        best,
        idle=xp.where(accept & (forced | (xp.abs(change) > _TIE)), 0, state.idle + 1),
        stalled=stalled,
        above_lowest=xp.maximum(above_lowest, 0.0),
        stuck=(state.stuck | (stalled >= _STUCK)) & may_go_uphill,
        running=state.running & unfinished & patient & (best.steps < max_iter),
        lost=None if state.lost is None else xp.where(kept, 0, state.lost + move.lost * accept),
    )


def _unfinished(search: Search, errors: Array, shortfall: Array) -> Array:
    """Return which searches have the wrong size, or a miss at a cost above `stopping_cost`."""
    xp = namespace(errors)
    size = xp.abs(errors)
    missed = xp.any((size > search.enough) & (search.prices > 0), axis=1)
    costly = xp.sum(search.prices * size, axis=1) > search.stopping_cost
    return (missed & costly) | (shortfall != 0)


def _scores(coefficients: Array) -> Array:
    """Clip and coarsen the coefficients of a score, so that its sums are exact in float32."""
    return coarsened(_clipped(coefficients, _STEEPEST))


def _clipped(values: Array, limit: float) -> Array:
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, -limit), limit)


def _blend(condition: Array, one: float, other: Array) -> Array:
    """Do `where` in float32, for values that may both be Python numbers."""
    chosen = namespace(condition).astype(condition, namespace(condition).float32)
    return chosen * one + (1 - chosen) * other


def _added(table: Array, places: Array, amounts: Array) -> Array:
    """Add an amount at one place in each row of `table`. This is in place, except on JAX."""
    xp = namespace(table)
    cells = places + table.shape[1] * arange(table.shape[0], places)
    flat = xp.reshape(table, (-1,))
    values = take_rows(flat, cells) + xp.astype(amounts, table.dtype)
    return xp.reshape(put_rows(flat, cells, values), table.shape)
