"""Cancel most of a wide parent's error by choosing, for each of its zones, between two deals.

That takes no swap, and leaves every zone with counts that chance could have given it. It also
reaches the errors that few records can change, which swaps find hard.
"""

import numpy as np

from jaxsynth.synthesis.stage import Stage
from jaxsynth.synthesis.tally import Tally

_ZONES_A_CONTROL = 2
"""With fewer zones than this for each control, a choice between two deals gains little."""
_MOST_ZONES = 512


def redeal(tally: Tally, stage: Stage, coarse: np.ndarray, sizes: np.ndarray) -> None:
    """Deal the `coarse` counts again, and take the rows that bring their parents nearer."""
    standing, parent = tally.levels[stage.level], tally.groups[stage.level]
    columns = tally.design.columns(stage.level)
    wide = np.bincount(parent, sizes > 0) >= _ZONES_A_CONTROL * standing.errors.shape[1]
    rows = np.lexsort((-sizes, parent))
    largest = np.arange(len(rows)) - np.searchsorted(parent, parent) < _MOST_ZONES
    rows = rows[largest & (sizes[rows] > 0) & (wide & standing.unfinished)[parent]]
    if not rows.size:
        return
    counts, achieved, _ = stage.dealt(tally, coarse, rows, again=True)
    by = achieved - tally.achieved[rows]
    scale = (standing.prices > 0) / tally.design.units[columns]
    for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(parent[rows])) + 1):
        one = parent[rows[own[0]]]
        error = (standing.errors[one] - standing.lean[one]) * scale[one]
        taken = own[_cancelling(by[own, columns] * scale[one], error)]
        tally.change(rows[taken], counts[taken], by[taken])


def _cancelling(changes: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Which changes to add to an error, greedily. A direction that few of them take counts more."""
    spread = changes.T @ changes / len(changes)
    pulls = np.linalg.solve(spread + 1e-3 * np.eye(len(error)), changes.T).T
    own, signs = (pulls * changes).sum(axis=1), np.ones(len(changes))
    for _ in range(2 * len(changes)):
        costs = np.round(own + 2 * signs * (pulls @ error), 6)
        if costs[best := np.argmin(costs)] >= 0:
            break
        error = error + signs[best] * changes[best]
        signs[best] *= -1
    return signs < 0
