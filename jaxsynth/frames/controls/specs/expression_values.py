"""The values of an expression, and the functions that it may call, with pandas' parameters.

A value is an `ExpressionColumn`, a string, or a NumPy array or scalar of numbers or booleans.
"""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.labels import listing, match, suggest
from jaxsynth.frames.files.table import Table


class PandasTable(Table):
    """A table whose missing values and expressions follow pandas' rules.

    So the word `none` is an ordinary label, a missing value is not equal to any text, and adding
    two conditions gives their "or".
    """


@dataclass(frozen=True)
class ExpressionColumn:
    """A column that an expression has named, not yet converted to numbers or text."""

    table: Table
    name: str
    remarks: list[str] = field(default_factory=list)
    """The list that collects warnings, such as of a label that is not found."""

    @property
    def cells(self) -> numerals.Text:
        return self.table.text(self.name)

    def first(self, wrong: np.ndarray) -> str:
        """The place and the text of the first of these cells, for a message."""
        row = int(np.argmax(wrong))
        return f"{self.table.place(row, self.name)}: {self.cells[row].as_py()!r}"

    def parsed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells as numbers, with True and False as 1 and 0, and a mask of the words."""
        values = self.table.parsed(self.name)
        if not np.isnan(values).any():
            return values, np.zeros(len(values), bool)
        cells = self.cells
        for number, word in enumerate(("(?i)false", "(?i)true")):
            values = np.where(numerals.matches(cells, word), number, values)
        return values, np.isnan(values) & ~numerals.is_missing(cells)


def numbers(value: Any) -> Any:
    """Convert a value to floats, and refuse text."""
    if isinstance(value, str):
        raise InputError(f"the text {value!r} can be used only with ==, != and isin")
    if not isinstance(value, ExpressionColumn):
        return np.asarray(value * 1.0)
    values, words = value.parsed()
    if words.any():
        raise InputError(f"{value.first(words)} is not a number")
    return values


def array(value: Any) -> Any:
    """As `numbers`, but True and False stay booleans."""
    return numbers(value) != 0 if _typed(value).dtype == bool else numbers(value)


def _typed(value: Any) -> Any:
    """Return a value's cells in the type that they were given in."""
    return value.table.frame[value.name] if isinstance(value, ExpressionColumn) else np.ravel(value)


def truth(value: Any) -> Any:
    """Convert a value to booleans, and refuse anything but 0 and 1."""
    if not np.isin(values := numbers(value), (0, 1)).all():
        raise InputError(
            "& | ~ need conditions with no gaps; bracket each comparison, as in (a > 1) & (b == 2)"
        )
    return values == 1


def missing(value: Any) -> Any:
    if not isinstance(value, ExpressionColumn):
        return np.isnan(numbers(value))
    if isinstance(value.table, PandasTable):
        return np.asarray(pc.equal(value.cells, ""))
    return numerals.is_missing(value.cells)


def equal(left: Any, right: Any) -> Any:
    """Compare two values: as labels if one is text, and otherwise as numbers."""
    if isinstance(right, ExpressionColumn) and not isinstance(left, ExpressionColumn):
        left, right = right, left
    if not isinstance(left, ExpressionColumn):
        return numbers(left) == numbers(right)
    if isinstance(right, str):
        return _has_label(left, right)
    values, words = left.parsed()
    if isinstance(right, ExpressionColumn):
        same_text = np.asarray(pc.equal(left.cells, right.cells)) & ~missing(left)
        return (values == right.parsed()[0]) | same_text
    if words.any():
        left.remarks.append(f"{left.first(words)} equals no number.")
    return values == numbers(right)


def _has_label(column: ExpressionColumn, label: str) -> Any:
    """Mark the rows that have a label, and remark if none has it or others nearly do."""
    if isinstance(column.table, PandasTable) and not label.strip():
        column.remarks.append(f"a gap in {column.name} is not {label!r}. To find gaps, use isna().")
        return np.False_
    codes, labels = column.table.categories(column.name)
    (position,) = match([label], labels)
    if alike := [labels[i] for i in np.flatnonzero(match(labels, [label]) == 0) if i != position]:
        column.remarks.append(f"{column.name} {listing(alike)} is not counted as {label!r}.")
    elif position < 0:
        column.remarks.append(f"no row has {column.name} {label!r}. {suggest(label, labels)}")
    return codes == position


def operate(name: str, *values: Any, as_pandas: bool) -> Any:
    """Apply the function of the module `operator` that has this name."""
    if name in ("eq", "ne"):
        return equal(*values) ^ (name == "ne")
    if name in ("and_", "or_", "xor", "invert"):
        return getattr(operator, name)(*map(truth, values))
    if as_pandas and name == "neg" and array(*values).dtype == bool:
        return ~array(*values)
    convert = array if as_pandas and name in ("add", "mul") else numbers
    return getattr(operator, name)(*map(convert, values))


def _isin(column: Any, values: list[Any] | range) -> Any:
    if isinstance(values, range):
        x = numbers(column)
        return (values.start <= x) & (x < values.stop) & (x == np.floor(x))
    if not isinstance(values, list):
        raise TypeError
    hits = (missing(column) if x is np.nan else equal(column, x) for x in values)
    return reduce(operator.or_, hits, np.False_)


def _between(value: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    x, low, high = map(numbers, (value, left, right))
    above = x >= low if inclusive in ("both", "left") else x > low
    below = {"both": x <= high, "right": x <= high, "left": x < high, "neither": x < high}
    return above & below[inclusive]


def _clip(value: Any, lower: Any = None, upper: Any = None) -> Any:
    values = array(value)
    for bound, nearer in (lower, np.fmax), (upper, np.fmin):
        if bound is not None:
            values = np.where(np.isnan(values), values, nearer(values, numbers(bound)))
    return values


def _fillna(column: Any, value: Any) -> Any:
    if isinstance(value, str):
        return _as_text(_text(column).fillna(value))
    values = numbers(column)
    filled = np.where(np.isnan(values), numbers(value), values)
    return filled != 0 if array(value).dtype == bool and np.isin(filled, (0, 1)).all() else filled


def _astype(value: Any, dtype: str) -> Any:
    if dtype == "str":
        return _as_text(pd.Series(list(map(str, _typed(value)))))
    values = numbers(value)
    if re.fullmatch(r"u?int\d*", dtype):
        return values.astype(np.int64) if (abs(values) < 2**63).all() else np.trunc(values)
    return {"bool": values != 0, "float": values}[dtype.rstrip("2346")]


def _text(column: ExpressionColumn) -> pd.Series:
    return pd.Series(column.cells.to_pandas()).mask(missing(column))


def _as_text(cells: pd.Series) -> ExpressionColumn:
    rows = np.arange(len(cells)) + 1
    return ExpressionColumn(PandasTable("the expression", cells.to_frame("text"), rows), "text")


def _search(
    form: str,
    column: ExpressionColumn,
    pat: Any,
    case: Any = True,
    na: Any = False,
    regex: Any = True,
) -> Any:
    """Search text with Arrow, whose patterns take linear time, so no expression can hang.

    `form` is a regular expression with `{}` where `pat` goes. The rest are pandas' parameters.
    """
    texts = pat if isinstance(pat, list) else [pat]
    pattern = form.format("|".join(texts if regex else map(re.escape, texts)))
    hits = pc.match_substring_regex(column.cells, pattern, ignore_case=not case)
    return np.where(missing(column), array(np.asarray(na)), hits)


METHODS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["isna", "isnull", "isnan"], missing),
    **dict.fromkeys(["notna", "notnull"], lambda value: ~missing(value)),
    "isin": _isin,
    "between": _between,
    "clip": _clip,
    "fillna": _fillna,
    "astype": _astype,
    "round": lambda value, decimals=0: np.round(numbers(value), int(decimals)),
    "where": lambda x, cond, other=np.nan: np.where(truth(cond), array(x), array(other)),
    "mask": lambda x, cond, other=np.nan: np.where(truth(cond), array(other), array(x)),
    "np.where": lambda cond, x, y: np.where(truth(cond), array(x), array(y)),
    "str.startswith": partial(_search, "^(?:{})", regex=False),
    "str.endswith": partial(_search, "(?:{})$", regex=False),
    "str.contains": partial(_search, "{}"),
    "str.match": partial(_search, "^(?:{})"),
    "str.len": lambda column: np.where(missing(column), np.nan, pc.utf8_length(column.cells)),
    "str.lower": lambda column: _as_text(_text(column).str.lower()),
    "str.upper": lambda column: _as_text(_text(column).str.upper()),
    "str.strip": lambda column: _as_text(_text(column)),
    "str.slice": lambda column, start=None, stop=None: _as_text(
        _text(column).str.slice(*(x if x is None else int(x) for x in (start, stop)))
    ),
}
"""The allowed methods. Most may also be called from `np` or `pd`, with the column first."""
