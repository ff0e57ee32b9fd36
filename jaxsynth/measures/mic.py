"""The maximal information coefficient. Its grids depend on the data, so it runs on the host."""

import bisect
import math
import numbers

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, resolve
from jaxsynth._backend.calls.checks import batch_shape, on_host, require_axes, require_finite
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.errors import InputError

_BLOCK = 2**16
"""About the most costs that the search holds at a time."""


@with_own_settings
def mic(x: ArrayLike, y: ArrayLike, *, alpha: float = 0.6, c: float = 15) -> Array:
    """The maximal information coefficient of paired samples, from 0 to 1.

    It is the highest normalised mutual information over grids of at most max(nᵅ, 4) cells, found by
    the published approximate search. It detects any kind of dependence, and is above 0 for a finite
    independent sample. Memory is linear in n. It cannot be traced or differentiated.

    Parameters
    ----------
    x, y
        (..., n), finite, with at least two points.
    alpha
        The exponent of the grid's size, above 0 and at most 1.
    c
        How many candidate cuts the search considers for each column; at least 1.

    Returns
    -------
    One value for each pair of samples; 0 if one is constant. Bad values raise `InputError`.

    References
    ----------
    Reshef et al. (2011), Science 334: 1518-1524.

    Examples
    --------
    >>> x = np.linspace(-1, 1, 100)
    >>> round(float(mic(x, x**2)), 2)
    1.0
    """
    if is_traced(x, y, alpha, c):
        raise InputError("mic runs on the host; call it outside jit, vmap and grad")
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) <= 1:
        raise InputError(f"alpha must be above 0 and at most 1, not {alpha!r}")
    if not isinstance(c, numbers.Real) or not 1 <= float(c) < math.inf:
        raise InputError(f"c must be a finite number of at least 1, not {c!r}")
    x, y = follow_labels(("x", x, ("points",)), ("y", y, ("points",)))
    backend = resolve(x, y)
    # In float64 whatever the backend's precision, which could turn distinct values into ties.
    x, y = (on_host(sample, name).astype(float) for name, sample in (("x", x), ("y", y)))
    require_axes("x", x, points=None)
    require_axes("y", y, points=x.shape[-1])
    if x.shape[-1] < 2:
        raise InputError("mic needs at least two points")
    require_finite("x", x)
    require_finite("y", y)
    scores = np.empty(batch_shape(x=x.shape[:-1], y=y.shape[:-1]))
    x, y = np.broadcast_arrays(x, y)
    cells = max(x.shape[-1] ** float(alpha), 4)
    for place in np.ndindex(scores.shape):
        pair = [np.unique(s[place], return_inverse=True)[1] for s in (x, y)]
        scores[place] = max(_best_grid(*pair, cells, c), _best_grid(*pair[::-1], cells, c))
    return backend.floats(scores.clip(0, 1), "the result")


def _best_grid(x: Array, y: Array, cells: float, c: float) -> float:
    """Return the best score of the grids of at most `cells` cells that cut y into equal rows.

    The cuts of x are searched for. `x` and `y` are dense ranks, and `c` is as in `mic`.
    """
    n, y_sizes = len(x), np.bincount(y)
    order = np.argsort(x, kind="stable")
    x_starts, y = np.flatnonzero(np.diff(x[order], prepend=-1)), y[order]
    x_log_x = np.arange(n + 1) * np.log(np.arange(n + 1).clip(1))
    best = 0.0
    for wanted in range(2, int(cells / 2) + 1):
        columns = int(cells / wanted)
        row_of = _equal_parts(y_sizes, wanted)
        row, rows = row_of[y], row_of[-1] + 1
        sizes = _clump_sizes(row, x_starts)
        if min(rows, len(sizes)) < 2:
            continue
        most = int(c * columns)
        group = _equal_parts(sizes, most) if len(sizes) > most else np.arange(len(sizes))
        groups = group[-1] + 1
        cell = row * (groups + 1) + np.repeat(group + 1, sizes)
        counts = np.bincount(cell, minlength=rows * (groups + 1)).reshape(rows, -1).cumsum(axis=1)
        entropy = x_log_x[n] - x_log_x[counts[:, -1]].sum()
        information = (entropy - _least_entropies(counts, min(columns, groups), x_log_x)) / n
        scale = np.log(np.minimum(np.arange(2, len(information) + 1), rows))
        best = (information[1:] / scale).max(initial=best)
    return best


def _equal_parts(sizes: Array, parts: int) -> Array:
    """Join neighbouring groups of points into about equal parts, and return each group's part."""
    ends = np.cumsum(sizes)
    middles, total = memoryview(ends - sizes / 2), int(ends[-1])
    opens = np.zeros(len(sizes), int)
    first, done = 0, 0
    for left in range(parts, 1, -1):
        # A group opens the next part if taking it would bring this one no closer to its share.
        first = max(first + 1, bisect.bisect_left(middles, done + (total - done) / left))
        if first >= len(sizes):
            break
        opens[first], done = 1, int(ends[first - 1])
    return np.cumsum(opens)


def _clump_sizes(row: Array, starts: Array) -> Array:
    """Return the sizes of the runs of points, in order of x, that no best cut divides.

    `row` is each point's row of the grid, and each new value of x begins at one of `starts`.
    """
    low, high = np.minimum.reduceat(row, starts), np.maximum.reduceat(row, starts)
    pure = low == high
    continues = pure[1:] & pure[:-1] & (low[1:] == low[:-1])
    return np.diff(starts[1:][~continues], prepend=0, append=len(row))


def _least_entropies(counts: Array, columns: int, x_log_x: Array) -> Array:
    """Return n times the least entropy of the row given the column, for 1, 2, ... columns.

    `counts[r, t]` is the number of points in row r before cut t. A column's cost depends only on
    its two cuts, so this is a shortest path, found for a block of right-hand cuts at a time.
    """
    cuts, totals = counts.shape[1], counts.sum(axis=0)
    least = np.zeros((columns, cuts))
    step = max(1, _BLOCK // cuts)
    for start in range(1, cuts, step):
        stop = min(start + step, cuts)
        sizes = totals[start:stop, None] - totals[:stop]
        cost = x_log_x.take(sizes, mode="clip")
        for rows in np.array_split(counts, min(len(counts), 1 + len(counts) * cost.size // _BLOCK)):
            cells = rows[:, start:stop, None] - rows[:, None, :stop]
            cost -= x_log_x.take(cells, mode="clip").sum(axis=0)
        cost[sizes < 0] = np.inf
        least[0, start:stop] = cost[:, 0]
        paths = np.empty_like(cost)
        for k in range(1, columns):
            np.add(cost, least[k - 1, :stop], out=paths).min(axis=1, out=least[k, start:stop])
    return least[:, -1]
