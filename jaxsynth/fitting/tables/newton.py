"""Fit whole tables by ascent on the dual, and prove that no table fits where that is so.

A cell's *score* is its start plus one shift for each margin entry that counts it. The cell is
exp(score) for IPF, and seed × max(score, 0) for least squares. The scores are the state, because
the shifts grow without bound when a cell must vanish, and would then cancel badly.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from jaxsynth._backend.arrays import Array, arange, namespace
from jaxsynth._backend.batches import block_size, update_in_blocks
from jaxsynth._backend.calls.results import status_of
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.errors import Status
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.conjugate_gradients import conjugate_gradients
from jaxsynth.fitting.tables.checks import faults, total_of
from jaxsynth.fitting.tables.margins import MarginMap
from jaxsynth.fitting.tables.polish import allowed_misses, polish

Steps: TypeAlias = Literal["sweeps", "newton and sweeps", "least squares"]

_PATIENCE = 40
"""Newton steps without a new best residual before a problem is given up."""
_ROUNDING = 16
"""By how many machine epsilons of itself a sum of cells may be out."""


class FittedTables(NamedTuple):
    """A `TableFit` with a row for each problem."""

    status: Array
    iterations: Array
    residual: Array
    table: Array


class _Dual(NamedTuple):
    """The problems, each as one row of cells and one of targets, scaled to a total of 1."""

    layout: MarginMap
    quadratic: bool
    seed: Array
    live: Array
    """The cells that the seed allows and no zero target forbids."""
    targets: Array

    def table(self, scores: Array) -> Array:
        xp = namespace(scores)
        cells = self.seed * scores if self.quadratic else xp.exp(scores)
        return xp.where(self.live & (cells > 0), cells, 0.0)


class _AscentState(NamedTuple):
    scores: Array
    miss: Array
    active: Array
    infeasible: Array
    iterations: Array
    damping: Array
    """The weight of the ridge in Newton's step, as in Levenberg and Marquardt's method."""
    best: Array
    """The least residual so far."""
    idle: Array
    """The steps since that last fell."""


def fit_tables(
    seed: Array,
    margins: list[Array],
    start: Array | None,
    wanted: Array,
    budget: Array,
    tol: Array,
    layout: MarginMap,
    steps: Steps,
) -> FittedTables:
    """Fit the `wanted` problems in at most `budget` steps each, and diagnose failures.

    Each array has a row for each problem. IPF continues from the tables `start` that earlier sweeps
    reached, or from the seed if those have overflowed or a cell has underflowed to 0. With no
    `start`, the fit is by least squares.
    """
    xp = namespace(seed)
    invalid, inconsistent = faults(seed, margins, tol, layout)
    usable = ~(invalid | inconsistent)
    total, given = total_of(margins), xp.concat(margins, axis=1)
    shares = [divide_or_zero(m, xp.sum(m, axis=1, keepdims=True)) for m in margins]
    targets = xp.concat(shares, axis=1)
    live = (seed > 0) & (layout.spread_all(xp.astype(targets == 0, seed.dtype)) == 0)
    largest = xp.max(xp.where(live, seed, 0.0), axis=1, keepdims=True)
    if start is None:
        seed = xp.where(live, seed / largest, 0.0)
        seed, scores = divide_or_zero(seed, _sum(seed)), xp.ones_like(seed)
    else:
        intact = xp.all(~live | ((start / total > 0) & (start / total < 4)), axis=1, keepdims=True)
        scores = xp.where(intact, xp.log(start / total), xp.log(seed) - xp.log(largest))
    dual = _Dual(layout, start is None, seed, live, targets)
    wanted = (wanted & usable)[:, None]
    allowed = xp.minimum(allowed_misses(given, total, tol) / total, tol + xp.zeros_like(total))
    end = _ascend(dual, xp.where(live, scores, 0.0), wanted, budget, tol, allowed, steps)

    def residual_of(table: Array) -> Array:
        return divide_or_zero(_largest(given - layout.margins(table)), total)

    table = xp.where(usable[:, None], dual.table(end.scores) * total, math.nan)
    near = wanted & ~end.infeasible & (residual_of(table) <= tol)
    left = budget - end.iterations
    table, sweeps, complete = polish(table, margins, total, near, left, tol, layout)
    residual, iterations = residual_of(table)[:, 0], (end.iterations + sweeps)[:, 0]
    status = status_of(
        (invalid, Status.INVALID),
        (inconsistent, Status.INCONSISTENT),
        ((residual <= tol) & complete[:, 0], Status.CONVERGED),
        (end.infeasible[:, 0], Status.INFEASIBLE),
    )
    return FittedTables(status, iterations, xp.where(usable, residual, math.nan), table)


def refit(
    fit_rows: Callable[[Array, Array], FittedTables], tables: FittedTables, wanted: Array
) -> FittedTables:
    """Replace the `wanted` rows by `fit_rows(rows, wanted)`, a few at a time."""
    problems, cells = tables.table.shape
    # A step keeps about eight tables alive.
    size = block_size(problems, 8 * cells, tables.table)
    return update_in_blocks(fit_rows, arange(problems, wanted), tables, wanted, size)


def _ascend(
    dual: _Dual,
    scores: Array,
    wanted: Array,
    budget: Array,
    tol: Array,
    allowed: Array,
    steps: Steps,
) -> _AscentState:
    """Step until no target's miss is above `allowed`, or as near to that as rounding permits.

    A problem also stops when its `budget` of steps is spent, when it stops improving, or when it is
    proved infeasible and its misses have settled.
    """
    xp, layout = namespace(scores), dual.layout
    eps = float(xp.finfo(scores.dtype).eps)
    # The final residual is measured in the caller's units, where it rounds differently.
    stopping_miss = xp.maximum(allowed / 2, _ROUNDING * eps * dual.targets)
    stopping_miss = xp.minimum(stopping_miss, tol / 2 + xp.zeros_like(stopping_miss))
    slack = xp.min(allowed, axis=1, keepdims=True) + _ROUNDING * eps
    live_cells = layout.margins(xp.astype(dual.live, scores.dtype))

    def unmet(miss: Array) -> Array:
        return xp.any(xp.abs(miss) > stopping_miss, axis=1, keepdims=True)

    def step(state: _AscentState) -> _AscentState:
        scores, damping = state.scores, state.damping
        if steps != "sweeps":
            # Once a problem is proved infeasible it takes only sweeps, which reach IPF's usual
            # compromise.
            moving = state.active if dual.quadratic else state.active & ~state.infeasible
            miss = xp.where(moving & (live_cells > 0), state.miss, 0.0)
            shifts, move, length = _newton(dual, scores, miss, damping, moving)
            scores = scores + xp.where(length > 0, length * move, 0.0)
            eased = xp.where(state.infeasible, damping, damping / 8)
            damping = xp.where(length == 1, eased, damping * 2)
            damping = xp.clip(damping, eps**2, 1e3)
        if not dual.quadratic:
            scores, swept = _sweep(dual, scores)
            if steps == "sweeps":
                shifts, move = swept, layout.spread_all(swept)
        scores = xp.where(state.active, scores, state.scores)
        miss = dual.targets - layout.margins(dual.table(scores))
        residual = _largest(miss)
        proved = state.active & _separates(dual, shifts, move, slack)
        settled = state.infeasible & (_largest(miss - state.miss) < 1e-3 * residual)
        improved = residual < 0.99 * state.best
        idle = xp.where(improved | (steps == "sweeps"), 0, state.idle + 1)
        iterations = state.iterations + xp.astype(state.active, xp.int32)
        active = state.active & unmet(miss) & (iterations < budget)
        return _AscentState(
            scores,
            miss,
            active & ~settled & (idle < _PATIENCE),
            state.infeasible | proved,
            iterations,
            damping,
            xp.where(improved, residual, state.best),
            idle,
        )

    miss = dual.targets - layout.margins(dual.table(scores))
    unreachable = xp.any((live_cells == 0) & (dual.targets > allowed), axis=1, keepdims=True)
    residual = _largest(miss)
    active, none = wanted & unmet(miss) & (budget > 0), xp.zeros_like(unreachable, dtype=xp.int32)
    start = _AscentState(
        scores, miss, active, unreachable, none, xp.full_like(residual, 1e-2), residual, none
    )
    return while_loop(lambda state: xp.any(state.active), step, start)


def _sweep(dual: _Dual, scores: Array) -> tuple[Array, Array]:
    """Do one IPF sweep (Algorithm 1) in logarithms. Returns the new scores and the shifts."""
    xp, layout = namespace(scores), dual.layout
    tiny = float(xp.finfo(scores.dtype).smallest_normal)
    shifts = []
    for k, target in enumerate(layout.split(dual.targets)):
        achieved = layout.margin(dual.table(scores), k)
        shifts.append(xp.where(target > 0, xp.log(target / (achieved + tiny)), 0.0))
        scores = xp.where(dual.live, scores + layout.spread(shifts[-1], k), 0.0)
    return scores, xp.concat(shifts, axis=1)


def _newton(
    dual: _Dual, scores: Array, miss: Array, damping: Array, moving: Array
) -> tuple[Array, Array, Array]:
    """Return a damped Newton step as its shifts, their change to each score, and a step length."""
    xp, layout = namespace(scores), dual.layout
    eps = float(xp.finfo(scores.dtype).eps)
    curvature = xp.where(scores > 0, dual.seed, 0.0) if dual.quadratic else dual.table(scores)
    diagonal = layout.margins(curvature)
    # Margins repeat each other's totals, so without a ridge the system is singular.
    ridge = damping * dual.targets + 16 * eps * diagonal

    def apply(shifts: Array) -> Array:
        return layout.margins(curvature * layout.spread_all(shifts)) + ridge * shifts

    most = min(20 + 4 * sum(layout.sizes), 1000)
    shifts, _ = conjugate_gradients(apply, miss, diagonal + ridge, eps ** (1 / 3), most)
    move = xp.where(dual.live, layout.spread_all(shifts), 0.0)
    return shifts, move, _step_length(dual, scores, curvature, move, _sum(miss * shifts), moving)


def _step_length(
    dual: _Dual, scores: Array, curvature: Array, move: Array, slope: Array, moving: Array
) -> Array:
    """Return 1 if the full step gains, or else bisect for a length meeting Wolfe's conditions.

    Merely halving would creep up to the kink where a cell leaves zero, and never cross it.
    """
    xp = namespace(scores)

    def bisect(state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, length, width, searching = state
        change = length * move
        # `loss` is the objective's distance from its tangent; its own values are too flat to use.
        if dual.quadratic:
            above = xp.where(scores > 0, scores, 0.0)
            rise = xp.maximum(change + (scores - above), -above)
            growth, loss = dual.seed * rise, dual.seed * (rise**2 / 2 + above * (rise - change))
        else:
            rise = xp.expm1(change)
            growth, loss = curvature * rise, curvature * (rise - change)
        gains = searching & (_sum(loss) <= 0.9 * length * slope)
        enough = gains & ((length == 1) | (_sum(growth * move) >= 0.1 * slope))
        low, width = xp.where(gains, length, low), width / 2
        return low, low + width, width, searching & ~enough & (low + width > low) & (width > 1e-15)

    one = xp.ones_like(slope)
    return while_loop(lambda state: xp.any(state[3]), bisect, (0 * one, one, one, moving))[0]


def _separates(dual: _Dual, shifts: Array, move: Array, slack: Array) -> Array:
    """Whether these shifts prove that no table fits (Farkas' lemma).

    For a table that fits, shifts · targets is a mean of the live cells' moves, so it cannot
    exceed the largest of them.
    """
    xp = namespace(move)
    largest = xp.max(xp.where(dual.live, move, -math.inf), axis=1, keepdims=True)
    return _sum(shifts * dual.targets) - largest > slack * _largest(shifts)


def _sum(values: Array) -> Array:
    return namespace(values).sum(values, axis=1, keepdims=True)


def _largest(values: Array) -> Array:
    xp = namespace(values)
    return xp.max(xp.abs(values), axis=1, keepdims=True)
