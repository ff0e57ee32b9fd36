"""Put rows in order by exchanging values within a column, which keeps its distribution."""

import heapq
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from jaxsynth.trees.orders import Order


def exchange(
    values: Mapping[int, np.ndarray], orders: Sequence[Order], held: Collection[int]
) -> None:
    """Rearrange the upper columns in place, then the lower ones if need be, but none `held`."""
    rising = [(x.upper, x.lower, 1 / x.scale, x.ties) for x in orders]
    falling = [(x.lower, x.upper, x.scale, x.ties) for x in reversed(orders)]
    for sign, bounds in (1, rising), (-1, falling):
        # A column's turn comes with its last order, when those that bound it are settled.
        turns = {column: turn for turn, (column, *_) in enumerate(bounds) if column not in held}
        for column in sorted(turns, key=turns.__getitem__):
            its_bounds = [bound for bound in bounds if bound[0] == column]
            floors = np.fmax.reduce(
                [sign * values[other] * scale for _, other, scale, _ in its_bounds]
            )
            ties = any(ties for *_, ties in its_bounds)
            values[column][:] = sign * _above(sign * values[column], floors, ties)


def _above(values: np.ndarray, floors: np.ndarray, ties: bool) -> np.ndarray:
    """Reassign the values among the rows, so that as many as possible reach their row's floor.

    From the least up, each goes to the row that wants least of those that may have it. A row wants
    its own value; or, if that is too low, its floor if `ties`, and else as much above it.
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
    arrivals, waiting, takers, start = by_floor.tolist(), list[int](), [], 0
    for stop in reached.tolist():
        for place in arrivals[start:stop]:
            heapq.heappush(waiting, place)
        takers.append(heapq.heappop(waiting))
        start = stop
    exchanged = values.copy()
    exchanged[rows[takers]] = rising
    return exchanged
