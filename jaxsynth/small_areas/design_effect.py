"""How much a survey's clusters add to the variance of a zone's mean, from its replicate weights.

Each zone has a replicate variance of its respondents' mean. With few clusters in a zone that is too
unsteady to use, and with one it is 0. So the zones are pooled into one design effect (Kish 1965),
which divides each zone's number of respondents. That is the simplest generalised variance function
(Wolter 2007, Introduction to Variance Estimation, chapter 7).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxsynth._backend.ops import divide_or_zero

_PRIOR_ZONES = 0.5
"""The estimate is shrunk toward 1 by a prior that weighs as much as this many zones with many
clusters each."""


class Respondents(NamedTuple):
    """The records whose zone is known."""

    home: np.ndarray
    """Each record's zone."""
    weights: np.ndarray
    counted: np.ndarray
    """What each record adds to the divisor of a mean, such as its number of persons."""
    residuals: np.ndarray
    factors: np.ndarray | None
    """(records, replicates): each replicate weight over the main weight, if the survey has any."""


def design_effect(respondents: Respondents, variance: float) -> tuple[float, float]:
    """Return the design effect within zones, at least 1, and how much more it may be.

    `variance` is that of one respondent's residual within a zone. A zone with one cluster cannot
    tell the cluster's effect from its own. If most zones are like that, the design effect may be
    as large as that of the whole sample, which counts both effects.
    """
    if respondents.factors is None or not respondents.counted.any():
        return 1.0, 0.0
    as_one_zone = respondents._replace(home=np.zeros_like(respondents.home))
    [whole_variance], [whole_scale] = _replicate_variances(as_one_zone)
    if not whole_scale:
        return 1.0, 0.0
    variances, scales = _replicate_variances(respondents)
    # Least squares through the origin: variances = design effect · variance · scales.
    effects, scales = variances / (variance * whole_scale), scales / whole_scale
    evidence = scales @ scales + _PRIOR_ZONES
    effect = max((scales @ effects + _PRIOR_ZONES) / evidence, 1.0)
    most = whole_variance / (variance * whole_scale)
    return effect, max(most - effect, 0.0) * _PRIOR_ZONES / evidence


def _replicate_variances(respondents: Respondents) -> tuple[np.ndarray, np.ndarray]:
    """Return each zone's replicate variance, times its number of respondents, and a scale.

    The mean is linearised, so a replicate that leaves a zone empty does no harm. The scale is the
    variance of the factors about their mean in the zone, and the first result must be divided by
    it. That stands in for the multiplier of the survey's own formula, which differs between the
    bootstrap, the jackknife and half-samples. It also makes up for the share 1/m that is lost in
    measuring m clusters from their own mean.
    """
    home, weights, counted, residuals, factors = respondents
    assert factors is not None
    by_zone = scipy.sparse.csr_array((weights, (home, np.arange(len(home)))))
    size = by_zone @ counted
    effective = divide_or_zero(size**2, by_zone @ (weights * counted))
    averaging = by_zone * divide_or_zero(np.ones(len(size)), size)[:, None]
    deviations = residuals - (averaging @ residuals)[home] * counted
    variances = ((averaging * deviations) @ factors).var(axis=1)
    zone_factors = (averaging * counted) @ factors
    scales = averaging @ (counted * factors.var(axis=1)) - zone_factors.var(axis=1)
    return variances * effective, np.maximum(scales, 0)
