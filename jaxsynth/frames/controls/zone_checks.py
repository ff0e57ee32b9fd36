"""Check that each row which was read as a zone is one, and not a total, a year or a heading."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.frames.controls.margins.keys import attribute_of, holds_bands
from jaxsynth.frames.controls.margins.names import are_dates, is_constant_year
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import flag, listing
from jaxsynth.frames.files.table import UNNAMED
from jaxsynth.frames.files.total_rows import adds_up, common_unit

_LEAST_TOTAL = 100
"""A smaller zone is about the sum or the mean of others too often by chance."""
_A_LITTLE_ABOVE, _FAR_ABOVE = 1.1, 10
"""A total may be a little above its zones' sum, if some people have no zone, or far above it.

The second is the case of a country that is listed with a few of its districts.
"""
_NO_CITY = 100
"""No city has this many times the people of all the other zones of its table."""
_NEAR = 0.05
"""The weights bear out some zones if they add up to within this share of those zones' people."""
_MOST_GROWTH = 1.25
"""One place's counts in different years are within this factor of each other."""
_YEAR = re.compile(r"(?<!\d)(?:19|20)\d\d(?!\d)")


def check_zone_labels(margins: Sequence[Margin], vocabulary: Vocabulary) -> None:
    """Warn if the zones look like an attribute's bands or, with no header, like its labels."""
    table, zones = margins[0].table, margins[0].zones
    taken = [name for each in margins for name in each.attributes]
    column = table.find(zones.level) or unnamed_ids(table)
    if not column or len(zones) < 2 or not (column in UNNAMED or holds_bands(table, column)):
        return
    if attribute := attribute_of(table, column, taken, vocabulary):
        doubt(
            f"{table.name}: {column!r} is taken for zones, but {listing(zones.labels, 3)} fit the "
            f"sample's {attribute!r}. Name it for that ({flag('rename', f'{column}={attribute}')}) "
            f"or say that it holds the zones ({flag('zone', column)})."
        )


def check_zones(sets: Sequence[ControlSet], weighted: float) -> None:
    """Warn of the rows that do not look like zones.

    `weighted` is the population that the sample's weights stand for, or NaN. A row is *surplus*,
    and so more suspect, if the table agrees with that population only when the row is left out.
    """
    first, counts = sets[0], np.hstack([each.targets for each in sets])
    sizes = np.nansum(next((x for x in sets if x.counts_all == "records"), first).targets, axis=1)
    agrees = abs(sizes.sum() / weighted - 1) < _NEAR
    is_surplus = (np.abs((sizes.sum() - sizes) / weighted - 1) < _NEAR) & (not agrees)
    _check_largest(first, counts, is_surplus, agrees)
    _check_outer_rows(first, agrees)
    _check_part_of_a_zone(first, counts, is_surplus)
    if not agrees:
        _check_years(first)


def _check_largest(
    first: ControlSet, counts: np.ndarray, is_surplus: np.ndarray, agrees: bool
) -> None:
    """Warn if the largest zone, or a copy of it, looks like a total of all the others."""
    zones, top = first.zones, int(np.argmax(np.nansum(counts, axis=1)))
    counts = counts[:, ~np.isnan(counts[top])]
    whole, gaps = counts[top], np.isnan(counts)
    # Fill each suppressed cell with the share of its zone that it has in the largest zone.
    sizes = divide_or_zero(np.nansum(counts, axis=1), ~gaps @ whole)
    counts = np.where(gaps, np.outer(sizes, whole), counts)
    largest = np.isclose(counts, whole, rtol=0.02).all(axis=1)
    others = counts[~largest & counts.any(axis=1)]
    if len(others) < 3 or whole.sum() < _LEAST_TOTAL:
        return
    labels = [zones.labels[i] for i in np.flatnonzero(largest)]
    said = f"{first.table.name}: {zones.level} {labels[0]!r} is"
    advice = 'zones, and is used like them. If it is their total, label it "Total" or remove it.'
    advice += f" The same goes for {listing(labels[1:])}." if labels[1:] else ""
    at_an_end = zones.rows[top] in (zones.rows.min(), zones.rows.max())
    times = whole.sum() / others.sum()
    # In a table made by hand, all the zones may be multiples of one row.
    spread = np.ptp(others / others.sum(axis=1, keepdims=True), axis=0).max()
    if adds_up(whole, others):
        doubt(f"{said} about the sum of the other {advice}", spread > 1e-9 or len(whole) == 1)
    elif is_surplus[top] and times > 1:
        doubt(f"{said} {times:,.2f} times all the other {advice} The weights fit without it.")
    elif at_an_end and not labels[0].isdecimal() and _is_above(whole, others):
        # A large city can dwarf the other zones too, but its shares differ from theirs.
        same_shares = np.allclose(whole, times * others.sum(axis=0), rtol=1e-3, atol=1)
        stops = (same_shares and spread > 0.01) or (times > _NO_CITY and not agrees)
        doubt(f"{said} {times:,.2f} times all the other {advice}", stops)


def _is_above(whole: np.ndarray, others: np.ndarray) -> bool:
    """Whether a row is a little above the sum of others in every cell, or else far above it."""
    sums = others.sum(axis=0)
    a_little = (sums <= whole).all() and (whole <= _A_LITTLE_ABOVE * sums + 1).all()
    far = len(others) > 3 and (whole >= _FAR_ABOVE * sums).all()
    return bool((a_little or far) and np.median(others.sum(axis=1)) >= _LEAST_TOTAL)


def _check_outer_rows(first: ControlSet, agrees: bool) -> None:
    """Warn if a table's first or last row numbers its columns, gives a year, or holds means."""
    zones, counts = first.zones, first.targets
    if len(zones) < 4 or counts.shape[1] < 2 or np.median(counts.sum(axis=1)) < _LEAST_TOTAL:
        return
    for zone in np.argmin(zones.rows), np.argmax(zones.rows):
        row, others = counts[zone], np.delete(counts, zone, axis=0)
        # In a table made by hand, the zones may all be alike, or all be round numbers.
        varied = (others.std(axis=0) > np.sqrt(others.mean(axis=0))).all()
        may_be_mean = varied and common_unit(np.nan_to_num(counts)) == 1 and not agrees
        counts_up = len(row) > 2 and 1 <= row.min() < 4 and (np.diff(np.sort(row)) == 1).all()
        if counts_up and zone == np.argmin(zones.rows):
            seems = "numbers the columns"
        elif is_constant_year(row):
            seems = "gives a year"
        elif may_be_mean and np.abs(row - others.mean(axis=0)).max() <= 0.5:
            seems = "is the mean of the others"
        else:
            continue
        doubt(
            f"{first.table.name}, row {zones.rows[zone]}: {zones.labels[zone]!r} is used as a "
            f"{zones.level}, though it looks as if it {seems}. If it does, remove the row.",
            # Two cells may be equal by chance.
            stops=len(row) > 2 or not agrees,
        )


def _check_part_of_a_zone(first: ControlSet, counts: np.ndarray, is_surplus: np.ndarray) -> None:
    """Warn of a row like `of which: the town`, which is part of the row above it.

    In most languages such a label begins in lower case, unlike the names of the zones.
    """
    zones, order = first.zones, np.argsort(first.zones.rows)
    lower = np.array([zones.labels[zone][:1].islower() for zone in order])
    upper = np.array([zones.labels[zone][:1].isupper() for zone in order])
    within = (counts[order[1:]] <= counts[order[:-1]]).all(axis=1)
    parts = order[1:][upper[:-1] & lower[1:] & within]
    if parts.size and 2 * lower.sum() <= len(order):
        doubt(
            f"{first.table.name}: {listing([zones.labels[zone] for zone in parts], 5)} may be part "
            f"of the row above, and is used as another {zones.level}. If it is a part, remove it.",
            stops=bool(is_surplus[parts].any()),
        )


def _check_years(first: ControlSet) -> None:
    """Warn if the zones are years under no header, or the same places in each of several years."""
    zones, table = first.zones, first.table
    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, label in enumerate(zones.labels):
        rows_of[_YEAR.sub("", label)].append(row)
    if min(map(len, rows_of.values())) < 2:
        return
    # Numbers such as 2017 are common ids of zones, so a header that says so is believed.
    dated = len(rows_of) > 1 or (table.columns[0] in UNNAMED and are_dates(zones.labels))
    # Unlike neighbouring zones, one place changes little from year to year.
    years = (first.targets[rows] for rows in rows_of.values())
    if dated and all((x.max(axis=0) <= _MOST_GROWTH * x.min(axis=0)).all() for x in years):
        doubt(
            f"{table.name}: {listing(zones.labels, 3)} are used as different zones, though they "
            "seem to differ by their year. If they do, keep the rows of one year."
        )
