"""Read the control tables as shares of a population that is given apart."""

from dataclasses import replace

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.frames.controls.geography import Geography
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.zones import Zones, require_distinct
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import listing, match
from jaxsynth.frames.files.table import Table
from jaxsynth.integers.apportion import apportion

_ROUNDING = 0.02
"""How far rounded shares may be from adding up to 1."""


def as_shares(
    sets: list[ControlSet], geography: Geography, total: float | Table, whole: bool
) -> list[ControlSet]:
    """Apportion each table of records to the stated population of its zones."""
    zones, counting = geography.levels[0], [s for s in sets if s.counts_all == "records"]
    if not counting:
        raise InputError(
            "total counts the sample's rows, but no table gives shares of those; tables of "
            "persons must hold counts"
        )
    sizes = (
        _sizes(total, zones, whole)
        if isinstance(total, Table)
        else np.full(len(zones), float(total))
    )
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    totals = {
        level.level: np.bincount(of_zone, sizes, len(level))
        for level, of_zone in zip(geography.levels, geography.of_zone, strict=True)
    }
    found = [
        _apportioned(s, totals[s.zones.level], whole) if s.counts_all == "records" else s
        for s in sets
    ]
    for each in counting:
        _remark_on_scale(each, counting, totals[each.zones.level])
    return found


def _sizes(total: Table, zones: Zones, whole: bool) -> np.ndarray:
    column = total.find(zones.level)
    values = [c for c in total.columns if c != column]
    if len(values) != 1:
        raise InputError(
            f"{total.name} must have one column of totals beside {zones.level!r}, not "
            f"{listing(values)}"
        )
    labels = [str(i + 1) for i in range(len(total))]
    if column:
        require_distinct(total, total.as_written(column).categories(column)[0], "zone")
        labels = total.as_written(column).text(column).to_pylist()
    rows = match(zones.labels, labels, ids=True)
    if (rows < 0).any():
        raise InputError(f"{total.name} lacks {zones.name(int(np.argmax(rows < 0)))}")
    total.require_plain_counts(values)
    numbers = total.numbers(values[0])
    if (spare := np.setdiff1d(np.flatnonzero(numbers), rows)).size:
        shown = listing([labels[row] for row in spare], 10)
        doubt(f"{total.name} has the zone(s) {shown}, which no table has. They are left out.")
    if whole and (split := np.flatnonzero(numbers[rows] % 1)).size:
        place = total.place(rows[split[0]], values[0])
        (doubt if (numbers[rows][split] < 10).any() else note)(
            f"{place}: {number(numbers[rows[split[0]]])} is rounded to whole people, as in "
            f"{split.size:,} zone(s)."
        )
    return np.asarray(np.floor(numbers[rows] + 0.5) if whole else numbers[rows])


def _apportioned(each: ControlSet, totals: np.ndarray, whole: bool) -> ControlSet:
    """A set's targets read as shares, and turned into counts with these totals."""
    empty = np.isnan(each.targets).any(axis=1) | ((each.targets.sum(axis=1) == 0) & (totals > 0))
    if empty.any():
        zone = each.zones.name(int(np.argmax(empty)))
        raise InputError(f"{each.table.name}, {zone}: shares must be complete, and not all 0")
    scale = divide_or_zero(totals, each.targets.sum(axis=1))[:, None]
    counts = apportion(each.targets, totals).counts.astype(float) if whole else each.targets * scale
    return replace(each, targets=counts, stated=None, variances=each.all_variances * scale**2)


def _remark_on_scale(each: ControlSet, sets: list[ControlSet], totals: np.ndarray) -> None:
    """Figures that add up neither to a whole nor to what the others do may lack a category."""
    sums = each.targets.sum(axis=1)
    odd = (totals > 0) & ~_near(sums, 1) & ~_near(sums, 100)
    others = [s.targets.sum(axis=1) for s in sets if s.zones is each.zones and s is not each]
    fractions = (each.targets <= 1).all() and (each.targets % 1).any()
    percentages = sums.max() < 120 and any(_near(x, 100).mean() > 0.5 for x in [sums, *others])
    if not fractions and not percentages:
        first = next((x for x in others if not (_near(x, 1) | _near(x, 100)).all()), sums)
        odd &= (np.abs(sums - first) > 0.1 * first) & ~_near(sums, totals)
    if odd.any():
        zone = int(np.argmax(odd))
        doubt(
            f"{each.table.name}, {each.zones.name(zone)}: {each.title} adds up to "
            f"{number(sums[zone])}, and is rescaled to the whole population, as in "
            f"{odd.sum():,} zone(s). Is a category missing?"
        )
    else:
        note(f"{each.table.name}: {each.title} is read as shares, and rescaled to the total.")


def _near(sums: np.ndarray, whole: float | np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(sums - whole) <= _ROUNDING * whole)
