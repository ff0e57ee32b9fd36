"""Finish the zones that a search has left with a miss, by integer programs on the host."""

from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.randomness.random import bits_to_uniform, expand_bits
from jaxsynth._backend.sparse import dense
from jaxsynth.synthesis.counts.task import NEGLIGIBLE, Counts, Misses, RoundingTask
from jaxsynth.synthesis.layout.blocks import Block

_FREE_CELLS = 200
"""In one integer program, at most this many counts may fall, and as many may rise."""
_NODES, _ATTEMPTS = 50, 3
"""The most nodes of branch and bound in one program, and the most programs for one zone."""
_MOVING = 1e-3
"""The cost of changing a count by 1, which prevents needless changes. The cheapest miss costs 1."""


class _Polishing(NamedTuple):
    """The state of the polishing. Its counts and its table of errors are changed in place."""

    task: RoundingTask
    counts: Counts
    misses: Misses
    entries: Any
    weights: np.ndarray
    remoteness: np.ndarray
    """Each kind's squared distance from the mean kind."""


def polish(task: RoundingTask, block: Block, counts: Counts) -> Counts:
    """Free some counts in each zone that misses, and let HiGHS choose them anew.

    The solver is limited by nodes and not by seconds, so that a result can be repeated.
    """
    design, shape, kinds = block.subsample.design, block.shape, len(block.subsample.kinds)
    entries = design.incidence[block.subsample.kinds]
    scaled = entries * (1 / design.units)
    mean = scaled.mean(axis=0)
    remoteness = np.abs((scaled**2).sum(axis=1) - 2 * (scaled @ mean) + mean @ mean) + 1e-9
    weights = task.weights_of(np.arange(shape.zones[0]), shape.depth)[:, :kinds]
    counts = Counts(counts.counts[:, :kinds].copy(), counts.achieved.copy(), counts.fitted)
    work = _Polishing(task, counts, Misses.of(task, counts), entries, weights, remoteness)
    for level, parents in enumerate(task.parents):
        for attempt in range(_ATTEMPTS):
            unfinished = work.misses.only(shape.level_of_control == level).unfinished
            for parent in np.flatnonzero(unfinished):
                cells = _free_cells(work, np.flatnonzero(parents == parent), attempt)
                if cells.size:
                    _improve(work, *cells)
    return counts


def _free_cells(work: _Polishing, rows: np.ndarray, attempt: int) -> np.ndarray:
    """Choose the counts that may move, as (3, cells): a row, a kind, and -1 to fall or 1 to rise.

    Kinds far from the mean (`remoteness`) are favoured, since the errors that swaps leave are those
    that few kinds can mend.
    """
    task, weights, remoteness = work.task, work.weights, work.remoteness
    counts, zones = work.counts.counts[rows], task.zone[rows]
    lowest, highest = (
        (x[zones, : len(remoteness)] for x in task.bounds) if task.bounds else (0, np.inf)
    )
    can_fall, can_rise = counts > lowest, (weights[zones] > NEGLIGIBLE) & (counts < highest)
    index = np.arange(len(remoteness)) + attempt * len(remoteness)
    # The first few of an exponential race are a weighted sample without replacement.
    arrival = (
        -np.log(bits_to_uniform(expand_bits(~task.seeds[rows, None], index), weights)) / remoteness
    )
    chosen = []
    for sign, can, odds in (-1, can_fall, 1), (1, can_rise, np.sqrt(weights[zones].clip(1e-9, 1))):
        cells = np.flatnonzero(can)
        cells = cells[np.argsort((arrival / odds).ravel()[cells], kind="stable")[:_FREE_CELLS]]
        row, kind = np.divmod(cells, len(remoteness))
        chosen.append(np.stack([rows[row], kind, np.full(len(kind), sign)]))
    return np.hstack(chosen)


def _improve(work: _Polishing, row: np.ndarray, kind: np.ndarray, sign: np.ndarray) -> None:
    """Solve for the moves that leave the least cost in their zones, and apply them if they help.

    The arguments list the possible moves. Each adds its `sign` to the count of a `kind` in a `row`.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import
    from scipy.sparse import csr_array, eye_array, hstack, vstack

    def by_label(labels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, csr_array]:
        """Return the distinct labels, and a constraint row for each label and column of values."""
        distinct, which = np.unique(labels, return_inverse=True)
        move, column = np.nonzero(values)
        places = which[move] * values.shape[1] + column, move
        shape = len(distinct) * values.shape[1], len(labels)
        return distinct, csr_array((values[move, column], places), shape=shape)

    task, counts, misses, entries = work.task, work.counts, work.misses, work.entries
    moves, levels = dense(entries[kind]) * sign[:, None], task.block.shape.level_of_control
    blocks, cells = [], []
    for level, parents in enumerate(task.parents):
        touched, block = by_label(parents[row], moves[:, levels == level])
        blocks.append(block)
        cells.append((touched[:, None] * len(levels) + np.flatnonzero(levels == level)).ravel())
    matrix, places = vstack(blocks), np.concatenate(cells)
    error, price = misses.errors.flat[places], misses.prices.flat[places]
    price /= price[price > 0].min()

    # The unknowns are a 0 or 1 for each move, and then each control's shortfall and excess.
    slack = eye_array(len(error))
    rules = [LinearConstraint(hstack([matrix, slack, -slack]), -error, -error)]

    def require(block: csr_array, low: np.ndarray | float, high: np.ndarray | float) -> None:
        filler = csr_array((block.shape[0], 2 * len(error)))
        rules.append(LinearConstraint(hstack([block, filler]), low, high))

    if task.block.features.sized:
        require(by_label(row, sign[:, None] * 1.0)[1], 0, 0)
    if task.quota is not None:
        kinds, block = by_label(kind, sign[:, None] * 1.0)
        used = counts.counts[task.member == task.member[row[0]]][:, kinds].sum(axis=0)
        require(block, -np.inf, np.maximum(task.quota[kinds] - used, 0))
    is_move = np.arange(len(row) + 2 * len(error)) < len(row)
    solution = milp(
        np.concatenate([np.full(len(row), _MOVING), price, price]),
        constraints=rules,
        integrality=is_move,
        bounds=Bounds(0, np.where(is_move, 1, np.inf)),
        options={"node_limit": _NODES, "mip_rel_gap": 0.5},
    )
    if solution.x is None:
        return
    made = solution.x[: len(row)].round()
    if price @ np.abs(error + matrix @ made) < price @ np.abs(error) - 1e-6:
        np.add.at(counts.counts, (row, kind), (sign * made).astype(counts.counts.dtype))
        np.add.at(counts.achieved, row, moves * made[:, None])
        misses.errors.flat[places] += matrix @ made
