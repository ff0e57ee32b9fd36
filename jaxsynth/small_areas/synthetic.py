"""What is believed of one quantity in the zones of a level: a mean and its variance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.small_areas.design_effect import Respondents, design_effect
from jaxsynth.small_areas.families import Family
from jaxsynth.small_areas.members import Tally
from jaxsynth.small_areas.nested_error import Gaps, posterior

_PRIOR_RECORDS = 5
"""The variance within zones starts as that of all residuals, with the weight of so many records."""
_SIZE_LAW, _SMALL = 0.5, 0.1
"""The power of the size, and the share of the median below which size hardly matters."""
_LEAST_UNSEEN = 0.1
"""However large the sample, it is taken to miss this share of each zone's residents."""
_MOST_TREND = 0.75
"""The trend takes a mean no more than this share of the way to an end of its range."""


class Belief(NamedTuple):
    mean: np.ndarray
    centre: np.ndarray
    """The mean of the interval's distribution, which is never at an end of the range."""
    variance: np.ndarray


def size_law(sizes: np.ndarray) -> np.ndarray:
    """The variance of each zone's effect, as a multiple of that of a zone of the median size.

    Small zones differ more than large ones, which are mixtures (Fairfield Smith 1938).
    """
    typical = np.median(sizes[sizes > 0]) if sizes.any() else 1
    return np.asarray(((sizes / typical + _SMALL) / (1 + _SMALL)) ** -_SIZE_LAW)


@dataclass(frozen=True)
class Synthetic:
    """The members' estimate of one quantity. Variances are in units of the zone's `scatter`."""

    family: Family
    tally: Tally

    @cached_property
    def size(self) -> np.ndarray:
        return np.where(self.tally.size > 0, self.tally.size, 1)

    @cached_property
    def effective(self) -> np.ndarray:
        return np.where(self.tally.size > 0, self.tally.effective, 1)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.family.inside(self.tally.mean, self.effective)

    @cached_property
    def scatter(self) -> np.ndarray:
        return self.family.scatter(self.centre)

    @cached_property
    def contrast(self) -> np.ndarray:
        """How far each zone lies from the whole. The rounding's share of that is taken out."""
        smooth = self.tally.mean - self.tally.residual
        whole = divide_or_zero(self.tally.size @ smooth, self.tally.size.sum())
        return np.asarray((smooth - whole) / np.sqrt(self.scatter) * (self.tally.size > 0))

    @cached_property
    def scale(self) -> np.ndarray:
        return size_law(self.tally.size)

    @cached_property
    def survey(self) -> np.ndarray:
        """The variance of the estimate: by formula, or the members' own if that is more.

        The formula holds for any number of members. Their spread also knows of extreme weights and
        of a survey's clusters, but includes the rounding, which is at most the variance of chance.
        """
        spread = self.tally.spread / self.scatter - 1 / self.size
        return np.asarray(np.maximum(1 / self.effective, spread / self.tally.disturbance))

    def with_effect(self, effect: np.ndarray | float) -> Belief:
        """With the chance of who lives there, and a zone effect of this variance."""
        variance = self.scatter * (self.survey + 1 / self.size + effect)
        return Belief(self.tally.mean, self.centre, variance)

    def with_respondents(self, respondents: Respondents) -> Belief:
        """Moved toward what each zone's own respondents say, as far as they can be trusted."""
        family, sd = self.family, np.sqrt(self.scatter)
        residual, count, within = self._by_home(respondents)
        gap, seen = residual - self.tally.residual, (count > 0) & (self.tally.size > 0)
        unseen = np.maximum(1 - count / self.size, _LEAST_UNSEEN)
        in_sds = respondents._replace(residuals=respondents.residuals / sd[respondents.home])
        clustering, unmeasured = design_effect(in_sds, within)
        if_independent = divide_or_zero(within * unseen, count)
        noise = np.where(seen, clustering * if_independent, np.inf)
        other = self.survey + within / self.size
        trend, trust, variance = posterior(
            Gaps(gap / sd, noise, self.contrast, self.scale, other, self.tally.own)
        )
        variance += trust**2 * unmeasured * if_independent
        prior = self._in_range(trend * sd)
        direct = np.clip(self.tally.mean + gap, family.least, family.most)
        mean, centre = (
            (1 - trust) * (start + prior) + trust * direct
            for start in (self.tally.mean, self.centre)
        )
        # A zone that turns out to have more of a trait varies more in it.
        growth = family.scatter(centre) / self.scatter
        growth /= growth[seen].mean() if seen.any() else 1
        mean = np.clip(mean, family.least, family.most)
        return Belief(mean, centre, variance * self.scatter * growth)

    def within(self, areas: "Synthetic", belief: Belief, shares: Any, effect: np.ndarray) -> Belief:
        """Moved as the larger `areas` were, with a further `effect` of each zone's own.

        `shares` is (zones, areas). A zone that is all of its area has nothing of its own.
        """
        family = self.family
        moves = (belief.mean - areas.tally.mean) / np.sqrt(areas.scatter)
        move = self._in_range(shares @ moves * np.sqrt(self.scatter))
        apart = np.clip(1 - self.size * (shares**2 @ (1 / areas.size)), 0, 1)
        own = apart * (effect + 1 / self.size) + np.maximum(self.survey - shares @ areas.survey, 0)
        variance = own + shares**2 @ (belief.variance / areas.scatter)
        mean = np.clip(self.tally.mean + move, family.least, family.most)
        return Belief(mean, self.centre + move, variance * family.scatter(self.centre + move))

    def _in_range(self, move: np.ndarray) -> np.ndarray:
        ends = self.family.least, self.family.most
        low, high = (_MOST_TREND * (end - self.centre) for end in ends)
        return np.asarray(np.clip(move, low, high))

    def _by_home(self, respondents: Respondents) -> tuple[np.ndarray, np.ndarray, float]:
        """Each zone's mean residual and effective respondents, and the variance within zones."""
        home, weights, counted, residuals, _ = respondents

        def sums(values: np.ndarray) -> np.ndarray:
            return np.bincount(home, values, len(self.size))

        size = sums(weights * counted)
        mean = divide_or_zero(sums(weights * residuals), size)
        count = divide_or_zero(size**2, sums(weights**2 * counted))
        squares = sums(weights**2 * (residuals - mean[home] * counted) ** 2) / self.scatter
        squares = divide_or_zero(squares, size**2) * count**2
        freedom = np.maximum(count - 1, 0).sum()
        return mean, count, (squares[count > 0].sum() + _PRIOR_RECORDS) / (freedom + _PRIOR_RECORDS)
