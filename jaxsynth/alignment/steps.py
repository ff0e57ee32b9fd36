"""One step on the shifts, from the expected counts under the current shifts.

Every array has outcomes last. `achieved` is the expected counts and `wanted` the targets, both as
shares of the group's total weight. `products` is Σ w·p·pᵀ over that total, for weights w and
probabilities p. An outcome whose target is zero takes no part.
"""

import functools

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, namespace
from jaxsynth._backend.indexed.moments import NARROW
from jaxsynth._backend.linalg import each_matrix, gauss_jordan
from jaxsynth._backend.ops import divide_or_zero


def biproportional_step(achieved: Array, wanted: Array) -> Array:
    """Return the step that scales each outcome's count to its target.

    This is line 2 of Algorithm 1 in Stephensen (2016). `people.shifted` then normalises the rows.
    """
    xp = namespace(achieved)
    return xp.log(xp.where(wanted > 0, wanted / _floored(achieved, wanted), 1.0))


def newton_step(achieved: Array, wanted: Array, products: Array, in_logs: Array) -> Array:
    """Newton-Raphson on the expected counts or, for the groups `in_logs`, on their logarithms.

    The logarithms are nearly linear in the shifts, and exactly so when all individuals are alike,
    but such a step can overshoot. The plain step is shortened so that it never does: the dual
    objective's curvature grows by at most e^δ along a step whose entries span δ. So a whole step
    lowers the objective if δ ≤ 1, and log(1 + δ)/δ of it does for any δ.
    """
    xp, in_logs = namespace(achieved), in_logs[..., None]
    ratios = biproportional_step(achieved, wanted)
    ratios = ratios - xp.sum(achieved * ratios, axis=-1, keepdims=True)
    change = xp.where(in_logs, _floored(achieved, wanted) * ratios, wanted - achieved)
    step = solve_jacobian(products, wanted, change)
    span = spread(step)[..., None]
    longest = xp.where(in_logs, 3 * spread(ratios)[..., None] + 2, xp.log1p(span))
    return xp.where((span > 1) & (span > longest), step * (longest / span), step)


def rescaled(products: Array, achieved: Array) -> Array:
    """Update Σ w·p·pᵀ from earlier shifts, by scaling it as the counts have changed."""
    growth = divide_or_zero(achieved, namespace(products).sum(products, axis=-1))
    return products * growth[..., None] * growth[..., None, :]


def solve_jacobian(products: Array, wanted: Array, change: Array) -> Array:
    """Return the change in the shifts that changes the counts by `change`, to first order.

    The Jacobian is the Laplacian of the graph whose edges weigh Σ w·p_a·p_b. Its diagonal is built
    from those, since Σ w·p·(1 - p) would cancel. The largest outcome is held fixed, and a slight
    ridge covers outcomes that no individual links to it.
    """
    xp, outcomes = namespace(products), wanted.shape[-1]
    identity = constant(np.eye(outcomes), products)
    moving = (wanted > 0) & (arange(outcomes, wanted) != xp.argmax(wanted, axis=-1, keepdims=True))
    edges = xp.where(xp.isfinite(products), products, 0.0)
    size = xp.where(moving, _floored(xp.sum(edges, axis=-1), wanted), 1.0)
    edges = edges * (1 - identity) / size[..., None]
    ridge = float(xp.finfo(products.dtype).eps) ** 0.8
    diagonal = xp.where(moving, xp.sum(edges, axis=-1) + ridge, 1.0)
    matrix = identity * diagonal[..., None] - xp.where(
        moving[..., None] & moving[..., None, :], edges, 0.0
    )
    return _solve_dominant(matrix, xp.where(moving, change / size, 0.0)[..., None])[..., 0]


def _solve_dominant(matrix: Array, right_side: Array) -> Array:
    """Solve diagonally dominant systems. They need no pivoting, so small ones are done together."""
    xp = namespace(matrix)
    right_side = xp.broadcast_to(right_side, (*matrix.shape[:-1], 1))
    if matrix.shape[-1] > NARROW:
        return each_matrix(xp.linalg.solve, matrix, right_side)
    return gauss_jordan(matrix, right_side, unroll=True)


def spread(step: Array) -> Array:
    """Return the range of a step over the outcomes: the largest change of any log-odds."""
    least, most = extremes(step)
    return most - least


def extremes(values: Array) -> tuple[Array, Array]:
    """Return the least and the largest value over the outcomes.

    With few outcomes, comparing the columns saves XLA from compiling a kernel for each reduction.
    """
    xp, outcomes = namespace(values), values.shape[-1]
    if outcomes > NARROW:
        return xp.min(values, axis=-1), xp.max(values, axis=-1)
    columns = [values[..., a] for a in range(outcomes)]
    return functools.reduce(xp.minimum, columns), functools.reduce(xp.maximum, columns)


def _floored(achieved: Array, wanted: Array) -> Array:
    """Raise counts that have underflowed to a tiny value, so that they can be divided by."""
    xp = namespace(achieved)
    tiny = float(xp.finfo(achieved.dtype).smallest_normal)
    return xp.maximum(achieved, wanted * tiny**0.5 + tiny)
