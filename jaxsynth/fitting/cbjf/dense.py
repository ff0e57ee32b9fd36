"""Copula-based joint fitting of a dense table."""

import math
from collections.abc import Sequence

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    arange,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.calls.checks import batch_shape
from jaxsynth._backend.calls.labels import each, follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.indexed.indexing import move_rows
from jaxsynth._backend.indexed.windows import map_problems
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.tuning.huge_pages import on_huge_pages
from jaxsynth.fitting.cbjf.partitions import edges_of, overlaps
from jaxsynth.fitting.cbjf.targets import (
    Targets,
    as_rows,
    cleaned,
    flat_targets,
    leading_axes,
    listed,
    may_be_invalid,
    read_targets,
    require_fittable,
    warn_if_imprecise,
)
from jaxsynth.fitting.tables.margins import Shape, reorder, sum_to, table_shape


@with_own_settings
def cbjf(seed: ArrayLike, margins: Sequence[ArrayLike | None], *, ndim: int | None = None) -> Array:
    """Give a table new margins and keep its copula: copula-based joint fitting.

    The levels of each axis with a margin must be in their natural order. There is no iteration,
    and zeros in the seed are no obstacle. Time and memory are close to linear in the cells.

    Parameters
    ----------
    seed
        (..., *shape), not negative, in any units.
    margins
        For each axis (..., new levels), all with one total, or `None` to keep the axis's shares.
        The number of levels need not be the seed's.
    ndim
        The table's rank. Needed only when `seed` has leading batch axes.

    Returns
    -------
    (..., *new shape), never negative, with the margins' total. Bad values, unequal totals or an
    empty seed raise `InputError`; under a JAX transform they fill that problem's table with NaN.

    References
    ----------
    Algorithm 2 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> cbjf([[1, 0], [0, 1]], [[2, 6], [4, 4]])
    array([[2., 0.],
           [2., 4.]])
    """
    backend = resolve(seed, *listed(margins))
    given, seed = seed, backend.floats(seed, "seed")
    ndim = len(table_shape("seed", seed, ndim))
    ordered, *margins = follow_labels(("seed", given, range(ndim)), *each("margins", margins))
    seed = seed if ordered is given else backend.floats(ordered, "seed")
    targets = read_targets(margins, ndim, backend)
    batch = batch_shape(seed=seed.shape[:-ndim], **leading_axes(targets))
    shape = batch + _new_shape(seed.shape[-ndim:], targets)
    table, valid = on_huge_pages(_cbjf, shape, seed)(seed, targets, batch=batch)
    if may_be_invalid(valid):
        require_fittable("seed", seed, ndim, targets)
    if not is_traced(table):
        warn_if_imprecise(
            "cbjf", targets, lambda k: sum_to(to_numpy(table).astype(float), (k,), ndim)
        )
    return table


def seed_shares(seed: Array) -> tuple[Array, Array, Array]:
    """Scale seeds (problems, *shape) to a total of 1. Also return their totals and validity."""
    xp = namespace(seed)
    cells, usable = cleaned(xp.reshape(seed, (seed.shape[0], math.prod(seed.shape[1:]))))
    mass = xp.sum(cells, axis=1)
    return xp.reshape(divide_or_zero(cells, mass[:, None]), seed.shape), mass, usable


@jit
def _cbjf(seed: Array, targets: Targets, *, batch: Shape) -> tuple[Array, Array]:
    """Return the fitted tables, and which problems of the batch had valid inputs.

    An axis's *levels* are its ordered categories. Their cumulative shares, called *edges*, cut the
    interval from 0 to 1 into pieces, once for the seed and once for the new margin. Each old level
    is shared among the new levels whose pieces overlap its own.
    """
    xp, ndim, problems = namespace(seed), len(targets), math.prod(batch)
    seed, mass, usable = seed_shares(as_rows(seed, batch, ndim))
    targets, total, valid = flat_targets(targets, batch, mass)
    valid = valid & usable
    old = tuple(seed.shape[1:])
    new = _new_shape(old, targets)
    # Bilinear interpolation is separable: it moves the levels of one axis at a time. Axes that
    # shrink go first, so that no table on the way is larger than both the seed and the result.
    first, *later = sorted(range(ndim), key=lambda axis: (new[axis] / old[axis], -axis))
    edges = [
        None if margin is None else (edges_of(sum_to(seed, (axis,), ndim)), edges_of(margin))
        for axis, margin in enumerate(targets)
    ]

    def fit(block: tuple[Array, list[tuple[Array, Array] | None], Array]) -> Array:
        table, edges, total = block
        table = _move(table, edges[first], old[first], total)
        for axis in later:
            table = _move(_last_axis_first(table, old[axis]), edges[axis], old[axis])
        order = (*reversed(later), first)
        table = xp.reshape(table, (total.shape[0], *(new[axis] for axis in order)))
        return reorder(table, order, range(ndim))

    seed = reorder(seed, range(ndim), (first, *reversed(later)))
    inputs = seed, edges, xp.where(valid, total, math.nan)[:, None]
    table = map_problems(fit, inputs, problems, max(math.prod(old), math.prod(new)))
    return xp.reshape(table, batch + new), valid


def _new_shape(old: Shape, targets: Targets) -> Shape:
    return tuple(n if m is None else m.shape[-1] for n, m in zip(old, targets, strict=True))


def _last_axis_first(table: Array, levels: int) -> Array:
    """Bring the tables' last axis forward, as (problems, its `levels`, other cells)."""
    xp, others = namespace(table), math.prod(table.shape[1:]) // levels
    return xp.reshape(table, (table.shape[0], others, levels)).mT


def _move(table: Array, edges: tuple[Array, Array] | None, old: int, scale: Array = None) -> Array:
    """Share the `old` levels of the tables' first axis among the new levels that they overlap.

    `edges` holds the old and the new cumulative shares, or is `None` to keep the axis as it is.
    The result is (problems, new levels, other cells), and is multiplied by `scale` if given.
    """
    xp, others = namespace(table), math.prod(table.shape[1:]) // old
    table = xp.reshape(table, (table.shape[0], old, others))
    if edges is None:
        return table if scale is None else table * scale[:, :, None]
    target, given, source, taken = overlaps(*edges)
    if scale is not None:
        given, taken = given * scale, taken * scale
    problems, new = given.shape[0] if table.shape[0] == 1 else table.shape[0], source.shape[1]
    # Stack the rows of all the problems in one matrix, and offset each problem's row numbers.
    problem = xp.astype(arange(problems, table), target.dtype)[:, None]
    pieces = (
        xp.reshape(xp.broadcast_to(x, (problems, x.shape[1])), (-1,))
        for x in (target + new * problem, given, source + old * problem, taken)
    )
    rows = xp.reshape(xp.broadcast_to(table, (problems, old, others)), (problems * old, others))
    return xp.reshape(move_rows(rows, *pieces), (problems, new, others))
