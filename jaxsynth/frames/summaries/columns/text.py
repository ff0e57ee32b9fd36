"""Dates, numbers and booleans that are written as text.

`cells` is a table of the distinct cells of the column `name`. `counts` is the number of records
that have each of those cells, and `gaps` marks the cells that stand for a missing value.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import listing, several
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.columns.column_types import ParsedColumn, read_times

_TIME = r"([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
_YEAR_LAST = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?i:{'|'.join(_MONTHS)})[a-zA-Z]*\.?"
_NAMED_MONTH = rf"(\d\d?[ -]?{_MONTH}|{_MONTH} \d\d?),?[ -]?\d{{4}}"
_SHORT_YEAR = r"(\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.)\d\d"
_NAMED_SHORT_YEAR = rf"(\d\d?[ -]?{_MONTH}[ -]?|{_MONTH} \d\d?,? )\d\d"
_WITH_SHORT_YEAR = f"({_SHORT_YEAR}|{_NAMED_SHORT_YEAR}){_TIME}"
_LATEST_SHORT_YEAR = 2039
_CURRENCY = r"[$£€¥₹]|USD|GBP|EUR|CHF|kr\.?"
_OPEN_END = r"^(≥|>=?) ?| ?(\+|(and|or) (over|more|older|above))$"
FEW_VALUES = 12
"""With no more distinct values than this, a column loses nothing by being taken for labels."""
_FEW_WORDS = 5
"""A column of amounts may have this many words, such as `refused`, in up to half of its records."""


def read_text(cells: Table, name: str, counts: np.ndarray) -> ParsedColumn | None:
    """Read text as dates, numbers or booleans. Return `None` if the cells are labels."""
    text = cells.text(name)
    # Nearly all the distinct cells of a column of amounts are plain, and need no further look.
    plain = np.zeros(len(text), bool) if name in cells.ambiguous else ~np.isnan(cells.parsed(name))
    others = text.filter(~plain)
    gaps = np.zeros(len(text), bool)
    gaps[~plain] = numerals.is_suppressed(others)
    if gaps.all():
        return None
    has_short_years = numerals.matches(others, _WITH_SHORT_YEAR).sum() > FEW_VALUES
    dated = _with_centuries(cells, name, text) if has_short_years else others
    if numerals.matches(dated, f"({_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED_MONTH}){_TIME}").any():
        times = _dates(cells, name, _with_months_numbered(dated if has_short_years else text), gaps)
        if enough_cells_fit(cells, name, counts, times.notna().to_numpy(), gaps, "date"):
            return read_times(times)
    if (plain | gaps).all():
        # In a data frame, plain numbers are text on purpose.
        values = cells.parsed(name) if cells.is_text else None
    elif not plain.any() and numerals.matches(text.filter(~gaps), "(?i:true|false)").all():
        truth = np.where(gaps, np.nan, numerals.matches(text, "(?i:true)"))
        return ParsedColumn("boolean", truth, [False, True], {}) if cells.is_text else None
    else:
        values = _marked_numbers(cells, name, text)
    # Leading zeros, or more digits than a float holds, make a code and not an amount.
    if values is None or numerals.matches(text, r"0\d+|\d{16,}").any():
        return None
    if not enough_cells_fit(cells, name, counts, ~np.isnan(values), gaps, "number"):
        return None
    if numerals.matches(text, numerals.DOTTED).any() and numerals.matches(text, r"\d{3}").any():
        cells.require_plain_counts([name])
    if cells.is_text and np.isfinite(numerals.parse(pa.array([name]))[0]):
        doubt(
            f"{cells.name} has a column named {name!r}. If it has no header, its first record is "
            "exported as names."
        )
    return ParsedColumn("numeral", values, [], {})


def _with_centuries(cells: Table, name: str, text: Text) -> Text:
    """Write two-digit years as four, in the centuries that keep them closest together."""
    written = text.to_pandas()
    short = numerals.matches(text, _WITH_SHORT_YEAR)
    parts = written[short].str.extract(rf"^(?P<date>.*?)(?P<year>\d\d)(?P<time>{_TIME})$")
    numbers = written[short].str.extract(r"^(\d+)[-/.](\d+)[-/.](\d+)").dropna().to_numpy(int)
    year_first = len(numbers) == len(parts) and _is_year_first(numbers)
    pair = numbers[:, 1:] if year_first else numbers[:, :2]
    no_day_and_month = (pair.min(axis=1) > 12) | (pair.max(axis=1) > 31)
    if no_day_and_month.sum() > len(parts) / 2:
        return text  # codes such as 40-47-84
    years = numbers[:, 0] if year_first else parts["year"].to_numpy(int)
    distinct = np.unique(years)
    # The latest year is the one before the widest gap, going round the century.
    latest = distinct[np.argmax(np.diff(distinct, append=distinct[0] + 100))]
    latest = _LATEST_SHORT_YEAR - (_LATEST_SHORT_YEAR - latest) % 100
    years = latest - (latest - years) % 100
    doubt(
        f"{cells.name}, column {name!r}: the {'first' if year_first else 'last'} two digits are "
        f"read as years from {years.min()} to {years.max()}. Write dates as 2020-01-31 if not."
    )
    if year_first:
        rest = written[short].str.replace(r"^\d+.(\d+).(\d+)", r"-\1-\2", regex=True)
        written[short] = years.astype(str) + rest
    else:
        written[short] = parts["date"] + years.astype(str) + parts["time"]
    return pa.array(written, pa.large_string())


def _is_year_first(numbers: np.ndarray) -> bool:
    """Say whether dates, given as (dates, 3) numbers, seem to be written as year, month, day."""
    first, middle, last = numbers.T
    if np.median(middle) > 12 or ((last < 1) | (last > 31)).mean() > 0.05:
        return False
    first_is_no_day = ((first < 1) | (first > 31)).mean() > 0.05
    spans_a_month = last.min() <= 3 and last.max() >= 28
    more_days = spans_a_month and len(np.unique(last)) > len(np.unique(first))
    return bool(first_is_no_day or (more_days and (middle <= 12).all()))


def _with_months_numbered(text: Text) -> Text:
    """Rewrite `31 Jan 2024`, `31jan2024` and `January 31, 2024` as `2024-01-31`."""
    if numerals.matches(text, _NAMED_MONTH + _TIME).any():
        for number, month in enumerate(_MONTHS, 1):
            name, year = rf"(?i:{month})[a-zA-Z]*\.?", r",?[ -]?(\d{4})"
            for form in rf"^(\d\d?)[ -]?{name}{year}", rf"^{name} (\d\d?){year}":
                text = pc.replace_substring_regex(text, form, rf"\2-{number:02d}-\1")
    return text


def _dates(cells: Table, name: str, text: Text, gaps: np.ndarray) -> pd.Series:
    """Return the times that the cells spell, and NaT for any other cell."""
    if (year_last := numerals.matches(text, _YEAR_LAST + _TIME)).any():
        text = _with_year_first(cells, name, text, year_last)
    elif (unusual := numerals.matches(text, r"\d{4}[/.]\d\d?[/.]\d.*")).any():
        row = int(np.argmax(unusual))
        doubt(f"{cells.place(row, name)}: {text[row].as_py()!r} is read as year, month and day.")
    dated = numerals.matches(text, _YEAR_FIRST + _TIME)
    zoned = text.filter(dated & numerals.matches(text, r".{14,}(Z|[+-]\d\d:?\d\d)"))
    offsets = {cell[-6:] if cell[-1] != "Z" else "Z" for cell in zoned.to_pylist()}
    mixed = len(offsets) > 1 or 0 < len(zoned) < (~gaps).sum()
    iso = pc.replace_substring_regex(text, f"^{_YEAR_FIRST}", r"\1-\2-\3")
    return pd.to_datetime(
        iso.to_pandas().where(dated), format="ISO8601", utc=mixed, errors="coerce"
    )


def _with_year_first(cells: Table, name: str, text: Text, year_last: np.ndarray) -> Text:
    """Rewrite dates with the year first, if a number above 12 shows which part is the day."""
    parts = text.filter(year_last).to_pandas().str.extract(_YEAR_LAST).astype(int)
    day_first, month_first = (parts[[0, 1]] > 12).any()
    place, advice = f"{cells.name}, column {name!r}", "Write dates as 2020-01-31"
    if day_first == month_first:
        doubt(f"{place} does not show which is the day, so its dates are not read. {advice}.")
        return text
    order = "day, month" if day_first else "month, day"
    doubt(f"{place} is read as {order} and year. {advice} to leave no doubt.")
    turned = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    return pc.replace_substring_regex(text, f"^{_YEAR_LAST}", turned)


def _marked_numbers(cells: Table, name: str, text: Text) -> np.ndarray | None:
    """Read amounts such as `£12` or `65+`. Words give NaN, and a column of labels gives `None`."""
    bare = pc.replace_substring_regex(text, f"^(-?)({_CURRENCY}) ?| ?({_CURRENCY})$", r"\1")
    bare = pc.replace_substring_regex(bare, _OPEN_END, "")
    numeric = numerals.looks_numeric(bare)
    if numeric.sum() <= FEW_VALUES or (~numeric).sum() > numeric.sum():
        return cells.parsed(name) if cells.is_text else None
    signs = text.filter(numeric).to_pandas().str.extract(f"({_CURRENCY})")[0].dropna().unique()
    if len(signs) > 1:
        doubt(f"{cells.name}, column {name!r} mixes {listing(signs)}, so it is taken for labels.")
        return None
    if (marked := numeric & np.asarray(pc.not_equal(bare, text))).any():
        marks = numerals.decimal_marks([bare])
        # No currency has three decimals, so `£12,300` has thousands, and so has `12.300 €`.
        commas = numerals.matches(bare, r".*\d,\d.*").any()
        mark = cells.decimal or ("." if commas or not len(signs) else ",")
        if marks and mark not in marks:
            mark = marks.pop()
        bare = numerals.plain(bare, mark)
        values = numerals.parse(bare)
        row = int(np.argmax(marked))
        doubt(
            f"{cells.place(row, name)}: {text[row].as_py()!r} is read as {bare[row].as_py()}, and "
            "any cells like it in the same way."
        )
        return values
    return cells.parsed(name)


def enough_cells_fit(
    cells: Table, name: str, counts: np.ndarray, fits: np.ndarray, gaps: np.ndarray, kind: str
) -> bool:
    """Say whether so many cells could be read as a `kind` (`fits`) that the rest count as gaps.

    Warn of the cells that become gaps, or of the few cells that stop the column from being read.
    """
    text, misfit = cells.text(name), ~fits & ~gaps
    few_records = counts[misfit].sum() <= counts[fits].sum() / 9
    few_words = misfit.sum() <= _FEW_WORDS and counts[misfit].sum() <= counts[fits].sum()
    accepted = not misfit.any() or bool(fits.sum() > FEW_VALUES and (few_records or few_words))
    reported = misfit.copy()
    if accepted:
        reported[gaps] = ~numerals.is_missing(text.filter(gaps))
    if reported.any() and (accepted or few_records):
        row = int(np.argmax(reported))
        outcome = (
            f"it is taken for a gap ({several(int(counts[reported].sum()), 'such cell')})"
            if accepted
            else "the whole column is taken for labels"
        )
        doubt(f"{cells.place(row, name)}: {text[row].as_py()!r} is no {kind}, so {outcome}.")
    return accepted
