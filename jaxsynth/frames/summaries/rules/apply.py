"""A summary's calendars and orders, as the draw needs them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsynth.frames.summaries.columns.column_types import SECONDS
from jaxsynth.frames.summaries.rules.exchange import exchange
from jaxsynth.frames.summaries.rules.supports import on_step, support_of
from jaxsynth.trees.orders import Order, Rules, keep_orders


def rules_of(content: dict[str, Any]) -> Rules:
    """Build the `Rules` of a summary that has been checked."""
    columns = content["columns"]
    places = {column["name"]: j for j, column in enumerate(columns)}
    units = [SECONDS.get(column["kind"], 1) for column in columns]
    orders = []
    for order in content.get("orders", ()):
        lower, upper = places[order["lower"]], places[order["upper"]]
        orders.append(Order(lower, upper, order["ties"], units[upper] / units[lower]))
    calendars = [j for j, column in enumerate(columns) if "calendar" in column]
    ruled = {*calendars, *(j for order in orders for j in (order.lower, order.upper))}
    supports = {j: support for j in sorted(ruled) if (support := support_of(columns[j]))}
    return Rules(supports, tuple(calendars), tuple(orders))


def in_order(
    content: dict[str, Any],
    rules: Rules,
    drawn: dict[str, np.ndarray],
    known: Mapping[str, np.ndarray],
    members: int = 1,
) -> dict[str, np.ndarray]:
    """Mend the drawn columns where they break an order. `known` has NaN where nothing is given.

    The rows are those of so many `members`, in turn.
    """
    if not rules.orders:
        return drawn
    columns, values, given = content["columns"], {}, {}
    for j in rules.supports:
        name = columns[j]["name"]
        column = known.get(name, np.full(len(drawn[name]), np.nan))
        values[j], given[j] = np.where(np.isnan(column), drawn[name], column), ~np.isnan(column)
    # A column that tells another's gaps is moved only if nothing else will do.
    gap_rules = [x["missing"] for x in columns if isinstance(x.get("missing"), dict)]
    sources = {rule["where"] for rule in gap_rules if "where" in rule}
    held = [j for j in values if columns[j]["name"] in sources]
    # Trees break few orders, and an exchange would upset their other rules.
    if not known and content["method"] != "trees":
        for member in range(members):
            views = {j: x.reshape(members, -1)[member] for j, x in values.items()}
            exchange(views, rules.orders, held)
    wrong = np.zeros(len(drawn[columns[0]["name"]]), bool)
    for lower, upper, _, scale in rules.orders:
        wrong |= values[lower] > values[upper] * scale
    mended, given = ({j: x[wrong] for j, x in part.items()} for part in (values, given))
    if held:
        mended = keep_orders(mended, rules, given | {j: np.ones_like(given[j]) for j in held})
    for j, column in keep_orders(mended, rules, given).items():
        values[j][wrong] = on_step(columns[j], column)
    return drawn | {columns[j]["name"]: column for j, column in values.items()}
