"""The nearest entropy weights of many linked zones, found from their multipliers alone.

The weights are w⁰·exp(Aλ), and are never stored. λ maximises targets·λ − Σw within a box whose
sides are the costs of a miss: the dual of least Σ cost·|miss| plus relative entropy. The costs are
so high that the misses are settled first, and a multiplier is at a side just where its control is
missed. A control with a variance v gives way by v·λ, as if that were part of its total.

Vectors here have an entry for each control of each zone, and lie on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from jaxsynth.fitting.conjugate_gradients import conjugate_gradients
from jaxsynth.fitting.weights.incidence import MOST_PRODUCTS, STEP_ACCURACY
from jaxsynth.fitting.weights.nested import RIDGE

COST = 1e3
"""What missing the least important control by one record costs, in nats."""
BARRED = -1e9
"""The multiplier of a zero target, which leaves no weight on the records that add to it."""

_TOL = 1e-10
"""The largest miss that counts as none, over the size of its zone."""
_NEWTON_STEPS, _PATH_STEPS = 50, 500
_PATIENCE = 4
_LONGEST = 1e4
"""Controls that contradict each other would have a Newton step of almost any length."""
_SHORTENINGS, _SHORTER = 30, 0.3
_NOISE = 1e-15
_AT_SIDE = 1e-5
_TO_SIDE = 0.99
"""The share of the way to a side of the box that one step may go."""
_GROWTH, _CLOSING = 2.0, 0.1
"""After a full step, the box grows by this many times its size, and the gap falls to this share."""
_GAP_TO_RESIDUAL = 1e-3
_HARDENING = 1e-6
"""Below this gap, the corners at the weights' bounds sharpen faster than it closes."""
_LAST_GAP = 1e-13


class System(Protocol):
    """The incidence of some problems. It need work only on those that are `active`."""

    @property
    def bounded(self) -> bool:
        """Whether the weights have bounds."""

    def soften(self, softness: np.ndarray) -> None:
        """From now on, round off the corners at the weights' bounds by so much in each problem."""

    def totals(self, multipliers: np.ndarray, active: np.ndarray) -> np.ndarray: ...

    def solve(
        self, multipliers: np.ndarray, equations: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        """Solve (Hessian + diag(diagonal)) x = side, where `equations` are (diagonal, side, guess).

        An infinite diagonal gives x = 0. What the equations leave open is taken from the guess.
        """


class Unformed(NamedTuple):
    """A Hessian that is only multiplied by."""

    times: Callable[[np.ndarray], np.ndarray]
    diagonal: np.ndarray

    def solve(self, equations: np.ndarray) -> np.ndarray:
        """As `System.solve`, by conjugate gradients."""
        more, side, guess = equations
        kept, ridge = np.isfinite(more) & (self.diagonal + more > 0), RIDGE * self.diagonal
        more = np.where(kept, more + ridge, 0)

        def times(vector: np.ndarray) -> np.ndarray:
            return np.where(kept, self.times(vector[0]) + more * vector, 0)

        side, sizes = (
            np.where(kept, x, 0)[None] for x in (side + ridge * guess, self.diagonal + more)
        )
        return np.asarray(
            conjugate_gradients(times, side, sizes, STEP_ACCURACY, MOST_PRODUCTS)[0][0]
        )


@dataclass(frozen=True)
class Goals:
    """The controls of some independent problems, in units of a typical record."""

    targets: np.ndarray
    importance: np.ndarray
    """From 1 upward, or 0 for a control that is switched off."""
    size: np.ndarray
    """About how many records the control's zone has."""
    at_most: np.ndarray
    """Where the target is only a ceiling."""
    problem: np.ndarray
    problems: int
    variances: np.ndarray
    """Zero for an exact control."""

    @property
    def sides(self) -> np.ndarray:
        """(2, controls): how far the box reaches up and down, over `COST`."""
        return np.stack([np.where(self.at_most, 0, self.importance), self.importance])

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.problem, values, self.problems)

    def largest(self, values: np.ndarray) -> np.ndarray:
        found = np.zeros(self.problems)
        np.maximum.at(found, self.problem, values)
        return found

    def noise(self, multipliers: np.ndarray) -> np.ndarray:
        """Large multipliers cancel in Aλ, which limits how well the weights can be known."""
        return self.largest(_NOISE * np.abs(multipliers) * (multipliers > BARRED))

    def within_tolerance(self, misses: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Each problem's largest miss, over what is allowed."""
        allowed = (_TOL + self.noise(multipliers))[self.problem] * self.size
        return self.largest(np.abs(misses) / allowed)


class _Yielding(NamedTuple):
    """A system whose uncertain controls give way."""

    rigid: System
    variances: np.ndarray

    @property
    def bounded(self) -> bool:
        return self.rigid.bounded

    def soften(self, softness: np.ndarray) -> None:
        self.rigid.soften(softness)

    def totals(self, multipliers: np.ndarray, active: np.ndarray) -> np.ndarray:
        return np.asarray(self.rigid.totals(multipliers, active) + self.variances * multipliers)

    def solve(
        self, multipliers: np.ndarray, equations: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        equations = np.stack([equations[0] + self.variances, *equations[1:]])
        return self.rigid.solve(multipliers, equations, active)


class Solved(NamedTuple):
    multipliers: np.ndarray
    optimal: np.ndarray
    """For each problem, whether the solver reached the optimum rather than giving up."""


_SIGNS = np.array([[1.0], [-1.0]])


@np.errstate(all="ignore")
def newton(system: System, goals: Goals, start: np.ndarray, active: np.ndarray) -> Solved:
    """The quick way, where `start` is already at the sides that it must be at, or near enough.

    From zero, that is wherever the controls can be met. A problem that stops gaining is given up.
    """
    system = _Yielding(system, goals.variances)
    top, bottom = goals.sides * COST * _SIGNS
    at_top, at_bottom = start >= top - _AT_SIDE, np.abs(start - bottom) <= _AT_SIDE
    top, bottom = np.where(at_top | goals.at_most, top, np.inf), np.where(at_bottom, bottom, BARRED)
    multipliers, totals = start, system.totals(start, active)
    best, stalled = np.full(goals.problems, np.inf), np.zeros(goals.problems, int)
    optimal = np.zeros(goals.problems, bool)
    for _ in range(_NEWTON_STEPS):
        misses = goals.targets - totals
        pressed = (multipliers >= top - _AT_SIDE) & (misses > 0)
        pressed |= at_bottom & (multipliers <= bottom + _AT_SIDE) & (misses < 0)
        misses = np.where(pressed | (goals.importance == 0), 0, misses)
        residual = goals.within_tolerance(misses, multipliers)
        optimal |= active & (residual <= 1)
        stalled = np.where(residual < 0.8 * best, 0, stalled + 1)
        best = np.minimum(best, residual)
        active = active & (residual > 1) & (stalled < _PATIENCE)
        if not active.any():
            break
        held = pressed | (goals.importance == 0) | (multipliers <= BARRED)
        step = system.solve(
            multipliers, np.stack([np.where(held, np.inf, 0), misses, 0 * misses]), active
        )
        step *= np.minimum(1, _LONGEST / goals.largest(np.abs(step)))[goals.problem]
        step = np.clip(step, bottom - multipliers, top - multipliers)
        slope = goals.sums(step * misses)
        length, totals = _search(system, goals, multipliers, totals, step, slope, active * 1.0)
        multipliers = _moved(goals, multipliers, step, length)
        active = active & (length > 0)
    # A control that is met at any price may be the wrong one to meet, where others are missed.
    dear = (np.abs(multipliers) > COST * goals.importance + _AT_SIDE) & (multipliers > BARRED)
    missing = (at_top & ~goals.at_most | at_bottom) & (goals.importance > 0)
    return Solved(multipliers, optimal & ~((goals.sums(dear) > 0) & (goals.sums(missing) > 0)))


class _Point(NamedTuple):
    """A point near the central path. The last two have a value for each problem."""

    multipliers: np.ndarray
    room: np.ndarray
    """(2, controls): the distance to the top and to the bottom of the box."""
    misses: np.ndarray
    """(2, controls): how far short and how far over the control is meant to be."""
    cost: np.ndarray
    """The size of the box so far."""
    softness: np.ndarray


@np.errstate(all="ignore")
def follow_path(system: System, goals: Goals, active: np.ndarray) -> Solved:
    """The sure way: a primal-dual interior point method, in a box that grows from small to full.

    In a small box the weights change smoothly, and which controls give way is settled there. After
    that the multipliers grow in proportion to the box, which Newton's steps foresee exactly. Each
    step is as bold as the last one was successful.
    """
    system = _Yielding(system, goals.variances)
    counted, of = goals.importance > 0, goals.problem
    importance = np.where(counted, goals.importance, 1)
    # The controls that come before all others are met anyway, and must not set the scale.
    ordinary = np.where(importance < goals.largest(importance)[of], importance, 1)
    dearest, worth = goals.largest(ordinary), goals.size * ordinary
    pairs = np.maximum(2 * goals.sums(counted), 1)

    cost = 1 / dearest
    multipliers = np.where(goals.at_most & counted, -cost[of], 0.0)
    room = cost[of] * np.where(counted, goals.sides, 1) - _SIGNS * multipliers
    point = _Point(multipliers, room, worth * cost[of] / room, cost, np.ones(goals.problems))
    length, optimal, totals = np.ones(goals.problems), np.zeros(goals.problems, bool), None
    for _ in range(_PATH_STEPS):
        if totals is None or system.bounded:
            system.soften(point.softness)
            totals = system.totals(point.multipliers, active)
        gap = goals.sums((point.room * point.misses).sum(axis=0) * counted / worth)
        gap /= pairs * point.cost
        unexplained = (goals.targets - totals - point.misses[0] + point.misses[1]) * counted
        residual = goals.within_tolerance(unexplained, point.multipliers)
        optimal |= active & (residual <= 1) & (gap <= 2 * _LAST_GAP) & (point.cost > 0.999 * COST)
        active = active & ~optimal & (length > 0)
        if not active.any():
            break

        cost = np.minimum(point.cost * (1 + _GROWTH * length), COST)
        # A gap far below the residual would pin the multipliers before their place is known.
        lowest = np.maximum(np.minimum(gap, _GAP_TO_RESIDUAL * residual * _TOL), _LAST_GAP)
        gap = np.maximum(gap * np.maximum((1 - length) ** 2, _CLOSING), lowest)
        softness = gap * cost * dearest * np.minimum(1, gap / _HARDENING)
        aim = (gap * cost)[of] * worth
        change, slope = _towards(system, goals, point, totals, active, cost, aim, softness)
        fall = np.maximum(-change.room / point.room, -change.misses / point.misses).max(axis=0)
        length = active * _TO_SIDE / np.maximum(goals.largest(fall), _TO_SIDE)
        length, totals = _search(
            system, goals, point.multipliers, totals, change.multipliers, slope, length
        )
        point = _Point(
            _moved(goals, point.multipliers, change.multipliers, length),
            _moved(goals, point.room, change.room, length),
            _moved(goals, point.misses, change.misses, length),
            point.cost + length * change.cost,
            point.softness + length * change.softness,
        )
    return Solved(point.multipliers, optimal)


def _towards(
    system: System,
    goals: Goals,
    point: _Point,
    totals: np.ndarray,
    active: np.ndarray,
    cost: np.ndarray,
    aim: np.ndarray,
    softness: np.ndarray,
) -> tuple[_Point, np.ndarray]:
    """Newton's step to where the box has this `cost`, and each room times its miss is `aim`.

    Also returns how much the slope of Σw should rise along it.
    """
    counted, growth = goals.importance > 0, (cost / point.cost)[goals.problem]
    grown, drift = point.room * growth, point.multipliers * (growth - 1)
    stiffness = (point.misses / grown).sum(axis=0)
    side = goals.targets - totals - (_SIGNS * aim / grown).sum(axis=0) + stiffness * drift
    equations = np.stack([np.where(counted, stiffness, np.inf), side, drift])
    step = system.solve(point.multipliers, equations, active)
    closer = _SIGNS * (step - drift)
    change = _Point(
        step,
        (grown - point.room - closer) * counted,
        ((aim + point.misses * closer) / grown - point.misses) * counted,
        cost - point.cost,
        softness - point.softness,
    )
    slope = goals.sums(step * (side - stiffness * step))
    return change, np.abs(slope) + _NOISE * goals.sums(stiffness * step**2)


def _search(
    system: System,
    goals: Goals,
    multipliers: np.ndarray,
    totals: np.ndarray,
    step: np.ndarray,
    slope: np.ndarray,
    length: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Shorten each step until the objective, at its end, rises less than half as fast as it fell.

    Returns the lengths, 0 where none will do, and the new totals. Slopes, unlike values of the
    objective, can still be told apart near the optimum.
    """
    trying = length > 0
    noise = goals.sums(np.abs(step) * goals.size) * (_TOL / 100 + goals.noise(multipliers))
    for _ in range(_SHORTENINGS):
        if not trying.any():
            break
        reached = system.totals(_moved(goals, multipliers, step, length * trying), trying)
        good = trying & (goals.sums(step * (reached - totals)) <= 1.5 * slope + noise)
        totals = np.where(good[goals.problem], reached, totals)
        trying &= ~good
        length = np.where(trying, length * _SHORTER, length)
    return np.where(trying, 0, length), totals


def _moved(goals: Goals, values: np.ndarray, step: np.ndarray, length: np.ndarray) -> np.ndarray:
    length = length[goals.problem]
    return np.where(length > 0, values + length * step, values)
