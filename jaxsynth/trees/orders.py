"""Mend the drawn rows in which a part exceeds its whole, or an end comes before its start."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.calls.results import result
from jaxsynth.trees.support import Support

_SWEEPS = 3
"""Mending one pair can break the next in a chain. So many sweeps sort any four columns."""


class Order(NamedTuple):
    """The column `lower` is never above the column `upper`."""

    lower: int
    upper: int
    ties: bool
    """Whether the two are often equal."""
    scale: float
    """One unit of `upper`, in those of `lower`. It is not 1 between a date and a time."""


@result
class Rules:
    """What the rows of a summary keep to. Columns are named by their positions."""

    supports: dict[int, Support]
    """The values that a column can take, for each column that has a calendar or an order."""
    calendars: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The columns of dates or times that take only certain values, such as working hours."""
    orders: tuple[Order, ...] = dataclasses.field(metadata={"static": True})
    """From the lowest columns to the highest."""


def keep_orders(
    values: Mapping[int, Array], rules: Rules, fixed: Mapping[int, Array]
) -> dict[int, Array]:
    """Move each column's (rows,) values within its support, until every order holds.

    Two values in the wrong order change places, or meet halfway if they are often equal. What is
    still wrong after that is pushed up or down. Values that are `fixed` stay, and so do gaps.
    """
    values, orders, supports = dict(values), rules.orders, rules.supports
    xp = namespace(values[orders[0].lower])

    def move(column: int, wrong: Array, new: Array) -> None:
        values[column] = xp.where(wrong & ~fixed[column], new, values[column])

    for lower, upper, ties, scale in _SWEEPS * orders:
        # Both are in the units of the lower column. `down` is to replace a, and `up` b.
        a, b = values[lower], values[upper] * scale
        # If one value is fixed, the other is reflected about it or, with ties, set equal to it.
        if ties:
            down = up = xp.where(fixed[lower], a, xp.where(fixed[upper], b, (a + b) / 2))
        else:
            down, up = xp.where(fixed[upper], 2 * b - a, b), xp.where(fixed[lower], 2 * a - b, a)
        # Beside a date, a time moves by whole days, and so keeps its time of day.
        if scale > 1 and not ties:
            down = a - xp.ceil((a - down) / scale) * scale
        if scale < 1 and not ties:
            up = b + xp.ceil(up - b)
        move(lower, a > b, supports[lower].clip(supports[lower].round_down(down)))
        up = values[lower] if ties else up
        move(upper, a > b, supports[upper].clip(supports[upper].round_up(up / scale)))

    # Columns that are always equal have an order each way, which takes two sweeps to settle. The
    # second pass may leave a column's range, which is needed only if a fixed value lies beyond it.
    for within_range in True, False:
        for lower, upper, _, scale in 2 * orders:
            least, support = values[lower] / scale, supports[upper]
            new = xp.maximum(support.round_up(least), least)
            move(upper, values[upper] < least, support.clip(new) if within_range else new)
        for lower, upper, _, scale in reversed(2 * orders):
            most, support = values[upper] * scale, supports[lower]
            new = xp.minimum(support.round_down(most), most)
            move(lower, values[lower] > most, support.clip(new) if within_range else new)
    return values
