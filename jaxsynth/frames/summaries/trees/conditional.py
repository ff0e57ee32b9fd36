"""Draw from the trees when some variables are known, by rejection sampling. Host only.

Each variable is drawn given the earlier ones, so only those before a known variable need this.
"""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth.trees.sample_trees import Nodes, descend, walk

_UNSEEN = 1e-12
"""The chance given to a level that a leaf lacks, so that a row breaks as few trees as it can."""
_AT_ONCE = 2**15
"""About so many tries are drawn in one pass."""
_TRIES = 256
"""The budget of tries for each row. Rows that are still waiting share what the others left over."""
_SPARE_TRIES = 2**21
_MOST_TRIES = 2**16
_EFFECTIVE = 20
"""A row with no accepted try is still trusted if its effective number of tries is above this."""


class Completed(NamedTuple):
    """Rows that are filled in up to their last known variable."""

    codes: Array
    """Levels (variables, rows), with -1 for the later variables, which can be drawn as usual."""
    unseen: Array
    """The rows whose known levels have no chance together."""
    approximate: Array
    """The other rows for which no try was accepted, and too few came near."""


def complete(nodes: Nodes, known: Array, rng: np.random.Generator) -> Completed:
    """Fill in each row up to the last known variable, given all the known ones.

    `known` holds levels (variables, rows), with -1 where unknown. A try draws the unknown ones, and
    is accepted in proportion to the chance of the known levels, which makes it an exact draw. A row
    that runs out of tries keeps the one that came nearest to being accepted, as in priority
    sampling (Duffield, Lund and Thorup 2007).
    """
    rows = known.shape[1]
    count = int(np.flatnonzero((known >= 0).any(axis=1)).max(initial=0)) + 1
    codes, known = known.copy(), known[:count]
    bound = _log_bound(nodes, known)
    best_priority, sums, squares = np.full(rows, -np.inf), np.zeros(rows), np.zeros(rows)
    unseen, waiting = np.zeros(rows, bool), np.arange(rows)
    budget, tried = _TRIES * rows + _SPARE_TRIES, 0
    while len(waiting) and budget > 0 and tried < _MOST_TRIES:
        tries_per_row = int(np.clip(_AT_ONCE // len(waiting), 1, tried + 1))
        fixed = np.repeat(known[:, waiting], tries_per_row, axis=1)
        drawn = walk(nodes, rng.random(fixed.shape), fixed)
        chances = np.where(fixed < 0, 1, drawn.chances)
        log_weight = np.log(np.maximum(chances, _UNSEEN)).sum(axis=0).reshape(-1, tries_per_row)
        log_weight -= bound[waiting, None]
        # All accepted tries tie at 0, so the first of them is taken.
        priority = np.minimum(log_weight - np.log1p(-rng.random(log_weight.shape)), 0)
        better = np.flatnonzero(priority.max(axis=1) > best_priority[waiting])
        chosen = better * tries_per_row + priority[better].argmax(axis=1)
        codes[:count, waiting[better]] = drawn.codes[:, chosen]
        best_priority[waiting[better]] = priority.ravel()[chosen]
        unseen[waiting[better]] = (chances[:, chosen] == 0).any(axis=0)
        sums[waiting] += np.exp(log_weight).sum(axis=1)
        squares[waiting] += np.exp(2 * log_weight).sum(axis=1)
        budget, tried = budget - log_weight.size, tried + tries_per_row
        waiting = waiting[best_priority[waiting] < 0]
    # Kish's effective number of tries is sums² / squares.
    approximate = (best_priority < 0) & ~unseen & (sums**2 <= _EFFECTIVE * squares)
    return Completed(codes, unseen, approximate)


def _log_bound(nodes: Nodes, known: Array) -> Array:
    """Return an upper bound, over all tries, on the log chance of each row's known levels."""
    bound = np.zeros(known.shape[1])
    stops = [*nodes.roots[1:], len(nodes.asks)]
    for j in np.flatnonzero((known >= 0).any(axis=1)):
        root, levels = nodes.roots[j], nodes.levels[j]
        # For each node, this is each level's highest chance in any leaf under it.
        peaks = np.zeros((stops[j] - root, levels))
        for node in reversed(range(root, stops[j])):
            if (start := nodes.starts[node]) >= 0:
                peaks[node - root] = np.diff(nodes.cumulative[start : start + levels + 1])
            else:
                peaks[node - root] = peaks[nodes.children[2 * node : 2 * node + 2] - root].max(0)
        peak = peaks[descend(nodes, root, known) - root, known[j]]
        bound += np.where(known[j] < 0, 0, np.log(np.maximum(peak, _UNSEEN)))
    return bound
