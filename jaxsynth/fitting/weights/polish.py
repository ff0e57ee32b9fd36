"""Remove misses of a few people, which a tolerance relative to a large total would allow."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, default_tolerance, namespace
from jaxsynth._backend.calls.results import allowed_miss
from jaxsynth._backend.control import if_any, tree_where, while_loop
from jaxsynth._backend.ops import split_digits
from jaxsynth._backend.sparse import Matrix, totals
from jaxsynth.fitting.weights.columns import LARGEST_COUNT, counts_people, typical_entries
from jaxsynth.fitting.weights.incidence import Incidence
from jaxsynth.fitting.weights.problem import CalibrationProblem, WeightSolution

_HALF_A_PERSON = 0.5
"""How far converged weights may miss a count, as `calibrate` promises."""
_MOST_STEPS = 20


class _PolishState(NamedTuple):
    solution: WeightSolution
    miss: Array
    excess: Array
    """Each problem's largest miss, as a multiple of what is allowed."""
    steps: Array
    running: Array


def _misses(
    matrix: Matrix,
    targets: Array,
    problem: CalibrationProblem,
    solution: WeightSolution,
    tol: float,
) -> tuple[Array, Array]:
    """Return each control's miss in the caller's units, and as a multiple of what is allowed.

    Only exact controls have a miss. Half a person is usually allowed, where for a control that adds
    up an amount, such as income, a typical record counts as one person. An amount, or a count that
    is too large for the dtype to hold to a person, may instead miss by a tiny share of its size.
    """
    xp = namespace(targets)
    total = xp.sum(xp.abs(solution.weights), axis=-1, keepdims=True)
    # A plain sum could lose more than the miss to rounding. So each weight is split into a high
    # part, whose counts add up exactly, and a low part that is too small for its errors to matter.
    high, low = split_digits(solution.weights, LARGEST_COUNT * total)
    miss = xp.where(problem.exact, targets - totals(high, matrix) - totals(low, matrix), 0.0)
    counting = counts_people(matrix)
    person = xp.where(counting, 1.0, typical_entries(matrix))
    # An infinite number of people makes `allowed_miss` grant an amount its share of the size.
    people = xp.where(counting, xp.maximum(total, xp.abs(targets)), xp.inf)
    # Entries of both signs may cancel, and leave only the total to say how large the errors are.
    size = xp.where(problem.unsigned, targets / person, total)
    return miss, xp.abs(miss) / (person * allowed_miss(size, people, tol, _HALF_A_PERSON))


def missing_people(
    matrix: Matrix,
    targets: Array,
    problem: CalibrationProblem,
    solution: WeightSolution,
    tol: float,
) -> Array:
    """Return which exact controls miss by more than is allowed, which is usually half a person.

    The answer holds only for problems whose residual is already within `tol`.
    """
    xp = namespace(targets)
    # In most problems, the default tolerance is itself far less than a person.
    total = xp.sum(xp.abs(solution.weights), axis=-1)
    tolerated = LARGEST_COUNT * default_tolerance(xp, targets.dtype) * total
    return if_any(
        tolerated > _HALF_A_PERSON,
        lambda: _misses(matrix, targets, problem, solution, tol)[1] > 1,
        xp.zeros_like(targets, dtype=xp.bool),
    )


def polish(
    incidence: Incidence,
    matrix: Matrix,
    targets: Array,
    problem: CalibrationProblem,
    solution: WeightSolution,
    active: Array,
    tol: float,
    max_iter: int,
) -> WeightSolution:
    """Take Newton steps on misses that are measured exactly, for as long as they help.

    `matrix` and `targets` are in the caller's units, since rescaling them rounds.
    """
    xp, units = namespace(targets), typical_entries(matrix)

    def measured(solution: WeightSolution, steps: Array, running: Array) -> _PolishState:
        miss, excess = _misses(matrix, targets, problem, solution, tol)
        excess = xp.max(excess, axis=-1)
        unfinished = (excess > 1) & (solution.iterations < max_iter) & (steps < _MOST_STEPS)
        return _PolishState(solution, miss, excess, steps, running & unfinished)

    def step(state: _PolishState) -> _PolishState:
        weights, multipliers, iterations, optimal = state.solution
        free = problem.free_slopes(weights)
        direction = incidence.solver(free, problem.diagonal(multipliers))(state.miss / units)
        # Add the growth rather than multiply by 1 + growth, which would lose its digits.
        growth = xp.expm1(xp.clip(incidence.spread(direction), max=1.0))
        moved = problem.range.clip(weights + free * growth)
        taken = xp.astype(state.running, iterations.dtype)
        trial = WeightSolution(moved, multipliers + direction, iterations + taken, optimal)
        new = measured(trial, state.steps + taken, state.running)
        better = state.running & (new.excess < state.excess)
        return tree_where(better, new, state._replace(running=better))

    start = measured(solution, xp.zeros_like(solution.iterations), active)
    return while_loop(lambda state: xp.any(state.running), step, start).solution
