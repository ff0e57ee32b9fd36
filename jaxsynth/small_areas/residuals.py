"""What the controls leave unexplained in the sample: the residuals of a regression on them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.synthesis.layout.design import Design

MOST_REGRESSORS = 4_000
"""More controls than this are taken to explain nothing, which widens the intervals."""
_DEPENDENT = 1e-11
"""Below this share of the largest, an eigenvalue stands for a control that others imply."""
_EXPLAINED = 1e-14
"""A residual variance below this share of the mean square is rounding error."""


class Regression(NamedTuple):
    """A weighted least-squares regression of some quantities on the controls."""

    residuals: np.ndarray
    """(records or kinds, quantities), enlarged for the coefficients that were fitted."""
    slopes: np.ndarray
    """(controls, quantities), with 0 for a control that is not known."""


def of_records(design: Design, known: np.ndarray, values: np.ndarray) -> Regression:
    """Regress the records' `values` on the `known` controls, by weighted least squares."""
    weights = design.expected
    sums = np.column_stack([design.scaling.by_kind(weights * each)[:-1] for each in values.T])
    means = divide_or_zero(sums, design.scaling.by_kind(weights)[:-1][:, None])
    fitted, slopes, correction = _fit(design, known, means)
    residuals = _beyond_rounding(values - fitted[design.kind], values, weights)
    return Regression(residuals * correction, slopes)


def control_variances(design: Design, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the variance of what a record adds to some controls, given the `known` ones."""
    weights = design.scaling.by_kind(design.expected)[:-1]
    fitted, _, correction = _fit(design, known, values)
    residuals = _beyond_rounding(values - fitted, values, weights) * correction
    return np.asarray(divide_or_zero(weights @ residuals**2, weights.sum()))


def _beyond_rounding(residuals: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Set a quantity's residuals to 0 if they are no more than the error of floats."""
    return np.asarray(residuals * (weights @ residuals**2 > _EXPLAINED * (weights @ values**2)))


def _fit(
    design: Design, known: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the kinds' fitted values, the slopes, and a factor to unbias the residuals.

    `means` is the (kinds, quantities) data to regress. Where zones have a fixed size, each area of
    the sample has an intercept, as it has in the fit. If there are no more records than
    coefficients, a perfect fit would prove nothing, so all slopes are left at 0.
    """
    weights, area = design.scaling.by_kind(design.expected)[:-1], design.kind_area
    weights = divide_or_zero(weights, weights.sum())
    columns = np.flatnonzero(known)
    if len(columns) > MOST_REGRESSORS:
        columns = columns[:0]
    x = scipy.sparse.csr_array(design.incidence[:, columns]) / design.units[columns]
    x = scipy.sparse.csr_array(x)
    # Centring within each area stands for its intercept. Without fixed sizes nothing is centred.
    masses = np.bincount(area, weights) * design.sized
    shares = divide_or_zero(weights, masses[area])
    average: Any = scipy.sparse.csr_array((shares, (area, np.arange(len(area)))))
    centres, y = (average @ x).toarray(), means - (average @ means)[area]
    weighted = x.T * weights
    gram = (weighted @ x).toarray() - (centres.T * masses) @ centres
    inverse, rank = scipy.linalg.pinvh(gram, atol=_DEPENDENT, rtol=_DEPENDENT, return_rank=True)
    records = np.count_nonzero(design.expected)
    freedom = records - rank - np.count_nonzero(masses)
    slopes = np.zeros((len(known), means.shape[1]))
    if freedom < 1:
        return np.broadcast_to(weights @ means * design.sized, means.shape), slopes, 1.0
    scaled_slopes = inverse @ (weighted @ y)
    slopes[columns] = scaled_slopes / design.units[columns, None]
    fitted = means - y + x @ scaled_slopes - (centres @ scaled_slopes)[area]
    return fitted, slopes, float(np.sqrt(records / freedom))
