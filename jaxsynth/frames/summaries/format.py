"""The summary's file: readable JSON, checked in full before any of it is used.

The versions are described in docs/summaries.md. What one allows must stay allowed, with the same
meaning; anything new needs a new version.
"""

import contextlib
import json
import re
from itertools import pairwise
from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._choices import MODELS
from jaxsynth.copulas.correlation import require_correlation
from jaxsynth.copulas.vines.pairs import PairCopula
from jaxsynth.frames.summaries import fields
from jaxsynth.frames.summaries.columns.column_types import (
    KINDS,
    LABELLED,
    SECOND_DECIMALS,
    TIME_UNITS,
    as_number,
    duration_unit,
    is_timezone,
)
from jaxsynth.frames.summaries.columns.patterns import CLOCK_PATTERN, DIGITS
from jaxsynth.frames.summaries.rules.check import check_orders, check_steps
from jaxsynth.frames.summaries.trees.check import check_trees

FORMAT = "jaxsynth-summary"
VERSION = 3

_TOP_FIELDS = [
    "format",
    "format_version",
    "method",
    "rows",
    "min_count",
    "columns",
    "withheld",
    "dependence",
]
_TIMES = {"date": r"-?\d{1,5}-\d\d-\d\d", "datetime": r"-?\d{1,5}-\d\d-\d\dT\d\d:\d\d:\d\d"}
_STEPS = ["step", "offset"]
_PATTERNS = ["as_integer", "as_text"]
_TRAITS = {
    "integer": _STEPS,
    "number": [*_STEPS, "decimals"],
    "date": [*_STEPS, *_PATTERNS, "calendar"],
    "datetime": [*_STEPS, *_PATTERNS, "calendar", "timezone"],
    "time": [*_STEPS, *_PATTERNS],
    "duration": [*_STEPS, "decimals"],
    "label": ["categorical"],
}
_OF_VERSION_3 = {"offset", "calendar", *_PATTERNS}
_LATEST_TIME = 100 * 3600 - 1

_LINES = {"nodes": 1, "bins": 0, "pooled": 0}
"""For fields with these names, the `levels` that `to_text` uses."""


def to_text(value: Any, indent: str = "", levels: int = -1) -> str:
    """Write JSON in which each innermost list or object, and each node of a tree, takes a line.

    Lists are split into one item a line down to a depth of `levels`, so 0 puts the whole value on
    one line. A negative number sets no limit.
    """
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    if not levels or not any(isinstance(item, dict | list) for item in items):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    if isinstance(value, dict):
        opening, closing = "{", "}"
        lines = [f"{to_text(k)}: {to_text(x, inner, _LINES.get(k, -1))}" for k, x in value.items()]
    else:
        opening, closing = "[", "]"
        lines = [to_text(item, inner, levels - 1) for item in value]
    body = ",\n".join(inner + line for line in lines)
    return f"{opening}\n{body}\n{indent}{closing}"


def from_bytes(data: bytes, name: str) -> Any:
    """Parse a file, without checking what it says."""
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged, or is not a summary: {error}") from None


def least_version(content: dict[str, Any]) -> int:
    """Find the oldest format that can hold a summary, so that the most releases can read it."""
    columns = content["columns"]
    if "orders" in content or any(c["kind"] == "time" or _OF_VERSION_3 & set(c) for c in columns):
        return 3
    if content["method"] == "trees":
        return 2
    return 2 if any({"where", "share"} <= set(c.get("missing", ())) for c in columns) else 1


def validate(content: Any, name: str) -> None:
    """Raise `InputError`, naming the place, unless this is a summary that can be simulated from."""
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f'{name} is not a summary: it lacks "format": "{FORMAT}"')
    version = content.get("format_version")
    if type(version) is int and version > VERSION:
        raise InputError(
            f"{name} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade jaxsynth"
        )
    try:
        _check_summary(content)
    except InputError as error:
        raise InputError(f"{name} is damaged: {error}") from None


def _check_summary(content: dict[str, Any]) -> None:
    """Check the file's top level, and then its columns, orders and dependence."""
    fields.record(content, "the file", _TOP_FIELDS, ["orders"])
    for field in "format_version", "rows", "min_count":
        fields.whole(content[field], field, 1, 2**53)
    fields.one_of(method := content["method"], "method", MODELS)
    for i, item in enumerate(fields.items(content["withheld"], "withheld", empty=True)):
        fields.record(item, f"withheld[{i}]", ["name", "reason"])
        for field in item:
            fields.text(item[field], f"withheld[{i}].{field}")
    columns: dict[str, Any] = {}
    for i, column in enumerate(fields.items(content["columns"], "columns")):
        _check_column(column, f"columns[{i}]", method == "trees")
        if columns.setdefault(column["name"], column) is not column:
            fields.refuse(f"columns[{i}].name", "a name that no other column has", column["name"])
    for i, column in enumerate(columns.values()):
        if method != "trees" and "where" in column.get("missing", {}):
            _check_rule(column["missing"], f"columns[{i}].missing", columns)
    if "orders" in content:
        check_orders(content["orders"], columns)
    version, least = content["format_version"], least_version(content)
    if version < least:
        fields.refuse("format_version", f"{least}, for what the file holds", version)
    if method == "trees":
        fields.record(content["dependence"], "dependence", ["trees"])
        check_trees(content["dependence"]["trees"], columns)
    else:
        # The copula has a variable for each column, and one more for each share of missing values.
        variables = len(columns) + sum("share" in c.get("missing", {}) for c in columns.values())
        _check_dependence(content["dependence"], method, variables)


def _check_column(column: Any, place: str, of_trees: bool) -> None:
    """Check one column's entry. Its kind and the method decide which fields it may have.

    `place` names the entry in messages, and `of_trees` says whether the method is "trees".
    """
    # Any other field passes for now, because the kind decides which are allowed.
    fields.record(column, place, ["name", "kind"], column if isinstance(column, dict) else [])
    kind = column["kind"]
    fields.text(column["name"], f"{place}.name")
    fields.one_of(kind, f"{place}.kind", KINDS)
    if of_trees:
        margin = ["labels"] if kind in LABELLED else ["bins"]
    else:
        margin = ["labels", "shares"] if kind in LABELLED else ["quantiles"]
    fields.record(column, place, ["name", "kind", *margin], ["missing", *_TRAITS.get(kind, [])])
    if "decimals" in column:
        most = SECOND_DECIMALS if kind == "duration" else 12
        fields.whole(column["decimals"], f"{place}.decimals", 0, most)
    for field in column.keys() & _PATTERNS:
        _check_pattern(column[field], f"{place}.{field}", kind, field == "as_text")
    if "categorical" in column:
        fields.one_of(column["categorical"], f"{place}.categorical", ("ordered", "unordered"))
    if "timezone" in column:
        zone = fields.text(column["timezone"], f"{place}.timezone")
        if not is_timezone(zone):
            fields.refuse(f"{place}.timezone", "a known time zone", zone)
    if kind in LABELLED:
        _check_labels(column, place)
    else:
        check = _check_bins if of_trees else _check_quantiles
        values = check(column[margin[0]], f"{place}.{margin[0]}", kind)
    check_steps(column, place)
    if kind == "duration":
        longest = 2.0**62 / duration_unit(column)[1]
        for seconds in values:
            fields.number(seconds, f"each duration of {place}.{margin[0]}", -longest, longest)
    if "missing" in column and of_trees:
        fields.one_of(column["missing"], f"{place}.missing", [True])
    elif "missing" in column:
        missing = column["missing"]
        has_rule = isinstance(missing, dict) and "where" in missing
        required = ["where", "is"] if has_rule else ["share"]
        fields.record(missing, f"{place}.missing", required, ["share"])
        if "share" in missing:
            fields.number(missing["share"], f"{place}.missing.share", 0, 1)


def _check_pattern(pattern: Any, place: str, kind: str, as_text: bool) -> None:
    """Check that a pattern suits the column's kind. Only text can have a pattern like 8:35."""
    clock = as_text and kind == "time" and re.fullmatch(CLOCK_PATTERN, fields.text(pattern, place))
    if not clock:
        fields.one_of(pattern, place, [x for x in DIGITS if DIGITS[x] == kind])


def _check_labels(column: dict[str, Any], place: str) -> None:
    """Check that labels are distinct and of the column's type, and that their shares make 1."""
    labels = fields.items(column["labels"], f"{place}.labels")
    for i, label in enumerate(labels):
        if column["kind"] == "boolean":
            if type(label) is not bool:
                fields.refuse(f"{place}.labels[{i}]", "true or false", label)
        elif type(label) is int and "categorical" in column:
            fields.whole(label, f"{place}.labels[{i}]", -(10**300), 10**300)
        else:
            fields.text(label, f"{place}.labels[{i}]")
    if len(set(labels)) < len(labels):
        fields.refuse(f"{place}.labels", "distinct", labels)
    if "shares" not in column:
        return
    shares = fields.items(column["shares"], f"{place}.shares", len(labels))
    total = sum(
        fields.number(share, f"{place}.shares[{i}]", 0, 1) for i, share in enumerate(shares)
    )
    if abs(total - 1) > 1e-3:
        fields.refuse(f"the sum of {place}.shares", "1", total)


def _check_bins(bins: Any, place: str, kind: str) -> list[float]:
    """Check a list of rising values and [low, high] pairs, and return all of them as numbers."""
    values: list[float] = []
    for i, item in enumerate(fields.items(bins, place)):
        for end in fields.items(item, f"{place}[{i}]", 2) if isinstance(item, list) else [item]:
            values.append(_check_value(end, f"{place}[{i}]", kind))
            if len(values) > 1 and values[-1] < values[-2]:
                fields.refuse(f"{place}[{i}]", "in rising order", item)
    return values


def _check_quantiles(knots: Any, place: str, kind: str) -> list[float]:
    """Check a list of rising [probability, value] pairs, and return the values as numbers."""
    points = []
    for i, knot in enumerate(fields.items(knots, place)):
        p, value = fields.items(knot, f"{place}[{i}]", 2)
        p = fields.number(p, f"{place}[{i}][0]", 0, 1)
        points.append((p, _check_value(value, f"{place}[{i}][1]", kind)))
    if (points[0][0], points[-1][0]) != (0, 1):
        raise InputError(f"the probabilities of {place} must run from 0 to 1")
    for i, (before, after) in enumerate(pairwise(points), 1):
        if after[0] < before[0] or after[1] < before[1]:
            fields.refuse(f"{place}[{i}]", "at least as large as the pair before it", knots[i])
    return [value for _, value in points]


def _check_value(value: Any, place: str, kind: str) -> float:
    """Check one value of a column of this kind, and return it as a number."""
    if kind == "time":
        return fields.number(value, place, 0, _LATEST_TIME)
    if kind not in TIME_UNITS:
        most = 1e300 if kind == "number" else 2.0**62
        return fields.number(value, place, -most, most)
    with contextlib.suppress(ValueError):
        if re.fullmatch(_TIMES[kind], fields.text(value, place), re.ASCII):
            return as_number(kind, value)
    return fields.refuse(place, f"an ISO {kind}", value)


def _check_rule(rule: dict[str, Any], place: str, columns: dict[str, Any]) -> None:
    """Check a rule that says when a column's value is missing.

    The value is missing if the column named by "where" has one of the values listed in "is". That
    column must exist, be able to have those values, and have no such rule of its own.
    """
    fields.one_of(rule["where"], f"{place}.where", list(columns))
    source = columns[rule["where"]]
    if "where" in source.get("missing", {}):
        fields.refuse(f"{place}.where", "a column that has no such rule itself", rule["where"])
    for i, value in enumerate(fields.items(rule["is"], f"{place}.is")):
        if value is not None and "labels" in source:
            fields.one_of(value, f"{place}.is[{i}]", source["labels"])
        elif value is not None:
            _check_value(value, f"{place}.is[{i}]", source["kind"])


def _check_dependence(dependence: Any, method: str, d: int) -> None:
    """Check the parameters of a copula of `d` variables."""
    required = {
        "gaussian": ["correlation"],
        "pca": ["loadings", "components"],
        "vine": ["structure", "order", "pairs"],
    }
    fields.record(dependence, "dependence", required.get(method, []))
    if method == "gaussian":
        matrix = _check_matrix(dependence["correlation"], "dependence.correlation", d)
        # Rounding the entries moves the eigenvalues of a singular matrix.
        require_correlation("dependence.correlation", matrix, 1e-4 + 1e-6 * d)
    elif method == "pca":
        matrix = _check_matrix(dependence["loadings"], "dependence.loadings", d)
        if np.abs(matrix.T @ matrix - np.eye(d)).max() > 1e-3:
            raise InputError("the columns of dependence.loadings must be orthonormal")
        components = fields.items(dependence["components"], "dependence.components", d)
        for i, knots in enumerate(components):
            _check_quantiles(knots, f"dependence.components[{i}]", "number")
    elif method == "vine":
        fields.one_of(dependence["structure"], "dependence.structure", ("c", "d"))
        order = fields.items(dependence["order"], "dependence.order", d)
        if len({fields.whole(j, "each of dependence.order", 0, d - 1) for j in order}) < d:
            fields.refuse("dependence.order", "free of repeats", order)
        pairs = fields.items(dependence["pairs"], "dependence.pairs", d * (d - 1) // 2, empty=True)
        for i, pair in enumerate(pairs):
            _check_pair(pair, f"dependence.pairs[{i}]")


def _check_pair(pair: Any, place: str) -> None:
    """Check one pair copula of a vine."""
    fields.record(pair, place, ["family"], ["rotation", "parameter", "dof"])
    if pair["family"] == "independence":
        fields.record(pair, place, ["family"])
        return
    fields.record(pair, place, ["family", "rotation", "parameter"], ["dof"])
    fields.whole(pair["rotation"], f"{place}.rotation", 0, 270)
    for field in pair.keys() & {"parameter", "dof"}:
        fields.number(pair[field], f"{place}.{field}", -50, 50)
    try:
        PairCopula.of(**pair)
    except InputError as error:
        raise InputError(f"in {place}, {error}") from None


def _check_matrix(rows: Any, place: str, d: int) -> np.ndarray:
    """Check a d × d matrix of numbers from -1 to 1, and return it as an array."""
    for i, row in enumerate(fields.items(rows, place, d)):
        for j, value in enumerate(fields.items(row, f"{place}[{i}]", d)):
            fields.number(value, f"{place}[{i}][{j}]", -1, 1)
    return np.array(rows, float)
