"""Finish the zones that a search has left with a miss, by integer programs on the host."""

from typing import Any

import numpy as np

from jaxsynth._backend.random import bits_to_uniform, expand_bits
from jaxsynth._backend.sparse import dense
from jaxsynth.synthesis.dealing import NEGLIGIBLE
from jaxsynth.synthesis.tally import Limits, Tally

_FREE_CELLS = 200
"""So many counts may fall in one program, and as many may rise."""
_NODES = 50
_ATTEMPTS = 3
_MOVING = 1e-3
"""The cost of moving a unit, beside 1 for the cheapest miss: as few move as need to."""


def polish(tally: Tally, weights: np.ndarray, limits: Limits) -> None:
    """Free some counts in each zone that misses, and let HiGHS choose them anew.

    It is limited by nodes and not by seconds, so that a result can be repeated.
    """
    design = tally.design
    entries = design.incidence[tally.block.stock.kinds]
    scaled = entries * (1 / design.units)
    mean = scaled.mean(axis=0)
    oddity = np.abs((scaled**2).sum(axis=1) - 2 * (scaled @ mean) + mean @ mean) + 1e-9
    for standing, groups in zip(tally.levels, tally.groups, strict=True):
        for attempt in range(_ATTEMPTS):
            for group in np.flatnonzero(standing.unfinished):
                rows = np.flatnonzero(groups == group)
                cells = _free_cells(tally, rows, weights, oddity, limits, attempt)
                if cells.size:
                    _improve(tally, entries, limits, *cells)


def _free_cells(
    tally: Tally,
    rows: np.ndarray,
    weights: np.ndarray,
    oddity: np.ndarray,
    limits: Limits,
    attempt: int,
) -> np.ndarray:
    """(3, cells): a row, a kind, and -1 or 1 for the way that its count may move.

    Odd kinds are favoured, since the errors that swaps leave are those that few kinds can mend.
    """
    counts, zones = tally.counts[rows], tally.zone[rows]
    can_fall = counts > (0 if limits.lowest is None else limits.lowest[zones])
    can_rise = weights[zones] > NEGLIGIBLE
    if limits.highest is not None:
        can_rise &= counts < limits.highest[zones]
    index = np.arange(len(oddity)) + attempt * len(oddity)
    race = -np.log(bits_to_uniform(expand_bits(~tally.seeds[rows, None], index), weights)) / oddity
    found = []
    for sign, can, odds in (-1, can_fall, 1), (1, can_rise, np.sqrt(weights[zones].clip(1e-9, 1))):
        cells = np.flatnonzero(can)
        cells = cells[np.argsort((race / odds).ravel()[cells], kind="stable")[:_FREE_CELLS]]
        row, kind = np.divmod(cells, len(oddity))
        found.append(np.stack([rows[row], kind, np.full(len(kind), sign)]))
    return np.hstack(found)


def _improve(
    tally: Tally,
    entries: Any,
    limits: Limits,
    row: np.ndarray,
    kind: np.ndarray,
    sign: np.ndarray,
) -> None:
    """Choose the moves that leave the least cost in all the zones that they touch."""
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import
    from scipy.sparse import csr_array, eye_array, hstack, vstack

    def by_label(labels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """The distinct labels, and a row of the program for each of them and each column."""
        distinct, which = np.unique(labels, return_inverse=True)
        move, column = np.nonzero(values)
        places = which[move] * values.shape[1] + column, move
        shape = len(distinct) * values.shape[1], len(labels)
        return distinct, csr_array((values[move, column], places), shape=shape)

    design, moves = tally.design, dense(entries[kind]) * sign[:, None]
    blocks, errors, prices = [], [], []
    for number, (standing, groups) in enumerate(zip(tally.levels, tally.groups, strict=True)):
        touched, block = by_label(groups[row], moves[:, design.columns(number)])
        blocks.append(block)
        errors.append(standing.errors[touched].ravel())
        prices.append(standing.prices[touched].ravel())
    matrix, error, price = vstack(blocks), np.concatenate(errors), np.concatenate(prices)
    price /= price[price > 0].min()

    slack = eye_array(len(error))
    rules = [LinearConstraint(hstack([matrix, slack, -slack]), -error, -error)]

    def require(block: csr_array, low: np.ndarray | float, high: np.ndarray | float) -> None:
        filler = csr_array((block.shape[0], 2 * len(error)))
        rules.append(LinearConstraint(hstack([block, filler]), low, high))

    if design.sized:
        require(by_label(row, sign[:, None] * 1.0)[1], 0, 0)
    if limits.quota is not None:
        kinds, block = by_label(kind, sign[:, None] * 1.0)
        used = tally.used[tally.member[row[0]], kinds]
        require(block, -np.inf, np.maximum(limits.quota[kinds] - used, 0))
    is_move = np.arange(len(row) + 2 * len(error)) < len(row)
    found = milp(
        np.concatenate([np.full(len(row), _MOVING), price, price]),
        constraints=rules,
        integrality=is_move,
        bounds=Bounds(0, np.where(is_move, 1, np.inf)),
        options={"node_limit": _NODES, "mip_rel_gap": 0.5},
    )
    if found.x is None:
        return
    made = found.x[: len(row)].round()
    if price @ np.abs(error + matrix @ made) < price @ np.abs(error) - 1e-6:
        rows, which = np.unique(row, return_inverse=True)
        change = np.zeros_like(tally.counts[rows])
        np.add.at(change, (which, kind), (sign * made).astype(change.dtype))
        tally.change(rows, tally.counts[rows] + change, change @ entries)
