"""Find the correlations of the normal variables behind columns with ties.

A column is taken to be a rising step function of a normal variable. `steps` (..., d, n) holds the
values of d such functions on n intervals. Each interval stands for one record, or for as many as
`widths` (n,) says. The widths must read the same from either end.
"""

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, full, is_traced, namespace, to_numpy
from jaxsynth._backend.calls.checks import first_index, number, require_values, subscript
from jaxsynth._backend.control import if_any, scan
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.linalg import eigh
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.special import normal_quantile
from jaxsynth.copulas.ranks import RankedColumns, correlations, standardised

_TERMS = 48
"""The length of the power series in `undo_ties`."""
_HALVINGS = 36
_SLACK = 1e-4
"""How far a given correlation matrix may be from a true one: enough for float32."""


def fitted_correlation(ranking: RankedColumns) -> tuple[Array, Array]:
    """Fit the matrix under which ranked columns keep their Spearman correlations.

    Also return the largest change that was needed to make it a valid correlation matrix.
    """
    steps = detach(ranking.mid_ranks())
    return nearest_valid(from_spearman(correlations(ranking.unsort(steps)), steps))


def from_spearman(spearman: Array, steps: Array, widths: Array | None = None) -> Array:
    """Turn Spearman's correlations (..., d, d) into normal ones.

    `steps` (..., d, n) holds each column's sorted mid-ranks, which show its ties.
    """
    xp = namespace(steps)
    tied = xp.any(steps[..., 1:] == steps[..., :-1], axis=-1)
    tied = tied[..., :, None] | tied[..., None, :]
    smooth = 2 * xp.sin(xp.pi / 6 * spearman)
    latent = if_any(
        tied, lambda: xp.where(tied, undo_ties(spearman, steps, widths), smooth), smooth
    )
    # Columns that always agree must do so in every sample, whatever rounding did.
    same = xp.abs(spearman) > 1 - _noise(steps) / 4
    return xp.where(_diagonal(latent), 1.0, xp.where(same, xp.sign(spearman), latent))


def undo_ties(observed: Array, steps: Array, widths: Array | None = None) -> Array:
    """Find the normal correlations at which step functions have the `observed` ones.

    By Mehler's formula, the correlation of two such functions is a power series in the normal
    correlation ρ, whose coefficients are products of their Hermite coefficients. It rises with ρ,
    so bisection inverts it.
    """
    xp = namespace(steps)
    if widths is None:
        n = steps.shape[-1]
        stops = xp.astype(arange(n - 1, steps) + 1, steps.dtype)
        scores = standardised(steps) * n**0.5
    else:
        n, stops = xp.sum(widths), xp.cumulative_sum(widths)[:-1]
        scores = _unit_steps(steps, widths) * xp.sqrt(n / widths)
    hermite = xp.flip(_hermite_coefficients(scores, stops / n), axis=0)
    sign = xp.where(observed < 0, -1.0, xp.ones_like(observed))

    def series(size: Array) -> Array:
        def add(total: Array, a: Array) -> tuple[Array, None]:
            return (total + a[..., :, None] * a[..., None, :]) * sign * size, None

        return sign * scan(add, xp.zeros_like(observed), hermite)[0]

    # The series converges slowly at ρ = ±1, where its sum is the sorted columns' correlation.
    most = widest_correlations(observed, steps, widths)
    remainder = most - series(xp.ones_like(observed))
    # An empty corner of a two-way table is no evidence that ρ is exactly 1.
    target = xp.minimum(xp.abs(observed), most * (1 - 1 / n))

    def halve(size: Array, step: Array) -> tuple[Array, None]:
        # The terms beyond the series add up to `remainder` at 1, and fade away below it.
        x = _TERMS * (1 - size)
        reached = series(size) + remainder * xp.exp(-xp.sqrt(xp.pi * x) - x / 2)
        return xp.where(reached < target, size + step, size - step), None

    halves = constant(0.5 ** np.arange(2, _HALVINGS + 2), steps)
    size = scan(halve, xp.full_like(observed, 0.5), halves)[0]
    latent = xp.where(target > 0, sign * size, 0.0)
    return (latent + latent.mT) / 2


def widest_correlations(signs: Array, steps: Array, widths: Array | None) -> Array:
    """Return the largest size that each correlation can have, if its sign is that of `signs`."""
    xp = namespace(steps)
    unit = standardised(steps) if widths is None else _unit_steps(steps, widths)
    return xp.where(signs < 0, -matmul(unit, xp.flip(unit, axis=-1).mT), matmul(unit, unit.mT))


def nearest_valid(matrix: Array) -> tuple[Array, Array]:
    """Set negative eigenvalues to zero and rescale. Also return the largest change of an entry."""
    xp = namespace(matrix)
    values, vectors = eigh(matrix)
    root = vectors * xp.sqrt(xp.clip(values, 0.0, None))[..., None, :]
    root = root / xp.sqrt(xp.sum(root**2, axis=-1, keepdims=True))
    clipped = xp.where(_diagonal(matrix), 1.0, xp.clip(matmul(root, root.mT), -1.0, 1.0))
    valid = xp.where(values[..., :1, None] < -_noise(matrix), clipped, matrix)
    return valid, xp.max(xp.abs(valid - matrix), axis=(-2, -1))


def triangular_root(matrix: Array) -> Array:
    """Return a Cholesky factor of a correlation matrix, which may be singular.

    A matrix that is not a correlation matrix gives NaN.
    """
    xp = namespace(matrix)
    index = arange(matrix.shape[-1], matrix)
    seen = detach(xp.where(xp.abs(matrix) <= 1 + _SLACK, matrix, 2.0))
    fine = xp.abs(seen - xp.where(_diagonal(seen), 1.0, seen.mT)) <= _SLACK
    valid = xp.all(fine, axis=(-2, -1)) & (eigh(seen)[0][..., 0] >= -_SLACK)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = xp.take(rest, j[None], axis=-1)
        pivot = xp.take(column, j[None], axis=-2)
        usable = pivot > _noise(matrix)
        column = column / xp.sqrt(xp.where(usable, pivot, 1.0))
        column = xp.where(usable & (index >= j)[:, None], column, 0.0)
        return rest - column * column.mT, column[..., 0]

    root = xp.moveaxis(scan(eliminate, (matrix + matrix.mT) / 2, index)[1], 0, -1)
    root = root / xp.sqrt(xp.sum(root**2, axis=-1, keepdims=True))
    return xp.where(valid[..., None, None], root, xp.nan)


def require_correlation(name: str, matrix: Array, slack: float = _SLACK) -> None:
    """Refuse a concrete matrix that no variables can have as their correlations."""
    if is_traced(matrix):
        return
    seen = to_numpy(matrix).astype(float)
    require_values(name, seen, np.abs(seen) <= 1 + _SLACK, "it must be from -1 to 1")
    mirror = np.where(np.eye(seen.shape[-1]), 1, seen.mT)
    rule = "the matrix must be symmetric, with ones on its diagonal"
    require_values(name, seen, np.abs(seen - mirror) <= _SLACK, rule)
    lowest = np.linalg.eigvalsh(seen)[..., 0]
    if (lowest < -slack).any():
        place = first_index(lowest < -slack)
        raise InputError(
            f"{name}{subscript(place)} has the eigenvalue {number(lowest[place])}, so its entries "
            "contradict each other. Move them toward zero until no eigenvalue is negative"
        )


def _unit_steps(steps: Array, widths: Array) -> Array:
    """Standardise steps that each stand for several records."""
    xp = namespace(steps)
    rises = steps - steps[..., :1]
    centred = (rises - matmul(rises, widths)[..., None] / xp.sum(widths)) * xp.sqrt(widths)
    return divide_or_zero(centred, xp.sqrt(xp.sum(centred**2, axis=-1, keepdims=True)))


def _hermite_coefficients(steps: Array, shares: Array) -> Array:
    """Return E[g(Z) Heₖ(Z)] / √k! for k from 1, as (terms, ..., d), by summing over g's jumps.

    g is the step function with the values `steps`. It jumps at the cumulative probabilities
    `shares`.
    """
    xp = namespace(steps)
    n = steps.shape[-1]
    z = normal_quantile(shares)
    jumps = steps[..., 1:] - steps[..., :-1]

    def next_term(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        previous, current = state
        following = (z * current - xp.sqrt(k - 1) * previous) / xp.sqrt(k)
        return (current, following), matmul(jumps, current) / xp.sqrt(k)

    density = xp.exp(-(z**2) / 2) / (2 * xp.pi) ** 0.5
    return scan(next_term, (full((n - 1,), 0, z), density), constant(range(1, _TERMS + 1), z))[1]


def _diagonal(matrix: Array) -> Array:
    """Return the mask of a square matrix's diagonal."""
    index = arange(matrix.shape[-1], matrix)
    return index[:, None] == index


def _noise(matrix: Array) -> float:
    """Return the size below which an eigenvalue or a pivot is taken for rounding error."""
    return 1e-11 if matrix.dtype == namespace(matrix).float64 else 1e-5
