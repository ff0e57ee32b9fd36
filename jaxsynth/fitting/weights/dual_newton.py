"""Weights by Newton's method on the multipliers: the fast path, for feasible controls."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import tree_where, while_loop
from jaxsynth.fitting.weights.incidence import Incidence, Solver
from jaxsynth.fitting.weights.problem import CalibrationProblem, WeightSolution

_PATIENCE, _GAIN = 4, 0.8
"""A problem is given up if `_PATIENCE` steps in a row fail to bring its residual below `_GAIN`
times the best so far."""
_MOST_STEPS = 50
_QUICK = 0.4
"""A costly Hessian is reused while each step leaves less than this share of the residual."""
_OUT_OF_SCALE = 0.3
"""If the weights must grow or shrink by more than this logarithm, the first step only scales."""


class Pilot(NamedTuple):
    """The solution of one problem that others resemble, and the solver of its Hessian."""

    solution: WeightSolution
    solve: Solver


class _NewtonState(NamedTuple):
    position: Array
    """What the `Distance` computes the weights from: the unclipped weights, or their log odds."""
    multipliers: Array
    achieved: Array
    residual: Array
    best: Array
    """The least residual so far."""
    stalled: Array
    """The steps since the residual last fell well below that."""
    iterations: Array
    quick: Array
    """Whether the last step gained enough for its Hessian to be used again."""
    running: Array


def dual_newton(
    incidence: Incidence,
    problem: CalibrationProblem,
    active: Array,
    tol: float,
    max_iter: int,
    earlier: WeightSolution | None = None,
) -> WeightSolution:
    """Find λ such that w = clip(F(Aλ)) meets the targets (Deville & Särndal 1992).

    It goes on from an `earlier` attempt, if there is one. A problem whose residual stops falling
    is given up early, as not `optimal`.
    """
    steps = _NewtonSteps(incidence, problem, tol, max_iter)
    xp = namespace(problem.targets)
    start = steps.start(active, earlier)
    end = while_loop(lambda state: xp.any(state.running), steps.with_new_hessian, start)
    return steps.solution(end)


def solve_pilot(
    incidence: Incidence, problem: CalibrationProblem, tol: float, max_iter: int
) -> Pilot:
    """Solve a batch of one problem, for `follow_pilot`."""
    xp = namespace(problem.targets)
    active = full((1,), True, problem.targets, xp.bool)
    solution = dual_newton(incidence, problem, active, tol, max_iter)
    slopes = problem.free_slopes(solution.weights)
    return Pilot(solution, incidence.solver(slopes, problem.diagonal(solution.multipliers)))


def follow_pilot(
    incidence: Incidence,
    problem: CalibrationProblem,
    pilot: Pilot,
    active: Array,
    tol: float,
    max_iter: int,
) -> WeightSolution:
    """Start from the pilot's multipliers, and step with its Hessian while the residual falls fast.

    This is how the replicates of one sample are solved. A problem for which it gains little is
    returned with multipliers of zero, so that `dual_newton` starts it afresh.
    """
    xp, steps = namespace(problem.targets), _NewtonSteps(incidence, problem, tol, max_iter)
    useful = active & pilot.solution.optimal
    multipliers = xp.where(
        useful[:, None] & (problem.importance > 0), pilot.solution.multipliers, 0.0
    )
    none = xp.zeros_like(active, dtype=xp.int32)
    state = steps.start(useful, WeightSolution(None, multipliers, none, None))
    solution = steps.solution(steps.while_quick(state, pilot.solve, together=False))
    kept = (useful & (solution.iterations > 1)) | solution.optimal
    return solution._replace(
        multipliers=xp.where(kept[:, None], solution.multipliers, 0.0),
        iterations=xp.where(kept, solution.iterations, 0),
    )


class _NewtonSteps:
    """The steps of Newton's method for one batch of problems."""

    def __init__(
        self, incidence: Incidence, problem: CalibrationProblem, tol: float, max_iter: int
    ) -> None:
        self.xp = xp = namespace(problem.targets)
        self.incidence, self.problem, self.tol, self.max_iter = incidence, problem, tol, max_iter
        self.distance, self.range = problem.distance, problem.range
        if not self.distance.signed:
            # A zero target puts λ at minus infinity. Go there at once.
            barred = problem.exact & problem.unsigned & (problem.targets == 0)
            barred = incidence.spread(xp.astype(barred, problem.targets.dtype)) > 0
            start = xp.where(barred, 0.0, self.range.start)
            self.range = self.range._replace(start=start)

    def start(self, active: Array, earlier: WeightSolution | None) -> _NewtonState:
        """Return the state at the `earlier` multipliers, or else at zero."""
        xp, position = self.xp, self.distance.origin(self.range)
        zero = xp.zeros_like(active, dtype=xp.int32)
        multipliers, iterations = xp.zeros_like(self.problem.targets), zero
        if earlier is not None:
            multipliers, iterations = earlier.multipliers, earlier.iterations
            position = self.distance.moved(
                self.range, position, self._linear_predictor(multipliers)
            )
        achieved, residual = self._measured(position, multipliers)
        best = xp.full_like(residual, xp.inf)
        running = active & (iterations < self.max_iter)
        return _NewtonState(
            position, multipliers, achieved, residual, best, zero, iterations, active, running
        )

    def solution(self, state: _NewtonState) -> WeightSolution:
        weights = self.range.clip(self.distance.weights(self.range, state.position))
        return WeightSolution(
            weights, state.multipliers, state.iterations, state.residual <= self.tol
        )

    def with_new_hessian(self, state: _NewtonState) -> _NewtonState:
        """Take a step with a new Hessian and, if that is costly to form, more steps with it."""
        xp, problem = self.xp, self.problem
        free = self.distance.weights(self.range, state.position)
        # Newton's steps would scale the weights by one factor of e at a time.
        growth = xp.log(problem.growth(state.achieved))
        scaling = (state.iterations == 0)[:, None] & (xp.abs(growth) > _OUT_OF_SCALE)
        scaling = scaling & self.distance.scales
        slopes = self.distance.slope(self.range, free)
        slopes = xp.where(scaling | (self.range.clip(free) == free), slopes, 0.0)
        solve = self.incidence.solver(slopes, problem.diagonal(state.multipliers))
        misses = problem.aims(state.multipliers) - state.achieved
        direction = solve(xp.where(scaling, state.achieved * growth, misses))
        state = self._step(state, direction, scaling)
        state = state._replace(quick=state.quick & ~scaling[:, 0])
        return self.while_quick(state, solve, together=True) if self.incidence.is_costly else state

    def while_quick(self, state: _NewtonState, solve: Solver, together: bool) -> _NewtonState:
        """Step with an old Hessian, which `solve` inverts, while the residual falls fast.

        With `together`, all the problems stop as soon as any one of them slows down.
        """
        xp, problem = self.xp, self.problem

        def proceed(state: _NewtonState) -> Array:
            wanted = xp.any(state.running & state.quick)
            return wanted & xp.all(state.quick | ~state.running) if together else wanted

        def step(state: _NewtonState) -> _NewtonState:
            counted = problem.importance > 0
            misses = xp.where(counted, problem.aims(state.multipliers) - state.achieved, 0.0)
            direction = xp.where(counted, solve(misses), 0.0)
            new = self._step(state, direction, xp.zeros_like(counted[:, :1]))
            # An old Hessian's step is not sure to gain.
            better = state.running & state.quick & (new.residual < state.residual)
            return tree_where(better, new, state._replace(quick=better))

        return while_loop(proceed, step, state)

    def _step(self, state: _NewtonState, direction: Array, whole: Array) -> _NewtonState:
        """Step along `direction`, shortened to a safe length unless it is to be `whole`."""
        xp, linear_predictor = self.xp, self._linear_predictor(direction)
        # Since log F' changes by at most the rise, this length is sure to lower the dual objective.
        change = linear_predictor if self.distance.scales else xp.abs(linear_predictor)
        rise = xp.max(self.distance.steepness(self.range) * change, axis=-1, keepdims=True)
        length = xp.where(whole | (rise <= 1), 1.0, (1 + xp.log(rise)) / rise)
        position = self.distance.moved(self.range, state.position, length * linear_predictor)
        multipliers = state.multipliers + length * direction
        achieved, residual = self._measured(position, multipliers)

        finite = xp.isfinite(xp.sum(self.distance.weights(self.range, position), axis=-1))
        accept = state.running & xp.isfinite(residual) & finite
        stalled = xp.where(residual < _GAIN * state.best, 0, state.stalled + 1)
        iterations = state.iterations + xp.astype(state.running, state.iterations.dtype)
        unfinished = (
            (residual > self.tol) & (iterations < self.max_iter) & (iterations < _MOST_STEPS)
        )
        return _NewtonState(
            *tree_where(accept, (position, multipliers, achieved, residual), state[:4]),
            xp.minimum(state.best, residual),
            stalled,
            iterations,
            residual < _QUICK * state.residual,
            accept & unfinished & (stalled < _PATIENCE),
        )

    def _linear_predictor(self, multipliers: Array) -> Array:
        return self.xp.where(self.range.start > 0, self.incidence.spread(multipliers), 0.0)

    def _measured(self, position: Array, multipliers: Array) -> tuple[Array, Array]:
        """Return the totals that a position's weights achieve, and their residual."""
        weights = self.range.clip(self.distance.weights(self.range, position))
        achieved = self.incidence.totals(weights)
        return achieved, self.problem.residual(weights, achieved, multipliers)
