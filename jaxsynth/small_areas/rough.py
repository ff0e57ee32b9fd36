"""Guess the variance of a zone effect, for a sample that does not say where anyone lives.

A table that is left out of the fit is a trait whose truth is known in every zone. How far the zones
stray from its prediction shows how much they differ in ways that the other controls do not reveal.
"""

from collections.abc import Iterable

import numpy as np
import scipy.sparse

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.small_areas.left_out import Prediction
from jaxsynth.synthesis.design import Design

_FLOOR, _FROM_TABLES, _FROM_CONTRAST = 0.02, 1.0, 1.0
_TELLING = 50
"""Zones with fewer records than this show mostly chance, and count for less."""


def effect_variance(strays: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """For each zone, as a share of the variance of the residuals."""
    return _FLOOR + _FROM_TABLES * strays + _FROM_CONTRAST * contrast**2


def table_strays(
    design: Design,
    predictions: Iterable[Prediction],
    of_zone: np.ndarray,
    within: np.ndarray | None = None,
) -> np.ndarray:
    """(tables, zones): each squared error beyond chance, as a share of the residuals' variance.

    `of_zone` places the finest zones. Errors are measured from those of the larger zones `within`.
    """
    found = []
    for each in predictions:
        own = design.levels[each.table.level].of_zone
        pairs = np.unique(np.column_stack([of_zone, own]), axis=0).T
        if len(np.unique(pairs[1])) < pairs.shape[1]:
            continue  # the table's zones are larger than these
        shape = of_zone.max() + 1, len(each.sizes)
        gather = scipy.sparse.csr_array((np.ones(pairs.shape[1]), pairs), shape)
        known = ~np.isnan(each.targets)
        errors = gather @ np.where(known, each.targets - each.predicted, 0)
        chance, sizes = gather @ (each.chance * known), gather @ (each.sizes[:, None] * known)
        if within is not None:
            errors = errors - sizes * _rates_within(errors, sizes, within)
        found.append(((errors**2 - chance).sum(axis=1), (chance * sizes).sum(axis=1), sizes.max(axis=1)))
    return np.array(found)


def _rates_within(errors: np.ndarray, sizes: np.ndarray, within: np.ndarray) -> np.ndarray:
    sums = np.zeros((2, within.max() + 1, errors.shape[1]))
    np.add.at(sums[0], within, errors)
    np.add.at(sums[1], within, sizes)
    return np.asarray(divide_or_zero(*sums)[within])
