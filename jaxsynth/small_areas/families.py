"""How a quantity's variance follows its mean, and intervals that keep to its range.

A share has a beta distribution, an amount that is never negative a gamma, and any other a normal:
the conjugate families of Morris (1983), in which a mean and a variance settle the distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

_NORMAL_BEYOND = 1e7
"""With a shape above this, a beta or a gamma is as good as normal, and slow to invert."""
_LEAST_SHAPE = 0.1
"""With a smaller shape a gamma is nearly all at 0, and more variance lowers its upper end."""
_WIDEST = 0.9
"""A share with mean m cannot have a variance above m(1 − m). It is allowed this part of that."""


@dataclass(frozen=True)
class ValueFamily:
    """The range of one quantity, and how its variance for one person follows its mean."""

    least: float
    """0 or −∞."""
    most: float
    """1 for a share, and otherwise ∞."""
    overall: float
    """The sample's mean."""
    variance: float
    """The variance of the residuals, in a zone whose mean is `overall`."""
    power: float
    """For an amount, the variance goes as this power of the mean."""
    step: float
    """The least amount above 0."""

    @classmethod
    def of(
        cls,
        amounts: np.ndarray,
        counted: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray,
        capped: bool,
    ) -> "ValueFamily":
        """Choose the family from the records. `capped` is false if a zone's size is not fixed.

        Each record has an amount, what it adds to the divisor of a mean (`counted`), a residual
        from the regression on the controls, and a weight.
        """
        size = weights @ counted
        overall, variance = (weights @ x / (size or 1) for x in (amounts, residuals**2))
        if amounts.min() < 0 or not amounts.any():
            return cls(-np.inf, np.inf, overall, variance, 0, 0)
        step = amounts[amounts > 0].min()
        if capped and (amounts <= counted).all():
            return cls(0, 1, overall, variance, 0, step)
        return cls(0, np.inf, overall, variance, _power(amounts, counted, residuals, weights), step)

    def unit_variance(self, mean: np.ndarray) -> np.ndarray:
        """Return the variance of the residuals in zones with these means."""
        if self.most == 1:
            return np.asarray(mean * (1 - mean) * self.variance / self.overall / (1 - self.overall))
        if self.least == 0:
            return np.asarray(self.variance * (mean / self.overall) ** self.power)
        return np.full(mean.shape, self.variance)

    def inside(self, mean: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Move means of `size` records off the ends of the range, by about one more case.

        A zone of twenty in which nobody has a rare trait is no proof that its share is 0.
        """
        if self.least < 0:
            return mean
        added = self.variance / min(self.overall, self.most - self.overall) ** 2
        return np.asarray(mean + (self.overall - mean) * added / (size + added))

    def interval(
        self, mean: np.ndarray, variance: np.ndarray, size: np.ndarray, confidence: float
    ) -> np.ndarray:
        """Return the two ends, (2, zones), for zones that count `size` each."""
        tails = np.array([[1 - confidence], [1 + confidence]]) / 2
        ends = mean + np.sqrt(variance) * special.ndtri(tails)
        if self.least < 0:
            return np.asarray(ends)
        # Residents are whole, so less than half a case is none.
        half = self.step / 2 / size
        mean = np.where(variance > 0, np.clip(mean, half / 2, self.most - half / 2), mean)
        nearest = np.minimum(mean, self.most - mean)
        skewed = nearest**2 < _NORMAL_BEYOND * variance
        m, v = mean[skewed], variance[skewed]
        if self.most == 1:
            shape = np.maximum(m * (1 - m) / v, 1 / _WIDEST) - 1
            ends[:, skewed] = special.betaincinv(m * shape, (1 - m) * shape, tails)
        else:
            shape = np.maximum(m**2 / v, _LEAST_SHAPE)
            ends[:, skewed] = special.gammaincinv(shape, tails) * np.sqrt(v / shape)
        lower, upper = ends
        return np.stack(
            [np.where(lower < half, 0, lower), np.where(upper > self.most - half, self.most, upper)]
        )


def _power(
    amounts: np.ndarray, counted: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> float:
    """Estimate the power of the mean that the variance follows, from 0 to 2. Counts give about 1.

    It compares the records that the controls predict to be above average with the others.
    """
    overall = weights @ amounts / (weights @ counted)
    high = amounts - residuals > overall * counted
    sums = np.array([np.bincount(high, weights * x, 2) for x in (counted, amounts, residuals**2)])
    if not sums.all():
        return 1.0
    mean, variance = np.diff(np.log(sums[1:] / sums[0]))[:, 0]
    return float(np.clip(variance / mean, 0, 2)) if mean > 0 else 1.0
