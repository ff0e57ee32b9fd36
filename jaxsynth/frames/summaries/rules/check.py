"""Check the rules of a summary's file."""

from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.summaries import fields
from jaxsynth.frames.summaries.rules.calendars import FIELDS
from jaxsynth.frames.summaries.rules.orders import MOST_ORDERS, measure_of
from jaxsynth.frames.summaries.rules.supports import support_of


def check_steps(column: dict[str, Any], place: str) -> None:
    """Check the step, offset and calendar of a column whose other fields are valid."""
    if "step" in column:
        fields.number(column["step"], f"{place}.step", 1e-12, 2**50)
    if "offset" in column:
        fields.record(column, place, ["step"], column)
        fields.number(column["offset"], f"{place}.offset", 0, column["step"])
    if "calendar" not in column:
        return
    fields.record(column["calendar"], f"{place}.calendar", [], FIELDS)
    fields.items(list(column["calendar"]), f"the fields of {place}.calendar")
    for field, listed in column["calendar"].items():
        for value in fields.items(listed, f"{place}.calendar.{field}"):
            fields.whole(value, f"each of {place}.calendar.{field}", *FIELDS[field])
    if support_of(column) is None:
        raise InputError(f"{place}.calendar allows none of the values, or spans too long a time")


def check_orders(orders: Any, columns: dict[str, Any]) -> None:
    """Check that each order names two different columns that measure the same thing."""
    if len(fields.items(orders, "orders")) > MOST_ORDERS:
        fields.refuse("orders", f"a list of at most {MOST_ORDERS} items", orders)
    amounts = [name for name, column in columns.items() if measure_of(column["kind"])]
    for i, order in enumerate(orders):
        fields.record(order, f"orders[{i}]", ["lower", "upper", "ties"])
        fields.one_of(order["ties"], f"orders[{i}].ties", (False, True))
        fields.one_of(lower := order["lower"], f"orders[{i}].lower", amounts)
        measure = measure_of(columns[lower]["kind"])
        alike = [x for x in amounts if x != lower and measure_of(columns[x]["kind"]) == measure]
        fields.one_of(order["upper"], f"orders[{i}].upper", alike)
