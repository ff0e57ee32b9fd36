"""Implicit derivatives of a fitted table in its seed and margins.

With A the map from cells to margins, a nearby problem's table is the fitted one, times the ratio
of the seeds, moved by Aᵀ·shifts. The shifts are zero at the fit and keep the margins met, which
takes a solve with A·diag(curvature)·Aᵀ. That matrix is singular, because margins repeat each
other's totals; a change in the margins is first projected onto the changes that a table can make.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.control import if_any
from jaxsynth._backend.implicit import detach, implicit_root, with_derivatives_of
from jaxsynth.fitting.conjugate_gradients import conjugate_gradients
from jaxsynth.fitting.tables.margins import MarginMap
from jaxsynth.fitting.tables.problem import TableProblem
from jaxsynth.fitting.zero_targets import barred_shares, small_target


def differentiable(table: Array, problem: TableProblem, *, quadratic: bool) -> Array:
    """Attach to tables (problems, cells) their derivatives in the seed and margins of `problem`.

    They were fitted with derivatives off: by least squares if `quadratic`, or else by IPF.
    """
    return with_derivatives_of(functools.partial(_nearby, quadratic=quadratic), table, problem)


def _nearby(fitted: Array, problem: TableProblem, quadratic: bool) -> Array:
    """Return a value equal to `fitted`, computed from `problem` so as to have the right slopes."""
    xp, layout = namespace(fitted), problem.layout
    targets, table = xp.concat(problem.flat_margins(), axis=1), fitted
    if not quadratic:
        table = if_any(targets == 0, lambda: _unbarred(fitted, detach(problem)), fitted)
    # A failed problem is NaN, so it has no live cell, and adds nothing to a shared seed's gradient.
    live = table > 0
    support = xp.astype(live, fitted.dtype)
    seed = xp.where(live, problem.flat_seed(), 1.0)
    reseeded = xp.where(live, table, 0.0) * (seed / detach(seed))
    curvature = support * seed if quadratic else reseeded

    def moved(shifts: Array, given: Any) -> Array:
        reseeded, curvature, _ = given
        move = layout.spread_all(shifts)
        return reseeded + curvature * (move if quadratic else xp.expm1(move))

    zero = xp.zeros_like(targets)
    # Only changes matter to a derivative, so both sets of equations omit their constant terms.
    consistent = implicit_root(
        lambda change, given: change - given[0],
        lambda change, _, given: _project(change, given[1], layout),
        zero,
        (targets, support),
    )
    given = (reseeded, curvature, consistent)
    shifts = implicit_root(
        lambda shifts, given: layout.margins(moved(shifts, given)) - given[2],
        lambda change, _, given: _shifts_for(change, given[1], layout),
        zero,
        given,
    )
    table = moved(shifts, given)
    return xp.where(live, fitted + (table - detach(table)), fitted)


def _unbarred(fitted: Array, problem: TableProblem) -> Array:
    """Return the tables as they would be if their zero margins were a little above 0.

    The cells that those margins forced to 0 then have a slope, which is the one-sided derivative.
    """
    xp, layout, seed = namespace(fitted), problem.layout, problem.flat_seed()
    targets, support = xp.concat(problem.flat_margins(), axis=1), xp.astype(fitted > 0, seed.dtype)
    # The solver keeps no scale factors, so recover them from the cells that are not zero.
    log_factors = xp.where(fitted > 0, xp.log(fitted) - xp.log(seed), 0.0)
    logs = xp.log(seed) + layout.spread_all(
        _shifts_for(layout.margins(log_factors), support, layout)
    )
    zero = targets == 0
    depth = xp.where((seed > 0) & (fitted == 0), layout.spread_all(xp.astype(zero, seed.dtype)), 0)
    shares = barred_shares(logs, depth, zero, layout.margins, layout.spread_all)
    return xp.where(depth > 0, small_target(targets) * shares, fitted)


def _project(change: Array, support: Array, layout: MarginMap) -> Array:
    """Return the nearest change of the margins, in least squares, that a table can make.

    Only the cells where `support` is 1 may change.
    """
    xp = namespace(change)
    eps = float(xp.finfo(change.dtype).eps)
    ridge = eps * xp.max(layout.margins(support), axis=1, keepdims=True)

    def apply(cells: Array) -> Array:
        return support * layout.spread_all(layout.margins(cells)) + ridge * cells

    return layout.margins(_solve(apply, support * layout.spread_all(change), support, layout))


def _shifts_for(change: Array, curvature: Array, layout: MarginMap) -> Array:
    """Return the shifts that make a given, consistent change in the margins."""
    diagonal = layout.margins(curvature)
    ridge = 4 * float(namespace(change).finfo(change.dtype).eps) * diagonal

    def apply(shifts: Array) -> Array:
        return layout.margins(curvature * layout.spread_all(shifts)) + ridge * shifts

    return _solve(apply, change, diagonal, layout)


def _solve(
    apply: Callable[[Array], Array], right_side: Array, diagonal: Array, layout: MarginMap
) -> Array:
    """Solve to nearly full precision. A failure gives NaN, not a wrong derivative."""
    xp = namespace(right_side)
    eps = float(xp.finfo(right_side.dtype).eps)
    most = 100 + 20 * sum(layout.sizes)
    solution, remainder = conjugate_gradients(apply, right_side, diagonal, eps**0.8, most)
    return xp.where(remainder < eps**0.4, solution, math.nan)
