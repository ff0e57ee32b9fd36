"""Dates written as 19840317, and times of day written as 0835 or 8:35 PM.

They are summarised as dates and times, and come back as they were written. A pattern is one of
strftime's, in which `%-H` has no leading zero.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

DIGITS = {
    "%Y%m%d": "date",
    "%d%m%Y": "date",
    "%m%d%Y": "date",
    "%Y%m": "date",
    "%y%m%d": "date",
    "%Y%m%d%H%M": "datetime",
    "%Y%m%d%H%M%S": "datetime",
    "%H%M": "time",
    "%H%M%S": "time",
}
"""The patterns that are only digits, in the order in which they are tried, and their kinds."""
CLOCK_PATTERN = r"%-?H:%M(:%S)?|%-?I:%M(:%S)? %p"
"""Matches the patterns in which a time of day may be written."""
CLOCK = r"(\d\d?):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?\s?(?:([AaPp])\.?[Mm]\.?)?"
"""Matches such a time, with groups for the hour, minute, second and half of the day."""

DAY, _HOUR = 86_400, 3600
_YEARS = 1800, 2199
_NEVER = 9999
"""The year by which tables say that something has not ended."""
FIRST_SHORT_YEAR = 1969
"""As in POSIX, two digits stand for one of the hundred years from this."""
_ENOUGH_TIMES, _SPREAD = 24, 6
"""Digits without a full year need this many unrounded values, in this many hours or months."""


def pattern_of(traits: Mapping[str, Any]) -> str | None:
    """Return a column's pattern, if any, from its `traits` or from its entry in a summary."""
    return traits.get("as_integer") or traits.get("as_text")


def width_of(pattern: str) -> int:
    """Count the digits that a pattern in `DIGITS` writes."""
    return sum(map(_width, pattern[1::2]))


def from_digits(pattern: str, numbers: np.ndarray) -> np.ndarray:
    """Read numbers as days or seconds, by the pattern's kind. One that does not fit is NaN."""
    valid, fields = _split_digits(pattern, numbers)
    hour, minute, second = (fields.get(letter, 0) for letter in "HMS")
    seconds = _HOUR * hour + 60 * minute + second
    valid &= (minute < 60) & (second < 60)
    if DIGITS[pattern] == "time":
        return np.where(valid & (seconds <= DAY), seconds, np.nan)
    if "Y" in fields:
        year = fields["Y"]
    else:
        year = FIRST_SHORT_YEAR + (fields["y"] - FIRST_SHORT_YEAR) % 100
    month, day = fields["m"], fields.get("d", 1)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    first, after = (x.astype("datetime64[D]").astype(np.int64) for x in (months, following))
    valid &= ((year >= _YEARS[0]) & (year <= _YEARS[1])) | (year == _NEVER)
    valid &= (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first) & (hour < 24)
    days = first + day - 1
    return np.where(valid, days if DIGITS[pattern] == "date" else days * DAY + seconds, np.nan)


def is_convincing(pattern: str, numbers: np.ndarray, few: int) -> bool:
    """Say whether numbers that all fit a pattern could hardly be codes or rounded amounts.

    A four-digit year is evidence enough. Without one, the values must cover many hours or months
    and reach late minutes or days, even after the `few` lowest and highest records are left out.
    """
    if "%Y" in pattern:
        return True
    larger, smaller, late = ("m", "d", 28) if "%y" in pattern else ("H", "M", 45)
    fields = _split_digits(pattern, np.unique(numbers))[1]
    inner = _split_digits(pattern, np.unique(np.sort(numbers)[few:-few]))[1]
    unrounded = np.count_nonzero(fields[smaller] % 50)
    spread = len(np.unique(inner[larger])) >= _SPREAD and inner[smaller].max() >= late
    return bool(spread and unrounded >= _ENOUGH_TIMES)


def from_clock(cells: pd.Series) -> np.ndarray:
    """Read seconds since midnight, or NaN. As in a timetable, the hours may go on past 24."""
    parts = cells.str.extract(f"^{CLOCK}$")
    hour, minute, second = (parts[i].to_numpy(float, na_value=np.nan) for i in range(3))
    half = parts[3].fillna("").str.lower().to_numpy(object)
    from_12_hours = np.where(hour > 12, np.nan, hour % 12 + 12 * (half == "p"))
    hour = np.where(half == "", hour, from_12_hours)
    return np.asarray(_HOUR * hour + 60 * minute + np.nan_to_num(second))


def clock_pattern(cells: pd.Series, counts: np.ndarray, min_count: int) -> str:
    """Return the pattern in which most records write their times.

    `counts` is the number of records for each of the distinct `cells`. Only hours before 10 show
    whether a leading zero is written.
    """
    parts = cells.str.extract(f"^{CLOCK}$")

    def records(which: pd.Series) -> int:
        return int(counts[which.to_numpy(bool, na_value=False)].sum())

    half = records(parts[0].notna()) / 2
    padded, unpadded = records(parts[0].str.startswith("0")), records(parts[0].str.len() == 1)
    hour = "%-" if unpadded >= min_count and unpadded > padded else "%"
    seconds = ":%S" if records(parts[2].notna()) > half else ""
    return f"{hour}I:%M{seconds} %p" if records(parts[3].notna()) > half else f"{hour}H:%M{seconds}"


def to_digits(pattern: str, values: np.ndarray) -> np.ndarray:
    """Invert `from_digits`, for whole values."""
    fields, numbers = _calendar_fields(DIGITS[pattern], values), np.zeros(len(values), np.int64)
    for letter in pattern[1::2]:
        numbers = numbers * 10 ** _width(letter) + fields[letter]
    return numbers


def to_text(pattern: str, values: np.ndarray) -> np.ndarray:
    """Write whole values by a pattern, as an array of `str`."""
    distinct, codes = np.unique(values, return_inverse=True)
    fields = _calendar_fields(DIGITS.get(pattern, "time"), distinct)
    fields["I"], fields["p"] = (fields["H"] + 11) % 12 + 1, np.where(fields["H"] < 12, "AM", "PM")
    text = np.full(len(distinct), "")
    for unpadded, letter, after in re.findall(r"%(-?)(\w)([: ]?)", pattern):
        width = 1 if unpadded else _width(letter)
        text = text + np.strings.zfill(fields[letter].astype(str), width) + after
    return np.asarray(text.astype(object)[codes])


def _width(letter: str) -> int:
    return 4 if letter == "Y" else 2


def _split_digits(pattern: str, numbers: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Mark the numbers that could be in the pattern, and split them into fields by its letters."""
    valid = (numbers >= 0) & (numbers < 10 ** width_of(pattern)) & (np.floor(numbers) == numbers)
    rest, fields = np.where(valid, numbers, 0).astype(np.int64), {}
    for letter in reversed(pattern[1::2]):
        rest, fields[letter] = np.divmod(rest, 10 ** _width(letter))
    return valid, fields


def _calendar_fields(kind: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Split days or seconds into year, month and so on, each under its letter in strftime."""
    seconds = values * DAY if kind == "date" else values
    days = (seconds // DAY).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    year, month = np.divmod(months.astype(np.int64) + 12 * 1970, 12)
    hour = seconds // _HOUR if kind == "time" else seconds // _HOUR % 24
    date = {"Y": year, "y": year % 100, "m": month + 1, "d": (days - months).astype(np.int64) + 1}
    return date | {"H": hour, "M": seconds // 60 % 60, "S": seconds % 60}
