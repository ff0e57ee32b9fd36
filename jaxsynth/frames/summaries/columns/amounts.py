"""Which values a column of numbers or times can take: its decimals, its step and its calendar.

A column's *levels* are its distinct values, and its *entry* is what the summary says of it. With a
*step*, its values are an offset plus multiples of that step. A *calendar* limits times to the days
and hours that occur. Either way the allowed values are numbered consecutively, and a value's number
is its *place*.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsynth.disclosure.cells import LEAST_SHARE, decimals_of
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.summaries.columns.column_types import (
    SECOND_DECIMALS,
    SECONDS,
    Encoded,
    written,
)
from jaxsynth.frames.summaries.columns.patterns import DAY
from jaxsynth.frames.summaries.rules.calendars import find_calendar, inner_span
from jaxsynth.frames.summaries.rules.steps import common_step
from jaxsynth.frames.summaries.rules.supports import on_step, step_of, support_of
from jaxsynth.trees.support import Support

_YEAR = 366 * DAY


class Amounts(NamedTuple):
    """A column of numbers or times, with each record moved to the nearest allowed value."""

    column: Encoded
    entry: dict[str, Any]
    """What a summary says of the column, apart from its name and its distribution."""
    support: Support | None
    """The allowed values, if the column has a step or a calendar."""

    @property
    def places(self) -> np.ndarray:
        """The place of each level, or the levels themselves if there is no `support`."""
        levels = self.column.levels
        return levels if self.support is None else self.support.place_of(levels)

    @property
    def unit(self) -> float:
        """The distance between adjacent places, or 0 if the column may hold any number."""
        return step_of(self.entry) if self.support is None else 1.0

    def values(self, places: np.ndarray) -> np.ndarray:
        """Invert `places`. With a calendar, round them first, so as not to land in a weekend."""
        if self.support is None:
            return places
        return np.asarray(
            self.support.value_at(np.rint(places) if "calendar" in self.entry else places)
        )


def as_amounts(name: str, column: Encoded, min_count: int) -> Amounts:
    """Find the values that a column may take, and move each record to the nearest of them.

    A group of fewer than `min_count` records cannot decide the kind, the decimals or the step.
    """
    column, entry = with_decimals(column, min_count)
    counts = column.counts
    # If nearly all records have values common enough to be published one by one, none will be drawn
    # between those values, so no step is needed.
    rare = counts < max(min_count, 2, LEAST_SHARE * counts.sum())
    if counts[rare].sum() < min_count:
        return Amounts(column, entry, None)
    entry |= find_steps(column, entry, min_count)
    if "step" in entry:
        column = _moved(column, on_step(entry, column.levels))
    if "calendar" in entry:
        if support := _calendar_support(column, entry, min_count):
            return Amounts(_moved(column, _nearest(support, column.levels)), entry, support)
        del entry["calendar"]
        doubt(
            f"{name!r} spans too long a time to keep to the days and hours that occur. "
            "If a date such as 9999-12-31 stands for a gap, name it in missing (--missing)"
        )
    if "step" not in entry:
        return Amounts(column, entry, None)
    # The support is one unbounded interval, whose places count the steps from the offset.
    origin, step = np.array([entry.get("offset", 0.0)], float), np.array(entry["step"], float)
    return Amounts(column, entry, Support(origin, origin + np.inf, np.zeros(1), step))


def with_decimals(column: Encoded, min_count: int) -> tuple[Encoded, dict[str, Any]]:
    """Round the column to the decimals that nearly all its records have, and start its entry.

    This also settles its kind: datetimes that are nearly all at midnight become dates, and numbers
    read from text become integers if they have no decimals.
    """
    kind, counts = column.kind, column.counts
    if kind == "datetime" and not column.traits:
        after_midnight = counts[column.levels % DAY > 0].sum()
        if after_midnight < min_count:
            column, kind = column.with_levels(column.levels // DAY), "date"
    fractional = kind in ("number", "numeral", "duration")
    decimals = decimals_of(column.levels, counts, min_count) if fractional else 0
    if kind == "numeral":
        kind = "integer" if decimals == 0 else "number"
    if kind == "duration" and (decimals is None or decimals > SECOND_DECIMALS):
        decimals = SECOND_DECIMALS
    entry: dict[str, Any] = {"kind": kind} | column.traits
    if decimals is not None and (kind == "number" or decimals):
        entry["decimals"] = decimals
    return _moved(column._replace(kind=kind), on_step(entry, column.levels)), entry


def find_steps(column: Encoded, entry: dict[str, Any], min_count: int) -> dict[str, Any]:
    """Return the `step`, `offset` and `calendar` of a column, as far as it has them."""
    fields: dict[str, Any] = {}
    counts, unit = column.counts, step_of(entry)
    levels, counts = column.levels[counts > 0], counts[counts > 0]
    if not unit or not len(levels):
        return fields
    step, offset = common_step(levels / unit, counts, min_count)
    if step > 1:
        fields["step"] = written("number", round(step * unit, entry.get("decimals", 0)))
    if offset:
        fields["offset"] = written("number", round(offset * unit, entry.get("decimals", 0)))
    if column.kind in SECONDS:
        times, dates = levels * SECONDS[column.kind], column.kind == "date"
        if calendar := find_calendar(times, counts, entry.get("timezone"), dates, min_count):
            fields["calendar"] = calendar
    return fields


def _calendar_support(column: Encoded, entry: dict[str, Any], min_count: int) -> Support | None:
    """List the times that the column's calendar allows, or return `None` if they are too many.

    Places count from 1970, so that a round place reveals nothing of where the records start. The
    list ignores the most extreme records, fewer than `min_count` at each end. It reaches a year
    beyond the rest, so that moving those extremes into it does not merge them with the rest.
    """
    first, last = inner_span(column.levels, column.counts, min_count)
    margin = _YEAR / SECONDS[column.kind]
    support = support_of(entry, np.array([[min(first, 0) - margin, max(last, 0) + margin]]))
    if support is None:
        return None
    origin = support.place_of(_nearest(support, np.zeros(1)))
    return replace(support, first_place=support.first_place - origin)


def _nearest(support: Support, values: np.ndarray) -> np.ndarray:
    """Return the nearest value of the support to each. A tie goes to the lower."""
    values = support.clip(values)
    down, up = support.round_down(values), support.round_up(values)
    return np.asarray(np.where(values - down <= up - values, down, up))


def _moved(column: Encoded, levels: np.ndarray) -> Encoded:
    """Give the column these levels. If none changes, its records need not be coded again."""
    return column.with_levels(levels) if (levels != column.levels).any() else column
