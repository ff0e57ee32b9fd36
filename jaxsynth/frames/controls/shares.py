"""Read the control tables as shares of a population that is given separately."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.calls.results import unreported
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.weights.calibrate import calibrate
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
_NEARLY_ALL = 0.9
"""A table of counts gives the number of persons if it lists more than this share of them."""


class HouseholdSizes(NamedTuple):
    """What is needed to estimate how many persons a zone's households hold."""

    weights: np.ndarray
    areas: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    """Given a mask of the zones that are not empty, returns each record's area and each zone's."""
    keep_gaps: bool


def as_shares(
    sets: list[ControlSet],
    geography: Geography,
    total: float | Table,
    whole: bool,
    sample: HouseholdSizes,
) -> list[ControlSet]:
    """Turn tables of shares into counts, given the `total` number of records in each finest zone.

    Every table that counts records is read as shares. A table of the households' persons may hold
    either counts or shares, and shares are scaled to an estimate of the zone's number of persons.
    With `whole`, the counts are whole numbers.
    """
    zones, counting = geography.levels[0], [s for s in sets if s.counts_all == "records"]
    if not counting:
        raise InputError(
            "total counts the sample's rows, but no table gives shares of those; without one, "
            "tables of persons must hold counts"
        )
    if isinstance(total, Table):
        sizes = _sizes(total, zones, whole)
    else:
        sizes = np.full(len(zones), float(total))
    limits.require_at_most("the largest zone's population", sizes.max(), limits.ZONE_POPULATION)
    apportioned = {id(s): _apportioned(s, _totals(s, geography, sizes), whole) for s in counting}
    for each in counting:
        _remark_on_scale(each, counting, _totals(each, geography, sizes))
    shares, persons = _shares_of_persons(sets, geography, sizes, sample)
    if whole:
        # Rounding a running total keeps the sum of each larger zone, which a table may fix.
        order = np.lexsort(geography.of_zone)
        persons[order] = np.diff(np.round(np.cumsum(persons[order])), prepend=0)
    for each in shares:
        apportioned[id(each)] = _apportioned(each, _totals(each, geography, persons), whole)
        _remark_on_scale(each, shares, _totals(each, geography, persons))
    return [apportioned.get(id(each), each) for each in sets]


def _of_zone(each: ControlSet, geography: Geography) -> np.ndarray:
    """For each finest zone, its row of the set's targets."""
    return geography.of_zone[[zones.level for zones in geography.levels].index(each.zones.level)]


def _totals(each: ControlSet, geography: Geography, by_zone: np.ndarray) -> np.ndarray:
    """Add up a value of the finest zones into the set's zones."""
    return np.bincount(_of_zone(each, geography), by_zone, len(each.zones))


def _shares_of_persons(
    sets: list[ControlSet], geography: Geography, sizes: np.ndarray, sample: HouseholdSizes
) -> tuple[list[ControlSet], np.ndarray]:
    """Return the tables of persons that hold shares, and each finest zone's number of persons."""
    tables = [each for each in sets if each.counts_all == "persons"]
    possible = [s for s in tables if _may_be_shares(s, _totals(s, geography, sizes) > 0)]
    counts = [each for each in tables if not any(each is other for other in possible)]
    counted, source = _scaled_to_counts(sizes, counts, geography, sample.weights)
    shares = list[ControlSet]()
    for each in possible:
        most = sizes * each.added(np.ones(len(each.names), bool)).max()
        # Each household has a person, and a table of counts tells their number to within a tenth.
        span = (counted * 0.9, counted * 1.1) if source else (sizes, most)
        least, most = (_totals(each, geography, x) for x in span)
        least *= _listed_share(each, sample.weights)
        if _is_read_as_shares(each, least, most):
            shares.append(each)
        else:
            counts.append(each)
    if not shares:
        return [], np.zeros_like(sizes)
    households = [each for each in sets if each.counts_all == "records"]
    raked = _raked_persons(households, shares, geography, sizes, sample)
    persons, source = _scaled_to_counts(raked, counts, geography, sample.weights)
    note(
        f"The number of persons, {number(persons.sum())} in all, is taken from "
        f"{source or 'weights raked to the shares'}."
    )
    return shares, persons


def _scaled_to_counts(
    by_zone: np.ndarray, counts: list[ControlSet], geography: Geography, weights: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Scale `by_zone` to add up to the totals of the tables in `counts`, which count persons.

    `by_zone` has a value for each finest zone. Also return the name of the last table applied, if
    any.
    """
    source = None
    # The last scaling wins, so apply the finest table last, and among equals the first given.
    for each in sorted(counts, key=lambda each: -len(each.zones))[::-1]:
        given, sums = each.targets.sum(axis=1), _totals(each, geography, by_zone)
        if _listed_share(each, weights) > _NEARLY_ALL and not np.isnan(given).all():
            factors = np.where(np.isnan(given), 1.0, divide_or_zero(given, sums))
            by_zone, source = by_zone * factors[_of_zone(each, geography)], each.table.name
    return by_zone, source


def _may_be_shares(each: ControlSet, filled: np.ndarray) -> bool:
    """Whether a table's `filled` zones hold fractions, or add up to 1, or mostly to about 100."""
    cells = np.nan_to_num(each.targets[filled])
    sums = cells.sum(axis=1)
    fractions = (cells <= 1).all() and ((cells % 1).any() or (sums == 1).all())
    percentages = (sums < 120).all() and 2 * _near(sums, 100).sum() > len(sums)
    return bool(filled.any() and (fractions or percentages))


def _is_read_as_shares(each: ControlSet, least: np.ndarray, most: np.ndarray) -> bool:
    """Whether to read a table of persons as shares, and not as counts.

    `least` and `most` bound each zone's number of persons. A zone whose figures add up to something
    outside these shows that they are shares. Failing that, whole figures are read as counts and
    fractions as shares, with a warning.
    """
    filled, sums = most > 0, np.nansum(each.targets, axis=1)
    if not ((least < sums) & (sums <= most))[filled].all():
        return True
    shares, zone = bool((each.targets % 1 > 0).any()), int(np.argmax(filled))
    doubt(
        f"{each.table.name}, {each.zones.name(zone)}: {each.title} adds up to "
        f"{number(sums[zone])}, which could be the number of persons. It is read as "
        + ("shares. For counts, use a spec." if shares else "counts. Give shares as fractions.")
    )
    return shares


def _listed_share(each: ControlSet, weights: np.ndarray) -> float:
    """The share of the sample's persons who are in a category that the table lists."""
    return 1.0 if each.unlisted is None else 1 - each.share(each.unlisted.controls, weights)


def _raked_persons(
    households: list[ControlSet],
    persons: list[ControlSet],
    geography: Geography,
    sizes: np.ndarray,
    sample: HouseholdSizes,
) -> np.ndarray:
    """Estimate each finest zone's number of persons, by raking the weights to all the shares.

    A category has the share s if its count minus s times the table's total is 0, so the fit needs
    no number of persons to begin with. If the shares cannot all be met, only those of the
    households are used. `sizes` has each zone's number of households.
    """
    sets, (area, zone_area) = [*households, *persons], sample.areas(sizes > 0)
    traits = np.column_stack([area, *(each.codes for each in sets)])
    _, records, kind = np.unique(traits, axis=0, return_index=True, return_inverse=True)
    weights, members = np.bincount(kind, sample.weights), persons[0].dense(records).sum(axis=1)
    tables = []
    for each in sets:
        counted = np.ones(len(each.names), bool)
        if sample.keep_gaps and each.unlisted is not None:
            counted = ~each.unlisted.gaps
        cells = np.nan_to_num(each.targets[:, counted])[_of_zone(each, geography)]
        shares = divide_or_zero(cells, cells.sum(axis=1, keepdims=True))
        tables.append((each.dense(records)[:, counted], shares))

    estimates = np.zeros_like(sizes)
    for zone in np.flatnonzero(sizes):
        in_area = area[records] == zone_area[zone]
        in_zone = [(x[in_area], shares[zone]) for x, shares in tables]
        parts = [x - np.outer(x.sum(axis=1), shares) for x, shares in in_zone]
        for wanted in parts, parts[: len(households)]:
            incidence = np.column_stack([np.ones(in_area.sum()), *wanted])
            targets = np.eye(1, incidence.shape[1])[0]  # 1 for the weights' sum, and otherwise 0.
            with unreported():
                fit = calibrate(incidence, targets, weights=weights[in_area])
            if fit.converged:
                break
        estimates[zone] = sizes[zone] * (fit.weights @ members[in_area])
    return estimates


def _sizes(total: Table, zones: Zones, whole: bool) -> np.ndarray:
    """Read each zone's population from the table of totals."""
    column = total.find(zones.level)
    values = [c for c in total.columns if c != column]
    if len(values) != 1:
        raise InputError(
            f"{total.name} must have one column of totals beside {zones.level!r}, not "
            f"{listing(values)}"
        )
    labels = [str(i + 1) for i in range(len(total))]
    if column:
        require_distinct(total, total.ids(column)[0], "zone")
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
    """Read a set's targets as shares, and turn them into counts with these totals."""
    empty = np.isnan(each.targets).any(axis=1) | ((each.targets.sum(axis=1) == 0) & (totals > 0))
    if empty.any():
        zone = each.zones.name(int(np.argmax(empty)))
        raise InputError(f"{each.table.name}, {zone}: shares must be complete, and not all 0")
    scale = divide_or_zero(totals, each.targets.sum(axis=1))[:, None]
    counts = apportion(each.targets, totals).counts.astype(float) if whole else each.targets * scale
    return replace(each, targets=counts, stated=None, variances=each.all_variances * scale**2)


def _remark_on_scale(each: ControlSet, sets: list[ControlSet], totals: np.ndarray) -> None:
    """Report that a table was rescaled, and warn if its sums suggest that a category is missing.

    They do if they are near neither 1 nor 100. Figures that look like counts are suspect only if
    they also differ from the zones' `totals` and from the sums of another of the `sets`.
    """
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
