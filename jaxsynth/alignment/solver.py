"""Find the shifts by iteration. Each step reads the people once, and changes only the shifts.

The *products* are Σ w·p·pᵀ over a group's people, divided by its weight, where w is a person's
weight and p their probabilities. Newton's method builds its Jacobian from them.
"""

import itertools
import math
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, default_tolerance, full, namespace
from jaxsynth._backend.calls.results import allowed_miss
from jaxsynth._backend.control import if_any, tree_where, while_loop
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.platforms import on_gpu
from jaxsynth.alignment.people import (
    People,
    every,
    expected_counts,
    stranded_counts,
    widest_shift,
)
from jaxsynth.alignment.reach import shortfall
from jaxsynth.alignment.steps import biproportional_step, extremes, newton_step, rescaled, spread

METHODS = ("auto", "biproportional", "newton", "newton_sampled")

PERSON_SLACK = 0.5
"""The number of people by which a converged count may miss its target."""


class ShiftSolution(NamedTuple):
    """The best point so far, for each problem and group."""

    shifts: Array
    """Finite and not centred. They mean nothing where the target is zero."""
    counts: Array
    total: Array
    """The group's weight."""
    error: Array
    """The largest miss of an outcome's share, with extra weight on rare outcomes."""
    infeasible: Array


class _ShiftSearch(NamedTuple):
    """The state of the iteration, for each problem and group."""

    best: ShiftSolution
    trial: Array
    """The shifts to measure next."""
    products: Array
    """Σ w·p·pᵀ as last computed, over the group's total."""
    drift: Array
    """How far the shifts have moved since then."""
    cheap_steps: Array
    """Whether the method's own steps still halve the error. If not, full Newton steps take over."""
    idle: Array
    """The steps since the error last fell."""
    iterations: Array
    active: Array


def closed_outcomes(targets: Array) -> Array:
    """Return the outcomes with a target of 0, unless all of a group's targets are 0."""
    xp = namespace(targets)
    return (targets == 0) & xp.any(targets > 0, axis=-1, keepdims=True)


def total_slack(tol: Array, like: Array) -> Array:
    """Return the share by which the targets' total may differ from the weights'."""
    xp = namespace(like)
    return xp.clip(tol + full((), 0, like), min=default_tolerance(xp, like.dtype))


def within_a_person(counts: Array, targets: Array, total: Array, tol: Array) -> Array:
    """Return which groups have every count within a fraction of a person of its target."""
    xp = namespace(counts)
    allowed = allowed_miss(targets, total[..., None], tol, PERSON_SLACK)
    return xp.all(xp.abs(counts - targets) <= allowed, axis=-1)


def solve(
    people: People, targets: Array, valid: Array, tol: Array, max_iter: int, method: str
) -> tuple[ShiftSolution, Array]:
    """Iterate each group until it meets its targets, is shown not to, or stops improving.

    Groups that are not `valid` take no step. Returns the best point and the number of steps taken.
    """
    xp = namespace(targets)
    eps = float(xp.finfo(targets.dtype).eps)
    closed, wanted, asked = closed_outcomes(targets), _shares(targets), xp.sum(targets, axis=-1)
    stranded = stranded_counts(people, closed)

    def iterate(state: _ShiftSearch) -> _ShiftSearch:
        shifts, iterations = xp.where(closed, -math.inf, state.trial), state.iterations + 1
        # An old Jacobian will do when the step that it gives is expected to be the last.
        stale = state.drift**3 > 1e4 * tol
        needs_jacobian = ~state.cheap_steps | stale if method == "auto" else ~state.cheap_steps
        fresh = state.active & needs_jacobian
        counts, products = _measure(people, shifts, state.products, fresh, state.active, method)
        achieved, counts = _shares(counts), counts + stranded
        # The total is measured only once, since extreme shifts could later make a row underflow.
        total = xp.where(iterations == 0, xp.sum(counts, axis=-1), state.best.total)

        miss = xp.abs(achieved - wanted)
        # A rare outcome's miss is tiny beside the total, so it must also be within √tol of its
        # own target.
        error = xp.max(xp.maximum(miss, tol**0.5 * divide_or_zero(miss, wanted)), axis=-1)
        met = (error <= tol) & (xp.max(xp.abs(counts - targets), axis=-1) <= tol * total)
        met = met & within_a_person(counts, targets, total, tol)
        idle = xp.where(error < state.best.error, 0, state.idle + 1)
        stalled = (idle >= 3) & (error <= 32 * eps * (1 + spread(state.trial)))
        usable = valid & (xp.abs(total - asked) <= total_slack(tol, total) * total)
        ending = met | stalled | ~usable | (iterations >= max_iter)

        # Proving that targets are out of reach costs a pass, so it is tried at steps 8, 16, 32, ...
        due = (iterations >= 8) & ((iterations & (iterations - 1)) == 0)
        check_reach = state.active & usable & ~met & (ending | due)
        short = if_any(check_reach, lambda: shortfall(people, targets, shifts), total)
        by_share = xp.clip(tol + 0 * total, min=32 * eps) * total
        allowed = xp.minimum(by_share, allowed_miss(0 * total, total, tol, PERSON_SLACK))
        # The total may have rounded either way, which must not rule out the end of the range.
        infeasible = check_reach & (short > allowed + xp.abs(asked - total))
        better = (error <= state.best.error) | met | infeasible | (iterations == 0)
        best = tree_where(
            better, ShiftSolution(state.trial, counts, total, error, infeasible), state.best
        )

        step = _step(achieved, wanted, products, state.cheap_steps, method)
        # A cheap step that did not halve the error hands over to Newton, from the best point.
        setback = state.cheap_steps & ~(error <= 0.5 * state.best.error)
        trial = _bounded(state.trial + step, people.logits)
        if method != "biproportional":
            trial = tree_where(setback, best.shifts, trial)
        drift = xp.where(fresh, 0.0, state.drift) + spread(step)
        active = ~(ending | infeasible)
        moved = _ShiftSearch(
            best, trial, products, drift, state.cheap_steps & ~setback, idle, iterations, active
        )
        return tree_where(state.active, moved, state)

    start = full(targets.shape, 0, targets)
    if method == "auto":
        start = _warm_start(people, targets, start)
    unknown, yes = full(asked.shape, math.inf, asked), full(asked.shape, True, asked, xp.bool)
    zero = full(asked.shape, 0, asked, xp.int32)
    width = 0 if method == "biproportional" else targets.shape[-1]
    products = full((*targets.shape, width), 0, targets)
    cheap_steps = ~yes if method == "newton" else yes
    best = ShiftSolution(start, targets, asked, unknown, ~yes)
    state = _ShiftSearch(best, start, products, unknown, cheap_steps, zero, zero - 1, yes)
    state = while_loop(lambda state: xp.any(state.active), iterate, state)
    return state.best, state.iterations


def counts_and_products(people: People, shifts: Array) -> tuple[Array, Array]:
    """Return the expected counts, and Σ w·p·pᵀ over the group's total."""
    counts, products = expected_counts(people, shifts, products=True)
    total = namespace(counts).sum(counts, axis=-1)
    return counts, divide_or_zero(products, total[..., None, None])


def _measure(
    people: People, shifts: Array, products: Array, fresh: Array, active: Array, method: str
) -> tuple[Array, Array]:
    """Pass over the people once, for the expected counts and the products for the next step.

    The groups that are `fresh` need new products. The others may keep the given ones.
    """
    xp = namespace(shifts)
    if method == "biproportional":
        return expected_counts(people, shifts)[0], products
    # A separate pass without the products takes time to compile, and pays only if they are costly.
    size, outcomes = people.values.shape[1:]
    cheap = outcomes <= 4 and (people.groups is None or size < 2**13)
    if method == "newton" or (method == "auto" and cheap):
        return counts_and_products(people, shifts)
    if method == "newton_sampled":
        products = counts_and_products(every(people, 10), shifts)[1]
    counts, new = if_any(fresh, lambda: counts_and_products(people, shifts), (shifts, products))
    measured = xp.any(fresh)
    plain = if_any(active & ~measured, lambda: expected_counts(people, shifts)[0], counts)
    counts = xp.where(measured, counts, plain)
    return counts, tree_where(fresh, new, products)


def _step(
    achieved: Array, wanted: Array, products: Array, cheap_steps: Array, method: str
) -> Array:
    """Return the method's next change of the shifts."""
    if method == "biproportional":
        return biproportional_step(achieved, wanted)
    if method == "auto":
        products = tree_where(cheap_steps, rescaled(products, achieved), products)
        return newton_step(achieved, wanted, products, in_logs=cheap_steps)
    never = namespace(cheap_steps).zeros_like(cheap_steps)
    return newton_step(achieved, wanted, products, in_logs=never)


def _warm_start(people: People, targets: Array, shifts: Array) -> Array:
    """Return shifts that nearly align a sample of the people, or `shifts` if they are too few."""
    xp = namespace(targets)
    stride = people.values.shape[1] // max(2**14, 90 * targets.shape[1])
    # On a GPU a pass over everyone costs no more than one over a sample.
    if stride < 5 or on_gpu(targets):
        return shifts
    # If the groups alternate from row to row, a stride with a small factor could meet only one.
    stride = next(n for n in itertools.count(stride) if math.gcd(n, 2 * 3 * 5 * 7) == 1)
    sample = every(people, stride)
    closed, wanted = closed_outcomes(targets), _shares(targets)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, shifts = state
        counts, products = counts_and_products(sample, xp.where(closed, -math.inf, shifts))
        all_sampled = xp.all((counts > 0) | (wanted == 0), axis=-1)
        step = newton_step(_shares(counts), wanted, products, all_sampled)
        trusted = all_sampled & (spread(step) < 10)
        return steps + 1, tree_where(trusted, shifts + step, shifts)

    return while_loop(lambda state: state[0] < 2, improve, (full((), 0, shifts), shifts))[1]


def _bounded(shifts: Array, logits: bool) -> Array:
    """Keep the shifts around zero, and within what factors e^φ can express."""
    xp = namespace(shifts)
    least, most = extremes(shifts)
    middle = (least + most)[..., None] / 2
    widest = math.inf if logits else widest_shift(shifts)
    return xp.clip(shifts - middle, -widest, widest)


def _shares(counts: Array) -> Array:
    return divide_or_zero(counts, namespace(counts).sum(counts, axis=-1, keepdims=True))
