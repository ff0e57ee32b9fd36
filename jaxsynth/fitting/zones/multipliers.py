"""The nearest entropy weights of many linked zones, found from their multipliers alone.

The weights are w⁰·exp(Aλ), and are never stored. λ maximises targets·λ − Σw within a box, |λ| ≤ the
cost of a miss. That is the dual of minimising Σ cost·|miss| plus relative entropy. The costs are so
high that the misses are settled first, and a multiplier is at a side of the box exactly where its
control is missed. A control may also give way inside the box, under a penalty: see `Controls.give`.

Vectors here have an entry for each control of each zone, on NumPy or JAX. In the interior point
method, the *gap* is the duality gap, scaled to the size of the box and of the zones.
"""

from collections.abc import Callable
from dataclasses import field
from typing import NamedTuple, Protocol

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import take_rows
from jaxsynth._backend.indexed.segments import segment_min, segment_sum
from jaxsynth.fitting.conjugate_gradients import conjugate_gradients
from jaxsynth.fitting.weights.clashes import give_way
from jaxsynth.fitting.weights.incidence import MOST_PRODUCTS, STEP_ACCURACY
from jaxsynth.fitting.zones.nested import RIDGE

BARRED = -1e9
"""The multiplier of a zero target, which leaves no weight on the records that add to it."""
AT_SIDE = 1e-5
"""A multiplier this near to a side of the box counts as being at it."""

_TOL = 1e-10
"""The largest miss that counts as none, over the size of its zone."""
MOST_STEPS = 500
_LONGEST = 1e4
"""The longest Newton step. Controls that contradict each other would allow almost any length."""
_SHORTENINGS, _SHORTER = 30, 0.3
"""How often the line search may shorten a step, and by what factor."""
_NOISE = 1e-15
"""The relative rounding error of a multiplier."""
_TO_SIDE = 0.99
"""The share of the way to a side of the box that one step may go."""
_GROWTH, _CLOSING = 2.0, 0.1
"""After a full step, the box grows by this many times its size, and the gap falls to this share."""
_GAP_TO_RESIDUAL = 1e-3
"""The gap is not closed below this share of the largest relative miss."""
_HARDENING = 1e-6
"""Below this gap, the corners at the weights' bounds sharpen faster than it closes."""
_LAST_GAP = 1e-13
"""The gap at which the interior point method ends."""

Refine = Callable[[Array], Array]
"""A function that improves a vector of multipliers."""


class System(Protocol):
    """The incidence of some problems. It need work only on those that are `active`."""

    @property
    def bounded(self) -> bool:
        """Whether the weights have bounds."""

    def softened(self, softness: Array) -> "System":
        """Return a copy in which the weights approach their bounds smoothly, rather than by a clip.

        `softness` says how smoothly, for each problem.
        """

    def totals(self, multipliers: Array, active: Array) -> Array:
        """Return each control's total under the weights that the multipliers give."""

    def solve(self, multipliers: Array, equations: Array, active: Array) -> Array:
        """Solve (Hessian + diag(diagonal)) x = side, where `equations` are (diagonal, side, guess).

        An infinite diagonal gives x = 0. What the equations leave open is taken from the guess.
        """


def solve_unformed(times: Callable[[Array], Array], diagonal: Array, equations: Array) -> Array:
    """Do `System.solve` by conjugate gradients, without forming the Hessian.

    `times` multiplies a vector by the Hessian, and `diagonal` is the Hessian's own diagonal.
    """
    xp, (added, side, guess) = namespace(diagonal), equations
    kept, ridge = xp.isfinite(added) & (diagonal + added > 0), RIDGE * diagonal
    added = xp.where(kept, added + ridge, 0.0)

    def apply(vector: Array) -> Array:
        return xp.where(kept, times(vector[0]) + added * vector, 0.0)

    side, sizes = (xp.where(kept, x, 0.0)[None] for x in (side + ridge * guess, diagonal + added))
    return conjugate_gradients(apply, side, sizes, STEP_ACCURACY, MOST_PRODUCTS)[0][0]


@result
class Controls:
    """The controls of some independent problems, in units of a typical record."""

    targets: Array
    importance: Array
    """From 1 upward, or 0 for a control that is switched off."""
    size: Array
    """About how many records the control's zone has."""
    at_most: Array
    """Where the target is only a ceiling."""
    unsigned: Array
    """Where no record adds a negative amount."""
    variances: Array
    leniency: Array
    """1/γ, for a penalty of γ·KL(achieved ‖ target). It is 0 for a control with no penalty."""
    problem: Array | None
    """The problem that each control belongs to, or `None` if there is only one."""
    problems: int = field(metadata={"static": True})
    cost: float = field(metadata={"static": True})
    """What missing the least important control by one record costs, in nats."""

    def give(self, multipliers: Array) -> tuple[Array, Array]:
        """Return how far a variance or a penalty lets each total fall short, and the slope in λ."""
        return give_way(self.targets, self.unsigned, self.variances, self.leniency, multipliers)

    def sums(self, values: Array) -> Array:
        """Add up a value of each control by problem."""
        if self.problems == 1:
            return namespace(values).sum(values)[None]
        return segment_sum(values, self.problem, self.problems)

    def largest(self, values: Array) -> Array:
        """Return the largest value in each problem. The values must not be negative."""
        if self.problems == 1:
            return namespace(values).max(values)[None]
        return -segment_min(-values, self.problem, self.problems, 0.0)

    def each(self, by_problem: Array) -> Array:
        """Give each control the value of its problem."""
        return by_problem if self.problems == 1 else take_rows(by_problem, self.problem)

    def noise(self, multipliers: Array) -> Array:
        """Return each problem's rounding noise, which grows as large multipliers cancel in Aλ."""
        return self.largest(_NOISE * abs(multipliers) * (multipliers > BARRED))

    def within_tolerance(self, misses: Array, noise: Array) -> Array:
        """Return each problem's largest miss, as a multiple of what is allowed."""
        return self.largest(abs(misses) / self.size) / (_TOL + noise)


class Solved(NamedTuple):
    """Where a solver ended, and how many steps each problem took."""

    multipliers: Array
    optimal: Array
    """For each problem, whether the solver reached the optimum rather than giving up."""
    steps: Array


class _BoxedNewtonState(NamedTuple):
    """The first three have a value for each control, and the others for each problem."""

    multipliers: Array
    totals: Array
    step: Array
    slope: Array
    active: Array
    optimal: Array
    least_residual: Array
    stalled: Array
    steps: Array


def newton(
    system: System,
    controls: Controls,
    start: Array,
    active: Array,
    patience: Array,
    refine: Refine | None = None,
    most_steps: int = MOST_STEPS,
) -> Solved:
    """Solve by Newton's method, projected onto the sides of the box that `start` is at.

    It is quick if the solution is at those same sides, or near them. From zero, that holds wherever
    the controls can be met or have a penalty. A problem is given up after `patience` steps without
    a gain. Each point that it tries is first improved by `refine`.
    """
    xp, side = namespace(start), controls.cost * controls.importance
    top = xp.where(controls.at_most, 0.0, side)
    at_top, at_bottom = start >= top - AT_SIDE, xp.abs(start + side) <= AT_SIDE
    top = xp.where(at_top | controls.at_most, top, xp.inf)
    bottom = xp.where(at_bottom, -side, BARRED)

    # Each iteration takes the last one's step and finds the next, so each kernel is compiled once.
    def advance(old: _BoxedNewtonState) -> _BoxedNewtonState:
        full_length = xp.where(old.active, 1.0, 0.0)
        length, multipliers, totals = _line_search(
            system, controls, old.multipliers, old.totals, old.step, old.slope, full_length, refine
        )
        misses, active = controls.targets - totals, old.active & (length > 0)
        # A multiplier is held at a side of the box while its miss would carry it further out.
        held = (controls.importance == 0) | ((multipliers >= top - AT_SIDE) & (misses > 0))
        held |= at_bottom & (multipliers <= bottom + AT_SIDE) & (misses < 0)
        misses = xp.where(held, 0.0, misses)
        residual = controls.within_tolerance(misses, controls.noise(multipliers))
        optimal = old.optimal | (active & (residual <= 1))
        stalled = xp.where(residual < 0.8 * old.least_residual, 0, old.stalled + 1)
        active &= (residual > 1) & (stalled < patience) & (old.steps < most_steps)

        diagonal = xp.where(held | (multipliers <= BARRED), xp.inf, controls.give(multipliers)[1])
        step = system.solve(multipliers, xp.stack([diagonal, misses, 0 * misses]), active)
        longest = xp.where(
            controls.leniency > 0, xp.maximum(1 / controls.leniency, _LONGEST), _LONGEST
        )
        step /= controls.each(xp.maximum(controls.largest(xp.abs(step) / longest), 1.0))
        step = xp.minimum(xp.maximum(step, bottom - multipliers), top - multipliers)
        return _BoxedNewtonState(
            multipliers,
            totals,
            step,
            slope=controls.sums(step * misses),
            active=active,
            optimal=optimal,
            least_residual=xp.minimum(old.least_residual, residual),
            stalled=stalled,
            steps=old.steps + active,
        )

    zero, no_steps = xp.zeros(controls.problems), xp.zeros(controls.problems, dtype=xp.int32)
    state = _BoxedNewtonState(
        start, 0 * start, 0 * start, zero, active, no_steps > 0, zero + xp.inf, no_steps, no_steps
    )
    end = while_loop(lambda state: xp.any(state.active), advance, state)
    # A control that is met at any price may be the wrong one to meet, where others are missed.
    costly = (xp.abs(end.multipliers) > side + AT_SIDE) & (end.multipliers > BARRED)
    missed = ((at_top & ~controls.at_most) | at_bottom) & (controls.importance > 0)
    doubtful = (controls.sums(costly * 1.0) > 0) & (controls.sums(missed * 1.0) > 0)
    return Solved(end.multipliers, end.optimal & ~doubtful, end.steps)


class _PathPoint(NamedTuple):
    """A point near the central path. The last two have a value for each problem."""

    multipliers: Array
    slack: Array
    """(2, controls): the distance to the top and to the bottom of the box."""
    misses: Array
    """(2, controls): how far short and how far over the control is meant to be."""
    cost: Array
    """The size of the box so far."""
    softness: Array


_PathState = tuple[_PathPoint, Array, Array, Solved]
"""A point, its totals, the length of the step that led to it, and the result so far."""


def follow_path(system: System, controls: Controls, active: Array) -> Solved:
    """Solve by a primal-dual interior point method, in a box that grows from small to full.

    It is slower than `newton`, but needs no good start. In a small box the weights change smoothly,
    and which controls give way is settled there. After that the multipliers grow in proportion to
    the box, which Newton's steps predict exactly. The longer the last step was, the further the
    next one aims.
    """
    xp, each, counted = namespace(active), controls.each, controls.importance > 0
    importance = xp.where(counted, controls.importance, 1.0)
    # The controls that come before all others are met anyway, and must not set the scale.
    ordinary = xp.where(importance < each(controls.largest(importance)), importance, 1.0)
    costliest, scale = controls.largest(ordinary), controls.size * ordinary
    pairs = xp.maximum(2 * controls.sums(counted * 1.0), 1.0)

    def advance(state: _PathState) -> _PathState:
        point, totals, length, solved = state
        active, soft = length > 0, system.softened(point.softness)
        if system.bounded:
            totals = _totals(soft, controls, point.multipliers, active)
        gap = controls.sums(xp.sum(point.slack * point.misses, axis=0) * counted / scale)
        gap /= pairs * point.cost
        unexplained = (controls.targets - totals - point.misses[0] + point.misses[1]) * counted
        residual = controls.within_tolerance(unexplained, controls.noise(point.multipliers))
        closed = (gap <= 2 * _LAST_GAP) & (point.cost > 0.999 * controls.cost)
        optimal = solved.optimal | (active & (residual <= 1) & closed)
        active &= ~optimal & (solved.steps < MOST_STEPS)

        cost = xp.minimum(point.cost * (1 + _GROWTH * length), controls.cost)
        # A gap far below the residual would pin the multipliers before their place is known.
        lowest = xp.maximum(xp.minimum(gap, _GAP_TO_RESIDUAL * residual * _TOL), _LAST_GAP)
        gap = xp.maximum(gap * xp.maximum((1 - length) ** 2, _CLOSING), lowest)
        softness = gap * cost * costliest * xp.minimum(1.0, gap / _HARDENING)
        product = each(gap * cost) * scale
        change, slope = _path_step(soft, controls, point, totals, active, cost, product)
        # Stop short of where any slack or miss would reach zero, and search back from there.
        fall = xp.max(
            xp.maximum(-change.slack / point.slack, -change.misses / point.misses), axis=0
        )
        length = xp.where(active, _TO_SIDE / xp.maximum(controls.largest(fall), _TO_SIDE), 0.0)
        length, multipliers, totals = _line_search(
            soft, controls, point.multipliers, totals, change.multipliers, slope, length
        )
        point = _PathPoint(
            multipliers,
            _moved(controls, point.slack, change.slack, length),
            _moved(controls, point.misses, change.misses, length),
            point.cost + length * change.cost,
            point.softness + length * (softness - point.softness),
        )
        return point, totals, length, Solved(point.multipliers, optimal, solved.steps + active)

    cost, one = 1 / costliest, xp.ones(controls.problems)
    multipliers = xp.where(controls.at_most & counted, -each(cost), 0.0)
    sides = xp.stack([xp.where(controls.at_most & counted, 0.0, importance), importance])
    slack = each(cost) * sides - _both_ways(multipliers)
    point = _PathPoint(multipliers, slack, scale * each(cost) / slack, cost, one)
    totals = 0 * scale if system.bounded else _totals(system, controls, multipliers, active)
    unsolved = Solved(multipliers, one < 0, xp.zeros(controls.problems, dtype=xp.int32))
    state = point, totals, one * active, unsolved
    return while_loop(lambda state: xp.any(state[2] > 0), advance, state)[3]


def _path_step(
    system: System,
    controls: Controls,
    point: _PathPoint,
    totals: Array,
    active: Array,
    cost: Array,
    aim: Array,
) -> tuple[_PathPoint, Array]:
    """Return Newton's step to where the box has this `cost`, and each slack × miss is `aim`.

    Also returns how much the slope of Σw should rise along it.
    """
    xp, counted = namespace(totals), controls.importance > 0
    growth = controls.each(cost / point.cost)
    grown, drift = point.slack * growth, point.multipliers * (growth - 1)
    stiffness = xp.sum(point.misses / grown, axis=0)
    side = controls.targets - totals - aim / grown[0] + aim / grown[1] + stiffness * drift
    diagonal = xp.where(counted, stiffness + controls.give(point.multipliers)[1], xp.inf)
    step = system.solve(point.multipliers, xp.stack([diagonal, side, drift]), active)
    closer = _both_ways(step - drift)
    change = _PathPoint(
        step,
        (grown - point.slack - closer) * counted,
        ((aim + point.misses * closer) / grown - point.misses) * counted,
        cost - point.cost,
        None,
    )
    slope = controls.sums(step * (side - stiffness * step))
    return change, xp.abs(slope) + _NOISE * controls.sums(stiffness * step**2)


def _line_search(
    system: System,
    controls: Controls,
    multipliers: Array,
    totals: Array,
    step: Array,
    slope: Array,
    length: Array,
    refine: Refine | None = None,
) -> tuple[Array, Array, Array]:
    """Shorten each step, from `length`, until it does not overshoot the minimum by much.

    `slope` is how fast the objective falls at the step's start, and at its end it may rise at most
    half as fast. Slopes, unlike values of the objective, can still be told apart near the optimum.
    Returns the lengths, 0 where none will do, and the new multipliers and totals.
    """
    xp = namespace(step)
    noise = controls.sums(xp.abs(step) * controls.size) * (_TOL / 100 + controls.noise(multipliers))

    def shorten(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, trying, length, accepted, totals = state
        moved = _moved(controls, multipliers, step, length * trying)
        moved = moved if refine is None else refine(moved)
        reached = _totals(system, controls, moved, trying)
        good = trying & (controls.sums(step * (reached - totals)) <= 1.5 * slope + noise)
        accepted = xp.where(controls.each(good), moved, accepted)
        trying, totals = trying & ~good, xp.where(controls.each(good), reached, totals)
        return tries + 1, trying, xp.where(trying, length * _SHORTER, length), accepted, totals

    start: tuple[Array, ...] = 0, length > 0, length, multipliers, totals
    _, failed, length, multipliers, totals = while_loop(
        lambda state: xp.any(state[1]) & (state[0] < _SHORTENINGS), shorten, start
    )
    return xp.where(failed, 0.0, length), multipliers, totals


def _totals(system: System, controls: Controls, multipliers: Array, active: Array) -> Array:
    """Return the weights' totals plus what the controls give way by, to compare with targets."""
    return system.totals(multipliers, active) + controls.give(multipliers)[0]


def _both_ways(values: Array) -> Array:
    """Stack a change and its opposite: one for the top of the box, and one for the bottom."""
    return namespace(values).stack([values, -values])


def _moved(controls: Controls, values: Array, step: Array, length: Array) -> Array:
    """Add each problem's `length` of the step. A length of 0 ignores even a step of NaN."""
    length = controls.each(length)
    return namespace(values).where(length > 0, values + length * step, values)
