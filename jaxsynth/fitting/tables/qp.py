"""Fit a table to margins by weighted least squares."""

from collections.abc import Sequence

from jaxsynth._backend.arrays import Array, ArrayLike, full, namespace
from jaxsynth._backend.calls.checks import require_integer
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.implicit import detach
from jaxsynth.fitting.tables.checks import reported, require_consistent
from jaxsynth.fitting.tables.derivatives import differentiable
from jaxsynth.fitting.tables.margins import AxesLike
from jaxsynth.fitting.tables.newton import FittedTables, fit_tables, refit
from jaxsynth.fitting.tables.problem import TableFit, TableProblem, read_problem, seed_rows


@with_own_settings
def qp_fit(
    seed: ArrayLike,
    margins: Sequence[ArrayLike],
    *,
    axes: AxesLike | None = None,
    ndim: int | None = None,
    fill: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
) -> TableFit:
    """Find the table b ≥ 0 with the given margins that minimises Σ (b - seed)² / seed.

    Arguments, batches, derivatives and failures are as for `ipf`; `max_iter` counts Newton steps.
    Unlike `ipf`, this may empty a cell that the seed fills. The seed's units do not matter. Its
    zeros stay zero unless `fill` is given; the paper's large weight M on them is 1 / `fill`.
    The derivative at a zero of a margin is 0.

    References
    ----------
    The QP formulation of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> qp_fit([[1, 1], [1, 1]], [[9, 1], [8, 2]]).table.round(4)
    array([[7., 2.],
           [1., 0.]])
    """
    max_iter = require_integer("max_iter", max_iter, 1)
    problem, tol = read_problem(seed, margins, axes, ndim, fill, tol)
    require_consistent(problem, tol)
    fit = _fit(problem, tol, max_iter)
    return reported(fit, "qp_fit", problem, tol)


@jit
def _fit(problem: TableProblem, tol: Array, max_iter: Array) -> TableFit:
    """Fit every problem by Newton's method from its seed, and attach the derivatives."""
    fixed, layout = detach(problem), problem.layout
    xp, seed, margins = namespace(fixed.seed), fixed.flat_seed(), fixed.flat_margins()

    def fit_rows(rows: Array, wanted: Array) -> FittedTables:
        seeds, targets = seed_rows(seed, rows), [xp.take(m, rows, axis=0) for m in margins]
        return fit_tables(seeds, targets, None, wanted, max_iter, tol, layout, "least squares")

    rows = (problem.count,)
    none = full(rows, 0, seed, xp.int32)
    empty = FittedTables(none, none, full(rows, 0, seed), full((*rows, layout.cells), 0, seed))
    tables = refit(fit_rows, empty, none == 0)
    return problem.result(*tables[:3], differentiable(tables.table, problem, quadratic=True))
