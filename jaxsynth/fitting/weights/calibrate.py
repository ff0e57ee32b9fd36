"""Record weights that meet their targets at the least distance from where they start."""

import functools
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    default_tolerance,
    full,
    is_torch,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import block_size, flatten_batch, restore_batch, update_in_blocks
from jaxsynth._backend.calls.checks import require_choice, require_integer, require_values
from jaxsynth._backend.calls.results import SolverResult, report, result, status_of
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import tree_map
from jaxsynth._backend.errors import InputError, Status
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import Matrix, Sparse, count_where, on_host, totals
from jaxsynth._backend.tuning.large_kernels import jit_large, soon_if_small
from jaxsynth._choices import MISSES
from jaxsynth.fitting.weights.arguments import CalibrationInputs, split_bounds
from jaxsynth.fitting.weights.columns import (
    in_units,
    relative_importance,
    typical_entries,
    unsigned_controls,
)
from jaxsynth.fitting.weights.derivatives import with_derivatives
from jaxsynth.fitting.weights.distances import DISTANCES, Distance, Logit, Range
from jaxsynth.fitting.weights.dual_newton import dual_newton, follow_pilot, solve_pilot
from jaxsynth.fitting.weights.incidence import Incidence, incidence_of, sparse_if_mostly_zeros
from jaxsynth.fitting.weights.interior_point import interior_point
from jaxsynth.fitting.weights.polish import missing_people, polish
from jaxsynth.fitting.weights.problem import CalibrationProblem, WeightSolution
from jaxsynth.fitting.weights.proportional import leniency, with_tables_scaled

_FEWEST_REPLICATES = 3
"""With this many sets of starting weights, it pays to solve their mean first, as a pilot."""
_DENSE_FOLLOWERS = 40
"""With a dense matrix, solve at least this many replicates together, which costs little more than
reading the matrix once."""


@result
class Calibration(SolverResult):
    """The result of `calibrate`.

    Attributes
    ----------
    weights : (..., records)
    achieved : (..., controls)
        The totals that the weights give.
    """

    weights: Array
    achieved: Array

    @property
    @with_own_settings
    def effective_size(self) -> Array:
        """Kish's (Σw)² / Σw² for each problem: how many equal weights would be as precise."""
        xp = namespace(self.weights)
        shares = divide_or_zero(self.weights, xp.max(xp.abs(self.weights), axis=-1, keepdims=True))
        return divide_or_zero(xp.sum(shares, axis=-1) ** 2, xp.sum(shares**2, axis=-1))


@with_own_settings
def calibrate(
    incidence: ArrayLike,
    targets: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    importance: ArrayLike | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    tol: float | None = None,
    max_iter: int = 100,
    variances: ArrayLike | None = None,
    distance: str = "entropy",
    misses: str = "least",
) -> Calibration:
    """Weight records to meet the targets, staying as close as possible to their starting weights.

    By default it minimises Σ w·log(w/w⁰) − w subject to `w @ incidence == targets` and the bounds:
    the raking estimator of Deville & Särndal (1992). With counts alone, IPF converges to it.

    Parameters
    ----------
    incidence : (records, controls)
        What each record adds to each control: 0 or 1, a number of persons, an income. It may be a
        sparse matrix of SciPy, JAX (BCOO, BCSR) or PyTorch, and is then never made dense.
    targets : (..., controls)
        The totals wanted, for any number of zones.
    weights : (..., records), optional
        The starting weights w⁰, by default 1. A zero stays zero, or at its lower bound. A batch of
        like ones, such as a survey's replicate weights, shares most of its work.
    importance : (..., controls), optional
        The cost of missing each control by one typical record (the mean size of the control's
        non-zero entries). It matters only where not all can be met. `inf` puts a control before
        all others, and 0 switches it off. By default a control that counts every record once
        comes first, and the others are equal.
    bounds : (lower, upper), optional
        Limits on the weights; each is `None`, a number or (..., records).
    tol
        The largest miss allowed, in typical records, as a share of the total weight. Unless it is
        looser than the default, no count is missed by more than half a person.
    max_iter
        The most steps to take.
    variances : (..., controls), optional
        For targets that are estimates: adds Σ miss² / (2·variance) to the distance, in place of
        meeting them. A variance of 0 leaves a control exact.
    distance
        `"entropy"`; `"linear"`, Σ (w − w⁰)² / 2w⁰, whose weights may be negative unless there is a
        lower bound; or `"logit"`, whose weights approach two finite `bounds` smoothly.
    misses
        What gives way where the targets cannot all be met. `"least"` takes the least
        Σ importance·|miss|, which may fall on one control. `"proportional"` scales each table, a
        run of adjacent controls that count nearly every record and none twice, to the total. It
        misses the rest in proportion to their targets, and in inverse proportion to importance.

    Returns
    -------
    Calibration
        Where the targets cannot all be met, the status is `INFEASIBLE` and the weights are those
        of least distance among the ones that miss them as `misses` says.

    Raises
    ------
    InputError
        For wrong shapes, and, outside `jit`, for NaNs or negative values.

    Examples
    --------
    Six households with a total income of 140:

    >>> fit = calibrate([[1, 10], [1, 20], [1, 30]], [6, 140])
    >>> fit.weights.round(4)
    array([1.0851, 1.8297, 3.0851])
    """
    require_choice("distance", distance, tuple(DISTANCES))
    require_choice("misses", misses, MISSES)
    given = CalibrationInputs(
        incidence, targets, weights, importance, *split_bounds(bounds), variances
    )
    given = given.converted("incidence")
    given = given._replace(incidence=sparse_if_mostly_zeros(given.incidence))
    given.require_valid()
    if distance == "logit":
        _require_between_bounds(given)
    tol, max_iter = resolve(given.targets).tolerance(tol), require_integer("max_iter", max_iter, 1)
    if misses == "least":
        fit = _fitted(given, DISTANCES[distance], tol, max_iter, lenient=False)[0]
    else:
        scaled, moved = with_tables_scaled(given, DISTANCES[distance], tol)
        fit, job = _fitted(scaled, DISTANCES[distance], tol, max_iter, lenient=True)
        fit = _against_given(given, fit, job, moved)
    given.warn_if_uncountable("calibrate", fit.weights, tol)
    return report(fit, "calibrate", functools.partial(_explain, given, fit, misses))


def _fitted(
    given: CalibrationInputs, distance: Distance, tol: float, max_iter: int, lenient: bool
) -> tuple[Calibration, "_CalibrationJob"]:
    """Run the solvers in turn, and return the fit with the job that was solved.

    With `lenient`, a problem whose targets cannot all be met is solved again, with penalties that
    spread its misses in proportion to the targets.
    """
    job, solution = _newton_weights(given, distance, tol, max_iter)
    if _may_be_unsolved(solution):
        solution = _nearest_weights(job, solution, tol, max_iter)
        if lenient:
            job, solution = _under_penalties(given, job, solution, tol)
        if lenient and _may_be_unsolved(solution):
            solution = _nearest_weights(job, solution, tol, max_iter)
    finish = functools.partial(_finish, derivable=is_traced(given) or is_torch(given.targets))
    # A trace must always include the polish. A plain call first sees whether it is needed.
    fit = None if is_traced(given, solution) else finish(given, job, solution, tol)
    if fit is None or to_numpy(fit.status == int(Status.MAX_ITER)).any():
        fit = finish(given, job, _polished(given, job, solution, tol, max_iter), tol)
    return fit, job


def _may_be_unsolved(solution: WeightSolution) -> bool:
    """Return whether a further solver may be needed. Most untraced calls need not compile one."""
    return is_traced(solution) or not to_numpy(solution.optimal).all()


def _require_between_bounds(given: CalibrationInputs) -> None:
    if given.lower is None or given.upper is None:
        raise InputError("the distance 'logit' needs both bounds, as (lower, upper)")
    rule = "for the distance 'logit' it must lie strictly between finite bounds"
    start = full((), 1, given.targets) if given.weights is None else given.weights
    require_values("weights", start, given.between_bounds(), rule)


class _CalibrationJob(NamedTuple):
    """The problems along one axis, as the solvers take them, with no derivatives attached.

    Each control is divided by its entry of `units`, which is what a typical record adds to it.
    """

    matrix: Matrix
    units: Array
    problem: CalibrationProblem
    valid: Array

    def in_blocks(self) -> tuple[Incidence, int]:
        """Return the incidence, and how many problems to solve together."""
        problems = self.valid.shape[0]
        incidence = incidence_of(self.matrix, problems)
        return incidence, block_size(problems, 1 + incidence.width // 8, self.units)


def _flatten(given: CalibrationInputs, valid: Array) -> CalibrationInputs:
    """Flatten the problems along one axis, and fill in their starting weights.

    An invalid one is replaced by zeros, so that its NaNs reach no shared derivative.
    """
    xp, batch = namespace(valid), given.batch()
    records, controls = given.incidence.shape

    def rows(array: Array | None, size: int) -> Array | None:
        if array is None:
            return None
        array = xp.broadcast_to(array, (*array.shape[:-1], size))
        return _where_valid(valid, flatten_batch(array, batch, 1), 0.0)

    return CalibrationInputs(
        given.finite_incidence(),
        rows(given.targets, controls),
        rows(full((), 1, given.targets) if given.weights is None else given.weights, records),
        rows(given.importance, controls),
        rows(given.lower, records),
        rows(given.upper, records),
        rows(given.variances, controls),
    )


def _where_valid(valid: Array, rows: Array, other: float) -> Array:
    """Fill the rows of invalid problems with `other`. On NumPy, copy nothing if there are none."""
    if isinstance(rows, np.ndarray) and valid.all():
        return rows
    return namespace(rows).where(valid[:, None], rows, other)


def _prepare(given: CalibrationInputs, distance: Distance) -> _CalibrationJob:
    """Flatten the problems, mark the valid ones, and scale them to units of a typical record."""
    xp, valid = namespace(given.targets), given.valid()
    if isinstance(distance, Logit):
        between = given.between_bounds()
        valid = valid & (xp.all(between, axis=-1) if between.ndim else between)
    valid = flatten_batch(valid, given.batch(), 0)
    flat = _flatten(given._replace(importance=given.importance_or_default()), valid)
    units = typical_entries(flat.incidence)
    problem = CalibrationProblem(
        Range(flat.weights, flat.lower, flat.upper),
        flat.targets / units,
        relative_importance(flat.importance),
        xp.broadcast_to(unsigned_controls(flat.incidence), flat.targets.shape),
        None if flat.variances is None else flat.variances / units / units,
        distance,
    )
    matrix = in_units(flat.incidence, units)
    # BLAS adds up in another order for another layout, which would move the last digits.
    matrix = np.ascontiguousarray(matrix) if isinstance(matrix, np.ndarray) else matrix
    return _CalibrationJob(matrix, units, problem, valid)


@soon_if_small
@jit_large
def _newton_weights(
    given: CalibrationInputs, distance: Distance, tol: float, max_iter: int
) -> tuple[_CalibrationJob, WeightSolution]:
    """Prepare the job, and solve its feasible problems by Newton's method."""
    job = _prepare(detach(given), distance)
    xp, problem, (incidence, size) = namespace(job.valid), job.problem, job.in_blocks()
    nothing = xp.zeros_like(job.valid)
    solution = WeightSolution(
        problem.range.start, xp.zeros_like(problem.targets), xp.astype(nothing, xp.int32), nothing
    )
    starts = 0 if given.weights is None else np.prod(given.weights.shape[:-1], dtype=int)
    piloted = incidence.is_costly and starts >= _FEWEST_REPLICATES
    if piloted:
        solution = _after_pilot(job, incidence, solution, tol, max_iter)

    def solve(rows: tuple[CalibrationProblem, WeightSolution], active: Array) -> WeightSolution:
        return dual_newton(incidence, rows[0], active, tol, max_iter, rows[1] if piloted else None)

    return job, update_in_blocks(solve, (problem, solution), solution, ~solution.optimal, size)


def _after_pilot(
    job: _CalibrationJob, incidence: Incidence, solution: WeightSolution, tol: float, max_iter: int
) -> WeightSolution:
    """Solve the mean of the problems (the pilot), and then each problem from that solution.

    Those that are too far from the pilot to converge quickly are left as not `optimal`.
    """
    xp, (problems, records) = namespace(job.valid), solution.weights.shape
    count = xp.clip(xp.sum(xp.astype(job.valid, job.units.dtype)), min=1.0)

    def mean(rows: Array) -> Array:
        return rows[:1, :] if rows.dtype == xp.bool else xp.sum(rows, axis=0, keepdims=True) / count

    pilot = solve_pilot(incidence, tree_map(mean, job.problem), tol, max_iter)
    size = block_size(problems, records, job.units)
    if not isinstance(job.matrix, Sparse):
        size = max(size, min(problems, _DENSE_FOLLOWERS))
    return update_in_blocks(
        lambda rows, active: follow_pilot(incidence, rows, pilot, active, tol, max_iter),
        job.problem,
        solution,
        job.valid,
        size,
    )


@soon_if_small
@jit_large
def _nearest_weights(
    job: _CalibrationJob, solution: WeightSolution, tol: float, max_iter: int
) -> WeightSolution:
    """Solve the problems that Newton's method gave up, by the interior point method."""
    incidence, size = job.in_blocks()
    return update_in_blocks(
        lambda rows, active: interior_point(incidence, rows[0], rows[1], active, tol, max_iter),
        (job.problem, solution),
        solution,
        ~solution.optimal & (solution.iterations < max_iter),
        min(size, max(8, size // 4)),
    )


@jit_large
def _under_penalties(
    given: CalibrationInputs, job: _CalibrationJob, solution: WeightSolution, tol: float
) -> tuple[_CalibrationJob, WeightSolution]:
    """Replace exact targets by penalties where they cannot all be met, and mark those unsolved."""
    xp, (weights, multipliers, _, optimal) = namespace(job.valid), solution
    residual = job.problem.residual(weights, totals(weights, job.matrix), multipliers)
    clashing = optimal & (residual > tol) & (residual > default_tolerance(xp, weights.dtype))
    lenient = leniency(_flatten(detach(given), job.valid).importance, clashing)
    reopened = xp.any(lenient > 0, axis=1)
    job = job._replace(problem=job.problem._replace(leniency=lenient))
    # The multipliers of the least miss would mean nothing under a penalty.
    multipliers = xp.where(reopened[:, None], 0.0, multipliers)
    return job, solution._replace(multipliers=multipliers, optimal=optimal & ~reopened)


@jit_large
def _polished(
    given: CalibrationInputs,
    job: _CalibrationJob,
    solution: WeightSolution,
    tol: float,
    max_iter: int,
) -> WeightSolution:
    """Refine the problems that are within `tol`, but miss a target by over half a person."""
    matrix, targets, *_ = _flatten(detach(given), job.valid)
    xp, problem, (incidence, size) = namespace(targets), job.problem, job.in_blocks()
    reached = incidence.totals(solution.weights)
    near = problem.residual(solution.weights, reached, solution.multipliers) <= tol
    short = missing_people(matrix, targets, problem, solution, tol)

    def solve(
        rows: tuple[Array, CalibrationProblem, WeightSolution], active: Array
    ) -> WeightSolution:
        return polish(incidence, matrix, *rows, active, tol, max_iter)

    return update_in_blocks(
        solve,
        (targets, problem, solution),
        solution,
        solution.optimal & near & xp.any(short, axis=-1),
        size,
    )


@soon_if_small
@jit_large
def _finish(
    given: CalibrationInputs,
    job: _CalibrationJob,
    solution: WeightSolution,
    tol: float,
    *,
    derivable: bool,
) -> Calibration:
    """Measure the solution, give it a status and, if `derivable`, attach its derivatives."""
    _, units, problem, valid = job
    xp, flat, weights = namespace(valid), _flatten(given, valid), solution.weights
    matrix = detach(flat.incidence)
    achieved = totals(weights, matrix)
    reached = achieved / units
    residual = problem.residual(weights, reached, solution.multipliers)
    short = missing_people(matrix, detach(flat.targets), problem, solution, tol)
    unreachable = xp.any(short & problem.unsigned & (reached == 0), axis=-1)
    within_tol = residual <= tol
    beyond_noise = residual > 30 * xp.finfo(weights.dtype).eps

    if derivable:
        slack = xp.sum(xp.abs(weights), axis=-1, keepdims=True) * tol
        met = xp.abs(reached - problem.targets) <= xp.maximum(slack, 1e-6 * xp.abs(reached))
        met = (problem.importance > 0) & (met | ~problem.exact)
        lenient = problem.leniency
        if lenient is not None:
            lenient = leniency(flat.importance, xp.any(lenient > 0, axis=1))
        multipliers = solution.multipliers / units
        weights = with_derivatives(flat, weights, multipliers, met, problem.distance, lenient)
        achieved = totals(weights, flat.incidence)
    fit = Calibration(
        status=status_of(
            (~valid, Status.INVALID),
            (solution.optimal & within_tol & ~xp.any(short, axis=-1), Status.CONVERGED),
            (solution.optimal & xp.where(within_tol, unreachable, beyond_noise), Status.INFEASIBLE),
        ),
        iterations=solution.iterations,
        residual=xp.where(valid, residual, xp.nan),
        weights=_where_valid(valid, weights, xp.nan),
        achieved=_where_valid(valid, achieved, xp.nan),
    )
    return restore_batch(fit, given.batch())


@jit_large
def _against_given(
    given: CalibrationInputs, fit: Calibration, job: _CalibrationJob, moved: Array
) -> Calibration:
    """Restate a fit for `misses="proportional"` against the targets that the caller gave.

    This drops the last control, which was added for the total. A problem whose targets were scaled
    (`moved`) or penalised has its residual measured again, and is infeasible if it converged.
    """
    xp, achieved, changed = namespace(moved), fit.achieved[..., :-1], moved
    if job.problem.leniency is not None:
        changed = moved | restore_batch(xp.any(job.problem.leniency > 0, axis=1), given.batch())
    exact = given.importance_or_default() > 0
    exact = exact if given.variances is None else exact & (given.variances == 0)
    misses = xp.where(exact, xp.abs(achieved - given.targets) / job.units[:-1], 0.0)
    miss, total = detach((xp.max(misses, axis=-1), xp.sum(xp.abs(fit.weights), axis=-1)))
    residual = divide_or_zero(miss, xp.where(total > 0, total, miss))
    residual = xp.where(changed, residual, fit.residual)
    status = xp.where(changed & fit.converged, int(Status.INFEASIBLE), fit.status)
    return Calibration(status, fit.iterations, residual, fit.weights, achieved)


def _explain(
    given: CalibrationInputs, fit: Calibration, misses: str, place: tuple[int, ...]
) -> str:
    """Say which control the problem at `place` misses most, and what to do about that."""
    worst, said = given.worst_miss(fit.weights, place)
    if to_numpy(fit.status)[place] == Status.MAX_ITER:
        return f"{said}. Raise max_iter, loosen tol, or work in float64."
    if not count_where(lambda x: x != 0, on_host(given.incidence))[worst]:
        return f"{said}: no record counts toward it. Merge it with another control."
    advice = "Merge controls, widen the bounds, or set their importance."
    if misses == "proportional":
        return f"{said}. Tables were scaled to the total, and other misses spread in proportion."
    return f"{said} in the nearest fit. {advice} To spread the misses, set misses='proportional'."
