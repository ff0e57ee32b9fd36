"""Turn the expansion factors and absolute bounds into limits on the weights.

A limit holds for a *pool* of seed households: one household or, with
`GROUP_BY_INCIDENCE_SIGNATURE`, all those of a seed zone that add the same to every control. It
holds in all the pool's zones together or, in a repopulation, in each zone.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.populations.engines import fractional_weights
from jaxsynth.frames.populations.study import Study
from jaxsynth.frames.projects.inputs.settings import Expansion, Settings
from jaxsynth.synthesis.layout.design import Design, Level
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from jaxsynth.synthesis.streamed.sharing import Pools

_SLACK = 1e-9
_DIGITS = 10
"""Limits that agree to this many digits count as equal."""
_BYTES_A_LIMIT = 200


class Pooled(NamedTuple):
    """The design that the engine fits, whose records are pools of seed households.

    In a repopulation, it has a separate record for each pool in each zone.
    """

    design: Design
    pool: np.ndarray
    """For each of those records, the pool that it stands for."""
    pools: Pools


def with_limits(study: Study, settings: Settings) -> tuple[Study, Pooled]:
    """Apply the settings' limits, and return the study and the pooled design to fit.

    The study's own design is used only to check the draws. There, each household is given the cap
    of its whole pool.
    """
    design, expansion, whole = study.design, settings.expansion, settings.plan.whole
    limited = any(expansion.limits) and design.expected.any()
    pool_of_record = design.kind if limited and settings.grouped else np.arange(len(design.kind))
    pools = Pools(pool_of_record, design.weights, pool_of_record.max() + 1)
    pool, examples = np.arange(len(pools.sizes)), pools.records[pools.firsts]
    if not limited:
        return study, Pooled(design, pool, pools)

    def seed_zone(record: int) -> str:
        level = settings.seed_geography
        return f"{level} {study.sample.table.frame[level][examples[record]]}"

    fitted = replace(design, kind=design.kind[examples], weights=pools.weights)
    if settings.plan.repop:
        # A zone starts from the fit of its whole seed zone, scaled to its own households.
        factors = expansion._replace(least=None, most=None)
        shares = _shares_of_areas(_limited(_by_area(fitted), factors, False, seed_zone))
        fitted, zone, pool = _by_zone(fitted)
        starts = shares[pool] * np.bincount(zone, fitted.expected)[zone]
        names = study.geography.levels[0]
        fitted = _limited(fitted, expansion, whole, lambda i: names.name(zone[i]), starts)
    else:
        fitted = _limited(fitted, expansion, whole, seed_zone)
    caps = np.bincount(pool, fitted.whole_caps, len(examples))[pool_of_record]
    own_limits = np.stack([np.zeros_like(caps), caps])
    judged = replace(design, max_expansion=fitted.max_expansion, own_limits=own_limits)
    return replace(study, design=judged), Pooled(fitted, pool, pools)


def _limited(
    design: Design,
    expansion: Expansion,
    whole: bool,
    area_of: Callable[[int], str],
    starts: np.ndarray | None = None,
) -> Design:
    """Return the design with a lower and an upper limit on each record's weight.

    The expansion factors multiply `starts`, or else the weights scaled to their areas. Where the
    two limits cross, the upper one wins. `whole` says that the weights will be rounded, so each
    record in use must be allowed one copy. `area_of` names a record's area for messages.
    """
    low = high = scaled = design.expected if starts is None else starts
    if expansion.hard and starts is None:
        low, high = np.maximum(scaled, design.weights), np.minimum(scaled, design.weights)
    most = _caps(design, expansion, high, area_of)
    least = np.minimum(np.maximum((expansion.least_factor or 0) * low, expansion.least or 0), most)
    # Records of one kind get weights in proportion, so their limits must be in proportion too.
    traits = [np.round(limit / design.weights, _DIGITS) for limit in (least, most)]
    if whole:
        most = np.maximum(most, design.expected > 0)
    if whole and least.any() and np.bincount(design.zone_area).max() == 1:
        traits.append(design.weights)
    _require_reachable_totals(design, least, most, area_of)
    factor = expansion.most_factor or np.inf
    return replace(_split(design, traits), max_expansion=factor, own_limits=np.stack([least, most]))


def _caps(
    design: Design, expansion: Expansion, starts: np.ndarray, area_of: Callable[[int], str]
) -> np.ndarray:
    """Return the upper limit on each weight, from the factor times `starts` and the absolute bound.

    With a factor, the limits are rounded to whole numbers of 1 or more, even for fractional
    weights. None is rounded down in an area that could then not reach its total.
    """
    expected, bound = design.expected, expansion.most or np.inf
    if not expansion.most_factor or np.isinf(expansion.most_factor):
        # In place of infinity, use a cap that is out of reach but proportional to the weight, so
        # that records of one kind can stay in one kind.
        beyond_reach = expected * (2 * expected.sum() / expected[expected > 0].min())
        return np.asarray(np.minimum(beyond_reach, bound))
    exact = expansion.most_factor * starts
    caps = np.maximum(np.minimum(exact.round(_DIGITS).round(), np.floor(bound)), 1)
    area = design.kind_area[design.kind]
    short = (np.bincount(area, caps) < np.bincount(area, expected) * (1 - _SLACK))[area]
    if short.any():
        note(f"Rounded caps cannot give {area_of(short.argmax())} its total, so none is lowered.")
    return np.asarray(np.where(short, np.maximum(caps, np.minimum(exact, bound)), caps))


def _require_reachable_totals(
    design: Design, least: np.ndarray, most: np.ndarray, area_of: Callable[[int], str]
) -> None:
    """Refuse limits under which an area's weights cannot add up to its number of households."""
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
    """Split kinds so that their records agree in all the `traits`, keeping the kinds' order."""
    codes = [np.unique(trait, return_inverse=True)[1] for trait in traits]
    kind = combined_codes([design.kind, *codes], sort=True)
    old = design.kind[np.unique(kind, return_index=True)[1]]
    return replace(
        design, incidence=design.incidence[old], kind=kind, kind_area=design.kind_area[old]
    )


def _by_area(design: Design) -> Design:
    """Merge the zones of each area into one, in a design of a single level."""
    areas, targets = np.arange(design.zone_area.max() + 1), design.levels[0].targets
    sums = np.column_stack([np.bincount(design.zone_area, column) for column in targets.T])
    return replace(design, levels=(Level(sums, areas),), zone_area=areas, zone_ids=areas)


def _shares_of_areas(design: Design) -> np.ndarray:
    """Fit the design, and return each record's share of its area's weight."""
    area = design.kind_area[design.kind]
    draws = fractional_weights(Reweighting(design, "numpy"))
    weights = sum(np.bincount(draw.record, draw.copies, len(area)) for draw in draws)
    return np.asarray(weights / np.bincount(area, weights)[area])


def _by_zone(design: Design) -> tuple[Design, np.ndarray, np.ndarray]:
    """Make each zone an area with its own copy of the records.

    Returns the design, and each copy's zone and record.
    """
    areas = Pools(design.kind_area[design.kind], design.weights, design.zone_area.max() + 1)
    size = _BYTES_A_LIMIT * areas.sizes[design.zone_area].sum()
    limits.require_memory("a limit for each household in each zone", size, "Take fewer zones.")
    zone, slot = areas.members(design.zone_area)
    record = areas.records[slot]
    pairs, kind = np.unique(zone * design.kinds + design.kind[record], return_inverse=True)
    kind_area, old = np.divmod(pairs, design.kinds)
    copied = replace(design, incidence=design.incidence[old], weights=design.weights[record])
    zones = np.arange(len(design.zone_area))
    return replace(copied, kind=kind, kind_area=kind_area, zone_area=zones), zone, record
