"""IPF on the scale factors alone: table = seed × a factor for each entry of each margin.

This is the fast path. It gives up on a problem that converges slowly or whose factors grow too
large, and it never diagnoses. Problems lie along the *last* axis here, so that every operation is
vectorised across them however few levels an axis has.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxsynth._backend.arrays import Array, arange, is_jax, namespace
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.control import scan, tree_map, while_loop
from jaxsynth._backend.ops import matmul
from jaxsynth.fitting.tables.margins import Axes, MarginMap, Shape, margin_shape, reorder, sum_to
from jaxsynth.fitting.tables.polish import allowed_misses
from jaxsynth.fitting.tables.problem import seed_rows

_SLOWEST_RATE = 0.95
_SETBACK = 3
"""A problem is given up once its error is this many times what the slowest rate would leave."""


class Factors(NamedTuple):
    """Where the sweeps ended, with a row for each problem."""

    factors: tuple[Array, ...]
    iterations: Array
    residual: Array
    """Infinite if the input is invalid or the factors cannot safely be multiplied out."""
    finished: Array
    """Whether the table is sure to have converged, with no need to measure it."""


class _SweepState(NamedTuple):
    factors: tuple[Array, ...]
    moving: Array
    """Which problems the next sweep updates. It only measures the others."""
    measured: Array
    """Which problems have not moved since `miss` was taken."""
    miss: Array
    iterations: Array
    relaxation: Array
    """The over-relaxation ω - 1."""
    error: Array
    """The sum of each margin's largest miss, by which the rate of convergence is measured."""
    allowed: Array
    """The error above which the next sweep gives a problem up."""


class _Part(NamedTuple):
    """Values (cells, problems or 1) over some of the table's axes, in the order given."""

    values: Array
    axes: tuple[int, ...]


def fit_factors(
    seed: Array,
    margins: Sequence[Array],
    tol: Array,
    max_iter: Array,
    layout: MarginMap,
    relax: bool,
) -> Factors:
    """Fit the scale factors, in blocks of problems that fit the cache.

    The arguments and the result have a row for each problem, though one row of `seed` may serve
    all. With `relax`, each update overshoots (over-relaxation), which takes fewer sweeps.
    """
    xp, problems = namespace(seed), margins[0].shape[0]
    halves = _halves(layout.axes)
    by_products = seed.shape[0] == 1 and not set(halves[0]) & set(halves[1])
    width = sum(math.prod(margin_shape(layout.shape, half)) for half in halves)
    width = width if by_products else layout.cells
    # XLA shares an operation among the cores only when it is large.
    size = block_size(problems, math.ceil(width / (8 if is_jax(seed) else 2)), seed)
    if size == problems:
        return _fit_block(seed, margins, tol, max_iter, layout, relax)

    def step(_: None, rows: Array) -> tuple[None, Factors]:
        targets = [xp.take(margin, rows, axis=0) for margin in margins]
        return None, _fit_block(seed_rows(seed, rows), targets, tol, max_iter, layout, relax)

    rows = xp.reshape(arange(math.ceil(problems / size) * size, seed) % problems, (-1, size))
    blocks: Factors = scan(step, None, rows)[1]
    return tree_map(lambda x: xp.reshape(x, (-1, *x.shape[2:]))[:problems, ...], blocks)


def multiply_out(seed: Array, factors: Sequence[Array], layout: MarginMap) -> Array:
    """Multiply the seed by the factors, giving the tables as (problems, cells)."""
    xp, shape = namespace(seed), layout.shape

    def aligned(factor: Array, kept: tuple[int, ...]) -> Array:
        factor = xp.reshape(factor, (factor.shape[0], *margin_shape(shape, kept)))
        sizes = (n if axis in kept else 1 for axis, n in enumerate(shape))
        return xp.reshape(reorder(factor, kept, sorted(kept)), (factor.shape[0], *sizes))

    first, *others = map(aligned, factors, layout.axes)
    table = xp.reshape(seed, (seed.shape[0], *shape)) * first
    for factor in others:
        table *= factor
    return xp.reshape(table, (table.shape[0], layout.cells))


def _fit_block(
    seed: Array,
    margins: Sequence[Array],
    tol: Array,
    max_iter: Array,
    layout: MarginMap,
    relax: bool,
) -> Factors:
    """Sweep one block of problems, until each has converged or is given up."""
    xp, shape = namespace(seed), layout.shape
    # Flattening makes NumPy copy; a transposed view would slow every sweep.
    targets = [xp.reshape(xp.reshape(m.mT, (-1,)), m.mT.shape) for m in margins]
    total = xp.sum(targets[0], axis=0)
    safe_miss, stopping_miss = _stopping_misses(targets, total, tol, layout)
    covered = _contract(_Part(seed.mT, tuple(range(len(shape)))), [], _union(layout.axes), shape)

    def step(state: _SweepState) -> _SweepState:
        misses = []

        def update(k: int, unscaled: Array) -> Array:
            """Scale factor `k` to meet its margin, and note how far that was missed before."""
            factor, achieved = state.factors[k], state.factors[k] * unscaled
            misses.append(xp.max(xp.abs(targets[k] - achieved), axis=0))
            ratio = xp.where(state.moving & (achieved > 0), targets[k] / achieved, 1.0)
            if relax:
                # Like ratio ** ω near 1, but it raises the dual objective from any start.
                ratio = ratio + state.relaxation * (ratio - 1) * xp.minimum(ratio, one)
            return factor * ratio

        parts = [_Part(*pair) for pair in zip(state.factors, layout.axes, strict=True)]
        factors = tuple(part.values for part in _sweep(covered, parts, 0, update, shape))
        miss, error = functools.reduce(xp.maximum, misses), sum(misses[1:], misses[0])
        iterations = state.iterations + xp.astype(state.moving, xp.int32)
        relaxation, rate = state.relaxation, error / state.error
        if relax:
            # The rate takes a few sweeps to settle after a change.
            review = state.moving & (iterations % 4 == 3)
            relaxation = xp.where(review, _relaxation(relaxation, rate, len(factors)), relaxation)
        # An error that stays flat suggests an infeasible problem, which must not hold up its block.
        lowered = _SLOWEST_RATE * xp.minimum(state.allowed, _SETBACK * error)
        lowered = xp.where(xp.abs(rate - 1) < 0.02, 0.85 * lowered, lowered)
        converging = (error < state.allowed) & (iterations < max_iter)
        # The first error depends on the seed's units, so it sets no standard.
        allowed = xp.where(converging, xp.where(iterations > 1, lowered, math.inf), 0.0)
        moving = converging & (miss > stopping_miss)
        return _SweepState(
            factors, moving, ~state.moving, miss, iterations, relaxation, error, allowed
        )

    one, ones = xp.ones_like(total), tuple(xp.ones_like(target) for target in targets)
    zero, none = xp.zeros_like(total), xp.zeros_like(total, dtype=xp.int32)
    start = _SweepState(
        factors=ones,
        moving=none == 0,
        measured=none != 0,
        miss=zero,
        iterations=none,
        relaxation=zero,
        error=zero,
        allowed=zero + math.inf,
    )
    end = while_loop(lambda state: xp.any(state.moving | ~state.measured), step, start)
    trusted = _in_range([seed.mT, *end.factors], total)
    for values in seed.mT, *targets:
        trusted = trusted & (xp.min(values, axis=0) >= 0)
    residual = xp.where(trusted, xp.where(end.miss == 0, 0.0, end.miss / total), math.inf)
    factors = tuple(factor.mT for factor in end.factors)
    return Factors(factors, end.iterations, residual, trusted & (end.miss <= safe_miss))


def _stopping_misses(
    targets: list[Array], total: Array, tol: Array, layout: MarginMap
) -> tuple[Array, Array]:
    """Return the largest miss that guarantees a converged table, and the miss at which to stop.

    Building the table from the factors adds rounding error, which grows with the square root of a
    sum's length, so the first limit leaves room for it. If there is no such room, the sweeps go as
    far as rounding lets them, and the table itself must be measured afterwards.
    """
    xp = namespace(total)
    eps = float(xp.finfo(total.dtype).eps)
    errors = (
        (4 + math.sqrt(layout.cells / target.shape[0]) / 2) * eps * xp.max(target, axis=0)
        for target in targets
    )
    error, share = functools.reduce(xp.maximum, errors), (tol - 4 * eps) * total
    beyond_rounding = allowed_misses(xp.zeros_like(total), total, tol) - error
    return xp.minimum(share, beyond_rounding), xp.minimum(
        share, xp.maximum(beyond_rounding, error / 2)
    )


def _relaxation(current: Array, rate: Array, margins: int) -> Array:
    """Return a better over-relaxation ω - 1, from the rate of convergence under the current one.

    Young's relation gives the plain sweep's rate, and from that the best ω. It holds for two
    margins; for more it only guides, so the ceiling is lower. Too large a value costs more than
    too small a one, so the approach is gradual and stops once the rate is near its limit, ω - 1.
    """
    xp = namespace(rate)
    root = xp.sqrt(1 - (rate + current) ** 2 / (rate * (1 + current) ** 2))
    ceiling = 0.9 if margins == 2 else 0.5
    best = xp.minimum((1 - root) / (1 + root), current + (ceiling - current) / 5)
    return xp.where((rate > 1.25 * current) & (rate < 0.98), best, current)


def _in_range(terms: list[Array], total: Array) -> Array:
    """Return, by problem, whether the terms are small enough to be multiplied in any order.

    Otherwise a partial product could overflow, or underflow in a cell that matters.
    """
    xp = namespace(total)
    limits = xp.finfo(total.dtype)
    largest = math.prod(1 + xp.max(term, axis=0) for term in terms)
    scale = xp.where((total > 0) & (total < 1), total, 1.0)
    return (largest * float(limits.smallest_normal / limits.eps) < scale) & xp.isfinite(total)


def _sweep(
    table: _Part,
    factors: list[_Part],
    first: int,
    update: Callable[[int, Array], Array],
    shape: Shape,
) -> list[_Part]:
    """Do one IPF sweep (Algorithm 1 of Jeong et al. 2016), and return the new factors.

    `update(k, margin)` returns the new factor k, given margin k of the table without that factor.
    `first` is the k of `factors[0]`. While one half of the factors are updated the other half stay
    fixed, so they are summed out once. A sweep then reads the whole seed twice, however many
    margins there are.
    """
    if len(factors) == 1:
        axes = factors[0].axes
        return [_Part(update(first, _contract(table, [], axes, shape).values), axes)]
    half = len(factors) // 2
    left, right = factors[:half], factors[half:]
    left_axes, right_axes = _halves(tuple(factor.axes for factor in factors))
    left = _sweep(_contract(table, right, left_axes, shape), left, first, update, shape)
    right = _sweep(_contract(table, left, right_axes, shape), right, first + half, update, shape)
    return left + right


def _contract(table: _Part, factors: list[_Part], kept: tuple[int, ...], shape: Shape) -> _Part:
    """Sum table × factors to the axes `kept`, as a matrix product where that is possible."""
    if not factors and kept == table.axes:
        return table
    xp = namespace(table.values)
    cells = math.prod(margin_shape(shape, kept))
    summed = _union(tuple(factor.axes for factor in factors))
    if factors and table.values.shape[1] == 1 and not set(summed) & set(kept):
        weights = _product(factors, summed, shape)
        weights = xp.reshape(weights, (-1, weights.shape[-1]))
        # XLA would transpose the table in every sweep, so transpose the factors if they are fewer.
        if table.axes == summed + kept and weights.shape[1] < cells:
            return _Part(matmul(weights.mT, xp.reshape(table.values, (-1, cells))).mT, kept)
        matrix = xp.reshape(_align(table, kept + summed, shape), (cells, -1))
        return _Part(matmul(matrix, weights), kept)
    product = _product([table, *factors], table.axes, shape)
    places = [*map(table.axes.index, kept), len(table.axes)]
    return _Part(xp.reshape(sum_to(product, places, product.ndim), (cells, -1)), kept)


def _product(parts: list[_Part], axes: tuple[int, ...], shape: Shape) -> Array:
    """Multiply the parts together, as (*axes, problems)."""
    first, *others = (_align(part, axes, shape) for part in parts)
    return math.prod(others, start=first)


def _align(part: _Part, axes: tuple[int, ...], shape: Shape) -> Array:
    """Reshape a part to (*axes, problems), with length 1 on the axes that it lacks."""
    xp, problems = namespace(part.values), part.values.shape[1]
    values = xp.reshape(part.values, (*margin_shape(shape, part.axes), problems))
    values = reorder(values, (*part.axes, -1), (*(a for a in axes if a in part.axes), -1))
    return xp.reshape(values, (*(shape[a] if a in part.axes else 1 for a in axes), problems))


def _halves(axes: Axes) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the table axes that the first half of the margins cover, and those of the second."""
    return _union(axes[: len(axes) // 2]), _union(axes[len(axes) // 2 :])


def _union(axes: Axes) -> tuple[int, ...]:
    return tuple(sorted({axis for kept in axes for axis in kept}))
