"""Iterative proportional fitting."""

from collections.abc import Sequence

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.checks import require_choice, require_integer
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.tuning.huge_pages import on_huge_pages
from jaxsynth._backend.tuning.large_kernels import soon_if_small
from jaxsynth.fitting.tables.checks import reported, require_consistent
from jaxsynth.fitting.tables.derivatives import differentiable
from jaxsynth.fitting.tables.margins import AxesLike
from jaxsynth.fitting.tables.newton import FittedTables, Steps, fit_tables, refit
from jaxsynth.fitting.tables.problem import TableFit, TableProblem, read_problem, seed_rows
from jaxsynth.fitting.tables.scale_factors import Factors, fit_factors, multiply_out


@with_own_settings
def ipf(
    seed: ArrayLike,
    margins: Sequence[ArrayLike],
    *,
    axes: AxesLike | None = None,
    ndim: int | None = None,
    fill: ArrayLike | None = None,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int = 1000,
) -> TableFit:
    """Scale a seed table until it has the given margins: iterative proportional fitting.

    The result is the table with those margins that is nearest to the seed in relative entropy.
    It keeps the seed's odds ratios and its zeros.

    Parameters
    ----------
    seed
        (..., *shape), not negative, in any units.
    margins
        One array (..., *levels) for each margin. Their totals must agree, and so must their sums
        over any axes that they share.
    axes
        The table axes of each margin, in that margin's own order, such as `[(0, 1), 2]`. By
        default margin k covers axis k. An axis that no margin covers is left free.
    ndim
        The table's rank. Needed only when the seed has leading batch axes.
    fill
        A small number, in the seed's units, to put in the seed's zero cells.
    method
        `"auto"` over-relaxes the sweeps, and adds Newton steps where they are slow. `"plain"`
        only sweeps. Both have the same solution.
    tol
        The largest miss allowed, as a share of the total: by default 1e-10, or 1e-5 in float32.
        Unless it is looser than that, no margin is missed by more than a quarter of a person.
    max_iter
        The most sweeps for each problem.

    Returns
    -------
    TableFit
        `table` is differentiable in `seed` and `margins`. A change that makes the margins
        disagree counts as the nearest one, in least squares, that does not. The derivative is
        one-sided at a zero of a margin, and 0 at a zero of the seed.

    Raises
    ------
    InputError
        For a wrong shape, a negative or non-finite value, or margins that disagree. Under a JAX
        transform the last two give the status `INVALID` or `INCONSISTENT`, and NaN.

    Warns
    -----
    ConvergenceWarning
        If a problem is `INFEASIBLE` or reaches `MAX_ITER`. Its table is the last sweep's.

    References
    ----------
    Deming & Stephan (1940), as Algorithm 1 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> ipf([[1, 2], [3, 4]], [[5, 5], [5, 5]]).table.round(4)
    array([[2.2474, 2.7526],
           [2.7526, 2.2474]])
    """
    require_choice("method", method, ("auto", "plain"))
    max_iter = require_integer("max_iter", max_iter, 1)
    problem, tol = read_problem(seed, margins, axes, ndim, fill, tol)
    swept, unfinished = _sweep(problem, tol, max_iter, relax=method == "auto")
    steps: Steps | None = None
    # Most calls need no second stage, and then do not wait for it to compile.
    if is_traced(unfinished) or to_numpy(unfinished).any():
        require_consistent(problem, tol, unfinished)
        steps = "newton and sweeps" if method == "auto" else "sweeps"
    finish = on_huge_pages(_finish, problem.batch + problem.layout.shape, problem.seed)
    fit = finish(problem, swept, unfinished, tol, max_iter, steps=steps)
    return reported(fit, "ipf", problem, tol)


@soon_if_small
@jit
def _sweep(
    problem: TableProblem, tol: Array, max_iter: Array, *, relax: bool
) -> tuple[Factors, Array]:
    """Fit the scale factors, and say which problems they leave unfinished."""
    problem = detach(problem)
    seed, margins = problem.flat_seed(), problem.flat_margins()
    swept = fit_factors(seed, margins, tol, max_iter, problem.layout, relax)
    return swept, ~swept.finished


@soon_if_small
@jit
def _finish(
    problem: TableProblem,
    swept: Factors,
    unfinished: Array,
    tol: Array,
    max_iter: Array,
    *,
    steps: Steps | None,
) -> TableFit:
    """Build the tables from the seed and the scale factors, and attach their derivatives.

    The `unfinished` problems are first fitted further, by the method that `steps` names.
    """
    fixed, layout = detach(problem), problem.layout
    xp, seed = namespace(fixed.seed), fixed.flat_seed()
    table = multiply_out(seed, swept.factors, layout)
    tables = FittedTables(xp.zeros_like(swept.iterations), swept.iterations, swept.residual, table)
    if steps is not None:
        margins = fixed.flat_margins()

        def continue_rows(rows: Array, wanted: Array) -> FittedTables:
            def take(values: Array) -> Array:
                return xp.take(values, rows, axis=0)

            seeds = seed_rows(seed, rows)
            start = multiply_out(seeds, [take(factor) for factor in swept.factors], layout)
            used = take(swept.iterations)
            left = (max_iter - used)[:, None]
            more = fit_tables(seeds, [*map(take, margins)], start, wanted, left, tol, layout, steps)
            return more._replace(iterations=used + more.iterations)

        tables = refit(continue_rows, tables, unfinished)
    return problem.result(*tables[:3], differentiable(tables.table, problem, quadratic=False))
