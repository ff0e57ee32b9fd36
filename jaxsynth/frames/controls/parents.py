"""Tell the rows of a control table that add up other zones from the zones themselves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.sums import find_sums
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing, match, may_be_total
from jaxsynth.frames.files.table import Table


def without_parent_zones(
    sets: Sequence[ControlSet], crosswalk: Table | None, remove: bool
) -> list[ControlSet]:
    """Drop the zones that are sums of others, such as a county listed among its districts.

    All the tables with the same zones are judged together. A zone that the crosswalk lists is
    always kept. Another is dropped only with `remove`, and only if chance cannot explain the sum or
    its label suggests a total. Otherwise it is kept, with a warning.
    """
    alike: dict[tuple[str, ...], list[ControlSet]] = {}
    for each in sets:
        alike.setdefault((each.zones.level, *each.zones.labels), []).append(each)
    parents: dict[str, set[str]] = {each.zones.level: set() for each in sets}
    for same_zones in alike.values():
        zones = same_zones[0].zones
        column = crosswalk and crosswalk.find(zones.level)
        listed = crosswalk.categories(column)[1] if crosswalk and column else []
        unlisted = match(zones.labels, listed, ids=True) < 0
        if len(zones) > 2 and unlisted.any():
            parents[zones.level] |= _parents(same_zones, unlisted, remove)
    return [_without(each, parents[each.zones.level]) for each in sets]


def _parents(sets: list[ControlSet], unlisted: np.ndarray, remove: bool) -> set[str]:
    """Warn of the `unlisted` zones that are sums of others, and return the labels to drop."""
    zones, table = sets[0].zones, sets[0].table
    orders = [np.argsort(zones.rows, kind="stable"), np.argsort(np.array(zones.labels))]
    targets = np.hstack([each.targets for each in sets])
    all_sums = [x for x in find_sums(targets, orders) if unlisted[x.whole]]
    sure = [x for x in all_sums if remove and (x.certain or may_be_total(zones.labels[x.whole]))]
    unsure = [x for x in all_sums if x.whole not in {each.whole for each in sure}]
    for sums, verdict in (
        (sure, "left out. If it is a zone of its own, list it in a crosswalk"),
        (unsure, 'used like them. If it is a total, label it "Total" or remove it'),
    ):
        if sums:
            sums.sort(key=lambda each: zones.rows[each.whole])
            first, parts = sums[0].whole, [zones.labels[i] for i in sums[0].parts]
            others = listing([zones.labels[each.whole] for each in sums[1:]], 50)
            doubt(
                f"{table.name}, row {zones.rows[first]}: {zones.level} {zones.labels[first]!r} is "
                f"the sum of {listing(parts, 3)}, and is {verdict}."
                + (f" The same goes for {others}." if len(sums) > 1 else ""),
                stops=sums is unsure,
            )
    return {zones.labels[each.whole] for each in sure}


def _without(each: ControlSet, parents: set[str]) -> ControlSet:
    """Return a set without the zones whose labels are in `parents`."""
    if not parents or parents.isdisjoint(each.zones.labels):
        return each
    kept = np.flatnonzero([label not in parents for label in each.zones.labels])
    stated, variances = (None if x is None else x[kept] for x in (each.stated, each.variances))
    zones, targets = each.zones.take(kept), each.targets[kept]
    return replace(each, zones=zones, targets=targets, stated=stated, variances=variances)
