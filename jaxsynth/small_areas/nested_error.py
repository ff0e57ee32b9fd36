"""Learn each zone's effect from its own respondents (Battese, Harter and Fuller 1988).

A zone's *difference* is the mean residual of its respondents, less that of its synthetic people. In
units of the residuals' SD, it is modelled as

    difference = shift + slope · contrast + tilt · log(scale) + effect + noise

where the *contrast* is how far the zone's synthetic estimate lies from the whole's. The slope is
there because places whose mix favours a trait mostly have still more of it than that mix explains.
The tilt lets small zones differ from large ones, which supply most of the respondents.
The variance of the effects is not estimated but averaged over, so few zones give wide intervals.
"""

from typing import NamedTuple

import numpy as np

_VARIANCES = np.geomspace(1e-4, 10, 41)
"""The variances of the effects that are averaged over."""
_TYPICAL, _LOG_SD = 0.04, 1.1
"""Their prior is lognormal, with this median and this SD of the log, and so keeps off 0."""
_SLOPE_VARIANCE = 0.5
_HEAVY_TAILS = 1.1
"""Real zones' effects have heavier tails than the normal, so the variance is enlarged by this."""


class ZoneResiduals(NamedTuple):
    """The data of the model, with one value for each zone."""

    difference: np.ndarray
    noise: np.ndarray
    """The variance that the choice of respondents gives it; infinite where there are none."""
    contrast: np.ndarray
    scale: np.ndarray
    """The variance of its effect, as a multiple of a typical zone's."""
    other: np.ndarray
    """The variance of the synthetic estimate's other errors: the survey's, and who lives there."""
    overlap: np.ndarray
    """The share of the zone's synthetic people who are copies of its own respondents. That makes
    the errors of the two means correlated."""


class Posterior(NamedTuple):
    """What is known of the truth less the synthetic estimate.

    Its mean is (1 − direct_weight) · trend + direct_weight · difference.
    """

    trend: np.ndarray
    """The part of the difference that the shift, the slope and the tilt predict."""
    direct_weight: np.ndarray
    variance: np.ndarray


def posterior(zones: ZoneResiduals) -> Posterior:
    """Solve the model for each variance of the effects, and average by their probabilities."""
    seen = np.isfinite(zones.noise)
    difference, noise = np.where(seen, zones.difference, 0), np.where(seen, zones.noise, 0)
    covariates = np.column_stack([np.ones(len(difference)), zones.contrast, np.log(zones.scale)])
    log_weights, moments = np.zeros(len(_VARIANCES)), []
    for i, typical in enumerate(_VARIANCES):
        effect = typical * zones.scale
        prior = effect + zones.other
        precision = seen / np.maximum(prior + noise * (1 - 2 * zones.overlap), effect)
        trend, trend_variance, log_weights[i] = _trend(covariates, difference, precision, typical)
        direct_weight = seen * prior / (prior + noise)
        variance = (1 - direct_weight) ** 2 * (prior + trend_variance) + direct_weight**2 * noise
        variance += 2 * direct_weight * (1 - direct_weight) * zones.overlap * noise
        mean = trend + direct_weight * (difference - trend)
        moments.append([direct_weight, (1 - direct_weight) * trend, mean, variance + mean**2])
    log_weights += -((np.log(_VARIANCES / _TYPICAL) / _LOG_SD) ** 2) / 2
    weights = np.exp(log_weights - log_weights.max())
    direct_weight, weighted_trend, mean, square = np.tensordot(weights / weights.sum(), moments, 1)
    return Posterior(
        weighted_trend / (1 - direct_weight), direct_weight, (square - mean**2) * _HEAVY_TAILS
    )


def _trend(
    covariates: np.ndarray, difference: np.ndarray, precision: np.ndarray, effect: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each zone's trend, its variance, and the log likelihood of the data.

    The shift is the effect of the whole region. Its prior variance, and the tilt's, is `effect`:
    that of a typical zone's effect. `precision` is one over the variance of each difference.
    """
    priors = np.array([effect, _SLOPE_VARIANCE, effect])
    weighted = covariates.T * precision
    covariance = np.linalg.inv(weighted @ covariates + np.diag(1 / priors))
    coefficients = covariance @ (weighted @ difference)
    misfit = precision @ difference**2 - coefficients @ (weighted @ difference)
    volume = np.log(precision[precision > 0]).sum() + np.log(np.linalg.det(covariance / priors))
    trend_variance = ((covariates @ covariance) * covariates).sum(axis=1)
    return covariates @ coefficients, trend_variance, float(volume - misfit) / 2
