"""Find what is wrong with a table's margins or its fit, and give it as a status or a message.

A *flat* array has a row for each problem, and a column for each cell or entry of a margin.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxsynth._backend.arrays import Array, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.checks import (
    first_index,
    non_negative,
    number,
    require_non_negative,
    subscript,
)
from jaxsynth._backend.calls.results import USE_FLOAT64, report, warn_if_uncountable
from jaxsynth._backend.control import tree_map
from jaxsynth._backend.errors import InputError, Status
from jaxsynth.fitting.tables.margins import MarginMap, margin_shape, spread, sum_to
from jaxsynth.fitting.tables.polish import PERSON_SLACK, allowed_misses
from jaxsynth.fitting.tables.problem import TableFit, TableProblem


def total_of(margins: Sequence[Array]) -> Array:
    """Return each flat problem's total, (problems, 1): the largest, if its margins disagree."""
    xp = namespace(margins[0])
    return functools.reduce(xp.maximum, (xp.sum(m, axis=1, keepdims=True) for m in margins))


def faults(
    seed: Array, margins: Sequence[Array], tol: Array, layout: MarginMap
) -> tuple[Array, Array]:
    """Return which flat problems are invalid, and which have margins that contradict each other."""
    xp = namespace(seed)
    values = xp.concat([*margins, total_of(margins)], axis=1)
    valid = xp.all(non_negative(seed), axis=1) & xp.all(non_negative(values), axis=1)
    inconsistent = xp.zeros_like(valid)
    for *_, differs in _overlaps(margins, tol, layout):
        inconsistent = inconsistent | xp.any(differs, axis=1)
    return ~valid, inconsistent


def require_consistent(problem: TableProblem, tol: float, suspects: Array = True) -> None:
    """Raise for negative or non-finite values, and for margins that contradict each other.

    Only the problems in the mask `suspects` can raise a contradiction. Traced values are skipped.
    """
    require_non_negative("seed", problem.seed)
    for k, margin in enumerate(problem.margins):
        require_non_negative(f"margins[{k}]", margin)
    if is_traced(problem.margins, tol):
        return
    layout = problem.layout
    suspects = True if is_traced(suspects) else to_numpy(suspects)
    seen = TableProblem(None, tree_map(to_numpy, problem.margins), None, layout, problem.batch)
    with np.errstate(over="ignore", invalid="ignore"):
        margins = seen.flat_margins()
        if not np.isfinite(total_of(margins)).all():
            raise InputError(f"the margins' total overflows {margins[0].dtype}; scale them down")
        overlaps = list(_overlaps(margins, float(tol), layout))
    for j, k, shared, ours, theirs, differs in overlaps:
        differs = differs & np.reshape(suspects, (-1, 1))
        if differs.any():
            place = first_index(differs)
            zone = _unravel(place[0], problem.batch)
            levels = _unravel(place[1], margin_shape(layout.shape, shared))
            part = " and ".join(f"axis {a} is {i}" for a, i in zip(shared, levels, strict=True))
            raise InputError(
                f"{f'problem {subscript(zone)}: ' if zone else ''}"
                f"{f'where {part}, ' if part else ''}"
                f"margins[{j}] adds up to {number(ours[place])} but margins[{k}] to "
                f"{number(theirs[place])}, a difference of {abs(ours[place] - theirs[place]):.3g}. "
                "No table has both: make them agree, or raise tol if that is only rounding"
            )


def reported(fit: TableFit, function: str, problem: TableProblem, tol: float) -> TableFit:
    """Return the fit, after warning of any target that it misses or that float32 cannot meet."""
    if fit.table.dtype == namespace(fit.table).float32 and _are_counts(problem.margins):
        warn_if_uncountable(function, problem.margins[0], len(problem.layout.axes[0]), tol)
    return report(fit, function, functools.partial(_explain, problem, fit, tol))


def _are_counts(margins: Sequence[Array]) -> bool:
    """Return whether the margins are untraced whole numbers. Others may be amounts of money."""
    return not is_traced(margins) and all((m == np.rint(m)).all() for m in map(to_numpy, margins))


def _explain(problem: TableProblem, fit: TableFit, tol: float, place: tuple[int, ...]) -> str:
    """Name the target that one failed problem misses, and what to do about it."""
    status, layout = to_numpy(fit.status)[place], problem.layout

    def pick(array: Array, ndim: int) -> Array:
        seen = to_numpy(array)
        return np.broadcast_to(seen, problem.batch + seen.shape[seen.ndim - ndim :])[place]

    ndim = len(layout.shape)
    pairs = [
        (pick(m, len(kept)), kept) for m, kept in zip(problem.margins, layout.axes, strict=True)
    ]
    seeded = (pick(problem.seed, ndim) > 0) | (problem.fill is not None and bool(problem.fill > 0))
    live = seeded & np.all([spread(m > 0, kept, layout.shape) for m, kept in pairs], axis=0)

    def target(k: int, entry: tuple[int, ...]) -> str:
        margin, kept = pairs[k]
        line = f" ({('row', 'column')[kept[0]]} {entry[0]})" if (ndim, len(kept)) == (2, 1) else ""
        return f"margins[{k}]{subscript(entry)}{line} is {number(margin[entry])}"

    if status == Status.INFEASIBLE:
        for cells, reason in (seeded, ""), (live, " or counts toward a target of zero"):
            for k, (margin, kept) in enumerate(pairs):
                empty = (margin > 0) & (sum_to(cells, kept, ndim) == 0)
                if empty.any():
                    return (
                        f"{target(k, first_index(empty))}, but every cell behind it is zero in the "
                        f"seed{reason}. Merge that level with another, or pass fill."
                    )
    achieved = [sum_to(pick(fit.table, ndim).astype(float), kept, ndim) for _, kept in pairs]
    misses = [np.abs(sums - margin) for sums, (margin, _) in zip(achieved, pairs, strict=True)]
    totals = [margin.sum(dtype=float) for margin, _ in pairs]
    if nearly := to_numpy(fit.residual)[place] <= float(tol):
        allowed = (allowed_misses(margin, max(totals), float(tol)) for margin, _ in pairs)
        misses = [miss / most for miss, most in zip(misses, allowed, strict=True)]
    k = int(np.argmax([miss.max() for miss in misses]))
    entry = first_index(misses[k] == misses[k].max())
    if nearly and max(totals) - min(totals) > 2 * PERSON_SLACK:
        remedy = (
            f"The margins add up to {number(min(totals))} and to {number(max(totals))}: make them "
            "agree, or raise tol."
        )
    elif status != Status.INFEASIBLE:
        remedy = "Raise max_iter or tol."
        if nearly and fit.table.dtype == namespace(fit.table).float32:
            remedy = f"{USE_FLOAT64} If a miss this small does not matter, raise tol."
    elif seeded.all():
        remedy = "No table without negative cells has all these margins; drop or change one."
    else:
        remedy = "No table with the seed's zeros has these margins; merge levels, or pass fill."
    return f"{target(k, entry)}, but the table has {number(achieved[k][entry])}. {remedy}"


def _overlaps(
    margins: Sequence[Array], tol: Array, layout: MarginMap
) -> Iterator[tuple[int, int, list[int], Array, Array, Array]]:
    """Compare each pair of margins on the axes that they share, or on their totals if none.

    Yields the two margins' positions, the shared axes, each margin summed to those axes, and which
    of these sums differ by more than `tol` of the total.
    """
    xp = namespace(margins[0])
    allowed = (tol + 8 * float(xp.finfo(margins[0].dtype).eps)) * total_of(margins)

    def sums(k: int, shared: list[int]) -> Array:
        kept = layout.axes[k]
        within = MarginMap(margin_shape(layout.shape, kept), (tuple(map(kept.index, shared)),))
        return within.margin(margins[k], 0)

    for j, k in itertools.combinations(range(len(margins)), 2):
        shared = sorted(set(layout.axes[j]) & set(layout.axes[k]))
        ours, theirs = sums(j, shared), sums(k, shared)
        yield j, k, shared, ours, theirs, xp.abs(ours - theirs) > allowed


def _unravel(index: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(index, shape))
