"""Which values a column of numbers or times can take: its decimals, its step and its calendar."""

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
    """What a summary says of the column, but for its name and its distribution."""
    support: Support | None
    """The allowed values, if there is a step or a calendar. Cells are cut among their places."""

    @property
    def places(self) -> np.ndarray:
        """The levels, on a scale on which every `unit` is an allowed value."""
        levels = self.column.levels
        return levels if self.support is None else self.support.place_of(levels)

    @property
    def unit(self) -> float:
        """The least difference between two places, or 0 if there is none."""
        return step_of(self.entry) if self.support is None else 1.0

    def values(self, places: np.ndarray) -> np.ndarray:
        """Invert `places`. A calendar's are rounded, as a weekend may lie between two of them."""
        if self.support is None:
            return places
        return np.asarray(
            self.support.value_at(np.rint(places) if "calendar" in self.entry else places)
        )


def as_amounts(name: str, column: Encoded, min_count: int) -> Amounts:
    """Find the values that a column may take, and move its records to them.

    Fewer than `min_count` records have no say in the kind, the decimals or the step.
    """
    column, entry = with_decimals(column, min_count)
    counts = column.counts
    # Where every value is published by itself, there is nothing to draw between them.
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
    # The support is one interval without an end, whose places count the steps from the offset.
    origin, step = np.array([entry.get("offset", 0.0)], float), np.array(entry["step"], float)
    return Amounts(column, entry, Support(origin, origin + np.inf, np.zeros(1), step))


def with_decimals(column: Encoded, min_count: int) -> tuple[Encoded, dict[str, Any]]:
    """Round the column as nearly all its records are rounded, and start its entry."""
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
    """List the times that the column's calendar allows.

    Its places count from 1970, so that a round place shows nothing of where the records start. It
    reaches a year beyond the records that have a say, so that the extremes stay apart from them.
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
