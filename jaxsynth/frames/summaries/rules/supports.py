"""The values that a column may take. Here a `column` is its entry in a summary's file."""

from typing import Any

import numpy as np

from jaxsynth.frames.summaries.columns.column_types import SECONDS, as_number
from jaxsynth.frames.summaries.rules.calendars import MOST_SLOTS, open_intervals, slot_of
from jaxsynth.trees.support import Support


def step_of(column: dict[str, Any]) -> float:
    """Return how far apart a column's values are, or 0 if they may be any number."""
    decimals = _decimals(column)
    return float(column.get("step", 0 if decimals is None else 10.0**-decimals))


def on_step(column: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """Return the nearest values that keep to the column's step, offset and decimals."""
    if "step" in column:
        step, offset = column["step"], column.get("offset", 0)
        values = np.round((values - offset) / step) * step + offset
    decimals = _decimals(column)
    return values if decimals is None else np.round(values, decimals) + 0.0


def _decimals(column: dict[str, Any]) -> int | None:
    """Return how many decimals a column's values have, or `None` if they are not rounded."""
    return column.get("decimals", None if column["kind"] == "number" else 0)


def bounds(column: dict[str, Any]) -> np.ndarray:
    """Return (cells, 2): the least and the greatest value of each bin or cell of the quantiles.

    A cell lies between two knots of the quantiles. For a label, both values are its position.
    """
    if "labels" in column:
        return np.repeat(np.arange(len(column["labels"]), dtype=float), 2).reshape(-1, 2)
    if "bins" in column:
        pairs = (x if isinstance(x, list) else [x, x] for x in column["bins"])
        return np.array([[as_number(column["kind"], x) for x in pair] for pair in pairs])
    shares, values = knots_of(column)
    return np.compress(np.diff(shares) > 0, np.column_stack([values[:-1], values[1:]]), axis=0)


def knots_of(column: dict[str, Any]) -> np.ndarray:
    """Return (2, knots): the probabilities and the values of a column's quantiles."""
    return np.transpose([(p, as_number(column["kind"], x)) for p, x in column["quantiles"]])


def support_of(column: dict[str, Any], cells: np.ndarray | None = None) -> Support | None:
    """List the values in the column's cells, or in `cells`, that keep to its step and calendar.

    It is `None` if there are no such values, or if the cells span too long a time for a calendar.
    """
    step = step_of(column)
    low, high = on_step(column, bounds(column) if cells is None else cells).T
    # Cells that follow each other without a gap join into one interval.
    starts = np.r_[True, low[1:] > high[:-1] + 1.5 * step]
    low, high = low[starts], high[np.r_[starts[1:], True]]
    if "calendar" in column:
        low, high = _within_calendar(column, low, high)
        if not len(low):
            return None
    sizes = np.round((high - low) / step) + 1 if step else np.zeros(len(low))
    return Support(low, high, np.cumsum(sizes) - sizes, np.array(step))


def _within_calendar(
    column: dict[str, Any], low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the intervals from `low` to `high` down to the times that the calendar allows."""
    unit, zone = SECONDS[column["kind"]], column.get("timezone")
    first, last = low[0] * unit, high[-1] * unit
    if (last - first) / slot_of(column["calendar"], zone) > MOST_SLOTS:
        return low[:0], high[:0]
    opens, closes = (x / unit for x in open_intervals(column["calendar"], zone, first, last))
    # An interval of the result starts where one of either kind does, and ends with the first.
    starts = np.union1d(low, opens)
    ends = np.minimum(_end_around(starts, low, high), _end_around(starts, opens, closes))
    starts, ends = starts[ends >= starts], ends[ends >= starts]
    step, offset = step_of(column), column.get("offset", 0)
    starts = np.ceil((starts - offset) / step) * step + offset
    ends = np.floor((ends - offset) / step) * step + offset
    return starts[ends >= starts], ends[ends >= starts]


def _end_around(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the end of the last interval that starts at or before each value, or else -∞."""
    return np.asarray(np.r_[-np.inf, high][np.searchsorted(low, values, side="right")])
