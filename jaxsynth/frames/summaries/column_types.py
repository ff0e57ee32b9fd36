"""What kind of values a column holds, the same values as numbers, and the way back."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxsynth._backend.errors import InputWarning, warn
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.table import Table

TIME_UNITS: dict[str, Any] = {"date": "D", "datetime": "s"}
LABELLED = ("label", "boolean")
KINDS = ("integer", "number", *TIME_UNITS, "duration", *LABELLED)
SECOND_DECIMALS = 9

_ISO_DATE = r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"
_ID_WORDS = re.compile(
    "ids?|identifier|[gu]uid|ssn|email|(tele)?phone|passport|iban|serialno|hhid|hhnum|pid|surname|"
    "(user|patient|person|customer|client|employee|student|household|case|record|respondent)id"
)
_ID_ENDINGS = frozenset({"name", "number", "no", "nr"})
_ID_NAMES = frozenset(
    {"index", "key", "name", "rowname", "rownames", "serial", "unnamed", "patient", "respondent"}
)
_ENOUGH_TO_TELL = 20


class Encoded(NamedTuple):
    """A column as floats, with NaN where it is missing."""

    kind: str
    """One of `KINDS`, or `"numeral"` for numbers in a text file, which may or may not be whole."""
    values: np.ndarray
    """Numbers, days or seconds since 1970, seconds, or positions in `labels`."""
    labels: list[Any]
    traits: dict[str, str]
    """What else it takes to restore the dtype: `timezone` or `categorical`."""


def encode(table: Table, name: str) -> Encoded:
    """Recognise a column by its dtype or, in a text file, by what all of its cells look like."""
    column = table.frame[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "bf":
        column = column.astype("boolean" if column.cat.categories.dtype == bool else float)
        table = replace(table, frame=column.to_frame())
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.categories.tolist()
        plain = all(type(label) in (str, int) for label in labels)
        traits = {"categorical": "ordered" if column.cat.ordered else "unordered"}
        return _coded(column.cat.codes.to_numpy(), labels if plain else map(str, labels), traits)
    held = "string" if table.is_text else pd.api.types.infer_dtype(column, skipna=True)
    if held == "boolean":
        return Encoded("boolean", column.to_numpy(float, na_value=np.nan), [False, True], {})
    if held in ("datetime64", "datetime", "date"):
        return _times(column)
    if held in ("timedelta64", "timedelta"):
        seconds = pd.to_timedelta(column) / np.timedelta64(1, "s")
        return Encoded("duration", seconds.to_numpy(float, na_value=np.nan), [], {})
    if held in ("integer", "floating", "mixed-integer-float", "decimal"):
        values = table.parsed(name)
        if column.dtype in ("float32", "Float32"):
            values = values.astype(np.float32).astype(str).astype(float)
        if held != "integer" or not (np.abs(values) > 2**53).any():
            return Encoded("integer" if held == "integer" else "number", values, [], {})
    codes, labels = table.categories(name)
    if held == "string" and (spelt := _spelt(table, name)):
        return spelt
    return _coded(np.where(np.array(labels)[codes] == "", -1, codes), labels, {})


def _spelt(table: Table, name: str) -> Encoded | None:
    """Dates, booleans or numbers written as text. In a data frame, only dates are looked for."""
    cells = table.text(name)
    gaps = numerals.is_suppressed(cells)
    present = cells.filter(~gaps).unique()
    if not len(present):
        return None
    dated = numerals.matches(cells, _ISO_DATE)
    if dated.any():
        zoned = present.filter(numerals.matches(present, r".{16,}(Z|[+-]\d\d:?\d\d)"))
        offsets = {cell[-6:] if cell[-1] != "Z" else "Z" for cell in zoned.to_pylist()}
        mixed = len(offsets) > 1 or 0 < len(zoned) < len(present)
        text = cells.to_pandas().where(dated)
        times = pd.to_datetime(text, format="ISO8601", utc=mixed, errors="coerce")
        return (
            _times(times)
            if _all_of_a_kind(table, name, times.notna().to_numpy(), gaps, "date")
            else None
        )
    if numerals.matches(present, r"\d\d?[/.]\d\d?[/.]\d{4}").all():
        warn(
            f"{table.name}, column {name!r} is taken for labels. Write dates as 2020-01-31.",
            InputWarning,
        )
    if not table.is_text:
        return None
    if numerals.matches(present, "(?i:true|false)").all():
        truth = np.where(gaps, np.nan, numerals.matches(cells, "(?i:true)"))
        return Encoded("boolean", truth, [False, True], {})
    values = table.parsed(name)
    # Leading zeros, or more digits than a float holds, make a code and not an amount.
    if numerals.matches(present, r"0\d+|\d{16,}").any() or not _all_of_a_kind(
        table, name, ~np.isnan(values), gaps, "number"
    ):
        return None
    if numerals.matches(present, r"\d{3}").any():
        table.require_plain_counts([name])
    if np.isfinite(numerals.parse(pa.array([name]))[0]):
        warn(
            f"{table.name} has a column named {name!r}. If it has no header, its first record is "
            "exported as names.",
            InputWarning,
        )
    return Encoded("numeral", values, [], {})


def _all_of_a_kind(table: Table, name: str, fits: np.ndarray, gaps: np.ndarray, kind: str) -> bool:
    """Whether every cell but the gaps fits. Warns where that was a near thing, either way."""
    cells, stray = table.text(name), ~fits & ~gaps
    odd = stray if stray.any() else gaps & ~numerals.is_missing(cells)
    if odd.any() and stray.sum() <= fits.sum() / 9:
        row = int(np.argmax(odd))
        outcome = "the whole column is taken for labels" if stray.any() else "it is taken for a gap"
        warn(
            f"{table.place(row, name)}: {cells[row].as_py()!r} is no {kind}, so {outcome}.",
            InputWarning,
        )
    return not stray.any()


def _coded(codes: np.ndarray, labels: Any, traits: dict[str, str]) -> Encoded:
    return Encoded("label", np.where(codes < 0, np.nan, codes), list(labels), traits)


def _times(column: pd.Series) -> Encoded:
    zone = getattr(column.dtype, "tz", None)
    if zone is None and column.dtype == object:
        zone = next((t.tzinfo for t in column.dropna() if getattr(t, "tzinfo", None)), None)
    times = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("datetime64[s]")
    seconds = np.where(np.isnat(times), np.nan, times.astype(np.int64))
    if zone is not None:
        return Encoded("datetime", seconds, [], {"timezone": _zone_name(zone)})
    if (seconds % 86_400 > 0).any():
        return Encoded("datetime", seconds, [], {})
    return Encoded("date", seconds / 86_400, [], {})


def _zone_name(zone: Any) -> str:
    return str(zone) if is_timezone(str(zone)) else "UTC"


def is_timezone(name: str) -> bool:
    """Whether this is a zone's name or offset. Given anything else, pandas may open a path."""
    if not re.fullmatch(r"(?!dateutil)[A-Za-z][\w+-]*(/[\w+-]+){0,2}|UTC[+-]\d\d:\d\d", name):
        return False
    try:
        pd.Timestamp(0, tz=name)
    except (KeyError, ValueError, OSError):
        return False
    return True


def why_identifier(name: str, column: Encoded) -> str | None:
    """What makes a column look as if it names its records, if anything does."""
    present = column.values[~np.isnan(column.values)]
    counts = np.unique(present, return_counts=True)[1]
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    named = any(map(_ID_WORDS.fullmatch, words[:1] + words[-1:])) or "".join(words) in _ID_NAMES
    named = named or (len(words) > 1 and words[-1] in _ID_ENDINGS)
    if named and len(counts) > 2:
        return "its name is that of an identifier"
    if any(re.fullmatch(r"[^@\s]+@[^@\s]+\.\w+", str(label)) for label in column.labels[:1000]):
        return "it holds email addresses"
    if column.kind == "label":
        alone = len(present) >= _ENOUGH_TO_TELL / 2 and (counts == 1).sum() > len(present) / 2
        return "most of its labels occur once" if alone else None
    whole = column.kind in ("integer", "numeral") and not (present % 1).any()
    if whole and len(counts) == len(present) >= _ENOUGH_TO_TELL:
        low, high = present.min(), present.max()
        if high - low < 1.25 * len(present) or 1e7 <= low > high / 10:
            return "its values look like serial numbers"
    return None


def restore(column: dict[str, Any], values: np.ndarray) -> Any:
    """Rounded floats as the array that a summary's column describes; NaN is missing."""
    kind, gaps = column["kind"], np.isnan(values)
    if kind == "number":
        return values
    unit, ticks = duration_unit(column)
    whole = np.rint(np.where(gaps, 0, values) * ticks).astype(np.int64)
    if kind == "label":
        labels = pd.Categorical.from_codes(np.where(gaps, -1, whole), column["labels"])
        if "categorical" not in column:
            return labels.astype("str")
        if column["categorical"] == "ordered":
            return labels.as_ordered()
        return labels.reorder_categories(
            sorted(column["labels"], key=lambda x: (type(x) is str, x))
        )
    if kind == "boolean":
        truth = np.array(column["labels"])[whole]
        return pd.arrays.BooleanArray(truth, gaps) if "missing" in column else truth
    if kind == "integer":
        return pd.arrays.IntegerArray(whole, gaps) if "missing" in column else whole
    dtype = f"timedelta64[{unit}]" if kind == "duration" else f"datetime64[{TIME_UNITS[kind]}]"
    times = pd.Series(whole.astype(dtype)).mask(gaps)
    if "timezone" in column:
        times = times.dt.tz_localize("UTC").dt.tz_convert(column["timezone"])
    return times.array


def duration_unit(column: dict[str, Any]) -> tuple[str, int]:
    """The coarsest unit that holds a column's decimals of a second, and how many make a second."""
    thousands = -(-column.get("decimals", 0) // 3)
    return ("s", "ms", "us", "ns")[thousands], 1000**thousands


def written(kind: str, value: float) -> Any:
    """A value as a summary's file holds it: a time as ISO text, and a whole number as such."""
    if kind in TIME_UNITS:
        return str(np.datetime64(round(value), TIME_UNITS[kind]))
    return int(value) if value % 1 == 0 and abs(value) < 2**53 else float(value)


def as_number(kind: str, value: Any) -> float:
    """The inverse of `written`."""
    if kind in TIME_UNITS:
        return float(np.datetime64(value, TIME_UNITS[kind]).astype(np.int64))
    return float(value)
