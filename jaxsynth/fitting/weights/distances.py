"""The distances from the starting weights that a calibration can minimise (Deville & Särndal 1992).

At the optimum a record's weight is a rising function F of its linear predictor u, the sum of its
controls' multipliers, with F(0) = w⁰. Rather than u itself, a solver keeps each record's
*position*: a function of u that each distance chooses so as to lose the fewest digits.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import static
from jaxsynth._backend.ops import divide_or_zero


class Range(NamedTuple):
    """The starting weights, and the bounds on the weights."""

    start: Array
    lower: Array | None
    upper: Array | None

    def clip(self, weights: Array) -> Array:
        xp = namespace(weights)
        weights = weights if self.lower is None else xp.maximum(weights, self.lower)
        return weights if self.upper is None else xp.minimum(weights, self.upper)

    def inside(self, weights: Array, values: Array) -> Array:
        """Return the values, with 0 where a weight is at a bound."""
        xp = namespace(weights)
        for bound in self.lower, self.upper:
            values = values if bound is None else xp.where(weights == bound, 0.0, values)
        return values


class Distance(Protocol):
    """A distance, given by the function F from a record's linear predictor u to its weight."""

    signed: ClassVar[bool]
    """Whether a weight with no lower bound may be negative."""
    scales: ClassVar[bool]
    """Whether adding one constant to every u multiplies all the weights by one factor."""

    def origin(self, given: Range) -> Array:
        """The position at u = 0."""

    def steepness(self, given: Range) -> Array | float:
        """The most that log F' changes for a unit of u."""

    def moved(self, given: Range, position: Array, u: Array) -> Array:
        """The position after the linear predictor has grown by u."""

    def weights(self, given: Range, position: Array) -> Array:
        """F, before any clipping to the bounds."""

    def slope(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        """F' at some weights. `slacks` are their distances to the bounds, if known better."""

    def link(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        """The inverse of F: the distance's gradient."""

    def nearby(self, live: Range, fixed: Range, weights: Array, u: Array) -> Array:
        """Return the `weights`, with their derivatives in `live` and in the predictor's change u.

        `fixed` holds the same values as `live`, as constants.
        """


@static
@dataclass(frozen=True)
class Entropy:
    """F = w⁰·exp(u). The position is the weight, so that large multipliers need not cancel."""

    signed: ClassVar[bool] = False
    scales: ClassVar[bool] = True

    def origin(self, given: Range) -> Array:
        return given.start

    def steepness(self, given: Range) -> float:
        return 1.0

    def moved(self, given: Range, position: Array, u: Array) -> Array:
        return position * namespace(u).exp(u)

    def weights(self, given: Range, position: Array) -> Array:
        return position

    def slope(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        return weights

    def link(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        xp = namespace(weights)
        return xp.log(weights) - xp.log(given.start)

    def nearby(self, live: Range, fixed: Range, weights: Array, u: Array) -> Array:
        return weights * divide_or_zero(live.start, fixed.start) * namespace(u).exp(u)


@static
@dataclass(frozen=True)
class Linear:
    """F = w⁰·(1 + u): the regression estimator. The position is the weight."""

    signed: ClassVar[bool] = True
    scales: ClassVar[bool] = False

    def origin(self, given: Range) -> Array:
        return given.start

    def steepness(self, given: Range) -> float:
        return 0.0

    def moved(self, given: Range, position: Array, u: Array) -> Array:
        return position + given.start * u

    def weights(self, given: Range, position: Array) -> Array:
        return position

    def slope(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        return given.start

    def link(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        return divide_or_zero(weights - given.start, given.start)

    def nearby(self, live: Range, fixed: Range, weights: Array, u: Array) -> Array:
        return divide_or_zero(live.start, fixed.start) * (weights + fixed.start * u)


@static
@dataclass(frozen=True)
class Logit:
    """F rises along a logistic curve from one bound to the other. The position is its log odds."""

    signed: ClassVar[bool] = False
    scales: ClassVar[bool] = False

    def origin(self, given: Range) -> Array:
        xp = namespace(given.start)
        below, above = self._slacks(given, given.start)
        free = (below > 0) & (above > 0)
        odds = xp.where(free, below, 1.0) / xp.where(free, above, 1.0)
        return xp.where(free, xp.log(odds), -xp.inf)

    def steepness(self, given: Range) -> Array:
        xp = namespace(given.start)
        below, above = self._slacks(given, given.start)
        return xp.where(below > 0, divide_or_zero(given.start * (below + above), below * above), 0)

    def moved(self, given: Range, position: Array, u: Array) -> Array:
        return position + self.steepness(given) * u

    def weights(self, given: Range, position: Array) -> Array:
        lower: Array = given.lower
        return lower + (given.upper - lower) / (1 + namespace(position).exp(-position))

    def slope(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        below, above = self._slacks(given, weights) if slacks is None else slacks
        return self.steepness(given) * divide_or_zero(below * above, below + above)

    def link(self, given: Range, weights: Array, slacks: Array | None = None) -> Array:
        below, above = self._slacks(given, weights) if slacks is None else slacks
        return (namespace(weights).log(below / above) - self.origin(given)) / self.steepness(given)

    def nearby(self, live: Range, fixed: Range, weights: Array, u: Array) -> Array:
        xp = namespace(weights)
        free = fixed.inside(weights, xp.ones_like(weights)) > 0
        so_far = xp.where(free, self.link(fixed, weights), 0.0)

        def reached(given: Range, u: Array) -> Array:
            position = xp.where(free, self.moved(given, self.origin(given), u), 0.0)
            return self.weights(given, position)

        return weights + (reached(live, so_far + u) - reached(fixed, so_far))

    def _slacks(self, given: Range, weights: Array) -> tuple[Array, Array]:
        """Return how far the weights are above the lower bound, and below the upper."""
        return weights - given.lower, given.upper - weights


DISTANCES: dict[str, Distance] = {"entropy": Entropy(), "linear": Linear(), "logit": Logit()}
