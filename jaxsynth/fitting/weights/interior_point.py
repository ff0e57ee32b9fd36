"""The nearest weights, by a primal-dual interior point method (Mehrotra 1992).

It minimises  distance(w) + Σ cost·(short + over)
subject to    Aᵀw + short − over = targets,  lower ≤ w ≤ upper,  short, over ≥ 0.

The costs are so high that the misses are settled first and the distance only breaks ties. A sum of
absolute misses, unlike a sum of squares, meets exactly each control that need not be missed. A
control with a variance has no short or over: its target gives way by its variance times λ. Nor
has one under a proportional penalty, which gives way by a factor of exp(−λ/γ).
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, full, namespace
from jaxsynth._backend.control import tree_map, tree_where, while_loop
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.weights.incidence import Incidence
from jaxsynth.fitting.weights.problem import CalibrationProblem, WeightSolution

_MOST_COST_RISE = 1e3
"""The costs of misses rise by up to this factor, to stay above a soft control's multipliers."""
_MOST_NOISE = 1e-2
"""A cap on the noise tolerated, as a penalty's multipliers can swamp the weights in float32."""
_TO_BOUNDARY = 0.99
"""The share of the way to a slack or a price of zero that one step may go."""


class _Inequality(NamedTuple):
    """The slacks of one kind of inequality, and their Lagrange multipliers, called *prices* here.

    The method drives each product of a slack and its price to zero.
    """

    slack: Array
    price: Array


class _Iterate(NamedTuple):
    """The primal and dual variables, or a change in them."""

    multipliers: Array
    pairs: tuple[_Inequality, ...]
    """The inequalities of short, over, w − lower and, if there is an upper bound, upper − w."""
    signed_weights: Array | None
    """The weights, where they have no lower bound and may be negative."""


class _Linearised(NamedTuple):
    """The conditions for an optimum, linearised at an iterate."""

    weights: Array
    gradient: Array
    """The Lagrangian's gradient in the weights."""
    curvature: Array
    """The inverse of its second derivative in each weight, with the barriers of the bounds."""
    miss: Array
    """What is left of each target after the weights' total and what it gives way by."""
    given_way: Array
    give_slope: Array
    gap: Array


class _InteriorState(NamedTuple):
    point: _Iterate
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
    """Solve the `active` problems, on which an `earlier` attempt spent some of the steps.

    A problem that stays unsolved keeps the earlier weights, unless the new ones miss by less.
    """
    xp, program = namespace(problem.targets), _ConvexProgram(incidence, problem, earlier, tol)

    def step(state: _InteriorState) -> _InteriorState:
        here = program.linearised(state.point)
        solved = program.is_solved(state.point, here)
        running = state.running & ~solved & (state.iterations < max_iter)
        change = _predictor_corrector(program, state.point, here, state.last_shift)
        moved, length = _advance(state.point, change)
        running = running & xp.isfinite(program.gap(moved))[:, 0]
        return _InteriorState(
            tree_where(running, moved, state.point),
            xp.where(running[:, None] & (length > 0.9), length * change.multipliers, 0.0),
            state.iterations + xp.astype(running, state.iterations.dtype),
            state.optimal | (state.running & solved),
            running,
        )

    def total_miss(weights: Array) -> Array:
        return _total(problem.importance * xp.abs(incidence.totals(weights) - problem.targets))

    first = program.first_point()
    no_shift, unsolved = xp.zeros_like(first.multipliers), xp.zeros_like(active)
    start = _InteriorState(first, no_shift, earlier.iterations, unsolved, active)
    end = while_loop(lambda state: xp.any(state.running), step, start)
    weights = program.final_weights(end.point, end.optimal)
    better = end.optimal[:, None] | (total_miss(weights) < total_miss(earlier.weights))
    return WeightSolution(
        xp.where(better, weights, earlier.weights),
        xp.where(better, end.point.multipliers, earlier.multipliers),
        end.iterations,
        end.optimal,
    )


def _predictor_corrector(
    program: "_ConvexProgram", point: _Iterate, here: _Linearised, last_shift: Array
) -> _Iterate:
    """Return Mehrotra's step, which takes two solves with one factorisation.

    The predictor aims at a gap of zero. The more of the gap it would close, the smaller is the gap
    that the corrector aims at. The corrector also makes up for the predictor's second-order error.
    """
    xp, newton = program.xp, program.newton_solver(point, here)
    predictor = newton([-pair.slack * pair.price for pair in point.pairs], last_shift)
    share_left = divide_or_zero(program.gap(_advance(point, predictor)[0]), here.gap)
    centre = xp.maximum(here.gap * share_left**3, 0.01 * program.accuracy) / program.inequalities
    aims = [
        centre - pair.slack * pair.price - change.slack * change.price
        for pair, change in zip(point.pairs, predictor.pairs, strict=True)
    ]
    return newton(aims, xp.where(here.gap > program.accuracy, predictor.multipliers, last_shift))


def _advance(point: _Iterate, change: _Iterate) -> tuple[_Iterate, Array]:
    """Take the longest step, up to 1, that keeps slacks and prices positive. Return its length."""
    xp = namespace(point.multipliers)
    fall = xp.ones_like(point.multipliers[:, :1]) * _TO_BOUNDARY
    for pair, moved in zip(point.pairs, change.pairs, strict=True):
        worst = xp.maximum(-moved.slack / pair.slack, -moved.price / pair.price)
        fall = xp.maximum(fall, _largest(worst))
    length = _TO_BOUNDARY / fall
    return tree_map(lambda x, dx: x + length * dx, point, change), length


class _ConvexProgram:
    """A batch of problems in the form above, scaled so that their weights add up to about 1."""

    def __init__(
        self, incidence: Incidence, problem: CalibrationProblem, earlier: WeightSolution, tol: float
    ) -> None:
        self.xp = xp = namespace(problem.targets)
        self.incidence, self.problem, given = incidence, problem, problem.range
        self.double = given.start.dtype == xp.float64
        finest = 1e-13 if self.double else 1e-6
        self.accuracy = xp.clip(full((), 0.1, given.start) * tol, finest, 1e-5)

        guess = given.clip(given.start * problem.growth(incidence.totals(given.start)))
        self.scale = scale = xp.where(_total(guess) > 0, _total(guess), 1.0)
        self.guess, self.targets = guess / scale, problem.targets / scale
        self.lower = xp.zeros_like(guess) if given.lower is None else given.lower / scale
        self.width = xp.full_like(guess, xp.inf)
        if given.upper is not None:
            self.width = given.upper / scale - self.lower
        self.signed = problem.distance.signed and given.lower is None
        self.free = (given.start > 0) & ((self.width > 0) | self.signed)
        """The weights that can move. The others stay at their lower bound."""
        self.counted, self.exact = problem.importance > 0, problem.exact
        self.applies = [self.exact, self.exact, self.free & (not self.signed)]
        """For each kind of inequality, the controls or the records that have it."""
        if given.upper is not None:
            self.applies.append(self.free & (self.width < xp.inf))
        count = sum(_total(xp.astype(applies, guess.dtype)) for applies in self.applies)
        self.inequalities = xp.maximum(count, 1.0)
        self.variances = xp.zeros_like(self.targets)
        if problem.variances is not None:
            self.variances = xp.where(self.counted, problem.variances / scale, 0.0)
        self.earlier_weights = earlier.weights

    def first_point(self) -> _Iterate:
        """Return a point on the central path, with prices as high as any that the solution has."""
        xp, problem, missed = self.xp, self.problem, None
        if problem.leniency is not None:
            missed = problem.targets - self.incidence.totals(self.earlier_weights)
        cost, first_price = self._costs(missed)
        mean = 1 / xp.maximum(_total(xp.astype(self.free, self.guess.dtype)), 1.0)
        if self.signed:
            weights = xp.minimum(self.guess, self.width - mean)
            slacks = [xp.ones_like(weights)]
        else:
            weights = xp.where(self.free, xp.minimum(self.guess + mean, self.width) / 2, 1.0)
            slacks = [weights]
        if problem.range.upper is not None:
            slacks.append(xp.where(self.applies[3], self.width - weights, 1.0))
        product = first_price * mean
        short = over = product / cost
        if missed is not None:
            # An exact control that the earlier attempt missed must be able to miss as much again.
            missed = xp.where(self.exact, missed / self.scale, 0.0)
            short, over = short + xp.clip(missed, min=0.0), over + xp.clip(-missed, min=0.0)
        bounds = (_Inequality(slack, product / slack) for slack in slacks)
        pairs = _Inequality(short, cost), _Inequality(over, cost), *bounds
        return _Iterate(xp.zeros_like(cost), pairs, weights if self.signed else None)

    def _costs(self, missed: Array | None) -> tuple[Array, Array]:
        """Return the cost of missing each exact control, and the highest price to be expected.

        `missed` holds the misses of the earlier attempt, if there are penalties.
        """
        xp, problem = self.xp, self.problem
        cost = xp.where(self.exact, problem.importance, 1.0) * (1e3 if self.double else 1e2)
        if problem.variances is not None:
            misses = xp.abs(self.targets - self.incidence.totals(self.guess))
            multiplier = _largest(xp.where(self.variances > 0, misses / self.variances, 0.0))
            cost = cost * xp.clip(multiplier / 10, 1.0, _MOST_COST_RISE if self.double else 10.0)
        if missed is None:
            return cost, _largest(cost)
        # A penalty's multiplier is γ times a logarithm or, for a signed control, a relative miss.
        ratios = xp.where(problem.unsigned, 0.0, xp.abs(missed) / (xp.abs(problem.targets) + 1))
        price = _largest(divide_or_zero(1 + ratios, problem.leniency))
        cost = xp.maximum(cost, price * _MOST_COST_RISE)
        return cost, xp.where(price > 0, price, _largest(cost))

    def weights(self, point: _Iterate) -> Array:
        above_lower = point.signed_weights if self.signed else point.pairs[2].slack
        return self.lower + self.xp.where(self.free, above_lower, 0.0)

    def final_weights(self, point: _Iterate, optimal: Array) -> Array:
        """Return the weights in the caller's scale, with those at a bound put there exactly."""
        xp, given = self.xp, self.problem.range
        # A price this high means that the slack is within the gap of zero.
        at_bound = [
            applies & optimal[:, None] & (pair.price > 0.1)
            for _, applies, pair in self._bounds(point)
        ]
        weights = given.clip(xp.where(at_bound[0], 0.0, self.weights(point) * self.scale))
        return weights if given.upper is None else xp.where(at_bound[1], given.upper, weights)

    def gap(self, point: _Iterate) -> Array:
        """Return the duality gap: the sum of all products of a slack and its price."""
        pairs = zip(self.applies, point.pairs, strict=True)
        return sum(_total(self.xp.where(on, pair.slack * pair.price, 0.0)) for on, pair in pairs)

    def _bounds(self, point: _Iterate) -> list[tuple[int, Array, _Inequality]]:
        """List the weights' bounds, each with its sign and the records that it applies to."""
        return list(zip((1, -1), self.applies[2:], point.pairs[2:], strict=False))

    def linearised(self, point: _Iterate) -> _Linearised:
        """Measure how far an iterate is from the conditions for an optimum, and their slopes."""
        xp, problem, scale, bounds = self.xp, self.problem, self.scale, self._bounds(point)
        weights, (short, over) = self.weights(point), point.pairs[:2]
        prices = sum(xp.where(on, sign * pair.price, 0.0) for sign, on, pair in bounds)
        barriers = sum(xp.where(on, pair.price / pair.slack, 0.0) for _, on, pair in bounds)
        unscaled = problem.range, weights * scale, [pair.slack * scale for _, _, pair in bounds]
        curvature = 1 / (scale / problem.distance.slope(*unscaled) + barriers)
        predictor = self.incidence.spread(point.multipliers)
        gradient = problem.distance.link(*unscaled) - predictor - prices

        reached = self.incidence.totals(weights)
        given_way, give_slope = self.variances * point.multipliers, self.variances
        if problem.leniency is not None:
            tangent = problem.tangent(point.multipliers, reached * scale)
            given_way, give_slope = (xp.where(self.counted, x / scale, 0.0) for x in tangent)
        given_way = xp.where(self.exact, short.slack - over.slack, given_way)
        of_exact = short.slack / short.price + over.slack / over.price
        return _Linearised(
            weights,
            xp.where(self.free, gradient, 0.0),
            xp.where(self.free, curvature, 0.0),
            self.targets - reached - given_way,
            given_way,
            xp.where(self.exact, of_exact, give_slope),
            self.gap(point),
        )

    def is_solved(self, point: _Iterate, here: _Linearised) -> Array:
        """Return which problems have a small enough gap, miss and gradient."""
        xp, accuracy = self.xp, self.accuracy
        eps, size = float(xp.finfo(here.weights.dtype).eps), _total(xp.abs(here.weights))
        # Large multipliers cancel in Aλ, which limits how well the gradient can be known.
        noise = 10 * eps * _largest(xp.abs(point.multipliers))
        unexplained = xp.where(self.counted, xp.abs(here.miss), 0.0)
        if self.problem.leniency is not None:
            # A target may give way by far more than the weights add up to, and that rounds too.
            unexplained = unexplained - 10 * eps * xp.abs(here.given_way)
            noise = xp.clip(noise, max=_MOST_NOISE)
        feasible = _largest(unexplained) <= accuracy * size + eps
        remaining_move = _total(here.curvature * xp.abs(here.gradient))
        stationary = remaining_move <= (100 * accuracy + noise) * size + eps
        return ((here.gap <= 0.1 * accuracy) & feasible & stationary)[:, 0]

    def newton_solver(
        self, point: _Iterate, here: _Linearised
    ) -> Callable[[list[Array], Array], _Iterate]:
        """Factorise Newton's system, with all but the multipliers eliminated. Return its solver."""
        xp, incidence, counted, curvature = self.xp, self.incidence, self.counted, here.curvature
        bounds, (short, over) = self._bounds(point), point.pairs[:2]
        solve = incidence.solver(curvature, xp.where(counted, here.give_slope, xp.inf))

        def solve_from(guess: Array, right_side: Array) -> Array:
            """Solve for the change in the multipliers; in float32, as a correction to a `guess`.

            Where controls contradict each other slightly, the multipliers have far to go, and
            float32's ridge shortens their steps. Correcting a guess lets the steps grow.
            """
            if self.double:
                return solve(right_side)
            reached = incidence.totals(curvature * incidence.spread(guess))
            reached = reached + here.give_slope * guess
            return guess + solve(xp.where(counted, right_side - reached, 0.0))

        def newton(aims: list[Array], guess: Array) -> _Iterate:
            """Return the step that would change each product of slack and price by its aim."""
            aimed_bounds = list(zip(bounds, aims[2:], strict=True))
            of_bounds = sum(
                xp.where(on, sign * aim / pair.slack, 0.0) for (sign, on, pair), aim in aimed_bounds
            )
            descent = of_bounds - here.gradient
            of_misses = xp.where(self.exact, aims[0] / short.price - aims[1] / over.price, 0.0)
            right_side = here.miss - of_misses - incidence.totals(curvature * descent)
            shift = solve_from(guess, xp.where(counted, right_side, 0.0))

            # Substitute back, for the weights and then for each inequality.
            move = curvature * (incidence.spread(shift) + descent)
            changes = [
                ((aims[0] + short.slack * shift) / short.price, -shift),
                ((aims[1] - over.slack * shift) / over.price, shift),
            ]
            for (sign, _, pair), aim in aimed_bounds:
                changes.append((sign * move, (aim - pair.price * sign * move) / pair.slack))
            pairs = tuple(
                _Inequality(xp.where(on, slack, 0.0), xp.where(on, price, 0.0))
                for on, (slack, price) in zip(self.applies, changes, strict=True)
            )
            return _Iterate(shift, pairs, move if self.signed else None)

        return newton


def _total(values: Array) -> Array:
    return namespace(values).sum(values, axis=-1, keepdims=True)


def _largest(values: Array) -> Array:
    return namespace(values).max(values, axis=-1, keepdims=True)
