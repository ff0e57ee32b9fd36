"""Draw the variables that come before known ones, by rejection. Host only."""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.trees.sample_trees import Nodes, descend, walk

_UNSEEN = 1e-12
"""The chance given to a level that a leaf lacks, so that a row breaks as few trees as it can."""
_AT_ONCE = 2**15
_TRIES = 256
"""For each row, on average; the rows that are left share those that the others did not need."""
_SPARE_TRIES = 2**21
_MOST_TRIES = 2**16
_EFFECTIVE = 20
"""A row that was never accepted is still sound if its tries count for so many equal ones."""


class Completed(NamedTuple):
    """Levels (variables, rows), with -1 for those that can now be drawn straight on."""

    codes: Array
    unseen: Array
    """The rows whose known levels have no chance together."""
    rough: Array
    """The other rows for which too few tries fitted."""


def complete(nodes: Nodes, known: Array, rng: np.random.Generator) -> Completed:
    """Fill in each row up to the last known variable, given all the known ones.

    A try draws the others, and is accepted in proportion to the chance of the known levels, which
    makes it an exact draw. A row that runs out of tries keeps the one that came nearest, as in
    priority sampling (Duffield, Lund and Thorup 2007).
    """
    count, rows = int(np.flatnonzero((known >= 0).any(axis=1)).max(initial=0)) + 1, known.shape[1]
    codes, known = known.copy(), known[:count]
    bound = _log_bound(nodes, known)
    nearest, sums, squares = np.full(rows, -np.inf), np.zeros(rows), np.zeros(rows)
    unseen, waiting = np.zeros(rows, bool), np.arange(rows)
    budget, tried = _TRIES * rows + _SPARE_TRIES, 0
    while len(waiting) and budget > 0 and tried < _MOST_TRIES:
        each = int(np.clip(_AT_ONCE // len(waiting), 1, tried + 1))
        fixed = np.repeat(known[:, waiting], each, axis=1)
        drawn = walk(nodes, rng.random(fixed.shape), fixed)
        chances = np.where(fixed < 0, 1, drawn.chances)
        fit = np.log(np.maximum(chances, _UNSEEN)).sum(axis=0).reshape(-1, each)
        fit -= bound[waiting, None]
        # All accepted tries tie at 0, so the first of them is taken.
        priority = np.minimum(fit - np.log1p(-rng.random(fit.shape)), 0)
        better = np.flatnonzero(priority.max(axis=1) > nearest[waiting])
        chosen = better * each + priority[better].argmax(axis=1)
        codes[:count, waiting[better]] = drawn.codes[:, chosen]
        nearest[waiting[better]] = priority.ravel()[chosen]
        unseen[waiting[better]] = (chances[:, chosen] == 0).any(axis=0)
        sums[waiting] += np.exp(fit).sum(axis=1)
        squares[waiting] += np.exp(2 * fit).sum(axis=1)
        budget, tried = budget - fit.size, tried + each
        waiting = waiting[nearest[waiting] < 0]
    return Completed(codes, unseen, (nearest < 0) & ~unseen & (sums**2 <= _EFFECTIVE * squares))


def _log_bound(nodes: Nodes, known: Array) -> Array:
    """Bound the log chance of each row's known levels, over the leaves that the row may reach."""
    bound = np.zeros(known.shape[1])
    stops = [*nodes.roots[1:], len(nodes.asks)]
    for j in np.flatnonzero((known >= 0).any(axis=1)):
        root, levels = nodes.roots[j], nodes.levels[j]
        peaks = np.zeros((stops[j] - root, levels))
        for node in reversed(range(root, stops[j])):
            if (start := nodes.starts[node]) >= 0:
                peaks[node - root] = np.diff(nodes.cumulative[start : start + levels + 1])
            else:
                peaks[node - root] = peaks[nodes.children[2 * node : 2 * node + 2] - root].max(0)
        peak = peaks[descend(nodes, root, known) - root, known[j]]
        bound += np.where(known[j] < 0, 0, np.log(np.maximum(peak, _UNSEEN)))
    return bound
