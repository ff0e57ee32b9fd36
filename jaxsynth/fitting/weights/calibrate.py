"""Record weights of minimum relative entropy."""

import functools
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, full, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.batches import block_size, flatten_batch, restore_batch, update_in_blocks
from jaxsynth._backend.checks import number, require_integer
from jaxsynth._backend.errors import Status
from jaxsynth._backend.implicit import detach, implicit_root
from jaxsynth._backend.large_kernels import jit_large
from jaxsynth._backend.linalg import least_squares
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.results import SolverResult, report, result, status_of
from jaxsynth.fitting.weights.dual_newton import Problem, Solution, dual_newton
from jaxsynth.fitting.weights.incidence import (
    Controls,
    DenseIncidence,
    add_diagonal,
    relative_importance,
    split_bounds,
    typical_entries,
)
from jaxsynth.fitting.weights.interior_point import interior_point
from jaxsynth.fitting.weights.polish import missing_people, polish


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


def calibrate(
    incidence: ArrayLike,
    targets: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    importance: ArrayLike | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    tol: float | None = None,
    max_iter: int = 100,
) -> Calibration:
    """Weight records to meet the targets, staying as close as possible to their starting weights.

    Minimises Σ w·log(w/w⁰) − w subject to `w @ incidence == targets` and the bounds: the raking
    estimator of Deville & Särndal (1992). With counts alone it is what IPF converges to.

    Parameters
    ----------
    incidence : (records, controls)
        What each record adds to each control: 0 or 1, a number of persons, an income.
    targets : (..., controls)
        The totals wanted, for any number of zones.
    weights : (..., records), optional
        The starting weights w⁰, by default 1. A zero stays zero, or at its lower bound.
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

    Returns
    -------
    Calibration
        Where the targets cannot all be met, the status is `INFEASIBLE` and the weights are those
        of least relative entropy among the ones with the least Σ importance·|miss|.

    Raises
    ------
    InputError
        For wrong shapes, and for visible NaNs or negative values.

    Examples
    --------
    Six households with a total income of 140:

    >>> fit = calibrate([[1, 10], [1, 20], [1, 30]], [6, 140])
    >>> fit.weights.round(4)
    array([1.0851, 1.8297, 3.0851])
    """
    arguments = incidence, targets, weights, importance, *split_bounds(bounds)
    backend = resolve(*arguments)
    given = Controls.convert(backend, *arguments, main="incidence")
    given.require_valid()
    tol, max_iter = backend.tolerance(tol), require_integer("max_iter", max_iter, 1)
    problem, solution = newton_weights(given, tol, max_iter)
    # Compiling the second solver is a cost that most concrete calls can be spared.
    if is_traced(solution) or not to_numpy(solution.optimal).all():
        solution = nearest_weights(given.incidence, problem, solution, tol, max_iter)
    fit = None if is_traced(given, solution) else _finish(given, problem, solution, tol)
    if fit is None or to_numpy(fit.status == int(Status.MAX_ITER)).any():
        fit = _finish(given, problem, _polished(given, problem, solution, tol, max_iter), tol)
    given.warn_if_uncountable("calibrate", fit.weights, tol)
    return report(fit, "calibrate", functools.partial(_explain, given, fit))


def _flatten(given: Controls) -> tuple[Controls, Array]:
    """The problems along one axis with every default filled in, and which of them are valid.

    An invalid one is replaced by zeros, so that its NaNs reach no shared derivative.
    """
    xp = namespace(given.incidence)
    batch, ones = given.batch(), xp.ones_like(given.incidence[:, 0])
    valid = flatten_batch(given.valid(), batch, 0)

    def rows(array: Array) -> Array:
        return xp.where(valid[:, None], flatten_batch(array, batch, 1), 0.0)

    flat = Controls(
        xp.where(xp.isfinite(given.incidence), given.incidence, 0.0),
        rows(given.targets),
        rows(ones if given.weights is None else given.weights),
        rows(given.importance_or_default()),
        *(None if bound is None else rows(bound + 0 * ones) for bound in given[4:]),
    )
    return flat, valid


def _in_blocks(matrix: Array, problems: int) -> tuple[DenseIncidence, int]:
    """The incidence in units of a typical record, and how many problems to solve together."""
    incidence = DenseIncidence(matrix / typical_entries(matrix)).with_pairs(problems)
    records, controls = matrix.shape
    width = records * (controls if incidence.pairs is None else 1) + controls**2
    return incidence, block_size(problems, 1 + width // 8, matrix)


@jit_large
def newton_weights(given: Controls, tol: float, max_iter: int) -> tuple[Problem, Solution]:
    """The problems along one axis, and the solution of those that are feasible."""
    (matrix, targets, start, importance, lower, upper), _ = _flatten(detach(given))
    xp = namespace(matrix)
    unsigned = xp.broadcast_to(xp.all(matrix >= 0, axis=0), targets.shape)
    scaled = targets / typical_entries(matrix)
    problem = Problem(start, lower, upper, scaled, relative_importance(importance), unsigned)
    incidence, size = _in_blocks(matrix, targets.shape[0])
    everything = full((targets.shape[0],), True, targets, xp.bool)
    solution = update_in_blocks(
        lambda rows, active: dual_newton(incidence, rows, active, tol, max_iter),
        problem,
        Solution(start, scaled, xp.astype(everything, xp.int32), everything),
        everything,
        size,
    )
    return problem, solution


@jit_large
def nearest_weights(
    matrix: Array, problem: Problem, solution: Solution, tol: float, max_iter: int
) -> Solution:
    """Go on with the problems that `newton_weights` gave up."""
    xp = namespace(matrix)
    matrix = detach(xp.where(xp.isfinite(matrix), matrix, 0.0))
    incidence, size = _in_blocks(matrix, problem.targets.shape[0])
    return update_in_blocks(
        lambda rows, active: interior_point(incidence, rows[0], rows[1], active, tol, max_iter),
        (problem, solution),
        solution,
        ~solution.optimal & (solution.iterations < max_iter),
        min(size, max(8, size // 4)),
    )


@jit_large
def _polished(
    given: Controls, problem: Problem, solution: Solution, tol: float, max_iter: int
) -> Solution:
    """Go on with the problems that are within `tol`, but still miss a person."""
    (matrix, targets, *_), _ = _flatten(detach(given))
    xp = namespace(matrix)
    incidence, size = _in_blocks(matrix, targets.shape[0])
    near = problem.residual(solution.weights, incidence.totals(solution.weights)) <= tol
    short = missing_people(matrix, targets, problem, solution.weights, tol)

    def solve(rows: tuple[Array, Problem, Solution], active: Array) -> Solution:
        return polish(incidence, matrix, *rows, active, tol, max_iter)

    return update_in_blocks(
        solve,
        (targets, problem, solution),
        solution,
        solution.optimal & near & xp.any(short, axis=-1),
        size,
    )


@jit_large
def _finish(given: Controls, problem: Problem, solution: Solution, tol: float) -> Calibration:
    flat, valid = _flatten(given)
    xp = namespace(valid)
    matrix, found = detach(flat.incidence), solution.weights
    units = typical_entries(matrix)
    reached = matmul(found, matrix) / units
    residual = problem.residual(found, reached)
    slack = xp.maximum(xp.sum(found, axis=-1, keepdims=True) * tol, 1e-6 * xp.abs(reached))
    met = (problem.importance > 0) & (xp.abs(reached - problem.targets) <= slack)

    short = missing_people(matrix, detach(flat.targets), problem, found, tol)
    bare = xp.any(short & problem.unsigned & (reached == 0), axis=-1)
    nearly, far = residual <= tol, residual > 30 * xp.finfo(found.dtype).eps

    parameters = flat, detach(flat), found, solution.multipliers / units, met
    shift = implicit_root(_misses, _solve, xp.zeros_like(reached), parameters)
    weights = xp.where(valid[:, None], _weights(shift, parameters), xp.nan)
    fit = Calibration(
        status=status_of(
            (~valid, Status.INVALID),
            (solution.optimal & nearly & ~xp.any(short, axis=-1), Status.CONVERGED),
            (solution.optimal & xp.where(nearly, bare, far), Status.INFEASIBLE),
        ),
        iterations=solution.iterations,
        residual=xp.where(valid, residual, xp.nan),
        weights=weights,
        achieved=xp.where(
            valid[:, None], matmul(xp.where(valid[:, None], weights, 0.0), flat.incidence), xp.nan
        ),
    )
    return restore_batch(fit, given.batch())


def _weights(shift: Array, parameters: Any) -> Array:
    """w⁰·exp(Aλ) for λ shifted from the solution's, written so that large terms cancel exactly.

    The multipliers of missed controls, and weights at a bound, stay where they are.
    """
    live, fixed, found, multipliers, met = parameters
    xp = namespace(found)
    exponent = matmul(xp.where(met, shift, 0.0), live.incidence.T)
    exponent = exponent + matmul(multipliers, (live.incidence - fixed.incidence).T)
    weights = found * divide_or_zero(live.weights, fixed.weights) * xp.exp(exponent)
    for bound in live.lower, live.upper:
        if bound is not None:
            weights = xp.where(found == bound, bound, weights)
    return weights


def _misses(shift: Array, parameters: Any) -> Array:
    live, *_, met = parameters
    misses = matmul(_weights(shift, parameters), live.incidence) - live.targets
    return namespace(shift).where(met, misses, 0.0)


def _solve(right_side: Array, shift: Array, parameters: Any) -> Array:
    _, fixed, found, _, met = parameters
    xp = namespace(found)
    for bound in fixed.lower, fixed.upper:
        found = found if bound is None else xp.where(found == bound, 0.0, found)
    hessian = DenseIncidence(fixed.incidence).with_pairs(found.shape[0]).hessian(found)
    return least_squares(add_diagonal(hessian, xp.where(met, shift, xp.inf)), right_side)


def _explain(given: Controls, fit: Calibration, place: tuple[int, ...]) -> str:
    matrix = to_numpy(given.incidence)
    achieved = to_numpy(fit.weights)[place].astype(float) @ matrix
    target, importance = (
        np.broadcast_to(to_numpy(x), fit.achieved.shape)[place]
        for x in (given.targets, given.importance_or_default())
    )
    miss = np.abs(achieved - target) / typical_entries(matrix) * (importance > 0)
    worst = int(np.argmax(miss))
    said = f"Control {worst} reaches {number(achieved[worst])} of {number(target[worst])}"
    if to_numpy(fit.status)[place] == Status.MAX_ITER:
        return f"{said}. Raise max_iter, loosen tol, or work in float64."
    if not matrix[:, worst].any():
        return f"{said}: no record counts toward it. Merge it with another control."
    return f"{said} in the nearest fit. Merge controls, widen the bounds, or set their importance."
