"""The nearest entropy weights, by a primal-dual interior point method (Mehrotra 1992).

It minimises  Σ w·log(w/w⁰) − w + Σ cost·(short + over)
subject to    Aᵀw + short − over = targets,  lower ≤ w ≤ upper,  short, over ≥ 0.

The costs are so high that the misses are settled first and the entropy only breaks ties. A sum of
absolute misses, unlike a sum of squares, meets exactly each control that need not be missed.
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import tree_map, while_loop
from jaxsynth.fitting.weights.dual_newton import Problem, Solution
from jaxsynth.fitting.weights.incidence import Incidence


class _Pair(NamedTuple):
    """The slacks of one kind of inequality, and their prices. Their products go to zero."""

    slack: Array
    price: Array


class _Point(NamedTuple):
    multipliers: Array
    pairs: tuple[_Pair, ...]
    """For short, over, w − lower and, if there is an upper bound, upper − w."""


class _State(NamedTuple):
    point: _Point
    last_shift: Array
    """The change in the multipliers, if the last step was nearly a full one, and else zero."""
    iterations: Array
    optimal: Array
    running: Array


def interior_point(
    incidence: Incidence,
    problem: Problem,
    earlier: Solution,
    active: Array,
    tol: float,
    max_iter: int,
) -> Solution:
    """Solve the `active` problems, on which an `earlier` attempt spent some of the steps."""
    xp = namespace(problem.start)
    double = problem.start.dtype == xp.float64
    eps = float(xp.finfo(problem.start.dtype).eps)
    accuracy = xp.clip(full((), 0.1, problem.start) * tol, 1e-13 if double else 1e-6, 1e-5)

    def total(values: Array) -> Array:
        return xp.sum(values, axis=-1, keepdims=True)

    def largest(values: Array) -> Array:
        return xp.max(values, axis=-1, keepdims=True)

    # Work on weights that add up to about 1. Those with no room to move stay at `lower`.
    guess = problem.clip(problem.start * problem.growth(incidence.totals(problem.start)))
    scale = xp.where(total(guess) > 0, total(guess), 1.0)
    lower = xp.zeros_like(guess) if problem.lower is None else problem.lower / scale
    room = xp.full_like(guess, xp.inf) if problem.upper is None else problem.upper / scale - lower
    free, counted = (problem.start > 0) & (room > 0), problem.importance > 0
    live = (counted, counted, free) + (() if problem.upper is None else (free & (room < xp.inf),))
    inequalities = xp.maximum(sum(total(xp.astype(x, guess.dtype)) for x in live), 1.0)
    log_start, targets = xp.log(problem.start) - xp.log(scale), problem.targets / scale
    cost = xp.where(counted, problem.importance, 1.0) * (1e3 if double else 1e2)

    def weights_at(point: _Point) -> Array:
        return lower + xp.where(free, point.pairs[2].slack, 0.0)

    def gap_at(pairs: tuple[_Pair, ...]) -> Array:
        products = zip(live, pairs, strict=True)
        return sum(total(xp.where(on, pair.slack * pair.price, 0.0)) for on, pair in products)

    def reach(point: _Point, change: _Point) -> Array:
        """The longest step, up to 1, that keeps slacks and prices well above zero."""
        fall = xp.ones_like(scale) * 0.99
        for pair, moved in zip(point.pairs, change.pairs, strict=True):
            worst = xp.maximum(-moved.slack / pair.slack, -moved.price / pair.price)
            fall = xp.maximum(fall, largest(worst))
        return 0.99 / fall

    def step(state: _State) -> _State:
        point, last_shift, iterations, optimal, running = state
        short, over, *walls = point.pairs
        weights = weights_at(point)
        signs = (1, -1)[: len(walls)]
        bounds = list(zip(signs, live[2:], walls, strict=True))
        push = sum(xp.where(on, sign * wall.price, 0.0) for sign, on, wall in bounds)
        stiffness = sum(xp.where(on, wall.price / wall.slack, 0.0) for _, on, wall in bounds)
        curvature = xp.where(free, 1 / (1 / weights + stiffness), 0.0)
        slope = xp.log(weights) - log_start - incidence.spread(point.multipliers) - push
        slope = xp.where(free, slope, 0.0)
        miss = targets - incidence.totals(weights) - short.slack + over.slack
        gap = gap_at(point.pairs)

        # Large multipliers cancel in Aλ, which limits how well the slope can be known.
        noise = 10 * eps * largest(xp.abs(point.multipliers))
        solved = (
            (gap <= 0.1 * accuracy)
            & (largest(xp.where(counted, xp.abs(miss), 0.0)) <= accuracy * total(weights) + eps)
            & (total(curvature * xp.abs(slope)) <= (100 * accuracy + noise) * total(weights) + eps)
        )[:, 0]
        optimal = optimal | (running & solved)
        running = running & ~solved & (iterations < max_iter)

        give = short.slack / short.price + over.slack / over.price
        solve = incidence.solver(curvature, xp.where(counted, give, xp.inf))

        def solve_from(near: Array, right_side: Array) -> Array:
            """Where controls contradict each other slightly, the multipliers have far to go, and
            float32's ridge brakes them. Solving for a correction to `near` lets them gather speed.
            """
            if double:
                return solve(right_side)
            reached = incidence.totals(curvature * incidence.spread(near)) + give * near
            return near + solve(xp.where(counted, right_side - reached, 0.0))

        def newton(aims: list[Array], near: Array) -> _Point:
            """The step that would change each product of slack and price by its aim."""
            pulls = zip(bounds, aims[2:], strict=True)
            force = sum(xp.where(on, s * aim / w.slack, 0.0) for (s, on, w), aim in pulls) - slope
            relief = aims[0] / short.price - aims[1] / over.price
            rest = miss - relief - incidence.totals(curvature * force)
            shift = solve_from(near, xp.where(counted, rest, 0.0))
            move = curvature * (incidence.spread(shift) + force)
            changes = [
                _Pair((aim - pair.slack * by) / pair.price, by)
                for aim, pair, by in zip(aims[:2], (short, over), (-shift, shift), strict=True)
            ] + [
                _Pair(sign * move, (aim - wall.price * sign * move) / wall.slack)
                for aim, (sign, _, wall) in zip(aims[2:], bounds, strict=True)
            ]
            masked = zip(live, changes, strict=True)
            return _Point(
                shift, tuple(_Pair(*(xp.where(on, x, 0.0) for x in c)) for on, c in masked)
            )

        def advance(change: _Point) -> tuple[_Point, Array]:
            length = reach(point, change)
            return tree_map(lambda x, dx: x + length * dx, point, change), length

        predictor = newton([-pair.slack * pair.price for pair in point.pairs], last_shift)
        centre = xp.maximum(gap * (gap_at(advance(predictor)[0].pairs) / gap) ** 3, 0.01 * accuracy)
        corrector = newton(
            [
                centre / inequalities - pair.slack * pair.price - change.slack * change.price
                for pair, change in zip(point.pairs, predictor.pairs, strict=True)
            ],
            xp.where(gap > accuracy, predictor.multipliers, last_shift),
        )
        moved, length = advance(corrector)
        running = running & xp.isfinite(gap_at(moved.pairs))[:, 0]
        point = tree_map(lambda new, old: xp.where(running[:, None], new, old), moved, point)
        shift = xp.where(running[:, None] & (length > 0.9), length * corrector.multipliers, 0.0)
        iterations = iterations + xp.astype(running, iterations.dtype)
        return _State(point, shift, iterations, optimal, running)

    # Start on the central path, with prices above any that the solution can have.
    mean = 1 / xp.maximum(total(xp.astype(free, guess.dtype)), 1.0)
    inside = xp.where(free, xp.minimum(guess / scale + mean, room) / 2, 1.0)
    product = largest(cost) * mean
    slacks = (inside, xp.where(live[-1], room - inside, 1.0))[: len(live) - 2]
    pairs = (_Pair(product / cost, cost),) * 2 + tuple(_Pair(x, product / x) for x in slacks)
    zeros = xp.zeros_like(cost)
    point, _, iterations, optimal, _ = while_loop(
        lambda state: xp.any(state.running),
        step,
        _State(_Point(zeros, pairs), zeros, earlier.iterations, xp.zeros_like(active), active),
    )

    # A price this high means that the slack is within the gap of zero: put it there exactly.
    pressed = [optimal[:, None] & (pair.price > 0.1) for pair in point.pairs[2:]]
    weights = problem.clip(xp.where(pressed[0], 0.0, weights_at(point) * scale))
    if problem.upper is not None:
        weights = xp.where(live[3] & pressed[1], problem.upper, weights)

    def penalty(weights: Array) -> Array:
        return total(problem.importance * xp.abs(incidence.totals(weights) - problem.targets))

    better = optimal[:, None] | (penalty(weights) < penalty(earlier.weights))
    return Solution(
        xp.where(better, weights, earlier.weights),
        xp.where(better, point.multipliers, earlier.multipliers),
        iterations,
        optimal,
    )
