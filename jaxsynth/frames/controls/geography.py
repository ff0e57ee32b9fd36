"""Line up the zones of all the tables, nest their levels, and tie records to their own areas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.controls.zones import Zones
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.labels import did_you_mean, flag, listing, match, suggest
from jaxsynth.frames.files.table import Table


@dataclass(frozen=True)
class Geography:
    """The levels of zones, from the finest up, and how they nest."""

    levels: list[Zones]
    of_zone: list[np.ndarray]
    """For each level, the position of the zone that each finest zone lies in."""


def line_up(sets: Sequence[ControlSet]) -> list[ControlSet]:
    """Give all the sets of a level the zones of its first set, in the same order.

    If those zones have no names, they take them from a later set that lists the same zones.
    """
    firsts: dict[str, ControlSet] = {}
    for each in sets:
        first = firsts.setdefault(each.zones.level, each)
        if each.zones.labels == first.zones.labels and not first.zones.names:
            firsts[each.zones.level] = replace(
                first, zones=replace(first.zones, names=each.zones.names)
            )
    return [_with_zones_of(firsts[each.zones.level], each) for each in sets]


def _with_zones_of(first: ControlSet, other: ControlSet) -> ControlSet:
    """Put `other` in the zones of `first`. Refuse a zone with counts that only one of them has."""
    if other.zones.labels == first.zones.labels:
        return replace(other, zones=first.zones)
    position = match(other.zones.labels, first.zones.labels, ids=True)
    extra = np.flatnonzero((position < 0) & (np.nansum(other.targets, axis=1) > 0))
    lacking = np.setdiff1d(np.flatnonzero(np.nansum(first.targets, axis=1) > 0), position)
    for has, lacks, unmatched in (other, first, extra), (first, other, lacking):
        if unmatched.size:
            labels = [has.zones.labels[i] for i in unmatched]
            sizes = ""
            if len(has.zones) != len(lacks.zones):
                sizes = f" It has {len(has.zones):,} zones against {len(lacks.zones):,}."
            raise InputError(
                f"{has.table.name} has the zone(s) {listing(labels, 5)}, which {lacks.table.name} "
                f"lacks.{sizes}{did_you_mean(labels[0], lacks.zones.labels)}"
            )
    matched = position >= 0
    targets, variances = np.zeros((2, len(first.zones), other.targets.shape[1]))
    np.add.at(variances, position[matched], other.all_variances[matched])
    np.add.at(targets, position[matched], other.targets[matched])
    stated = np.full(len(first.zones), np.nan)
    if other.stated is not None:
        stated[position[matched]] = other.stated[matched]
    return replace(other, zones=first.zones, targets=targets, stated=stated, variances=variances)


def nest(sets: Sequence[ControlSet], crosswalk: Table | None) -> Geography:
    """Order the levels, and find each finest zone's place in the others."""
    firsts: dict[str, ControlSet] = {}
    for each in sets:
        firsts.setdefault(each.zones.level, each)

    def fineness(each: ControlSet) -> int:
        """Count a level's zones, in the crosswalk if it can, since a table may lack some."""
        column = None if crosswalk is None else crosswalk.find(each.zones.level)
        return len(crosswalk.categories(column)[1] if crosswalk and column else each.zones)

    ordered = sorted(firsts.values(), key=fineness, reverse=True)
    levels = [each.zones for each in ordered]
    finest = levels[0]
    of_zone = [np.arange(len(finest))]
    if len(levels) == 1:
        return Geography(levels, of_zone)
    if crosswalk is None:
        raise InputError(
            f"the controls are at the levels {listing([zones.level for zones in levels])}. Give a "
            f"crosswalk (--crosswalk): a table with a row for each {finest.level} and a column for "
            "each level"
        )

    rows = _positions(crosswalk, finest)
    if (unused := np.flatnonzero(rows < 0)).size:
        note(
            f"{crosswalk.place(unused[0])} is in no table. Such rows are left out: {unused.size:,}."
        )
    for above, below, each in zip(levels[1:], levels, ordered[1:], strict=False):
        parents = _positions(crosswalk, above)
        if (stray := np.flatnonzero((rows < 0) & (parents >= 0))).size:
            label = crosswalk.text(crosswalk.column(finest.level))[stray[0]].as_py()
            raise InputError(
                f"{crosswalk.place(stray[0])}: {finest.level} {label} lies in {above.level} "
                f"{above.labels[parents[stray[0]]]}, but is missing from {ordered[0].table.name}"
            )
        labels = column_by_zone(crosswalk, crosswalk.column(above.level), finest)
        position = match(labels, above.labels, ids=True)
        if (position < 0).any():
            zone = int(np.argmax(position < 0))
            raise InputError(
                f"{above.level} {labels[zone] or repr('')}, in which {finest.level} "
                f"{finest.labels[zone]} lies, is missing from {each.table.name}"
            )
        for childless in np.setdiff1d(np.arange(len(above)), position):
            if any(np.nansum(s.targets[childless]) for s in sets if s.zones.level == above.level):
                raise InputError(
                    f"{above.level} {above.labels[childless]} of {each.table.name} is missing from "
                    f"{crosswalk.name}"
                )
        _require_one_parent(crosswalk, below, of_zone[-1], above.level, position, above.labels)
        of_zone.append(position)
    return Geography(levels, of_zone)


def column_by_zone(table: Table, column: str, zones: Zones) -> list[str]:
    """Return the label that a column gives to each zone. Each must have exactly one."""
    rows = _positions(table, zones)
    if (absent := np.setdiff1d(np.arange(len(zones)), rows)).size:
        missing = listing([zones.labels[i] for i in absent], 5, str)
        raise InputError(f"{zones.level} {missing}: missing from {table.name}")
    codes, labels = table.ids(column)
    codes = codes[rows >= 0]
    _require_one_parent(table, zones, rows[rows >= 0], column, codes, labels)
    return [labels[code] for code in codes[np.unique(rows[rows >= 0], return_index=True)[1]]]


def areas(
    sample: Sample, column: str | None, zones: Zones, lookups: Sequence[Table], filled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the area of each record (-1 if it serves no zone), and the area of each zone.

    `column` is the sample's column of areas. The first of the `lookups` that has it says in which
    area each zone lies; otherwise each zone is an area. `filled` marks the zones that may have
    people, and it is an error if such a zone's area has no record.
    """
    if column is None:
        return np.zeros(len(sample.table), int), np.zeros(len(zones), int)
    column = sample.table.column(column, "sample_zone")
    holder = next((t for t in lookups if t.find(column) and t.find(zones.level)), None)
    wanted = column_by_zone(holder, holder.column(column), zones) if holder else zones.labels
    names, zone_area = np.unique(wanted, return_inverse=True)
    codes, labels = sample.table.ids(column)
    area = match(labels, names.tolist(), ids=True)[codes]
    if (unserved := filled & ~np.isin(zone_area, area[sample.weights > 0])).any():
        zone = int(np.argmax(unserved))
        where = (
            "" if holder else f" If areas span zones, give a crosswalk with a column {column!r}."
        )
        raise InputError(
            f"{zones.name(zone)}: no record of {sample.table.name} has {column} {wanted[zone]!r}. "
            f"{suggest(wanted[zone], labels)}{where}"
        )
    if (unused := (area < 0) & (sample.weights > 0)).any():
        shown = listing([labels[code] for code in np.unique(codes[unused])])
        note(f"{sample.table.name}: {unused.sum():,} row(s) of {column} {shown} serve no zone.")
    return area, zone_area


def _positions(table: Table, zones: Zones) -> np.ndarray:
    """Return the position among `zones` of each row's zone, or -1."""
    column = table.find(zones.level)
    if column is None:
        alike = (
            c
            for c in table.columns
            if (match(zones.labels[:50], table.categories(c)[1], ids=True) >= 0).all()
        )
        other = next(alike, None)
        renaming = flag("rename", f"{other}={zones.level}")
        hint = f"Its {other!r} holds those zones: rename it ({renaming})"
        raise InputError(
            f"{table.name} has no column {zones.level!r}. "
            f"{hint if other else suggest(zones.level, table.columns)}"
        )
    codes, labels = table.ids(column)
    return np.asarray(match(labels, zones.labels, ids=True)[codes])


def _require_one_parent(
    table: Table, zones: Zones, child: np.ndarray, level: str, parent: np.ndarray, labels: list[str]
) -> None:
    """Refuse a zone that `table` puts in two zones of the `level` above.

    `child` and `parent` list the pairs, as positions in `zones` and in the parents' `labels`.
    """
    pairs = np.unique(np.column_stack([child, parent]), axis=0)
    if (twice := np.flatnonzero(np.diff(pairs[:, 0]) == 0)).size:
        (zone, one), (_, other) = pairs[twice[0] : twice[0] + 2]
        raise InputError(
            f"{table.name} puts {zones.level} {zones.labels[zone]} in both {level} {labels[one]} "
            f"and {level} {labels[other]}. Each zone needs a single parent"
        )
