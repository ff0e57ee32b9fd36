"""Each column's part of a summary: its distribution, and where it is missing."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.errors import InputWarning, warn
from jaxsynth.copulas.disclosure import coarsen, decimals_of
from jaxsynth.copulas.incomplete import order_labels
from jaxsynth.frames.files.labels import fold, listing, tidy
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.summaries.column_types import (
    LABELLED,
    SECOND_DECIMALS,
    Encoded,
    as_number,
    encode,
    why_identifier,
    written,
)
from jaxsynth.frames.summaries.twins import reconcile

OTHER = "(other)"
_DIGITS = 9
"""Of a share: enough to tell one record in a billion."""


class Described(NamedTuple):
    """A column's entry in the file, and its values as far as the entry tells them apart."""

    entry: dict[str, Any]
    values: np.ndarray


def describe_columns(
    table: Table, min_count: int, keep: Collection[str], drop: Collection[str]
) -> tuple[list[Described], dict[str, str]]:
    """The columns that may be exported, and the reason for each that may not."""
    encoded, reasons = {}, {}
    for name in table.columns:
        if name in drop:
            continue
        column = encode(table, name)
        if name not in keep and (reason := why_identifier(name, column)):
            reasons[name] = reason
        elif column.kind == "label" and "categorical" not in column.traits:
            encoded[name] = _one_spelling(f"{table.name}, column {name!r}", column, min_count)
        else:
            encoded[name] = column
    described, flattened = [], []
    encoded, reported = reconcile(encoded, min_count)
    for name, column in encoded.items():
        gaps = reported[name]
        describe = _labels if column.kind in LABELLED else _amounts
        # Gaps too few to be reported are counted as values.
        entry, values = describe(column, min_count, int(np.isnan(column.values).sum()) - gaps)
        if not entry:
            few = "records of any one label" if column.kind in LABELLED else "values"
            reasons[name] = f"it has too few {few} for a min_count of {min_count}"
            continue
        if _is_flat(entry) and np.nanmin(column.values) < np.nanmax(column.values):
            flattened.append(name)
        if gaps:
            entry["missing"] = {"share": round(gaps / len(table), _DIGITS)}
        described.append(
            Described({"name": name, "kind": column.kind} | column.traits | entry, values)
        )
    if flattened:
        warn(
            f"with a min_count of {min_count}, there are too few records to show how "
            f"{listing(flattened)} can vary, so each becomes one value",
            InputWarning,
        )
    _find_rules(described)
    withheld = {name: reasons[name] for name in table.columns if name in reasons}
    return _with_labels_in_order(described), withheld


def variables_of(columns: list[Described]) -> np.ndarray:
    """What the dependence is fitted to: the columns, then an indicator for each `share` of gaps."""
    gaps = [np.isnan(values) for entry, values in columns if "share" in entry.get("missing", {})]
    return np.array([values for _, values in columns] + gaps, float)


def _is_flat(entry: dict[str, Any]) -> bool:
    return len(entry.get("labels") or {value for _, value in entry["quantiles"]}) == 1


def _amounts(column: Encoded, min_count: int, unseen: int) -> Described:
    present = ~np.isnan(column.values)
    values, kind = column.values.copy(), column.kind
    fractional = kind in ("number", "numeral", "duration")
    decimals = decimals_of(values[present], min_count) if fractional else 0
    if kind == "numeral":
        kind = "integer" if decimals == 0 else "number"
    if kind == "duration" and (decimals is None or decimals > SECOND_DECIMALS):
        decimals = SECOND_DECIMALS
    if decimals is not None:
        values = np.round(values, decimals)
    unit = 0.0 if decimals is None else 10.0**-decimals
    # A common step tells something of every record, the extremes too.
    step = _common_step(values[present], unit) if min_count == 1 else unit
    knots, values[present] = coarsen(values[present], min_count, step, unseen)
    if not len(knots):
        return Described({}, values)
    entry: dict[str, Any] = {"kind": kind}
    if decimals is not None:
        knots[:, 1] = np.round(knots[:, 1], decimals + 1)
        entry |= {"decimals": decimals} if kind == "number" or decimals else {}
        entry |= {"step": written("number", round(step, decimals))} if step > unit else {}
    entry["quantiles"] = [[round(float(p), _DIGITS), written(kind, x)] for p, x in knots]
    return Described(entry, values)


def _common_step(values: np.ndarray, unit: float) -> float:
    """The largest multiple of `unit` that divides every value, as 100 does rounded incomes."""
    distinct = np.unique(values)
    if len(distinct) < 2 or np.abs(distinct).max() >= 2**50 * unit:
        return unit
    return unit * int(np.gcd.reduce(np.rint(distinct / unit).astype(np.int64)))


def _one_spelling(place: str, column: Encoded, min_count: int) -> Encoded:
    """Count the spellings of a label as its commonest one.

    Case may matter, as in the genotypes Aa and aa, so it is forgiven only in a rare spelling.
    """
    labels, present = column.labels, ~np.isnan(column.values)
    codes = column.values[present].astype(int)
    counts = np.bincount(codes, minlength=len(labels))
    same = np.arange(len(labels))
    by_look: dict[str, int] = {}
    by_letters: dict[str, int] = {}
    for code in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
        commonest = by_letters.setdefault(fold(labels[code]), code)
        chosen = commonest if counts[code] < min_count else code
        same[code] = by_look.setdefault(tidy(labels[code]), chosen)
    if (merged := np.flatnonzero(same != np.arange(len(labels)))).size:
        warn(
            f"{place}: {merged.size:,} other spelling(s) of a label were counted with it, such as "
            f"{labels[merged[0]]!r} with {labels[same[merged[0]]]!r}.",
            InputWarning,
        )
    twins = ((by_letters[fold(labels[code])], code) for code in by_look.values())
    if apart := next((pair for pair in twins if pair[0] != pair[1]), None):
        warn(
            f"{place}: {labels[apart[0]]!r} and {labels[apart[1]]!r} differ only in case, and are "
            "kept apart. If they are one label, spell them alike.",
            InputWarning,
        )
    values = column.values.copy()
    values[present] = same[codes]
    return column._replace(values=values)


def _labels(column: Encoded, min_count: int, unseen: int) -> Described:
    """Rare labels are pooled or, if even together they are rare, join the commonest.

    A rare level of an ordered column joins the nearest common one, which keeps the order.
    """
    present = ~np.isnan(column.values)
    codes = column.values[present].astype(int)
    counts = np.bincount(codes, minlength=len(column.labels))
    common = np.flatnonzero(counts >= min_count)
    if not len(common):
        return Described({}, column.values)
    labels = [column.labels[code] for code in common]
    pool = int(np.argmax(counts[common]))
    ordered = column.traits.get("categorical") == "ordered"
    if not ordered and len(codes) - counts[common].sum() >= min_count:
        labels += [OTHER] * (OTHER not in labels)
        pool = labels.index(OTHER)
    recoded = np.full(len(counts), pool)
    if ordered:
        recoded = np.searchsorted((common[1:] + common[:-1]) / 2, np.arange(len(counts)))
    recoded[common] = np.arange(len(common))
    values = column.values.copy()
    values[present] = recoded[codes]
    counts = np.bincount(recoded[codes])
    counts[np.argmax(counts)] += unseen
    shares = [round(float(share), _DIGITS) for share in counts / counts.sum()]
    return Described({"labels": labels, "shares": shares}, values)


def _find_rules(columns: list[Described]) -> None:
    """Replace a share of gaps by a rule, where another column's value tells every one of them."""
    sources = set()
    # Later columns usually depend on earlier ones, and no rule may rest on another.
    for entry, values in reversed(columns):
        if "missing" not in entry or entry["name"] in sources:
            continue
        gaps = np.isnan(values)
        for other in sorted(columns, key=lambda column: "missing" in column.entry):
            if other.entry is entry or "where" in other.entry.get("missing", {}):
                continue
            if (causes := _causes(other, gaps)) is not None:
                entry["missing"] = {"where": other.entry["name"], "is": causes}
                sources.add(other.entry["name"])
                break


def _causes(column: Described, gaps: np.ndarray) -> list[Any] | None:
    """The published values that a column has at all `gaps` and nowhere else; `None` is a gap."""
    entry, values = column
    if "labels" in entry:
        published: dict[float, Any] = dict(enumerate(entry["labels"]))
    else:
        levels = [value for _, value in entry["quantiles"]]
        published = {as_number(entry["kind"], a): a for a, b in pairwise(levels) if a == b}
    if "missing" in entry:
        published[np.inf] = None
    values = np.where(np.isnan(values), np.inf, values)
    if values[np.argmax(gaps)] not in published:
        return None
    found = np.unique(values[gaps]).tolist()
    if not set(found) <= published.keys() or np.isin(values[~gaps], found).any():
        return None
    return [published[value] for value in found]


def _with_labels_in_order(columns: list[Described]) -> list[Described]:
    free = [
        i
        for i, (entry, _) in enumerate(columns)
        if entry["kind"] == "label" and entry.get("categorical") != "ordered"
    ]
    ordered = [values for i, (_, values) in enumerate(columns) if i not in free]
    ordered += [np.isnan(values) * 1.0 for entry, values in columns if "missing" in entry]
    for i, places in zip(
        free, order_labels(ordered, [columns[i].values for i in free]), strict=True
    ):
        entry, values = columns[i]
        for field in "labels", "shares":
            entry[field] = [entry[field][code] for code in np.argsort(places)]
        present = ~np.isnan(values)
        values[present] = places[values[present].astype(int)]
    return columns
