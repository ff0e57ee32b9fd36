"""Entropy weights by Newton's method on the multipliers: the fast path, for feasible controls."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.weights.incidence import Incidence

_PATIENCE = 4
_MOST_STEPS = 40


class Problem(NamedTuple):
    """A batch of problems along the first axis, with controls in units of a typical record."""

    start: Array
    lower: Array | None
    upper: Array | None
    targets: Array
    importance: Array
    """From 1 upward, or 0 for a control that is switched off."""
    unsigned: Array
    """Controls to which no record adds a negative amount."""

    def clip(self, weights: Array) -> Array:
        xp = namespace(weights)
        weights = weights if self.lower is None else xp.maximum(weights, self.lower)
        return weights if self.upper is None else xp.minimum(weights, self.upper)

    def residual(self, weights: Array, achieved: Array) -> Array:
        """The largest miss over the total weight, or over the largest target if that is zero."""
        xp = namespace(weights)
        counted = self.importance > 0
        miss = xp.max(xp.where(counted, xp.abs(achieved - self.targets), 0.0), axis=-1)
        total = xp.sum(weights, axis=-1)
        return divide_or_zero(miss, xp.where(total > 0, total, miss))

    def growth(self, achieved: Array) -> Array:
        """Roughly the factor by which all weights must grow, or 1 where nothing tells."""
        xp = namespace(achieved)
        telling = self.unsigned & (self.importance > 0) & (achieved > 0)
        have, want = (
            xp.sum(xp.where(telling, x, 0.0), axis=-1, keepdims=True)
            for x in (achieved, self.targets)
        )
        return xp.where(want > 0, want / have, 1.0)


class Solution(NamedTuple):
    weights: Array
    multipliers: Array
    iterations: Array
    optimal: Array
    """Whether the solver reached the optimum that it seeks, rather than giving up."""


def dual_newton(
    incidence: Incidence, problem: Problem, active: Array, tol: float, max_iter: int
) -> Solution:
    """Find λ such that w = clip(w⁰·exp(Aλ)) meets the targets (Deville & Särndal 1992).

    A problem whose residual stops falling is given up early, as not `optimal`.
    """
    xp = namespace(problem.start)
    counted = problem.importance > 0
    # A zero target puts λ at minus infinity. Go there at once.
    barred = xp.astype(counted & problem.unsigned & (problem.targets == 0), problem.start.dtype)
    start = xp.where(incidence.spread(barred) > 0, 0.0, problem.start)
    diagonal = xp.where(counted, xp.zeros_like(problem.targets), xp.inf)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        free, multipliers, achieved, residual, best, stalled, iterations, running = state
        # The first step only rescales, which Newton would do at one factor of e a step.
        first = (iterations == 0)[:, None]
        curvature = xp.where(first | (problem.clip(free) == free), free, 0.0)
        rescale = achieved * xp.log(problem.growth(achieved))
        direction = incidence.solver(curvature, diagonal)(
            xp.where(first, rescale, problem.targets - achieved)
        )
        change = xp.where(free > 0, incidence.spread(direction), 0.0)
        # Since exp''' = exp'', this length is sure to lower the dual objective, with no search.
        rise = xp.max(change, axis=-1, keepdims=True)
        length = xp.where(first | (rise <= 1), 1.0, (1 + xp.log(rise)) / rise)
        moved = free * xp.exp(length * change)
        weights = problem.clip(moved)
        totals = incidence.totals(weights)
        reached = problem.residual(weights, totals)
        accept = running & xp.isfinite(reached) & xp.isfinite(xp.sum(moved, axis=-1))
        stalled = xp.where(reached < 0.8 * best, 0, stalled + 1)
        iterations = iterations + xp.astype(running, iterations.dtype)
        unfinished = (reached > tol) & (iterations < max_iter) & (iterations < _MOST_STEPS)
        return (
            xp.where(accept[:, None], moved, free),
            xp.where(accept[:, None], multipliers + length * direction, multipliers),
            totals,
            xp.where(accept, reached, residual),
            xp.minimum(best, reached),
            stalled,
            iterations,
            accept & unfinished & (stalled < _PATIENCE),
        )

    unknown = full(tuple(active.shape), xp.inf, start)
    zero = full(tuple(active.shape), 0, start, xp.int32)
    state = start, xp.zeros_like(diagonal), incidence.totals(start), unknown, unknown, zero, zero
    free, multipliers, _, residual, _, _, iterations, _ = while_loop(
        lambda state: xp.any(state[-1]), step, (*state, active)
    )
    return Solution(problem.clip(free), multipliers, iterations, residual <= tol)
