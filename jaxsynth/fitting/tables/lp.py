"""Fit a table to margins by weighted least absolute deviations, on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, constant, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import tree_map
from jaxsynth._backend.errors import InputError, Status
from jaxsynth.fitting.tables.checks import reported, require_consistent, total_of
from jaxsynth.fitting.tables.margins import AxesLike, MarginMap
from jaxsynth.fitting.tables.polish import allowed_misses
from jaxsynth.fitting.tables.problem import TableFit, read_problem

_TOTAL = 1e4
"""Tables are scaled to this total, at which HiGHS's absolute tolerances are 1e-11 of it."""
_WIDEST_WEIGHTS = 1e12
_INFEASIBLE = 2
"""The status that `linprog` gives a program with no solution."""


@with_own_settings
def lp_fit(
    seed: ArrayLike,
    margins: Sequence[ArrayLike],
    *,
    axes: AxesLike | None = None,
    ndim: int | None = None,
    fill: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> TableFit:
    """Find a table b ≥ 0 with the given margins that minimises Σ |b - a| / a.

    Here a is the seed scaled to the margins' total. The change falls on a few large cells, and
    several tables may tie. Arguments, batches and failures are as for `qp_fit`; `max_iter` counts
    simplex steps, without limit by default. An infeasible problem gets the margins nearest to its
    own in total absolute miss. No weight 1 / a counts as more than 1e12 times the smallest.

    SciPy's HiGHS solves the problems one by one on the host, so this function has no derivative
    and raises `InputError` under a JAX transform.

    References
    ----------
    The LP formulation of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> lp_fit([[4, 1], [2, 3]], [[6, 4], [7, 3]]).table.round(4)
    array([[5., 1.],
           [2., 2.]])
    """
    if max_iter is not None:
        max_iter = require_integer("max_iter", max_iter, 1)
    problem, tol = read_problem(seed, margins, axes, ndim, fill, tol)
    if is_traced(problem, tol):
        raise InputError("lp_fit runs on the host, not under jit, vmap or grad; qp_fit does")
    require_consistent(problem, tol)
    layout, like = problem.layout, problem.seed
    seen = tree_map(lambda array: to_numpy(array).astype(float), problem)
    seeds = np.broadcast_to(seen.flat_seed(), (problem.count, layout.cells))
    targets, total = np.hstack(seen.flat_margins()), total_of(seen.flat_margins())[:, 0]
    incidence = _incidence(layout)
    table = np.zeros(seeds.shape, to_numpy(like).dtype)
    status, iterations = np.zeros((2, problem.count), np.int32)
    residual = np.zeros(problem.count)
    for i in np.flatnonzero(total):
        shares, iterations[i], failure = _solve(
            seeds[i], targets[i] / total[i], incidence, max_iter
        )
        table[i] = shares * total[i]
        misses = np.abs(incidence @ table[i] - targets[i])
        residual[i] = misses.max() / total[i]
        allowed = allowed_misses(targets[i].astype(table.dtype), total[i], float(tol))
        # HiGHS overlooks a target that is within its tolerance of zero.
        if (misses > allowed)[incidence @ seeds[i] == 0].any():
            failure = Status.INFEASIBLE
        status[i] = (
            Status.CONVERGED if residual[i] <= tol and (misses <= allowed).all() else failure
        )
    fit = tree_map(
        lambda x: constant(x, like, namespace(like).int32 if x.dtype == np.int32 else None),
        problem.result(status, iterations, residual, table),
    )
    return reported(fit, "lp_fit", problem, tol)


def _incidence(layout: MarginMap) -> Any:
    """Return the sparse (entries, cells) matrix that sums a flat table to its margins."""
    from scipy import sparse

    entries = layout.split(np.arange(sum(layout.sizes))[None])
    rows = np.hstack([layout.spread(part, k)[0] for k, part in enumerate(entries)])
    columns = np.arange(rows.size) % layout.cells
    return sparse.csc_array((np.ones(rows.size), (rows, columns)))


def _solve(
    seed: Array, targets: Array, incidence: Any, max_iter: int | None
) -> tuple[Array, int, Status]:
    """Fit one table to `targets`, which are its margins end to end, each scaled to a total of 1.

    Returns the table, the number of simplex steps, and the status to report if the table misses.
    """
    from scipy import optimize, sparse

    table, live = np.zeros_like(seed), seed > 0
    if not live.any():
        return table, 0, Status.INFEASIBLE
    relative = seed[live] / seed.max()
    start, incidence = relative * (_TOTAL / relative.sum()), incidence[:, live]

    def cheapest(matrix: Any, sums: Array, costs: Array, upper: Array) -> Any:
        bounds = np.column_stack([np.zeros_like(upper), upper])
        options = {"maxiter": max_iter}
        return optimize.linprog(costs, A_eq=matrix, b_eq=sums, bounds=bounds, options=options)

    # The unknowns are the paper's Z⁺ and Z⁻. Then b ≥ 0 is the bound Z⁻ ≤ a.
    changes = sparse.hstack([incidence, -incidence])
    weights = np.tile(1 / np.maximum(relative, 1 / _WIDEST_WEIGHTS), 2)
    upper = np.hstack([np.full_like(start, np.inf), start])
    needed = targets * _TOTAL - incidence @ start
    solved = cheapest(changes, needed, weights, upper)
    steps, failure = solved.nit, Status.MAX_ITER
    if solved.status == _INFEASIBLE:
        # Find the nearest margins that some table has, and then the cheapest table with those.
        failure, slack = Status.INFEASIBLE, sparse.eye_array(needed.size)
        nearest = cheapest(
            sparse.hstack([changes, slack, -slack]),
            needed,
            np.repeat([0.0, 1.0], [upper.size, 2 * needed.size]),
            np.hstack([upper, np.full(2 * needed.size, np.inf)]),
        )
        if nearest.success:
            solved = cheapest(changes, changes @ nearest.x[: upper.size], weights, upper)
            steps += nearest.nit + solved.nit
    change = solved.x[: start.size] - solved.x[start.size :] if solved.success else 0
    table[live] = np.maximum(start + change, 0) / _TOTAL
    return table, steps, failure
