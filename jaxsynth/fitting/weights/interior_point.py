"""The nearest weights, by a primal-dual interior point method (Mehrotra 1992).

It minimises  distance(w) + Σ cost·(short + over)
subject to    Aᵀw + short − over = targets,  lower ≤ w ≤ upper,  short, over ≥ 0.

The costs are so high that the misses are settled first and the distance only breaks ties. A sum of
absolute misses, unlike a sum of squares, meets exactly each control that need not be missed. A
control with a variance has no short or over: its target gives way by its variance times λ. Nor
has one under a proportional penalty, which gives way by a factor of exp(−λ/γ).
"""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import tree_map, while_loop
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.weights.incidence import Incidence
from jaxsynth.fitting.weights.problem import CalibrationProblem, WeightSolution

_MOST_OUTBIDDING = 1e3
"""The costs of misses rise by up to this factor, to stay above a soft control's multipliers."""
_MOST_NOISE = 1e-2
"""A cap on the noise tolerated, as a penalty's multipliers can swamp the weights in float32."""


class _Pair(NamedTuple):
    """The slacks of one kind of inequality, and their prices. Their products go to zero."""

    slack: Array
    price: Array


class _Point(NamedTuple):
    multipliers: Array
    pairs: tuple[_Pair, ...]
    """The pairs of short, over, w − lower and, if there is an upper bound, upper − w."""
    loose: Array | None
    """The weights, where they have no lower bound and may be negative."""


class _State(NamedTuple):
    point: _Point
    last_shift: Array
    """The change in the multipliers, if the last step was nearly a full one, and else zero."""
    iterations: Array
    optimal: Array
    running: Array


def interior_point(
    incidence: Incidence,
    problem: CalibrationProblem,
    earlier: WeightSolution,
    active: Array,
    tol: float,
    max_iter: int,
) -> WeightSolution:
    """Solve the `active` problems, on which an `earlier` attempt spent some of the steps."""
    given, distance, xp = problem.range, problem.distance, namespace(problem.targets)
    double = given.start.dtype == xp.float64
    eps = float(xp.finfo(given.start.dtype).eps)
    accuracy = xp.clip(full((), 0.1, given.start) * tol, 1e-13 if double else 1e-6, 1e-5)

    def total(values: Array) -> Array:
        return xp.sum(values, axis=-1, keepdims=True)

    def largest(values: Array) -> Array:
        return xp.max(values, axis=-1, keepdims=True)

    # Work on weights that add up to about 1. Those with no room to move stay at `lower`.
    guess = given.clip(given.start * problem.growth(incidence.totals(given.start)))
    scale = xp.where(total(guess) > 0, total(guess), 1.0)
    lower = xp.zeros_like(guess) if given.lower is None else given.lower / scale
    room = xp.full_like(guess, xp.inf) if given.upper is None else given.upper / scale - lower
    floorless = distance.signed and given.lower is None
    free = (given.start > 0) & ((room > 0) | floorless)
    counted, exact, targets = problem.importance > 0, problem.exact, problem.targets / scale
    live: tuple[Array, ...] = exact, exact, free & (not floorless)
    live += () if given.upper is None else (free & (room < xp.inf),)
    inequalities = xp.maximum(sum(total(xp.astype(x, guess.dtype)) for x in live), 1.0)
    cost = xp.where(exact, problem.importance, 1.0) * (1e3 if double else 1e2)
    variances = xp.zeros_like(targets)
    if problem.variances is not None:
        variances = xp.where(counted, problem.variances / scale, 0.0)
        misses = xp.abs(targets - incidence.totals(guess / scale))
        bids = largest(xp.where(variances > 0, misses / variances, 0.0))
        cost = cost * xp.clip(bids / 10, 1.0, _MOST_OUTBIDDING if double else 10.0)
    first_price = largest(cost)
    if problem.leniency is not None:
        # A penalty's multiplier is γ times a logarithm or, for a signed control, a relative miss.
        missed = problem.targets - incidence.totals(earlier.weights)
        ratios = xp.where(problem.unsigned, 0.0, xp.abs(missed) / (xp.abs(problem.targets) + 1))
        first_price = largest(divide_or_zero(1 + ratios, problem.leniency))
        cost = xp.maximum(cost, first_price * _MOST_OUTBIDDING)
        first_price = xp.where(first_price > 0, first_price, largest(cost))

    def weights_at(point: _Point) -> Array:
        return lower + xp.where(free, point.loose if floorless else point.pairs[2].slack, 0.0)

    def gap_at(pairs: tuple[_Pair, ...]) -> Array:
        products = zip(live, pairs, strict=True)
        return sum(total(xp.where(on, pair.slack * pair.price, 0.0)) for on, pair in products)

    def reach(point: _Point, change: _Point) -> Array:
        """Return the longest step, up to 1, that keeps slacks and prices above zero."""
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
        at = given, weights * scale, [wall.slack * scale for wall in walls]
        curvature = xp.where(free, 1 / (scale / distance.slope(*at) + stiffness), 0.0)
        slope = distance.link(*at) - incidence.spread(point.multipliers) - push
        slope = xp.where(free, slope, 0.0)
        reached = incidence.totals(weights)
        given_way, give = variances * point.multipliers, variances
        if problem.leniency is not None:
            tangent = problem.tangent(point.multipliers, reached * scale)
            given_way, give = (xp.where(counted, x / scale, 0.0) for x in tangent)
        given_way = xp.where(exact, short.slack - over.slack, given_way)
        miss, size = targets - reached - given_way, total(xp.abs(weights))
        gap = gap_at(point.pairs)

        # Large multipliers cancel in Aλ, which limits how well the slope can be known.
        noise = 10 * eps * largest(xp.abs(point.multipliers))
        unexplained = xp.where(counted, xp.abs(miss), 0.0)
        if problem.leniency is not None:
            # A target may give way by far more than the weights add up to, and that rounds too.
            unexplained = unexplained - 10 * eps * xp.abs(given_way)
            noise = xp.clip(noise, max=_MOST_NOISE)
        solved = (
            (gap <= 0.1 * accuracy)
            & (largest(unexplained) <= accuracy * size + eps)
            & (total(curvature * xp.abs(slope)) <= (100 * accuracy + noise) * size + eps)
        )[:, 0]
        optimal = optimal | (running & solved)
        running = running & ~solved & (iterations < max_iter)

        give = xp.where(exact, short.slack / short.price + over.slack / over.price, give)
        solve = incidence.solver(curvature, xp.where(counted, give, xp.inf))

        def solve_from(near: Array, right_side: Array) -> Array:
            """Solve the Newton system; in float32, as a correction to the guess `near`.

            Where controls contradict each other slightly, the multipliers have far to go, and
            float32's ridge shortens their steps. Correcting a guess lets the steps grow.
            """
            if double:
                return solve(right_side)
            reached = incidence.totals(curvature * incidence.spread(near)) + give * near
            return near + solve(xp.where(counted, right_side - reached, 0.0))

        def newton(aims: list[Array], near: Array) -> _Point:
            """Return the step that would change each product of slack and price by its aim."""
            with_aims = zip(bounds, aims[2:], strict=True)
            force = (
                sum(xp.where(on, s * aim / w.slack, 0.0) for (s, on, w), aim in with_aims) - slope
            )
            relief = xp.where(exact, aims[0] / short.price - aims[1] / over.price, 0.0)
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
            pairs = tuple(_Pair(*(xp.where(on, x, 0.0) for x in c)) for on, c in masked)
            return _Point(shift, pairs, move if floorless else None)

        def advance(change: _Point) -> tuple[_Point, Array]:
            length = reach(point, change)
            return tree_map(lambda x, dx: x + length * dx, point, change), length

        predictor = newton([-pair.slack * pair.price for pair in point.pairs], last_shift)
        closing = divide_or_zero(gap_at(advance(predictor)[0].pairs), gap)
        centre = xp.maximum(gap * closing**3, 0.01 * accuracy)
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

    # Start on the central path, with prices as high as any that the solution can have.
    mean = 1 / xp.maximum(total(xp.astype(free, guess.dtype)), 1.0)
    inside = xp.where(free, xp.minimum(guess / scale + mean, room) / 2, 1.0)
    loose = None
    if floorless:
        loose, inside = xp.minimum(guess / scale, room - mean), xp.ones_like(inside)
    product = first_price * mean
    slacks = (inside, xp.where(live[-1], room - (loose if floorless else inside), 1.0))[
        : len(live) - 2
    ]
    pairs = (_Pair(product / cost, cost),) * 2 + tuple(_Pair(x, product / x) for x in slacks)
    if problem.leniency is not None:
        # An exact control that the earlier attempt missed must have room to be missed again.
        missed = xp.where(exact, missed / scale, 0.0)
        short, over = (_Pair(product / cost + xp.clip(x, min=0.0), cost) for x in (missed, -missed))
        pairs = short, over, *pairs[2:]
    zeros = xp.zeros_like(cost)
    point, _, iterations, optimal, _ = while_loop(
        lambda state: xp.any(state.running),
        step,
        _State(
            _Point(zeros, pairs, loose), zeros, earlier.iterations, xp.zeros_like(active), active
        ),
    )

    # A price this high means that the slack is within the gap of zero: put it there exactly.
    pressed = [optimal[:, None] & (pair.price > 0.1) for pair in point.pairs[2:]]
    weights = given.clip(xp.where(live[2] & pressed[0], 0.0, weights_at(point) * scale))
    if given.upper is not None:
        weights = xp.where(live[3] & pressed[1], given.upper, weights)

    def penalty(weights: Array) -> Array:
        return total(problem.importance * xp.abs(incidence.totals(weights) - problem.targets))

    better = optimal[:, None] | (penalty(weights) < penalty(earlier.weights))
    return WeightSolution(
        xp.where(better, weights, earlier.weights),
        xp.where(better, point.multipliers, earlier.multipliers),
        iterations,
        optimal,
    )
