"""Repair rounded counts by moving one unit at a time from one record to another."""

from typing import NamedTuple, Protocol

from jaxsynth._backend.arrays import Array, arange, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.random import bits_to_uniform, stir

# What a search allows itself after so many steps without a new best.
_SIDEWAYS = 1
_UPHILL = 24
_BEYOND_FLOOR_AND_CEILING = 48
_TIE = 1e-3


class Records(Protocol):
    """The matrix A of (records, controls), as the search uses it: on (problems, ...) arrays."""

    def spread(self, linear: Array, quadratic: Array | None = None) -> Array:
        """For each record, Σ linear·a + quadratic·a² over its entries a."""

    def rows(self, records: Array) -> Array:
        """The entries of one record for each problem."""


class Search(NamedTuple):
    """A batch of searches along the first axis. Counts are relative to the weights' floors."""

    counts: Array
    fractions: Array
    lowest: Array
    highest: Array
    bits: Array
    """Random int32, one for each record."""
    errors: Array
    """Achieved less wanted, in typical records."""
    importance: Array
    enough: Array
    """The error at which a control needs no more work."""
    par: Array
    """The Σ importance·|error| of the weights themselves. A search that matches it ends sooner."""
    shortfall: Array
    """How many units must be added, or removed if negative, whatever that does to the errors."""
    fixed_size: Array
    """Whether the number of units must then stay as it is."""


class _State(NamedTuple):
    counts: Array
    errors: Array
    best: Array
    above_best: Array
    shortfall: Array
    stalled: Array
    steps: Array
    running: Array


def parabola(errors: Array, importance: Array, binary: Array) -> tuple[Array, Array]:
    """slope·d + bend·d² stands in for importance·(|error + d| − |error|).

    Scoring every record is then a matrix product. It is exact for d = 0 and ±1 on a `binary`
    control, and an upper bound (Huber) otherwise.
    """
    xp = namespace(errors)
    size = xp.abs(errors)
    slope = xp.clip(xp.where(binary, errors, 2 * errors), -1.0, 1.0)
    bend = xp.where(binary, xp.maximum(1 - size, 0.0), 1 / xp.maximum(2 * size, 1.0))
    return importance * slope, importance * bend


def repair(
    records: Records, binary: Array, search: Search, active: Array, max_iter: int
) -> tuple[Array, Array]:
    """Lower Σ importance·|error|. Returns the best counts found and the steps taken.

    Each step picks a donor that adds to controls in excess, and the receiver that best goes with
    it. Ties are drawn with odds that lean toward the fractional weights. `binary` says which
    controls have no entries but 0 and 1.
    """
    xp = namespace(search.fractions)
    dtype = search.fractions.dtype
    index = arange(search.counts.shape[-1], search.counts)

    def unfinished(errors: Array, shortfall: Array) -> Array:
        missed = (xp.abs(errors) > search.enough) & (search.importance > 0)
        return xp.any(missed, axis=-1) | (shortfall != 0)

    def choose(scores: Array, allowed: Array, race: Array) -> tuple[Array, Array]:
        scores = xp.where(allowed, scores, xp.inf)
        least = xp.min(scores, axis=-1, keepdims=True)
        return xp.argmin(xp.where(scores <= least + _TIE, race, xp.inf), axis=-1), least < xp.inf

    def step(state: _State) -> _State:
        counts, errors, stalled = state.counts, state.errors, state.stalled[:, None]
        turn = state.steps[:, None]
        free_turn = (state.shortfall == 0)[:, None] & ~search.fixed_size[:, None] & (stalled > 0)
        add = (state.shortfall > 0)[:, None] | (free_turn & (turn % 8 == 3))
        remove = (state.shortfall < 0)[:, None] | (free_turn & (turn % 8 == 7))

        size = xp.abs(errors)
        slope, bend = parabola(errors, search.importance, binary)
        excess = counts - search.fractions
        wide = stalled >= _BEYOND_FLOOR_AND_CEILING
        noise = bits_to_uniform(stir(search.bits + (turn + 1) * -1640531527), excess)
        pull = records.spread(slope)
        # The best donor first, then any that helps, and now and then any at all.
        pull = xp.where(stalled < 2, pull, xp.astype((pull > _TIE) & (turn % 4 != 0), dtype))
        donor, gives = choose(
            -pull,
            (counts > search.lowest) & (wide | (excess > 0)),
            noise / xp.where(excess > 0, excess, 0.02),
        )
        lost = xp.where(add, 0.0, xp.astype(records.rows(donor), dtype))
        is_donor = (index == donor[:, None]) & ~add
        receiver, takes = choose(
            records.spread(slope - 2 * bend * lost, bend),
            (counts < search.highest) & (wide | (excess < 0)) & ~is_donor,
            noise / xp.where(excess < 0, -excess, 0.02),
        )
        is_receiver = (index == receiver[:, None]) & ~remove
        moved = errors - lost + xp.where(remove, 0.0, xp.astype(records.rows(receiver), dtype))

        change = xp.sum(search.importance * (xp.abs(moved) - size), axis=-1)
        above = state.above_best + change
        at_stake = xp.max(xp.where(size > search.enough, search.importance, 0.0), axis=-1)
        climb = xp.astype((state.stalled // _UPHILL) % 3, dtype) * 2 * at_stake
        forced = state.shortfall != 0
        improves = forced | (above < -_TIE)
        wanders = (state.stalled >= _SIDEWAYS) & ((change < _TIE) | (above < climb + _TIE))
        accept = state.running & ((gives | add) & (takes | remove))[:, 0] & (improves | wanders)
        improves = accept & improves

        swap = xp.astype(is_receiver, dtype) - xp.astype(is_donor, dtype)
        counts = xp.where(accept[:, None], counts + swap, counts)
        errors = xp.where(accept[:, None], moved, errors)
        shortfall = state.shortfall - xp.where(accept, xp.sign(state.shortfall), 0)
        stalled = xp.where(improves, 0, state.stalled + 1)
        steps = state.steps + xp.astype(state.running, state.steps.dtype)
        above = xp.where(improves, 0.0, xp.where(accept, above, state.above_best))
        best_cost = xp.sum(search.importance * xp.abs(errors), axis=-1) - above
        patience = xp.where(best_cost <= search.par + 0.01, zero + 8, zero + 100 + max_iter // 20)
        patience = xp.where(shortfall != 0, max_iter, patience)
        still = unfinished(errors, shortfall)
        return _State(
            counts,
            errors,
            xp.where((improves | (accept & ~still))[:, None], counts, state.best),
            above,
            shortfall,
            stalled,
            steps,
            state.running & still & (stalled < patience) & (steps < max_iter),
        )

    zero = full(tuple(active.shape), 0, active, xp.int32)
    running = active & unfinished(search.errors, search.shortfall) & (zero < max_iter)
    start = search.counts, search.errors, search.counts, xp.zeros_like(search.par), search.shortfall
    end = while_loop(lambda state: xp.any(state.running), step, _State(*start, zero, zero, running))
    return end.best, end.steps
