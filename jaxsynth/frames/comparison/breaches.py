"""The simulated rows that break a rule which every real record keeps."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth.frames.comparison.classes import TableColumn
from jaxsynth.frames.summaries.columns.amounts import find_steps, with_decimals
from jaxsynth.frames.summaries.columns.column_types import LABELLED, SECONDS
from jaxsynth.frames.summaries.columns.encode import misfits
from jaxsynth.frames.summaries.columns.patterns import pattern_of
from jaxsynth.frames.summaries.rules.calendars import fields_of
from jaxsynth.frames.summaries.rules.orders import find_orders, measure_of
from jaxsynth.frames.summaries.rules.supports import on_step

_UNITS = {"date": " days", "datetime": " seconds", "time": " seconds", "duration": " seconds"}
_SLACK = 1e-4
"""The share of a step by which a value may be off it. Rounding errors are far smaller."""


def breaches(columns: Mapping[str, list[TableColumn]]) -> tuple[pd.DataFrame, float]:
    """List each rule with the number of rows that break it. Also return the share breaking any.

    `columns` maps each name to that column of the real table and of the simulated one.
    """
    listed = []
    broken = np.zeros(len(next(iter(columns.values()))[1].table), bool)
    for name, rule, rows in _rules(columns):
        listed.append((name, rule, np.count_nonzero(rows)))
        broken |= rows
    table = pd.DataFrame(listed, columns=["column", "rule", "rows"]).astype({"rows": int})
    table = table.sort_values("rows", ascending=False, kind="stable", ignore_index=True)
    return table, float(broken.mean())


def _rules(columns: Mapping[str, list[TableColumn]]) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each rule of the real table: its column, its wording, and the rows that break it."""
    real, drawn = {}, {}
    for name, (original, simulated) in columns.items():
        kind, simulated_kind = original.column.kind, simulated.column.kind
        if kind in LABELLED or measure_of(kind) != measure_of(simulated_kind):
            continue
        real[name], drawn[name] = original.column, simulated.column.in_seconds().values
        if pattern_of(simulated.column.traits):
            yield name, f"is a {kind}", misfits(simulated.table, simulated.name, simulated.column)
        column, entry = with_decimals(original.column, 1)
        entry |= find_steps(column, entry, 1)
        yield from ((name, *rule) for rule in _steps(entry, drawn[name]))
    # Every order is listed, even one that follows from two others.
    for order in find_orders(real, real.keys(), 1):
        lower, upper = order["lower"], order["upper"]
        yield lower, f"is not above {upper}", drawn[lower] > drawn[upper]


def _steps(entry: dict[str, Any], values: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the wording of each rule on a column's step or calendar, and which `values` break it.

    `entry` describes the real column as a summary would. Dates are given in seconds.
    """
    if "step" in entry:
        measured = values / SECONDS.get(entry["kind"], 1)
        rule = f"is in steps of {entry['step']}{_UNITS.get(entry['kind'], '')}"
        yield rule, np.abs(measured - on_step(entry, measured)) > _SLACK * entry["step"]
    for field, allowed in entry.get("calendar", {}).items():
        measured = fields_of(np.nan_to_num(values), entry.get("timezone"), entry["calendar"])[field]
        rule = f"keeps to the {field} {', '.join(map(str, allowed))}"
        yield rule, ~np.isin(measured, allowed) & ~np.isnan(values)
