"""Repair rounded counts by moving one unit at a time from one record to another.

Each step picks a donor that adds to controls in excess, and the receiver that best goes with it.
Near ties are drawn with odds that lean toward the fractional weights. A search that is stuck turns
to the errors that are hardest to mend, and may go uphill; it returns the best counts that it saw.
"""

import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexing import least_place, pick, put_rows
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.random import bits_to_uniform
from jaxsynth.integers.records import Compass, Records, coarsened

# What a search allows itself after so many steps without a new best.
_STUCK = 12
_BEYOND_FLOOR_AND_CEILING = 48
_AT_PAR = 8
"""It ends after so many, if it has done as well as the weights."""

# Chance in choosing and accepting a move, in grains of error.
_DONOR_AFTER_GAIN, _DONOR, _ANY_DONOR = 0.25, 3.0, 18.0
_RECEIVER, _BEST_RECEIVER = 0.5, 0.01
_UPHILL = 1.0
_IDLE = 6
"""A move may go uphill only after so many steps have found no way down."""
_OUTSIDE_ODDS = 0.02
"""The odds of a move beyond floor or ceiling, beside one that wholly undoes the rounding."""
_LEVERAGE = 0.2
"""The share of its leverage that counts for a donor: an odd record is hard to replace."""

_MOST_EMPHASIS = 3.0, 1.3
"""How much more the dearest control counts than the cheapest: at first, and once stuck."""
_DEAREST = math.log(1e3)
_STEEPEST = 512.0
_TIE = 1e-3
_ODD = -1640531527


class Search(NamedTuple):
    """A batch of searches along the first axis. Counts are relative to the weights' floors."""

    counts: Array
    fractions: Array
    lowest: Array
    highest: Array
    bits: Array
    """Random int32, at least one for each record that a step can choose among."""
    errors: Array
    """Achieved less wanted."""
    lean: Array
    """The errors to steer toward, where zero cannot be reached."""
    prices: Array
    """The cost of each control's error, per unit."""
    enough: Array
    """The error at which a control needs no more work."""
    goal: Array
    """The cost at which to stop."""
    par: Array
    """The cost of the weights themselves."""
    patience: Array
    """How many steps may pass without a new best."""
    shortfall: Array
    """How many units must be added, or removed if negative, whatever that does to the errors."""
    fixed_size: Array
    """Whether the number of units must then stay as it is."""
    donors: Array | None = None
    """The only records that may give. Such a search stays within floor and ceiling, and never
    goes uphill, so that a step need not look at every record."""


class Repaired(NamedTuple):
    counts: Array
    errors: Array
    steps: Array


class _State(NamedTuple):
    counts: Array
    errors: Array
    donors: Array | None
    shortfall: Array
    best: Repaired
    idle: Array
    """Steps since the last that went up or down."""
    stalled: Array
    """Steps since the last new best, by the true cost or by the steering."""
    above_lowest: Array
    """How far the cost that steers is above its least so far."""
    stuck: Array
    running: Array


class _Move(NamedTuple):
    slot: Array
    """The donor's place among the donors."""
    donor: Array
    receiver: Array
    gives: Array
    takes: Array
    possible: Array
    errors: Array


def repair(
    records: Records, compass: Compass, search: Search, active: Array, max_iter: int
) -> Repaired:
    """Lower Σ prices·|errors| in the `active` problems."""
    xp = namespace(search.errors)
    steering = _Steering(compass, search)
    limits = (search.counts, search.fractions, search.lowest, search.highest)
    counts, fractions, lowest, highest = (xp.astype(x, xp.float32) for x in limits)
    search = search._replace(fractions=fractions, lowest=lowest, highest=highest)

    def step(state: _State) -> _State:
        turn = state.best.steps[:, None]
        noise = bits_to_uniform(search.bits * ((2 * turn + 1) * _ODD), fractions)
        move = _propose(records, steering, search, state, noise)
        return _decide(steering, search, state, move, noise[:, 0], max_iter)

    zero = full(tuple(active.shape), 0, active, xp.int32)
    running = active & _unfinished(search, search.errors, search.shortfall) & (zero < max_iter)
    wanders = search.donors is None
    best = Repaired(xp.concat([counts]) if wanders else None, search.errors, zero)
    donors = None if wanders else xp.concat([search.donors])
    start = xp.concat([counts]), search.errors, donors, search.shortfall, best
    state = _State(*start, zero, zero, xp.zeros_like(search.par), zero > 0, running)
    end = while_loop(lambda state: xp.any(state.running), step, state)
    found = end.best if wanders else Repaired(end.counts, end.errors, end.best.steps)
    return found._replace(counts=xp.astype(found.counts, search.counts.dtype))


def patience_for(max_iter: int) -> int:
    """The steps without a gain after which a search of at most `max_iter` steps gives up."""
    return 100 + max_iter // 20


class _Steering:
    """The cost that guides the moves: the errors in grains, and once stuck, their rarity too.

    Unlike the true cost it weighs all controls much alike, so that an important one may be
    disturbed on the way to mending another.
    """

    def __init__(self, compass: Compass, search: Search) -> None:
        self.xp = xp = namespace(search.errors)
        self.compass, self.lean, self.counted = compass, search.lean, search.prices > 0
        prices = search.prices * compass.grain
        cheapest = xp.min(xp.where(self.counted, prices, xp.inf), axis=1, keepdims=True)
        strength = xp.minimum(xp.log(xp.maximum(prices / cheapest, 1.0)) / _DEAREST, 1.0)
        self._emphases = [xp.where(self.counted, most**strength, 0.0) for most in _MOST_EMPHASIS]

    def emphasis(self, stuck: Array) -> Array:
        return self.xp.where(stuck[:, None], self._emphases[1], self._emphases[0])

    def grains(self, errors: Array) -> Array:
        return self.xp.where(self.counted, (errors - self.lean) / self.compass.grain, 0.0)

    def rare(self, grains: Array, stuck: Array) -> Array:
        """M·grains, or zero for a problem that is not stuck."""
        if self.compass.rarity is None:
            return grains * 0
        return self.xp.where(stuck[:, None], matmul(grains, self.compass.rarity), 0.0)

    def leverage(self, stuck: Array) -> Array:
        if self.compass.leverage is None:
            return 0.0
        return self.xp.where(stuck[:, None], self.compass.leverage, 0.0)

    def cost(self, errors: Array, stuck: Array) -> Array:
        xp, grains = self.xp, self.grains(errors)
        costs = self.emphasis(stuck) * xp.abs(grains) + grains * self.rare(grains, stuck)
        return xp.sum(costs, axis=1)

    def parabola(self, errors: Array, stuck: Array) -> tuple[Array, Array]:
        """slope·d + bend·d² stands in for the change in cost, less dᵀMd, as the errors move by d.

        Scoring every record is then a matrix product. It is exact for d = 0 and ±1 on a binary
        control, and an upper bound (Huber) otherwise.
        """
        xp, binary, grains = self.xp, self.compass.binary, self.grains(errors)
        size = xp.abs(grains)
        slope = _within(xp.where(binary, grains, 2 * grains), 1.0)
        bend = xp.where(binary, xp.maximum(1 - size, 0.0), 1 / xp.maximum(2 * size, 1.0))
        emphasis = self.emphasis(stuck)
        return emphasis * slope + 2 * self.rare(grains, stuck), emphasis * bend


def _propose(
    records: Records, steering: _Steering, search: Search, state: _State, noise: Array
) -> _Move:
    """Choose a donor, and then a receiver. Either is left out where the size may or must change."""
    xp, turn = steering.xp, state.best.steps
    free_turn = (state.shortfall == 0) & ~search.fixed_size & (state.idle > 0)
    gives = (state.shortfall < 0) | ((state.shortfall == 0) & ~(free_turn & (turn % 8 == 3)))
    takes = (state.shortfall > 0) | ((state.shortfall == 0) & ~(free_turn & (turn % 8 == 7)))
    wide = (state.stalled >= _BEYOND_FLOOR_AND_CEILING) & (search.donors is None)
    outside = xp.astype(wide, xp.float32)[:, None] * _OUTSIDE_ODDS
    slope, bend = steering.parabola(state.errors, state.stuck)
    leverage = steering.leverage(state.stuck)

    def odds_of(among: Array | None, sign: int, limit: Array) -> Array:
        counts, fractions, limit = (
            x if among is None else pick(x, among) for x in (state.counts, search.fractions, limit)
        )
        inside = counts - fractions if sign > 0 else fractions - counts
        return xp.where(
            counts > limit if sign > 0 else counts < limit, xp.maximum(inside, outside), 0.0
        )

    def choose(keys: Array, odds: Array, among: Array | None) -> tuple[Array, Array, Array]:
        place, found = least_place(xp.where(odds > 0, keys, xp.inf))
        return place, place if among is None else pick(among, place[:, None])[:, 0], found

    pull = records.spread(_scores(slope), None, state.donors) - _LEVERAGE * leverage
    odds = odds_of(state.donors, 1, search.lowest)
    chance = _select(state.idle < 1, _DONOR_AFTER_GAIN, _select(turn % 2 == 0, _DONOR, _ANY_DONOR))
    keys = chance[:, None] * xp.log(noise[:, : odds.shape[1]] / (odds + 1e-30)) - pull
    slot, donor, can_give = choose(keys, odds, state.donors)

    lost = xp.where(gives[:, None], xp.astype(records.rows(donor), slope.dtype), 0.0)
    grains, near = lost / steering.compass.grain, records.near(donor)
    slope = slope - 2 * bend * grains - 2 * steering.rare(grains, state.stuck)
    odds = odds_of(near, -1, search.highest)
    others = arange(odds.shape[1], donor) if near is None else near
    odds = xp.where(others == xp.where(gives, donor, -1)[:, None], 0.0, odds)
    chance = _select(turn % 3 == 2, _BEST_RECEIVER, _RECEIVER)
    draws = noise[:, : odds.shape[1]]
    keys = records.spread(_scores(slope), _scores(bend), near) + leverage
    _, receiver, can_take = choose(keys + chance[:, None] * draws / (draws + odds), odds, near)

    gained = xp.where(takes[:, None], xp.astype(records.rows(receiver), slope.dtype), 0.0)
    possible = (can_give | ~gives) & (can_take | ~takes)
    return _Move(slot, donor, receiver, gives, takes, possible, state.errors - lost + gained)


def _decide(
    steering: _Steering, search: Search, state: _State, move: _Move, draw: Array, max_iter: int
) -> _State:
    """Make the move or not, and keep count of how the search is going."""
    xp, best = steering.xp, state.best
    wanders, forced = search.donors is None, state.shortfall != 0
    change = steering.cost(move.errors, state.stuck) - steering.cost(state.errors, state.stuck)
    above_best = xp.sum(search.prices * (xp.abs(move.errors) - xp.abs(best.errors)), axis=1)
    tie = _TIE * xp.min(xp.where(search.prices > 0, search.prices, xp.inf), axis=1)
    climb = xp.where(
        state.stuck & (state.idle >= _IDLE), -_UPHILL * xp.log(xp.astype(draw, change.dtype)), 0.0
    )
    tolerated = change < xp.where(state.idle > 0, climb + _TIE, -_TIE)
    improves = forced | (above_best < -tie)
    accept = state.running & move.possible
    accept = accept & (improves | (tolerated if wanders else tolerated & (above_best < tie)))

    counts = _added(state.counts, move.donor, -xp.astype(accept & move.gives, xp.float32))
    counts = _added(counts, move.receiver, xp.astype(accept & move.takes, xp.float32))
    errors = xp.where(accept[:, None], move.errors, state.errors)
    shortfall = state.shortfall - xp.where(accept, xp.sign(state.shortfall), 0)
    donors = state.donors
    if donors is not None:
        donors = _added(donors, move.slot, xp.where(accept, move.receiver - move.donor, 0))

    unfinished = _unfinished(search, errors, shortfall)
    kept = accept & (improves | ~unfinished)
    best = Repaired(
        xp.where(kept[:, None], counts, best.counts) if wanders else None,
        xp.where(kept[:, None], errors, best.errors),
        best.steps + xp.astype(state.running, best.steps.dtype),
    )
    above_lowest = state.above_lowest + xp.where(accept, change, 0.0)
    stalled = xp.where(kept | (above_lowest < -_TIE), 0, state.stalled + 1)
    at_par = xp.sum(search.prices * xp.abs(best.errors), axis=1) <= search.par + 10 * tie
    patient = (shortfall != 0) | (stalled < xp.where(at_par, _AT_PAR, search.patience))
    return _State(
        counts,
        errors,
        donors,
        shortfall,
        best,
        xp.where(accept & (forced | (xp.abs(change) > _TIE)), 0, state.idle + 1),
        stalled,
        xp.maximum(above_lowest, 0.0),
        (state.stuck | (stalled >= _STUCK)) & wanders,
        state.running & unfinished & patient & (best.steps < max_iter),
    )


def _unfinished(search: Search, errors: Array, shortfall: Array) -> Array:
    xp = namespace(errors)
    size = xp.abs(errors)
    missed = xp.any((size > search.enough) & (search.prices > 0), axis=1)
    return (missed & (xp.sum(search.prices * size, axis=1) > search.goal)) | (shortfall != 0)


def _scores(coefficients: Array) -> Array:
    return coarsened(_within(coefficients, _STEEPEST))


def _within(values: Array, limit: float) -> Array:
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, -limit), limit)


def _select(condition: Array, one: float, other: Array) -> Array:
    chosen = namespace(condition).astype(condition, namespace(condition).float32)
    return chosen * one + (1 - chosen) * other


def _added(table: Array, places: Array, amounts: Array) -> Array:
    """`table` with an amount added at one place in each row. Off JAX it is changed in place."""
    xp = namespace(table)
    cells = places + table.shape[1] * arange(table.shape[0], places)
    flat = xp.reshape(table, (-1,))
    values = xp.take(flat, cells) + xp.astype(amounts, table.dtype)
    return xp.reshape(put_rows(flat, cells, values), table.shape)
