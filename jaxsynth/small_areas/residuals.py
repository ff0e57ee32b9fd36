"""What the controls leave unexplained in the sample: the residuals of a regression on them."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.synthesis.design import Design

_DEPENDENT = 1e-11
"""Below this share of the largest, an eigenvalue stands for a control that others imply."""
_EXPLAINED = 1e-14
"""A residual variance below this share of the mean square is rounding error."""


class Regression(NamedTuple):
    fitted: np.ndarray
    """(kinds, quantities)."""
    freedom: int
    """The records in use, less the coefficients."""


def regress(design: Design, known: np.ndarray, means: np.ndarray) -> Regression:
    """Weighted least squares of the kinds' `means` on the `known` controls.

    Where zones have a fixed size, each area of the sample has an intercept, as it has in the fit.
    """
    weights, area = design.by_kind(design.expected), design.kind_area
    controls = design.incidence[:, known] / design.units[known]
    both, intercepts = np.column_stack([controls, means]), 0
    centres = np.zeros((area.max() + 1, both.shape[1]))
    if design.sized:
        np.add.at(centres, area, both * weights[:, None])
        centres = divide_or_zero(centres, np.bincount(area, weights)[:, None])
        intercepts = len(np.unique(area[weights > 0]))
    x, y = np.hsplit(both - centres[area], [controls.shape[1]])
    weighted = x.T * divide_or_zero(weights, weights.sum())
    inverse, rank = scipy.linalg.pinvh(
        weighted @ x, atol=_EXPLAINED, rtol=_DEPENDENT, return_rank=True
    )
    fitted = means - y + x @ (inverse @ (weighted @ y))
    return Regression(fitted, int(np.count_nonzero(design.expected)) - rank - intercepts)


def residuals(design: Design, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the records' `values` (records, quantities), enlarged for the coefficients fitted.

    With no more records than coefficients nothing can be said to be explained, so nothing is.
    """
    weights = design.expected
    sums = np.column_stack([design.by_kind(weights * each) for each in values.T])
    fitted, freedom = regress(design, known, divide_or_zero(sums, design.by_kind(weights)[:, None]))
    if freedom < 1:
        return values - divide_or_zero(weights @ values, weights.sum()) * design.sized
    left = (values - fitted[design.kind]) * np.sqrt(np.count_nonzero(weights) / freedom)
    return np.asarray(left * (weights @ left**2 > _EXPLAINED * (weights @ values**2)))


def control_variances(design: Design, known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The variance of what a record adds to these controls, given the `known` ones."""
    weights, values = design.by_kind(design.expected), design.incidence[:, columns]
    weights = divide_or_zero(weights, weights.sum())
    left = weights @ (values - regress(design, known, values).fitted) ** 2
    return np.asarray(left * (left > _EXPLAINED * (weights @ values**2)))
