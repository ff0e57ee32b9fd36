"""Stacks of small matrices: decompositions, and symmetric systems that are often singular."""

import contextlib
import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.custom_batching
import numpy as np

from jaxsynth._backend.arrays import Array, arange, is_jax, is_torch, namespace
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.platforms import either
from jaxsynth._backend.tuning.blas import ONE_BLAS_THREAD

_FEW_UNKNOWNS = 16
"""Up to this many, JAX solves a stack by `gauss_jordan`."""
_MANY_UNKNOWNS = 64
"""From this many on, NumPy keeps a Cholesky factor of each matrix for the next right side."""
_WORTH_THREADS = 512
"""A matrix with fewer rows is factorised on one thread."""


def factorise(matrix: Array, diagonal: Array, ridged: bool = False) -> Callable[[Array], Array]:
    """Return a solver for (..., m, m) matrices plus a `diagonal`. Right sides are (..., m, k).

    It is good enough for Newton steps. A small ridge stands in for the rank that redundant controls
    take away, unless the matrices are `ridged` already. An unknown whose row is zero, or whose
    diagonal is infinite, comes out as zero.
    """
    xp = namespace(matrix)
    ridge = 0.0 if ridged else _noise(matrix)
    scale, scaled = _equilibrate(matrix, diagonal, 1 + ridge)
    if is_jax(matrix):
        factor = each_matrix(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False), scaled)
        return lambda b: scale * each_matrix(_solve_factored, factor, scale * b)
    if isinstance(matrix, np.ndarray) and matrix.shape[-1] >= _MANY_UNKNOWNS:
        solvers = [_host_solver(one) for one in scaled.reshape(-1, *scaled.shape[-2:])]

        def solve(right_sides: np.ndarray) -> np.ndarray:
            sides = (scale * right_sides).reshape(-1, *right_sides.shape[-2:])
            solutions = [solver(side) for solver, side in zip(solvers, sides, strict=True)]
            return np.asarray(scale * np.reshape(solutions, right_sides.shape))

        return solve
    if is_torch(matrix):
        linalg = sys.modules["torch"].linalg
        factors = linalg.lu_factor_ex(scaled)[:2]
        return lambda b: scale * linalg.lu_solve(*factors, scale * b)
    return lambda b: scale * xp.linalg.solve(scaled, scale * b)


def _host_solver(matrix: np.ndarray) -> Callable[[np.ndarray], Any]:
    """Return a Cholesky solver, or a general one if rounding has spoilt positive definiteness."""
    from scipy.linalg import get_lapack_funcs

    factor_of, solve = get_lapack_funcs(("potrf", "potrs"), (matrix,))
    with ONE_BLAS_THREAD if len(matrix) < _WORTH_THREADS else contextlib.nullcontext():
        factor, failed = factor_of(matrix.T, lower=True, clean=False)
    if failed:
        return functools.partial(np.linalg.solve, matrix)
    return lambda right_side: solve(factor, right_side, lower=True)[0]


def solve_stack(matrix: Array, diagonal: Array, right_side: Array) -> Array:
    """Factorise and solve once, for (n, m, m) matrices that already have their ridge."""
    if not is_jax(matrix) or matrix.shape[-1] > _FEW_UNKNOWNS:
        return factorise(matrix, diagonal, ridged=True)(right_side)
    scale, scaled = _equilibrate(matrix, diagonal, 1.0)
    return scale * gauss_jordan(scaled, scale * right_side, unroll=False)


def gauss_jordan(matrix: Array, right_side: Array, *, unroll: bool) -> Array:
    """Solve a whole stack of small systems at once, which spares a call of LAPACK for each.

    It does not pivot, so the (..., m, m) matrices must be positive definite or diagonally dominant.
    Right sides are (..., m, k). With `unroll` it runs on any backend and leaves XLA no loop.
    Without it, it needs JAX, and compiles one step however large m is.
    """
    xp, size = namespace(matrix), matrix.shape[-1]
    row_numbers = arange(size, matrix)[:, None]

    def eliminate(at: Array, column: Array, rows: Array) -> Array:
        pivot_row = rows[..., at, None, :] / column[..., at, None, :]
        return xp.where(row_numbers == at, pivot_row, rows - column * pivot_row)

    rows = xp.concat([matrix, right_side], axis=-1)
    if not unroll:
        rows = jax.lax.fori_loop(0, size, lambda at, x: eliminate(at, x[..., at, None], x), rows)
        return rows[..., size:]
    for at in range(size):
        # Shapes may change here, so each column is dropped once it has been used.
        rows = eliminate(at, rows[..., :1], rows[..., 1:])
    return rows


def least_squares(matrix: Array, diagonal: Array, right_side: Array) -> Array:
    """Solve for (..., m) right sides, ignoring the part of them that no solution can produce."""
    xp = namespace(matrix)
    scale, scaled = _equilibrate(matrix, diagonal, 1.0)
    values, vectors = eigh(scaled)
    values = xp.where(values > _noise(matrix), values, 0.0)[..., None]
    parts = matmul(xp.matrix_transpose(vectors), scale * right_side[..., None])
    return (scale * matmul(vectors, divide_or_zero(parts, values)))[..., 0]


def inverse(matrices: Array) -> Array:
    """Invert each matrix."""
    return _differentiable(namespace(matrices).linalg.inv, _inverse_change, matrices)


def pseudo_inverse(matrices: Array) -> Array:
    """Return the Moore-Penrose inverse of each matrix."""
    return _differentiable(namespace(matrices).linalg.pinv, _pseudo_inverse_change, matrices)


def eigh(matrices: Array) -> Any:
    """Return the rising eigenvalues of each symmetric matrix, and its eigenvectors as columns."""
    xp = namespace(matrices)
    return _differentiable(lambda a: tuple(xp.linalg.eigh(a)), _eigh_change, matrices)


def each_matrix(routine: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a LAPACK routine to stacks of matrices that have the same leading axes.

    On a CPU, jaxlib splits a stack over XLA's thread pool and waits for it on a thread of that
    pool, so a few such calls at once deadlock. One matrix at a time, it never waits.
    The result has no reverse derivative.
    """
    if not is_jax(matrices[0]):
        return routine(*matrices)
    in_turn = jax.custom_batching.sequential_vmap(routine)  # type: ignore[no-untyped-call]
    for _ in matrices[0].shape[:-2]:
        in_turn = jax.vmap(in_turn)
    return either(lambda: in_turn(*matrices), lambda: routine(*matrices))


def _solve_factored(factor: Array, right_side: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), right_side)


def _equilibrate(matrix: Array, more: Array, unit: float) -> tuple[Array, Array]:
    """Add `more` to the diagonal and scale it to `unit`, so one threshold suits every control.

    Returns the (..., m, 1) factors of the rows and columns, and the scaled matrix. The factor is 0
    where the diagonal is zero or infinite.
    """
    xp, index = namespace(matrix), arange(matrix.shape[-1], matrix)
    diagonal = (xp.linalg.diagonal(matrix) + more)[..., None]
    usable = (diagonal > xp.finfo(matrix.dtype).smallest_normal) & (diagonal < xp.inf)
    scale = xp.where(usable, 1 / xp.sqrt(xp.where(usable, diagonal, 1.0)), 0.0)
    scaled = matrix * scale
    if isinstance(scaled, np.ndarray):
        scaled *= scale.mT
        scaled[..., index, index] = unit
        return scale, scaled
    return scale, xp.where(index[:, None] == index, unit, scaled * scale.mT)


def _noise(matrix: Array) -> float:
    """How far rounding can move an eigenvalue after `_equilibrate`, in a sum over many records."""
    return 1e-12 if matrix.dtype == namespace(matrix).float64 else 1e-5


def _differentiable(
    routine: Callable[[Array], Any], change: Callable[[Any, Array, Array], Any], matrices: Array
) -> Any:
    """Apply `routine` by `each_matrix`, with the derivative `change(value, matrices, tangents)`.

    JAX's own rules would hand LAPACK the whole stack.
    """
    return _on_jax(routine, change, matrices) if is_jax(matrices) else routine(matrices)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _on_jax(routine: Any, change: Any, matrices: Array) -> Any:
    return each_matrix(lambda matrix: routine(matrix), matrices)


@_on_jax.defjvp
@with_own_settings
def _on_jax_jvp(routine: Any, change: Any, primals: Any, tangents: Any) -> Any:
    value = _on_jax(routine, change, *primals)
    return value, change(value, *primals, *tangents)


def _inverse_change(x: Array, _: Array, da: Array) -> Array:
    return -matmul(matmul(x, da), x)


def _pseudo_inverse_change(x: Array, a: Array, da: Array) -> Array:
    """Return the pseudo-inverse's derivative where the rank is constant (Golub & Pereyra 1973)."""
    left, right = matmul(matmul(x, x.mT), da.mT), matmul(da.mT, matmul(x.mT, x))
    outside = left - matmul(matmul(left, a), x) + right - matmul(x, matmul(a, right))
    return _inverse_change(x, a, da) + outside


def _eigh_change(value: tuple[Array, Array], _: Array, da: Array) -> tuple[Array, Array]:
    """Return the derivatives of the eigenvalues and eigenvectors, by first-order perturbation."""
    values, vectors = value
    in_eigenbasis = matmul(vectors.mT, matmul((da + da.mT) / 2, vectors))
    rotation = divide_or_zero(in_eigenbasis, values[..., None, :] - values[..., :, None])
    return namespace(da).linalg.diagonal(in_eigenbasis), matmul(vectors, rotation)
