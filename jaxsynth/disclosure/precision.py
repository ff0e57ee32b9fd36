"""Round weights and measures of dependence to what a few records could change. Host only."""

import math

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.copulas.vines.families import DOF_RANGE, FAMILIES, MOST_CORRELATION

_FEWEST = 3
"""A rounding step allows for this many records even if `min_count` is smaller."""
_LEADING = np.array([1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 9, 10])
"""The leading digits that a step may have."""
_SMOOTH_JUMP = math.sqrt(2)
"""How far apart two records typically are, in standard deviations."""
_COARSEST_WEIGHT = math.log(2)
GOLDEN = (math.sqrt(5) - 1) / 2
"""The fractional parts of its multiples are spread evenly, and never repeat."""
_ORIGINS_AND_SCALES = {"clayton": (0, 1.3), "gumbel": (1, 0.65), "frank": (0, 6), "joe": (1, 1.1)}
"""Near independence, a family's correlation is about (θ - origin) / scale."""


def correlation_step(records: Array, min_count: int, jumps: Array = _SMOOTH_JUMP) -> Array:
    """Return how far `min_count` of the `records`, and at least 3, could move a correlation.

    `jumps[i, j]` is the largest step between neighbouring values of variable i, in standard
    deviations among the records that also have j. It is large for a rare flag, and for two flags
    the result is `min_count` records in a cell of their table. It is raised to a round number,
    so that it does not show the counts that it comes from.
    """
    jumps = np.maximum(jumps, _SMOOTH_JUMP)
    step = max(min_count, _FEWEST) * jumps * np.transpose(jumps) / np.maximum(records, 1)
    power = 10.0 ** np.floor(np.log10(step))
    return _LEADING[np.searchsorted(_LEADING, step / power - 1e-9)] * power


def round_correlation(correlation: Array, step: Array, most: Array = 1.0) -> Array:
    """Round each correlation to the nearest multiple of `step`, staying within ±`most`.

    Where `most` cuts short the interval that rounds to a multiple, the middle of what is left is
    used. So a strong link is not made a perfect one, which would contradict the other correlations.
    """
    size = np.round(np.abs(correlation) / step) * step
    middle = (np.minimum(size - step / 2, most) + np.minimum(size + step / 2, most)) / 2
    return np.where(size > 0, np.sign(correlation) * middle, 0.0)


def round_digits(correlation: Array, step: float) -> Array:
    """Drop the digits that are much finer than `step`. Only a perfect correlation stays perfect."""
    decimals = max(-math.floor(math.log10(step / 2)), 2)
    most = np.where(np.abs(correlation) == 1, 1, 1 - 10.0**-decimals)
    return np.clip(np.round(correlation, decimals), -most, most)


def round_parameter(family: str, parameter: float, step: float) -> float:
    """Round a pair copula's parameter, on a scale like that of a correlation.

    The result is 0 if it cannot be told from independence.
    """
    if family not in _ORIGINS_AND_SCALES:
        perfect = abs(parameter) == 1
        return parameter if perfect else _round_strength(parameter, step)
    origin, scale = _ORIGINS_AND_SCALES[family]
    excess = (parameter - origin) / scale
    strength = _round_strength(excess / (1 + abs(excess)), step)
    if not strength:
        return 0.0
    rounded = float(f"{origin + scale * strength / (1 - abs(strength)):.5g}")
    return min(max(rounded, FAMILIES[family].lowest), FAMILIES[family].highest)


def round_dof(dof: float, step: float) -> float:
    """Round Student's degrees of freedom, so that their inverse is near a multiple of `step`.

    A record changes the inverse by about as much whatever its value.
    """
    inverse = max(round(1 / dof / step) * step, 1 / DOF_RANGE[1])
    return max(float(round(1 / inverse)), DOF_RANGE[0])


def capped_weights(weights: Array, min_count: int) -> Array:
    """Cap the weights at the `min_count`-th largest, so that no fewer records stand out."""
    place = min(min_count, len(weights))
    return np.minimum(weights, np.partition(weights, -place)[-place])


def mean_weights(
    counts: Array, sums: Array, largest: Array, spread: float, start: int = 0
) -> Array:
    """Round the mean weights of groups of records, given each group's sum and largest weight.

    No record counts for more than the rest of its group. Each mean is then rounded on a logarithmic
    grid, whose step is `spread` (see `weight_spread`) over the group's count. A `spread` of 0 turns
    both off. The grid's offset depends on the group's number, counted from `start`, so that groups
    with similar weights do not all err to one side.
    """
    rest = sums - largest
    means = np.where((rest > 0) & (spread > 0), np.minimum(sums, 2 * rest), sums) / counts
    if spread:
        step = np.minimum(spread / counts, _COARSEST_WEIGHT)
        shift = (start + np.arange(len(counts))) * GOLDEN % 1
        means = np.exp(step * (np.round(np.log(means) / step + shift) - shift))
    return np.array([float(f"{mean:.3g}") for mean in means])


def weight_spread(weights: Array, min_count: int) -> float:
    """Estimate how much `min_count` records could add to a sum of weights whose mean is 1."""
    return float(f"{min_count * weights.std():.1g}") if min_count > 1 else 0.0


def _round_strength(strength: float, step: float) -> float:
    """Round a measure of dependence from -1 to 1, without making it perfect."""
    return float(round_digits(round_correlation(strength, step, MOST_CORRELATION), step))
