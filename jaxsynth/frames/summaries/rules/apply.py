"""Build a summary's rules for a draw, and mend the drawn rows that break an order.

An *order* says that one column is never above another in the same row, as with a start and an end.
"""

import heapq
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsynth.frames.summaries.columns.column_types import SECONDS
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

    The rows hold `members` members, one after another. Values are never exchanged between members.
    """
    if not rules.orders:
        return drawn
    columns, values, given = content["columns"], {}, {}
    for j in rules.supports:
        name = columns[j]["name"]
        column = known.get(name, np.full(len(drawn[name]), np.nan))
        values[j], given[j] = np.where(np.isnan(column), drawn[name], column), ~np.isnan(column)
    # A column that decides another's gaps is moved only if nothing else will do.
    gap_rules = [x["missing"] for x in columns if isinstance(x.get("missing"), dict)]
    source_names = {rule["where"] for rule in gap_rules if "where" in rule}
    gap_sources = [j for j in values if columns[j]["name"] in source_names]
    # Trees break few orders, and an exchange would upset their other rules.
    if not known and content["method"] != "trees":
        for member in range(members):
            views = {j: x.reshape(members, -1)[member] for j, x in values.items()}
            _exchange(views, rules.orders, gap_sources)
    wrong = np.zeros(len(drawn[columns[0]["name"]]), bool)
    for lower, upper, _, scale in rules.orders:
        wrong |= values[lower] > values[upper] * scale
    mended = {j: x[wrong] for j, x in values.items()}
    given = {j: x[wrong] for j, x in given.items()}
    if gap_sources:
        mended = keep_orders(
            mended, rules, given | {j: np.ones_like(given[j]) for j in gap_sources}
        )
    for j, column in keep_orders(mended, rules, given).items():
        values[j][wrong] = on_step(columns[j], column)
    return drawn | {columns[j]["name"]: column for j, column in values.items()}


def _exchange(
    values: Mapping[int, np.ndarray], orders: Sequence[Order], held: Collection[int]
) -> None:
    """Mend orders by exchanging values between rows, which keeps each column's distribution.

    The upper columns are rearranged in place, and then the lower ones if need be. Columns in `held`
    are left alone. A bound is (column, other column, scale, ties). Negating the values turns an
    upper bound into a lower one, so that `_above` serves for both.
    """
    rising = [(x.upper, x.lower, 1 / x.scale, x.ties) for x in orders]
    falling = [(x.lower, x.upper, x.scale, x.ties) for x in reversed(orders)]
    for sign, bounds in (1, rising), (-1, falling):
        # A column's turn comes with its last order, when those that bound it are settled.
        turns = {column: turn for turn, (column, *_) in enumerate(bounds) if column not in held}
        for column in sorted(turns, key=turns.__getitem__):
            column_bounds = [bound for bound in bounds if bound[0] == column]
            floors = np.fmax.reduce(
                [sign * values[other] * scale for _, other, scale, _ in column_bounds]
            )
            ties = any(ties for *_, ties in column_bounds)
            values[column][:] = sign * _above(sign * values[column], floors, ties)


def _above(values: np.ndarray, floors: np.ndarray, ties: bool) -> np.ndarray:
    """Reassign the values among the rows, so that as many as possible reach their row's floor.

    Each row wants a value: its present one, if that is high enough. Otherwise it wants its floor if
    there are `ties`, and if not, to be as far above the floor as it was below. The values are
    handed out from the least up, each to the row that wants least among those whose floor it
    reaches.
    """
    if not (values < floors).any():
        return values
    wanted = np.fmax(values, floors if ties else 2 * floors - values)
    # Shuffled, so that of equal rows the first do not get the lower values.
    rows = np.random.default_rng(0).permutation(np.flatnonzero(~np.isnan(values)))
    rows = rows[np.argsort(wanted[rows], kind="stable")]
    floors, rising = np.fmax(floors[rows], -np.inf), np.sort(values[rows])
    by_floor = np.argsort(floors, kind="stable")
    reached = np.searchsorted(floors[by_floor], rising, side="right")
    # A value that is too low for every row left goes to the one with the lowest floor.
    reached = np.maximum(reached, np.arange(1, len(rows) + 1))
    eligible: list[int] = []
    by_rising_floor, takers, start = by_floor.tolist(), [], 0
    for stop in reached.tolist():
        for place in by_rising_floor[start:stop]:
            heapq.heappush(eligible, place)
        takers.append(heapq.heappop(eligible))
        start = stop
    exchanged = values.copy()
    exchanged[rows[takers]] = rising
    return exchanged
