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
from jaxsynth._backend.implicit import detach, implicit_root, with_derivatives_of
from jaxsynth.fitting.conjugate_gradients import conjugate_gradients
from jaxsynth.fitting.tables.problem import Layout, TableProblem


def differentiable(table: Array, problem: TableProblem, *, quadratic: bool) -> Array:
    """Tables (problems, cells), fitted to the detached problem, as functions of the problem."""
    return with_derivatives_of(functools.partial(_nearby, quadratic=quadratic), table, problem)


def _nearby(fitted: Array, problem: TableProblem, quadratic: bool) -> Array:
    xp, layout = namespace(fitted), problem.layout
    # A failed problem is NaN, so it has no live cell, and adds nothing to a shared seed's gradient.
    live = fitted > 0
    support = xp.astype(live, fitted.dtype)
    seed = xp.where(live, problem.flat_seed(), 1.0)
    reseeded = xp.where(live, fitted, 0.0) * (seed / detach(seed))
    curvature = support * seed if quadratic else reseeded

    def moved(shifts: Array, given: Any) -> Array:
        reseeded, curvature, _ = given
        move = layout.spread_all(shifts)
        return reseeded + curvature * (move if quadratic else xp.expm1(move))

    targets = xp.concat(problem.flat_margins(), axis=1)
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
    return xp.where(live, moved(shifts, given), fitted)


def _project(change: Array, support: Array, layout: Layout) -> Array:
    """The nearest change in the margins, in least squares, that the live cells can make."""
    xp = namespace(change)
    eps = float(xp.finfo(change.dtype).eps)
    ridge = eps * xp.max(layout.margins(support), axis=1, keepdims=True)

    def apply(cells: Array) -> Array:
        return support * layout.spread_all(layout.margins(cells)) + ridge * cells

    return layout.margins(_solve(apply, support * layout.spread_all(change), support, layout))


def _shifts_for(change: Array, curvature: Array, layout: Layout) -> Array:
    """Shifts that make a consistent change in the margins."""
    diagonal = layout.margins(curvature)
    ridge = 4 * float(namespace(change).finfo(change.dtype).eps) * diagonal

    def apply(shifts: Array) -> Array:
        return layout.margins(curvature * layout.spread_all(shifts)) + ridge * shifts

    return _solve(apply, change, diagonal, layout)


def _solve(
    apply: Callable[[Array], Array], right_side: Array, diagonal: Array, layout: Layout
) -> Array:
    """Solve to nearly full precision. A failure gives NaN, not a wrong derivative."""
    xp = namespace(right_side)
    eps = float(xp.finfo(right_side.dtype).eps)
    most = 100 + 20 * sum(layout.sizes)
    solution, remainder = conjugate_gradients(apply, right_side, diagonal, eps**0.8, most)
    return xp.where(remainder < eps**0.4, solution, math.nan)
