"""The summary's file: readable JSON, checked in full before any of it is used.

Version 1 is described in docs/summaries.md. What it allows must stay allowed, with the same
meaning; anything new needs a new version.
"""

import contextlib
import json
import re
import reprlib
from collections.abc import Collection
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.copulas.correlation import require_correlation
from jaxsynth.copulas.pairs import PairCopula
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.summaries.columns.column_types import (
    KINDS,
    LABELLED,
    SECOND_DECIMALS,
    TIME_UNITS,
    as_number,
    duration_unit,
    is_timezone,
)
from jaxsynth.frames.summaries.dependence import METHODS

FORMAT = "jaxsynth-summary"
VERSION = 2

_TIMES = {"date": r"-?\d{1,5}-\d\d-\d\d", "datetime": r"-?\d{1,5}-\d\d-\d\dT\d\d:\d\d:\d\d"}
_TRAITS = {
    "integer": ["step"],
    "number": ["step", "decimals"],
    "date": ["step"],
    "datetime": ["step", "timezone"],
    "duration": ["step", "decimals"],
    "label": ["categorical"],
}


def to_text(value: Any, indent: str = "") -> str:
    """JSON in which each innermost list or object takes one line."""
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else []
    if not any(isinstance(item, dict | list) for item in items):
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    inner = indent + "  "
    named = isinstance(value, dict)
    keys = [f"{to_text(key)}: " for key in value] if named else [""] * len(value)
    lines = (inner + key + to_text(item, inner) for key, item in zip(keys, items, strict=True))
    return "[{"[named] + "\n" + ",\n".join(lines) + "\n" + indent + "]}"[named]


def from_bytes(data: bytes, name: str) -> Any:
    """Parse a file, without checking what it says."""
    try:
        return json.loads(data)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged, or is not a summary: {error}") from None


def least_version(columns: list[dict[str, Any]]) -> int:
    """The oldest format that can hold a summary, so that as many releases as possible read it."""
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
        _summary(content)
    except InputError as error:
        raise InputError(f"{name} is damaged: {error}") from None


def _summary(content: dict[str, Any]) -> None:
    fields = [
        "format",
        "format_version",
        "method",
        "rows",
        "min_count",
        "columns",
        "withheld",
        "dependence",
    ]
    _object(content, "the file", fields)
    for field in "format_version", "rows", "min_count":
        _whole(content[field], field, 1, 2**53)
    _one_of(content["method"], "method", METHODS)
    for i, item in enumerate(_list(content["withheld"], "withheld", empty=True)):
        _object(item, f"withheld[{i}]", ["name", "reason"])
        for field in item:
            _text(item[field], f"withheld[{i}].{field}")
    columns: dict[str, Any] = {}
    for i, column in enumerate(_list(content["columns"], "columns")):
        _column(column, f"columns[{i}]")
        if columns.setdefault(column["name"], column) is not column:
            _refuse(f"columns[{i}].name", "a name that no other column has", column["name"])
    for i, column in enumerate(columns.values()):
        if "where" in column.get("missing", {}):
            _rule(column["missing"], f"columns[{i}].missing", columns)
    if content["format_version"] < (least := least_version(content["columns"])):
        _refuse("format_version", f"{least}, for what the file holds", content["format_version"])
    variables = len(columns) + sum("share" in c.get("missing", {}) for c in columns.values())
    _dependence(content["dependence"], content["method"], variables)


def _column(column: Any, place: str) -> None:
    _object(column, place, ["name", "kind"], column if isinstance(column, dict) else [])
    kind = column["kind"]
    _text(column["name"], f"{place}.name")
    _one_of(kind, f"{place}.kind", KINDS)
    margin = ["labels", "shares"] if kind in LABELLED else ["quantiles"]
    _object(column, place, ["name", "kind", *margin], ["missing", *_TRAITS.get(kind, [])])
    if "decimals" in column:
        most = SECOND_DECIMALS if kind == "duration" else 12
        _whole(column["decimals"], f"{place}.decimals", 0, most)
    if "step" in column:
        _number(column["step"], f"{place}.step", 1e-12, 2**50)
    if "categorical" in column:
        _one_of(column["categorical"], f"{place}.categorical", ("ordered", "unordered"))
    if "timezone" in column and not is_timezone(_text(column["timezone"], f"{place}.timezone")):
        _refuse(f"{place}.timezone", "a known time zone", column["timezone"])
    if kind in LABELLED:
        _labels(column, place)
    else:
        _quantiles(column["quantiles"], f"{place}.quantiles", kind)
    if kind == "duration":
        longest = 2.0**62 / duration_unit(column)[1]
        for _, seconds in column["quantiles"]:
            _number(seconds, f"each duration of {place}.quantiles", -longest, longest)
    if "missing" in column:
        missing = column["missing"]
        ruled = isinstance(missing, dict) and "where" in missing
        _object(missing, f"{place}.missing", ["where", "is"] if ruled else ["share"], ["share"])
        if "share" in missing:
            _number(missing["share"], f"{place}.missing.share", 0, 1)


def _labels(column: dict[str, Any], place: str) -> None:
    labels = _list(column["labels"], f"{place}.labels")
    for i, label in enumerate(labels):
        if column["kind"] == "boolean":
            if type(label) is not bool:
                _refuse(f"{place}.labels[{i}]", "true or false", label)
        elif type(label) is not int or "categorical" not in column:
            _text(label, f"{place}.labels[{i}]")
    if len(set(labels)) < len(labels):
        _refuse(f"{place}.labels", "distinct", labels)
    shares = _list(column["shares"], f"{place}.shares", len(labels))
    total = sum(_number(share, f"{place}.shares[{i}]", 0, 1) for i, share in enumerate(shares))
    if abs(total - 1) > 1e-3:
        _refuse(f"the sum of {place}.shares", "1", total)


def _quantiles(knots: Any, place: str, kind: str) -> None:
    points = []
    for i, knot in enumerate(_list(knots, place)):
        p, value = _list(knot, f"{place}[{i}]", 2)
        points.append(
            (_number(p, f"{place}[{i}][0]", 0, 1), _value(value, f"{place}[{i}][1]", kind))
        )
    if (points[0][0], points[-1][0]) != (0, 1):
        raise InputError(f"the probabilities of {place} must run from 0 to 1")
    for i, (before, after) in enumerate(pairwise(points), 1):
        if after[0] < before[0] or after[1] < before[1]:
            _refuse(f"{place}[{i}]", "at least as large as the pair before it", knots[i])


def _value(value: Any, place: str, kind: str) -> float:
    if kind not in TIME_UNITS:
        most = 1e300 if kind == "number" else 2.0**62
        return _number(value, place, -most, most)
    with contextlib.suppress(ValueError):
        if re.fullmatch(_TIMES[kind], _text(value, place), re.ASCII):
            return as_number(kind, value)
    return _refuse(place, f"an ISO {kind}", value)


def _rule(rule: dict[str, Any], place: str, columns: dict[str, Any]) -> None:
    _one_of(rule["where"], f"{place}.where", list(columns))
    source = columns[rule["where"]]
    if "where" in source.get("missing", {}):
        _refuse(f"{place}.where", "a column that has no such rule itself", rule["where"])
    for i, value in enumerate(_list(rule["is"], f"{place}.is")):
        if value is not None and "labels" in source:
            _one_of(value, f"{place}.is[{i}]", source["labels"])
        elif value is not None:
            _value(value, f"{place}.is[{i}]", source["kind"])


def _dependence(dependence: Any, method: str, d: int) -> None:
    fields = {
        "gaussian": ["correlation"],
        "pca": ["loadings", "components"],
        "vine": ["structure", "order", "pairs"],
    }
    _object(dependence, "dependence", fields.get(method, []))
    if method == "gaussian":
        matrix = _matrix(dependence["correlation"], "dependence.correlation", d)
        # Rounding the entries moves the eigenvalues of a singular matrix.
        require_correlation("dependence.correlation", matrix, 1e-4 + 1e-6 * d)
    elif method == "pca":
        matrix = _matrix(dependence["loadings"], "dependence.loadings", d)
        if np.abs(matrix.T @ matrix - np.eye(d)).max() > 1e-3:
            raise InputError("the columns of dependence.loadings must be orthonormal")
        for i, knots in enumerate(_list(dependence["components"], "dependence.components", d)):
            _quantiles(knots, f"dependence.components[{i}]", "number")
    elif method == "vine":
        _one_of(dependence["structure"], "dependence.structure", ("c", "d"))
        order = _list(dependence["order"], "dependence.order", d)
        if len({_whole(j, "each of dependence.order", 0, d - 1) for j in order}) < d:
            _refuse("dependence.order", "free of repeats", order)
        pairs = _list(dependence["pairs"], "dependence.pairs", d * (d - 1) // 2, empty=True)
        for i, pair in enumerate(pairs):
            _pair(pair, f"dependence.pairs[{i}]")


def _pair(pair: Any, place: str) -> None:
    _object(pair, place, ["family"], ["rotation", "parameter", "dof"])
    if pair["family"] == "independence":
        _object(pair, place, ["family"])
        return
    _object(pair, place, ["family", "rotation", "parameter"], ["dof"])
    _whole(pair["rotation"], f"{place}.rotation", 0, 270)
    for field in pair.keys() & {"parameter", "dof"}:
        _number(pair[field], f"{place}.{field}", -50, 50)
    try:
        PairCopula.of(**pair)
    except InputError as error:
        raise InputError(f"in {place}, {error}") from None


def _matrix(rows: Any, place: str, d: int) -> np.ndarray:
    for i, row in enumerate(_list(rows, place, d)):
        for j, value in enumerate(_list(row, f"{place}[{i}]", d)):
            _number(value, f"{place}[{i}][{j}]", -1, 1)
    return np.array(rows, float)


def _object(value: Any, place: str, required: list[str], optional: Collection[str] = ()) -> None:
    if not isinstance(value, dict):
        _refuse(place, "an object", value)
    if absent := [field for field in required if field not in value]:
        raise InputError(f"{place} lacks {listing(absent)}")
    if unknown := [field for field in value if field not in required and field not in optional]:
        raise InputError(f"{place} should not have {listing(unknown)}")


def _list(value: Any, place: str, length: int | None = None, empty: bool = False) -> list[Any]:
    if not isinstance(value, list) or not (value or empty) or length not in (None, len(value)):
        _refuse(place, "a list of items" if length is None else f"a list of {length} items", value)
    return value


def _number(value: Any, place: str, lowest: float, highest: float) -> float:
    if type(value) not in (int, float) or not lowest <= value <= highest:
        _refuse(place, f"a number from {lowest:g} to {highest:g}", value)
    return float(value)


def _whole(value: Any, place: str, lowest: int, highest: int) -> int:
    if type(value) is not int or not lowest <= value <= highest:
        _refuse(place, f"a whole number from {lowest} to {highest:g}", value)
    return value


def _text(value: Any, place: str) -> str:
    if not isinstance(value, str) or re.search("[\ud800-\udfff]", value):
        _refuse(place, "text", value)
    return value


def _one_of(value: Any, place: str, choices: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        _refuse(place, f"one of {listing(list(choices))}", value)


def _refuse(place: str, wanted: str, value: Any) -> NoReturn:
    raise InputError(f"{place} must be {wanted}, not {reprlib.repr(value)}")
