"""The synthetic estimate of one quantity in each zone: its variance, and its corrections.

The *synthetic estimate* is the mean over the members. A zone's *effect* is how its true value
differs from that in ways that the controls do not show.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.small_areas.design_effect import Respondents, design_effect
from jaxsynth.small_areas.families import ValueFamily
from jaxsynth.small_areas.members import MemberSummary
from jaxsynth.small_areas.nested_error import ZoneResiduals, posterior

_PRIOR_RECORDS = 5
"""The variance within zones starts as that of all residuals, with the weight of so many records."""
_SIZE_LAW, _SMALL = 0.5, 0.1
"""The variance of a zone's effect falls as its size to the power `_SIZE_LAW`. It levels off for
zones below `_SMALL` times the median size."""
_LEAST_UNSEEN = 0.1
"""However large the sample, it is taken to miss this share of each zone's residents."""
_MOST_TREND = 0.75
"""The trend takes a mean no more than this share of the way to an end of its range."""


class ZoneEstimate(NamedTuple):
    """The mean and the variance of each zone's true value."""

    mean: np.ndarray
    centre: np.ndarray
    """The mean of the interval's distribution, which is never at an end of the range."""
    variance: np.ndarray


def relative_effect_variance(sizes: np.ndarray) -> np.ndarray:
    """Return the variance of each zone's effect, relative to a zone of the median size.

    Small zones differ more than large ones, which are mixtures (Fairfield Smith 1938).
    """
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1
    return np.asarray(((sizes / typical + _SMALL) / (1 + _SMALL)) ** -_SIZE_LAW)


@dataclass(frozen=True)
class SyntheticEstimate:
    """The members' estimate of one quantity. Variances are multiples of `unit_variance`."""

    family: ValueFamily
    summary: MemberSummary

    @cached_property
    def size(self) -> np.ndarray:
        """How many are counted in each zone. An empty zone has 1, so that it can divide."""
        return np.where(self.summary.size > 0, self.summary.size, 1)

    @cached_property
    def effective(self) -> np.ndarray:
        """Kish's effective number of records behind each zone's estimate, or 1 if it is empty."""
        return np.where(self.summary.size > 0, self.summary.effective, 1)

    @cached_property
    def centre(self) -> np.ndarray:
        """The members' mean, moved a little off the ends of the range."""
        return self.family.inside(self.summary.mean, self.effective)

    @cached_property
    def unit_variance(self) -> np.ndarray:
        """The variance of one person's residual in each zone."""
        return self.family.unit_variance(self.centre)

    @cached_property
    def contrast(self) -> np.ndarray:
        """How far each zone lies from the whole region, in SDs of one person's residual.

        The zone's mean residual is subtracted first, which removes the noise of rounding.
        """
        smooth = self.summary.mean - self.summary.residual
        whole = divide_or_zero(self.summary.size @ smooth, self.summary.size.sum())
        return np.asarray((smooth - whole) / np.sqrt(self.unit_variance) * (self.summary.size > 0))

    @cached_property
    def scale(self) -> np.ndarray:
        return relative_effect_variance(self.summary.size)

    @cached_property
    def survey_variance(self) -> np.ndarray:
        """The variance of the estimate: by formula, or the members' own if that is more.

        The formula, 1 / `effective`, holds for any number of members. Their spread also reflects
        extreme weights and a survey's clusters. But it includes the noise of rounding, which is at
        most 1 / `size`, so that is subtracted.
        """
        spread = self.summary.spread / self.unit_variance - 1 / self.size
        return np.asarray(np.maximum(1 / self.effective, spread / self.summary.factor_variance))

    def with_effect(self, effect: np.ndarray | float) -> ZoneEstimate:
        """Add the chance of who lives there, and a zone effect of the given variance."""
        variance = self.unit_variance * (self.survey_variance + 1 / self.size + effect)
        return ZoneEstimate(self.summary.mean, self.centre, variance)

    def with_respondents(self, respondents: Respondents) -> ZoneEstimate:
        """Move the estimate toward each zone's own respondents, by the nested-error model."""
        family, sd = self.family, np.sqrt(self.unit_variance)
        residual, count, within = self._by_home(respondents)
        difference, seen = residual - self.summary.residual, (count > 0) & (self.summary.size > 0)
        unseen = np.maximum(1 - count / self.size, _LEAST_UNSEEN)
        in_sds = respondents._replace(residuals=respondents.residuals / sd[respondents.home])
        clustering, unmeasured = design_effect(in_sds, within)
        if_independent = divide_or_zero(within * unseen, count)
        noise = np.where(seen, clustering * if_independent, np.inf)
        other = self.survey_variance + within / self.size
        trend, direct_weight, variance = posterior(
            ZoneResiduals(
                difference / sd, noise, self.contrast, self.scale, other, self.summary.local_share
            )
        )
        variance += direct_weight**2 * unmeasured * if_independent
        prior = self._in_range(trend * sd)
        direct = np.clip(self.summary.mean + difference, family.least, family.most)
        mean, centre = (
            (1 - direct_weight) * (start + prior) + direct_weight * direct
            for start in (self.summary.mean, self.centre)
        )
        # A zone that turns out to have more of a trait varies more in it.
        growth = family.unit_variance(centre) / self.unit_variance
        growth /= growth[seen].mean() if seen.any() else 1
        mean = np.clip(mean, family.least, family.most)
        return ZoneEstimate(mean, centre, variance * self.unit_variance * growth)

    def within(
        self, areas: "SyntheticEstimate", estimate: ZoneEstimate, shares: Any, effect: np.ndarray
    ) -> ZoneEstimate:
        """Move the estimate as the larger `areas` moved, and add an `effect` of each zone's own.

        `estimate` is the areas' own, after their respondents have corrected it. `shares` is (zones,
        areas): how much of each zone lies in each. A zone that fills its area gets no further
        effect.
        """
        family = self.family
        moves = (estimate.mean - areas.summary.mean) / np.sqrt(areas.unit_variance)
        move = self._in_range(shares @ moves * np.sqrt(self.unit_variance))
        apart = np.clip(1 - self.size * (shares**2 @ (1 / areas.size)), 0, 1)
        extra_survey = np.maximum(self.survey_variance - shares @ areas.survey_variance, 0)
        local = apart * (effect + 1 / self.size) + extra_survey
        variance = local + shares**2 @ (estimate.variance / areas.unit_variance)
        mean = np.clip(self.summary.mean + move, family.least, family.most)
        centre = self.centre + move
        return ZoneEstimate(mean, centre, variance * family.unit_variance(centre))

    def _in_range(self, move: np.ndarray) -> np.ndarray:
        """Limit a move of the estimates, so that they stay well inside the range."""
        ends = self.family.least, self.family.most
        low, high = (_MOST_TREND * (end - self.centre) for end in ends)
        return np.asarray(np.clip(move, low, high))

    def _by_home(self, respondents: Respondents) -> tuple[np.ndarray, np.ndarray, float]:
        """Return each zone's mean residual and effective size, and the variance within zones."""
        home, weights, counted, residuals, _ = respondents

        def sums(values: np.ndarray) -> np.ndarray:
            return np.bincount(home, values, len(self.size))

        size = sums(weights * counted)
        mean = divide_or_zero(sums(weights * residuals), size)
        count = divide_or_zero(size**2, sums(weights**2 * counted))
        squares = sums(weights**2 * (residuals - mean[home] * counted) ** 2) / self.unit_variance
        squares = divide_or_zero(squares, size**2) * count**2
        freedom = np.maximum(count - 1, 0).sum()
        return mean, count, (squares[count > 0].sum() + _PRIOR_RECORDS) / (freedom + _PRIOR_RECORDS)
