"""Turn the expansion factors and absolute bounds into limits on each household's weight."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.projects.inputs.settings import Expansion
from jaxsynth.synthesis.design import Design

_SLACK = 1e-9
_DIGITS = 10
"""Limits that are the same multiple of the weights to so many digits count as the same."""


def with_limits(
    design: Design, expansion: Expansion, whole: bool, area_of: Callable[[int], str]
) -> Design:
    """Limits hold over all the zones that a record serves. `area_of` names a record's area."""
    if not any(expansion[:4]) or not design.expected.any():
        return design
    least, most = _limits(design, expansion)
    # Records of one kind get weights in proportion, so their limits must be in proportion too.
    traits = [np.round(limit / design.weights, _DIGITS) for limit in (least, most)]
    if whole:
        most = np.maximum(most, design.expected > 0)
    if whole and least.any() and np.bincount(design.zone_area).max() == 1:
        traits.append(design.weights)
    _require_room(design, least, most, area_of)
    factor = expansion.most_factor or np.inf
    return replace(_split(design, traits), max_expansion=factor, own_limits=np.stack([least, most]))


def _limits(design: Design, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The factors multiply the weight scaled to its area. Where two limits cross, the top wins."""
    low = high = scaled = design.expected
    if expansion.hard:
        low, high = np.maximum(scaled, design.weights), np.minimum(scaled, design.weights)
    # Without a factor, one that no record can reach keeps like records in one kind.
    beyond_reach = scaled * (2 * scaled.sum() / scaled[scaled > 0].min())
    most = beyond_reach
    if expansion.most_factor and np.isfinite(expansion.most_factor):
        most = expansion.most_factor * high
    most = np.minimum(most, expansion.most or np.inf)
    least = np.maximum((expansion.least_factor or 0) * low, expansion.least or 0)
    return np.minimum(least, most), most


def _require_room(
    design: Design, least: np.ndarray, most: np.ndarray, area_of: Callable[[int], str]
) -> None:
    if not design.sized:
        return
    area = design.kind_area[design.kind]
    wanted, low, high = (np.bincount(area, x) for x in (design.expected, least, most))
    for bound, wrong, keys in (
        (low, low > wanted * (1 + _SLACK), "min_expansion_factor and absolute_lower_bound"),
        (high, high < wanted * (1 - _SLACK), "max_expansion_factor and absolute_upper_bound"),
    ):
        if wrong.any():
            first = int(np.argmax(wrong))
            raise InputError(
                f"{area_of(int(np.argmax(area == first)))} has {number(round(wanted[first], 1))} "
                f"households, but under {keys} the weights of its seed add up to at "
                f"{'least' if bound is low else 'most'} {number(round(bound[first], 1))}"
            )


def _split(design: Design, traits: list[np.ndarray]) -> Design:
    """Divide each kind among the records that differ in a trait, keeping the kinds' order."""
    used = np.flatnonzero(design.kind >= 0)
    merged = design.kind[used]
    for trait in traits:
        distinct, codes = np.unique(trait[used], return_inverse=True)
        merged = np.unique(merged * len(distinct) + codes, return_inverse=True)[1]
    old = design.kind[used[np.unique(merged, return_index=True)[1]]]
    kind = design.kind.copy()
    kind[used] = merged
    return replace(
        design, incidence=design.incidence[old], kind=kind, kind_area=design.kind_area[old]
    )
