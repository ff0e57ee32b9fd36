"""The copula of a table, at any points."""

import math

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    full,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_values,
)
from jaxsynth._backend.calls.labels import axis_names, follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.indexed.indexing import pick
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.fitting.cbjf.dense import seed_shares
from jaxsynth.fitting.cbjf.partitions import edges_of, level_at
from jaxsynth.fitting.cbjf.targets import as_rows, may_be_invalid, require_mass
from jaxsynth.fitting.tables.margins import Shape, sum_to, table_shape


@with_own_settings
def empirical_copula(seed: ArrayLike, points: ArrayLike, *, ndim: int | None = None) -> Array:
    """The copula C(u, v, ...) of a table: its cumulative shares, interpolated multilinearly.

    Parameters
    ----------
    seed
        (..., *shape), not negative, in any units.
    points
        (..., points, ndim), or (ndim,) for a single one, with coordinates from 0 to 1. Their
        labels are matched with the names of a DataFrame's two axes.
    ndim
        The table's rank. Needed only when `seed` has leading batch axes.

    Returns
    -------
    (..., points). A bad or empty seed, or a point outside the unit cube, raises `InputError`; under
    a JAX transform it gives NaN.

    References
    ----------
    Eqs. 7 and 8 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> empirical_copula([[1, 0], [0, 1]], [[0.5, 0.5], [0.25, 0.25], [0.3, 1]])
    array([0.5  , 0.125, 0.3  ])
    """
    _, points = follow_labels(
        ("the axes' names", axis_names(seed), ("names", "coordinates")),
        ("points", points, ("points", "coordinates")),
    )
    backend = resolve(seed, points)
    seed, points = backend.floats(seed, "seed"), backend.floats(points, "points")
    ndim = len(table_shape("seed", seed, ndim))
    require_axes("points", points, coordinates=ndim)
    batch = batch_shape(seed=seed.shape[:-ndim], points=points.shape[:-2])
    values, valid = _copula(seed, points, batch=batch)
    if may_be_invalid(valid):
        require_mass("seed", seed, ndim)
        if not is_traced(points):
            seen = to_numpy(points)
            require_values("points", seen, (seen >= 0) & (seen <= 1), "it must be from 0 to 1")
    return values


@jit
def _copula(seed: Array, points: Array, *, batch: Shape) -> tuple[Array, Array]:
    """Interpolate the cumulative table at each point. Also say which results are valid."""
    xp, ndim, listed = namespace(seed), points.shape[-1], tuple(points.shape[-2:-1])
    seed, mass, usable = seed_shares(as_rows(seed, batch, ndim))
    points = as_rows(points if listed else points[None, :], batch, 2)
    inside = (points >= 0) & (points <= 1)
    points = xp.where(inside, points, 0.0)
    # The 2ᵈ corners of each point's cell in the cumulative table, and the weight of each.
    sums, shape = seed, tuple(seed.shape[1:])
    corners, weights = full((1, 1, 1), 0, seed, integer_dtype(seed)), full((1, 1, 1), 1, seed)
    for axis, levels in enumerate(shape):
        after = math.prod(shape[axis + 1 :])
        sums = xp.cumulative_sum(
            xp.reshape(sums, (-1, levels, after)), axis=1, include_initial=True
        )
        edges, point = edges_of(sum_to(seed, (axis,), ndim)), points[:, :, axis]
        # A point at 0 skips any empty levels at the start, so that its slope is a filled level's.
        tiny = full((), float(xp.finfo(seed.dtype).smallest_normal), seed)
        level = level_at(edges, xp.maximum(point, tiny), right=False)
        low, high = pick(edges, level), pick(edges, level + 1)
        part = divide_or_zero(point - low, high - low)[:, None, :]
        corners = corners * (levels + 1) + level[:, None, :]
        corners = xp.concat([corners, corners + 1], axis=1)
        weights = xp.concat([weights * (1 - part), weights * part], axis=1)
    sums = xp.reshape(sums, (seed.shape[0], math.prod(levels + 1 for levels in shape)))
    heights = pick(sums, xp.reshape(corners, (corners.shape[0], math.prod(corners.shape[1:]))))
    values = xp.sum(weights * xp.reshape(heights, corners.shape), axis=1)
    valid = xp.all(inside, axis=2) & (usable & (mass > 0))[:, None]
    return xp.reshape(xp.where(valid, values, math.nan), batch + listed), valid
