"""Describe a column by numbers that each rest on several records. Host only."""

from statistics import NormalDist

import numpy as np

from jaxsynth._backend.arrays import Array

_GROUPS = 200
_LEAST_SHARE = 1e-3
"""A value rarer than this is no point mass, so that a large table still has a small summary."""


def coarsen(values: Array, min_count: int, unit: float, unseen: int = 0) -> tuple[Array, Array]:
    """Knots (probability, value) of a piecewise linear quantile function, and the values as ranked.

    A value that at least `min_count` records share is kept, with its share. The others are averaged
    in groups of at least `min_count` neighbours, leaving out the `min_count` - 1 lowest and highest
    records, which count for their rank only. Records too few for a group take the nearest kept
    value, and `unseen` ones join the largest group, so no smaller count shows by subtraction.
    `unit` is the least difference between values. There are no knots if there are too few records.
    """
    distinct, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    ordered, n = np.repeat(distinct, counts), len(values)
    stops = np.cumsum(counts)
    kept = np.flatnonzero(counts >= max(min_count, 2, n * _LEAST_SHARE))
    cuts = n * np.array([NormalDist().cdf(z) for z in np.linspace(-4, 4, _GROUPS)])
    cuts = np.arange(n) if n <= _GROUPS else np.unique(cuts.astype(int))
    # Each group: its size, where in it its value lies (NaN for a point mass), and that value.
    groups = {int(stops[i]): [counts[i], np.nan, distinct[i]] for i in kept}
    for below, above in zip([-1, *kept], [*kept, len(distinct)], strict=True):
        start, stop = (stops[below] if below >= 0 else 0), (stops[above - 1] if above else 0)
        low, high = max(start, min_count - 1), min(stop, n - min_count + 1)
        if high - low >= min_count:
            edges = [low]
            for cut in cuts[(cuts > low) & (cuts <= high - min_count)]:
                edges += [cut] if cut - edges[-1] >= min_count else []
            for a, b in zip(edges, [*edges[1:], high], strict=True):
                first, last = (start if a == low else a), (stop if b == high else b)
                groups[int(last)] = [last - first, (a + b) / 2 - first, ordered[a:b].mean()]
        elif not len(kept):
            return np.empty((0, 2)), values
        else:
            neighbours = [i for i in (below, above) if 0 <= i < len(distinct)]
            for j in range(below + 1, above):
                nearest = neighbours[int(np.argmin(np.abs(distinct[neighbours] - distinct[j])))]
                groups[int(stops[nearest])][0] += counts[j]
                distinct[j] = distinct[nearest]
    sizes, offsets, means = np.array([groups[stop] for stop in sorted(groups)], float).T
    sizes[np.argmax(sizes)] += unseen
    return _knots(sizes, offsets, means, unit), distinct[inverse]


def _knots(sizes: Array, offsets: Array, means: Array, unit: float) -> Array:
    n, mass = sizes.sum(), np.isnan(offsets)
    knots = []
    for i, (stop, value) in enumerate(zip(np.cumsum(sizes), means, strict=True)):
        start = stop - sizes[i]
        if not mass[i]:
            knots.append((start + offsets[i], value))
            continue
        # The records beside a point mass start a unit away, or rounding would add them to it.
        if i and not mass[i - 1]:
            knots.append((start, max(value - unit, means[i - 1])))
        knots += [(start, value), (stop, value)]
        if i + 1 < len(means) and not mass[i + 1]:
            knots.append((stop, min(value + unit, means[i + 1])))

    first = [] if mass[0] else [(0.0, means[0])]
    last = [] if mass[-1] else [(n, means[-1])]
    places, values = np.array([*first, *knots, *last]).T
    return np.column_stack([places / n, np.maximum.accumulate(values)])


def decimals_of(values: Array, min_count: int) -> int | None:
    """The fewest decimals that write all but `min_count` - 1 of the values, if up to 12 do."""
    with np.errstate(all="ignore"):
        for decimals in range(13):
            if np.count_nonzero(np.round(values, decimals) != values) < min_count:
                return decimals
    return None
