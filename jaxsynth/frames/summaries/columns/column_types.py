"""The kinds of column, and how their values are turned into numbers and back."""

import math
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsynth.disclosure.variables import count_codes, recode
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.summaries.columns.patterns import DAY, to_digits, to_text

TIME_UNITS: dict[str, Any] = {"date": "D", "datetime": "s"}
LABELLED = ("label", "boolean")
KINDS = ("integer", "number", *TIME_UNITS, "time", "duration", *LABELLED)
SECOND_DECIMALS = 9
SECONDS = {"date": DAY, "datetime": 1}
"""How many seconds there are in the unit that dates, or datetimes, are counted in."""


class ParsedColumn(NamedTuple):
    """The kind of a column, and the value that each of its distinct cells stands for."""

    kind: str
    """One of `KINDS`, or `"numeral"` for numbers written as text, which may or may not be whole."""
    values: np.ndarray
    """A date is in days since 1970, and a datetime in seconds since 1970. A time or duration is in
    seconds, and a label is its position in `labels`. A missing value is NaN."""
    labels: list[Any]
    traits: dict[str, str]
    """What else it takes to restore the dtype: `timezone`, `categorical` or a pattern."""


class Encoded(NamedTuple):
    """A column as its distinct values, and each record's place among them."""

    kind: str
    levels: np.ndarray
    """The distinct values, in rising order. Every label has one, even if no record has it."""
    codes: np.ndarray
    """Each record's position in `levels`, or -1 if its value is missing."""
    labels: list[Any]
    traits: dict[str, str]

    @property
    def counts(self) -> np.ndarray:
        """How many records have each level."""
        return np.asarray(count_codes(self.codes, levels=len(self.levels)))

    @property
    def values(self) -> np.ndarray:
        """Each record's level, and NaN for a gap."""
        return np.asarray(np.append(self.levels, np.nan)[self.codes])

    def in_seconds(self) -> "Encoded":
        """Count dates in seconds, so that they can be compared with times. Other kinds stay."""
        return self._replace(levels=self.levels * SECONDS.get(self.kind, 1))

    def with_levels(self, values: np.ndarray) -> "Encoded":
        """Return the column with level i changed to `values[i]`.

        Levels that get the same value merge. The records of a level that gets NaN become missing.
        """
        levels = np.arange(len(self.labels)) if self.labels else np.unique(values)
        levels = levels[~np.isnan(levels)]
        new = np.where(np.isnan(values), -1, np.searchsorted(levels, values))
        return self._replace(levels=levels, codes=recode(self.codes, new))


def label_key(label: str | int) -> tuple[bool, str | int]:
    """Sort the labels that are integers before those that are text."""
    return isinstance(label, str), label


def read_times(column: pd.Series) -> ParsedColumn:
    """Read a column as dates, or as times to the second."""
    zone = getattr(column.dtype, "tz", None)
    if zone is None and column.dtype == object:
        zones = {str(t.tzinfo) for t in column.dropna() if getattr(t, "tzinfo", None)}
        zone = "UTC" if len(zones) > 1 else min(zones, default=None)
    if pd.api.types.infer_dtype(column, skipna=True) == "date":
        # pandas 2 would count nanoseconds, which reach back only to 1677.
        column = pd.Series(column.where(column.notna(), None).to_numpy("datetime64[s]"))
    times = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("datetime64[s]")
    seconds = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    if zone is not None:
        name = str(zone) if is_timezone(str(zone)) else "UTC"
        return ParsedColumn("datetime", seconds, [], {"timezone": name})
    if (seconds % DAY > 0).any():
        return ParsedColumn("datetime", seconds, [], {})
    return ParsedColumn("date", seconds / DAY, [], {})


def is_timezone(name: str) -> bool:
    """Say whether this is the name of a time zone, or an offset from UTC."""
    # Check the form first, because pandas may treat other text as the path of a file to open.
    if not re.fullmatch(r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+){0,2}|UTC[+-]\d\d:\d\d", name):
        return False
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def restore(column: dict[str, Any], values: np.ndarray) -> Any:
    """Turn rounded floats into the array that a summary's column describes. NaN is missing."""
    kind, gaps = column["kind"], np.isnan(values)
    if kind == "number":
        return values
    # Of the kinds that remain, only a duration has decimals. For the others `ticks` is 1.
    unit, ticks = duration_unit(column)
    whole = np.rint(np.where(gaps, 0, values) * ticks).astype(np.int64)
    if kind == "label":
        labels = pd.Categorical.from_codes(np.where(gaps, -1, whole), column["labels"])
        if "categorical" not in column:
            return labels.astype(TEXT)
        if column["categorical"] == "ordered":
            return labels.as_ordered()
        return labels.reorder_categories(sorted(column["labels"], key=label_key))
    if kind == "boolean":
        truth = np.array(column["labels"])[whole]
        return pd.arrays.BooleanArray(truth, gaps) if "missing" in column else truth
    if "as_text" in column:
        return pd.Series(to_text(column["as_text"], whole), dtype=TEXT).mask(gaps).array
    if "as_integer" in column:
        kind, whole = "integer", to_digits(column["as_integer"], whole)
    if kind == "time":
        return np.where(gaps, None, pd.DatetimeIndex(whole.astype("datetime64[s]")).time)
    if kind == "integer":
        return pd.arrays.IntegerArray(whole, gaps) if "missing" in column else whole
    dtype = f"timedelta64[{unit}]" if kind == "duration" else f"datetime64[{TIME_UNITS[kind]}]"
    times = pd.Series(whole.astype(dtype)).mask(gaps)
    if "timezone" in column:
        times = times.dt.tz_localize("UTC").dt.tz_convert(column["timezone"])
    return times.array


def duration_unit(column: dict[str, Any]) -> tuple[str, int]:
    """Choose the coarsest unit that holds a column's decimals, and say how many make a second."""
    thousands = math.ceil(column.get("decimals", 0) / 3)
    return ("s", "ms", "us", "ns")[thousands], 1000**thousands


def written(kind: str, value: float) -> Any:
    """Return a value for a summary's file: ISO text for a date or datetime, else a number."""
    if kind in TIME_UNITS:
        return str(np.datetime64(round(value), TIME_UNITS[kind]))
    return int(value) if value % 1 == 0 and abs(value) < 2**53 else float(value)


def as_number(kind: str, value: Any) -> float:
    """Invert `written`."""
    if kind in TIME_UNITS:
        return float(np.datetime64(value, TIME_UNITS[kind]).astype(np.int64))
    return float(value)
