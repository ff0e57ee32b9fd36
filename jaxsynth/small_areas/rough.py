"""Guess the variance of a zone effect, for a sample that does not say where anyone lives.

A table that is left out of the fit is a trait whose truth is known in every zone. How far the zones
stray from its prediction shows how much they differ in ways that the other controls do not reveal.
"""

from collections.abc import Iterable

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.small_areas.left_out import Prediction
from jaxsynth.small_areas.nesting import summing_matrix
from jaxsynth.small_areas.synthetic import SyntheticEstimate, relative_effect_variance
from jaxsynth.synthesis.layout.design import Design

_FLOOR = 0.025
"""The least variance of a median-sized zone's effect, however well the tables are predicted."""
_MOST_UNEXPLAINED = 2.0
"""The cap on one table's variance. Without it, a table that the others nearly imply would outweigh
all the rest."""
_RELIABLE_SIZE = 50
"""Zones with fewer records than this show mostly chance, and count for less."""


def effect_variance(
    unexplained: float, zones: SyntheticEstimate, around: np.ndarray | float = 0
) -> np.ndarray:
    """Guess the variance of each zone's effect, as a share of that of the residuals.

    `unexplained` is from `unexplained_variance`. A zone's *contrast* is how far its estimate lies
    from the whole region's, and `around` is the contrast of the larger area that it lies in. Where
    the mix of people favours a trait, the truth tends to lie as far again from the estimate. So
    each zone also gets the square of its contrast less `around`, and the mean of those squares.
    """
    squares, weights = (zones.contrast - around) ** 2, _reliability(zones.summary.size)
    typical = _FLOOR + unexplained + divide_or_zero(weights @ squares, weights.sum())
    return np.asarray(typical * zones.scale + squares)


def unexplained_variance(
    design: Design,
    predictions: Iterable[Prediction],
    of_zone: np.ndarray,
    within: np.ndarray | None = None,
) -> float:
    """Return the variance of a typical zone's effect beyond chance, averaged over the tables.

    `of_zone` gives the zone of each finest zone. `within`, if given, is each zone's larger area,
    and the error that a whole area shares is then left out.
    """
    variances = []
    for each in predictions:
        add_up = summing_matrix(design.levels[each.table.level].of_zone, of_zone)
        if add_up is None or not each.chance.any():
            continue
        known = ~np.isnan(each.targets)
        errors = add_up @ np.where(known, each.targets - each.predicted, 0)
        chance, sizes = add_up @ (each.chance * known), add_up @ (each.sizes[:, None] * known)
        if within is not None:
            errors = errors - sizes * _rates_within(errors, sizes, within)
        squares = errors**2 - chance - add_up @ (each.target_variance * known)
        excess, unit = (divide_or_zero(x, sizes**2).sum(axis=1) for x in (squares, chance * sizes))
        size = add_up @ each.sizes
        weights = _reliability(size) ** 2
        # Divide the sums and not each zone, since `unit` is near 0 where little is left to chance.
        if (expected := weights @ (unit * relative_effect_variance(size))) > 0:
            variances.append(min(max(weights @ excess, 0) / expected, _MOST_UNEXPLAINED))
    return float(np.mean(variances)) if variances else 0.0


def _reliability(sizes: np.ndarray) -> np.ndarray:
    """Weigh each zone from 0 to 1, by how little its figures are left to chance."""
    return np.asarray(sizes / (sizes + _RELIABLE_SIZE))


def _rates_within(errors: np.ndarray, sizes: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Return, for each zone, the error per record of the larger area that it lies in."""
    sums = np.zeros((2, within.max() + 1, errors.shape[1]))
    np.add.at(sums[0], within, errors)
    np.add.at(sums[1], within, sizes)
    return np.asarray(divide_or_zero(*sums)[within])
