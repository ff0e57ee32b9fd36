"""The levels at which a column can be estimated, and where the sample's respondents live."""

from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.controls.geography import column_by_zone
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.labels import fold, listing, match, natural_order, suggest
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.populations.study import Study
from jaxsynth.small_areas.intervals import Homes


class Places(NamedTuple):
    """The zones of a level of the controls, or of a column of the crosswalk."""

    level: str
    labels: list[str]
    values: Any
    """The labels as the caller gave them."""
    of_zone: np.ndarray
    """For each finest zone, the position in `labels` of the zone that it lies in."""


def places(study: Study, level: str | None) -> Places:
    """Return the zones of a level or of a crosswalk's column; by default, the finest."""
    names = _levels(study)
    at = 0 if level is None else match([str(level)], names)[0]
    if at < 0:
        advice = (
            "A crosswalk (--crosswalk) can name larger areas. " if study.crosswalk is None else ""
        )
        raise InputError(f"there is no level {level!r}. {advice}{suggest(str(level), names)}")
    geography = study.geography
    if at < len(geography.levels):
        zones = geography.levels[at]
        return Places(zones.level, zones.labels, zones.values, geography.of_zone[at])
    assert study.crosswalk is not None
    return _of_crosswalk(study, study.crosswalk, names[at])


def homes(study: Study, lives_in: str | None) -> Homes | None:
    """Say where each respondent lives, by the column `lives_in` or else by `sample_zone`.

    Return `None` if neither is given. The column's labels are taken as zones of the level that it
    is named for, or else of the level that places the most respondents. A tie goes to the coarser.
    """
    design, table = study.design, study.sample.table
    if lives_in is None:
        if study.options.sample_zone is None:
            return None
        area = np.where(design.kind >= 0, design.kind_area[design.kind], -1)
        return Homes(area, design.zone_area)
    column = table.column(lives_in, "lives_in")
    table = table.as_written(column)
    codes, labels = table.categories(column)
    given = ~numerals.is_missing(table.text(column)) & (design.expected > 0)

    def located(candidate: Places) -> np.ndarray:
        return np.asarray(match(labels, candidate.labels, ids=True)[codes])

    def suitability(candidate: Places) -> tuple[bool, int, int]:
        placed = int(np.count_nonzero(located(candidate)[given] >= 0))
        return placed > 0 and fold(candidate.level) == fold(column), placed, -len(candidate.labels)

    chosen = max(_candidates(study), key=suitability)
    home = located(chosen)
    unplaced = np.flatnonzero(given & (home < 0))
    if not (given & (home >= 0)).any():
        raise InputError(
            f"{table.name}: lives_in is {column!r}, but its labels, {listing(labels, 3)}, are not "
            f"those of any level: {chosen.level} has {listing(chosen.labels, 3)}. If they are "
            "larger areas, give a crosswalk (--crosswalk) with a column of them"
        )
    if unplaced.size:
        shown = listing([labels[code] for code in np.unique(codes[unplaced])], 5)
        warn(
            f"{table.place(unplaced[0], column)} is no {chosen.level} of the controls, like "
            f"{unplaced.size:,} row(s) in all: {shown}. They tell of no zone in particular.",
            InputWarning,
        )
    return Homes(np.where(home <= chosen.of_zone.max(), home, -1), chosen.of_zone)


def _levels(study: Study) -> list[str]:
    """Name the levels of the controls, and then the crosswalk's other columns."""
    names = [zones.level for zones in study.geography.levels]
    others = [] if study.crosswalk is None else list(study.crosswalk.columns)
    return names + [name for name, i in zip(others, match(others, names), strict=True) if i < 0]


def _candidates(study: Study) -> list[Places]:
    """Return the zones of each level in which respondents could be located."""
    candidates = []
    for level in _levels(study):
        try:
            candidates.append(places(study, level))
        except InputError:
            continue  # a column of the crosswalk that splits zones, or leaves some out
    return candidates


def _of_crosswalk(study: Study, crosswalk: Table, column: str) -> Places:
    """Treat a column of the crosswalk as a level, whose zones are sorted by their labels."""
    finest = study.geography.levels[0]
    labels, of_zone = np.unique(column_by_zone(crosswalk, column, finest), return_inverse=True)
    order = natural_order(labels.tolist())
    in_order = labels[order].tolist()
    if "" in in_order:
        zone = int(np.argmax(labels[of_zone] == ""))
        raise InputError(f"{crosswalk.name} gives {finest.name(zone)} no {column}")
    # Each label's first cell gives it the type that the caller used.
    table = crosswalk.as_written(column)
    codes, written = table.categories(column)
    first = {
        written[code]: row for code, row in zip(*np.unique(codes, return_index=True), strict=True)
    }
    values = table.frame[column].array.take([first[label] for label in in_order])
    values = values.astype(TEXT) if table.is_text else values
    return Places(column, in_order, values, np.argsort(order)[of_zone])
