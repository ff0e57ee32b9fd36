"""A batch of calibrations as the solvers take it, and what they return."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.weights.clashes import give_way
from jaxsynth.fitting.weights.distances import Distance, Range

_LEAST_LEFT = 0.25
"""The least total, in records, whose logarithm `tangent` takes. A penalty adds half a record to
each total, so one can be smaller only through negative weights or a target with a variance."""


class CalibrationProblem(NamedTuple):
    """Problems along the first axis, with controls in units of a typical record."""

    range: Range
    targets: Array
    importance: Array
    """From 1 upward, or 0 for a control that is switched off."""
    unsigned: Array
    """Controls to which no record adds a negative amount."""
    variances: Array | None
    distance: Distance
    leniency: Array | None = None
    """1/γ, for a control under the penalty γ·KL(achieved ‖ target), and otherwise 0."""

    @property
    def exact(self) -> Array:
        """The controls that must be met exactly: those with no variance and no penalty."""
        exact = self.importance > 0
        for softness in self.variances, self.leniency:
            exact = exact if softness is None else exact & (softness == 0)
        return exact

    def give(self, multipliers: Array) -> tuple[Array, Array]:
        """Return how far a variance or a penalty lets each total fall short, and the slope in λ."""
        return give_way(self.targets, self.unsigned, self.variances, self.leniency, multipliers)

    def tangent(self, multipliers: Array, achieved: Array) -> tuple[Array, Array]:
        """Return `give`, linearised at the multipliers under which the totals would be `achieved`.

        Linearising at the current `multipliers` would make Newton's steps overshoot exponentially.
        """
        xp, penalised = namespace(achieved), self._replace(variances=None)
        size = divide_or_zero(penalised.give(0 * multipliers)[1], self.leniency)
        short = self._replace(leniency=None).aims(multipliers) - achieved
        left = size - short
        allowing = -divide_or_zero(xp.log(xp.clip(left, min=_LEAST_LEFT) / size), self.leniency)
        # Where too little is left for that, the tangent is at the multipliers, which are large.
        at = xp.where(left > _LEAST_LEFT, allowing, xp.maximum(allowing, multipliers))
        give, slope = self.give(at)
        return give + slope * (multipliers - at), slope

    def free_slopes(self, weights: Array) -> Array:
        """Return each weight's derivative in its linear predictor, which is 0 at a bound."""
        return self.range.inside(weights, self.distance.slope(self.range, weights))

    def diagonal(self, multipliers: Array) -> Array:
        """Return what the controls add to the diagonal of the multipliers' Hessian."""
        xp = namespace(self.targets)
        return xp.where(self.importance > 0, self.give(multipliers)[1], xp.inf)

    def aims(self, multipliers: Array) -> Array:
        """Return the totals to aim at: the targets, less what they give way by."""
        return self.targets - self.give(multipliers)[0]

    def residual(self, weights: Array, achieved: Array, multipliers: Array) -> Array:
        """Return the largest miss over the total weight, or over itself if that weight is zero."""
        xp = namespace(weights)
        misses = xp.abs(achieved - self.aims(multipliers))
        miss = xp.max(xp.where(self.importance > 0, misses, 0.0), axis=-1)
        total = xp.sum(xp.abs(weights) if self.distance.signed else weights, axis=-1)
        return divide_or_zero(miss, xp.where(total > 0, total, miss))

    def growth(self, achieved: Array) -> Array:
        """Estimate the factor by which all weights must grow, or return 1 if no control says."""
        xp = namespace(achieved)
        informative = self.unsigned & (self.importance > 0) & (achieved > 0)
        have, want = (
            xp.sum(xp.where(informative, x, 0.0), axis=-1, keepdims=True)
            for x in (achieved, self.targets)
        )
        return xp.where(want > 0, want / have, 1.0)


class WeightSolution(NamedTuple):
    """Where a solver ended, with a row for each problem."""

    weights: Array
    multipliers: Array
    iterations: Array
    optimal: Array
    """Whether the solver reached the optimum that it seeks, rather than giving up."""
