"""A batch of calibrations as the solvers take it, and what they return."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.weights.distances import Distance, Range


class Problem(NamedTuple):
    """Problems along the first axis, with controls in units of a typical record."""

    range: Range
    targets: Array
    importance: Array
    """From 1 upward, or 0 for a control that is switched off."""
    unsigned: Array
    """Controls to which no record adds a negative amount."""
    variances: Array | None
    distance: Distance

    @property
    def exact(self) -> Array:
        """The controls that are to be met to the letter."""
        counted = self.importance > 0
        return counted if self.variances is None else counted & (self.variances == 0)

    @property
    def diagonal(self) -> Array:
        """What the controls add to the Hessian of the multipliers."""
        xp = namespace(self.targets)
        own = xp.zeros_like(self.targets) if self.variances is None else self.variances
        return xp.where(self.importance > 0, own, xp.inf)

    def aims(self, multipliers: Array) -> Array:
        """The totals at the optimum: an uncertain target gives way by its variance times λ."""
        return self.targets - (0 if self.variances is None else self.variances * multipliers)

    def residual(self, weights: Array, achieved: Array, multipliers: Array) -> Array:
        """The largest miss over the total weight, or over itself if that is zero."""
        xp = namespace(weights)
        misses = xp.abs(achieved - self.aims(multipliers))
        miss = xp.max(xp.where(self.importance > 0, misses, 0.0), axis=-1)
        total = xp.sum(xp.abs(weights) if self.distance.signed else weights, axis=-1)
        return divide_or_zero(miss, xp.where(total > 0, total, miss))

    def growth(self, achieved: Array) -> Array:
        """Roughly the factor by which all weights must grow, or 1 where nothing tells."""
        xp = namespace(achieved)
        telling = self.unsigned & (self.importance > 0) & (achieved > 0)
        have, want = (
            xp.sum(xp.where(telling, x, 0.0), axis=-1, keepdims=True)
            for x in (achieved, self.targets)
        )
        return xp.where(want > 0, want / have, 1.0)


class Solution(NamedTuple):
    weights: Array
    multipliers: Array
    iterations: Array
    optimal: Array
    """Whether the solver reached the optimum that it seeks, rather than giving up."""
