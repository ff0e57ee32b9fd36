"""The months, days, weekdays and hours that a column of dates or times keeps to.

Times are seconds since 1970 here. Their fields are those of the local time, if there is a `zone`.
"""

import math
from typing import TypeAlias

import numpy as np
import pandas as pd

from jaxsynth.disclosure.precision import GOLDEN
from jaxsynth.frames.summaries.columns.patterns import DAY

Calendar: TypeAlias = dict[str, list[int]]

FIELDS = {"months": (1, 12), "days": (1, 31), "weekdays": (1, 7), "hours": (0, 23)}
"""The range of each field. Monday is 1. A day beyond the end of a month means its last day."""
MOST_SLOTS = 2**22
_SIGNIFICANCE = 1e-3
_MOST_MOVED = 0.25
"""The share of the records that may have values too rare to be listed."""
_PROBES = 2**12


def find_calendar(
    times: np.ndarray, counts: np.ndarray, zone: str | None, dates: bool, min_count: int
) -> Calendar:
    """Find the fields in which the records keep to some values only, and list those values.

    `times` are distinct and rising, `counts` gives their numbers of records, and `dates` says that
    they have no time of day. A value is listed if `min_count` records have it. A field is kept if
    times spread evenly over the `inner_span` would fall on other values significantly more often.
    Records often come in batches, so the test counts each day once or, for hours, each time once.
    """
    from scipy.special import bdtr  # slow to import

    records, calendar = int(counts.sum()), {}
    first, last = inner_span(times, counts, min_count)
    span = last - first + (DAY if dates else 0)
    # Probes at multiples of the golden ratio spread evenly, and follow no daily or weekly cycle.
    probes = first + np.arange(_PROBES) * GOLDEN % 1 * span
    common_days = np.bincount(fields_of(times, zone, {})["days"], counts) >= min_count
    so_far = {"days": np.flatnonzero(common_days).tolist()}
    observed, uniform = fields_of(times, zone, so_far), fields_of(probes, zone, so_far)
    first_of_day = np.diff(times // DAY, prepend=-np.inf) > 0
    for field, (least, greatest) in FIELDS.items():
        sizes = np.bincount(observed[field], counts, greatest + 1)
        listed = np.flatnonzero(sizes >= min_count)
        moved = records - int(sizes[listed].sum())
        if (field == "hours" and dates) or moved > _MOST_MOVED * records:
            continue
        elsewhere = 1 - np.isin(uniform[field], listed).mean()
        choices = math.comb(greatest - least + 1, len(listed))
        trials = observed[field] if field == "hours" else observed[field][first_of_day]
        misses = np.count_nonzero(~np.isin(trials, listed))
        # A binomial test, with Bonferroni's correction for the ways to choose the listed values.
        if choices * bdtr(misses, len(trials), elsewhere) < _SIGNIFICANCE:
            calendar[field] = listed.tolist()
    return calendar


def inner_span(values: np.ndarray, counts: np.ndarray, min_count: int) -> tuple[float, float]:
    """Return the values of the `min_count`-th record from each end, or of the middle one."""
    stops = np.cumsum(counts)
    hidden = min(min_count - 1, (stops[-1] - 1) // 2)
    first, last = values[np.searchsorted(stops, [hidden + 1, stops[-1] - hidden])]
    return float(first), float(last)


def fields_of(times: np.ndarray, zone: str | None, calendar: Calendar) -> dict[str, np.ndarray]:
    """Return each time's month, day, weekday and hour.

    The last day of a month counts as the first of the calendar's days that is not before it, or
    else as 31. So 28 February fits a calendar that lists the 30th.
    """
    days = np.unique([*calendar.get("days", []), 31])
    index = pd.DatetimeIndex(np.floor(times).astype(np.int64).astype("datetime64[s]"))
    if zone is not None:
        index = index.tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return {
        "months": np.asarray(index.month),
        "days": np.where(index.is_month_end, days[np.searchsorted(days, index.day)], index.day),
        "weekdays": np.asarray(index.day_of_week) + 1,
        "hours": np.asarray(index.hour),
    }


def slot_of(calendar: Calendar, zone: str | None) -> int:
    """Return the length in seconds of the slots within which no field of the calendar changes.

    A time zone may be offset by quarters of an hour.
    """
    if zone is not None:
        return 900
    return 3600 if "hours" in calendar else DAY


def open_intervals(
    calendar: Calendar, zone: str | None, first: float, last: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and last second of each interval of this span that the calendar allows."""
    slot = slot_of(calendar, zone)
    starts = np.arange(first // slot, last // slot + 1) * slot
    fields = fields_of(starts, zone, calendar)
    allowed = np.all([np.isin(fields[name], listed) for name, listed in calendar.items()], axis=0)
    changes = np.flatnonzero(np.diff(allowed, prepend=False, append=False))
    return starts[changes[::2]], starts[changes[1::2] - 1] + slot - 1
