"""What each record adds to each control, in the forms that make a solver's step cheap."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from jaxsynth._backend.arrays import Array, constant, integer_dtype, namespace
from jaxsynth._backend.gram import (
    MOST_PAIRS,
    Gram,
    JaggedDiagonals,
    from_upper,
    gram,
    pair_count,
    pair_products,
)
from jaxsynth._backend.linalg import factorise, least_squares
from jaxsynth._backend.ops import divide_or_zero, matmul
from jaxsynth._backend.sparse import Matrix, Sparse, entrywise, spread, totals
from jaxsynth.fitting.conjugate_gradients import conjugate_gradients
from jaxsynth.fitting.sparsity import goes_sparse

Solver = Callable[[Array], Array]

_MANY_PROBLEMS = 8
"""From this many problems on, it pays to multiply the pairs of columns once for all of them."""
_COSTLY_CONTROLS, _COSTLY_CELLS = 32, 2**16
"""With this many controls and cells, a Hessian is reused for several steps."""
MOST_FACTORISED = 4_096
"""With more controls than this, a sparse Hessian is never formed."""
STEP_ACCURACY, MOST_PRODUCTS = 1e-6, 2_000
"""The tolerance and the most iterations of conjugate gradients, in one Newton step."""
_FEWEST_CELLS, _FULLEST = 2**19, 1 / 12
"""The limits for `goes_sparse`. They are strict, since the caller's dense array exists already, and
one call must repay its conversion."""


class Incidence(Protocol):
    """The matrix A of (records, controls), as solvers use it: on (problems, ...) arrays.

    The Hessian H is Aᵀ diag(curvature) A + diag(diagonal). An infinite entry of `diagonal` holds
    that unknown at 0.
    """

    @property
    def is_costly(self) -> bool:
        """Whether making a solver costs as much as many steps that use it."""

    @property
    def width(self) -> int:
        """About how many numbers a step keeps in memory for each problem."""

    def totals(self, weights: Array) -> Array:
        """Aᵀw: each control's total."""

    def spread(self, multipliers: Array) -> Array:
        """Aλ: each record's sum of its controls' multipliers."""

    def solver(self, curvature: Array, diagonal: Array) -> Solver:
        """Return a function that solves Hx = b for x, well enough for a Newton step.

        If `is_costly`, one H may serve the right-hand sides of many problems.
        """

    def nearest(self, curvature: Array, diagonal: Array, side: Array) -> Array:
        """Solve Hx = `side` to full precision, ignoring the part of it that no x can produce."""


def incidence_of(matrix: Matrix, problems: int) -> Incidence:
    """Return the cheapest form of the incidence for this many problems."""
    if not isinstance(matrix, Sparse):
        return _Factorised(matrix, _dense_hessians(matrix, problems))
    if matrix.shape[1] > MOST_FACTORISED:
        return _Iterative(matrix, entrywise(lambda x: x * x, matrix))
    return _Factorised(matrix, _sparse_hessians(matrix, problems))


def sparse_if_mostly_zeros(matrix: Matrix) -> Matrix:
    """Convert a large NumPy matrix to a sparse one, if it is mostly zeros.

    Other libraries' arrays stay as they are, since they would have to be compiled for their pattern
    of zeros, or may have gradients.
    """
    if not isinstance(matrix, np.ndarray):
        return matrix
    filled = functools.cache(lambda: matrix != 0)
    sparse = goes_sparse(
        matrix.shape,
        lambda: int(np.count_nonzero(filled())),
        fullest=_FULLEST,
        fewest_cells=_FEWEST_CELLS,
    )
    if not sparse or not filled().any():
        return matrix
    import scipy.sparse

    rows, columns = np.divmod(np.flatnonzero(filled()), matrix.shape[1])
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    entries = matrix[rows, columns], columns, starts
    return Sparse.of_scipy(scipy.sparse.csr_array(entries, matrix.shape))


class _Hessians(NamedTuple):
    """A way to form Hessians, and about how many values it holds for each problem."""

    of: Callable[[Array], Array]
    """Aᵀ diag(curvature) A for each problem."""
    width: int


def _dense_hessians(matrix: Array, problems: int) -> _Hessians:
    """Return how to form the Hessians of a dense matrix.

    For many problems, each pair of columns is multiplied once, and one matrix product with those
    pairs then gives all the Hessians.
    """
    xp, (records, controls) = namespace(matrix), matrix.shape
    if problems < _MANY_PROBLEMS or records * controls**2 // 2 > MOST_PAIRS:
        return _Hessians(lambda c: matmul(c[:, None, :] * matrix.T, matrix), records * controls)

    def columns(table: Array, index: np.ndarray) -> Array:
        return xp.take(table, constant(index, matrix, integer_dtype(matrix)), axis=1)

    left, right = np.triu_indices(controls)
    pairs, place = columns(matrix, left) * columns(matrix, right), np.zeros((controls,) * 2, int)
    place[left, right] = place[right, left] = np.arange(len(left))

    def hessians(curvature: Array) -> Array:
        entries = columns(matmul(curvature, pairs), place.ravel())
        return xp.reshape(entries, (curvature.shape[0], controls, controls))

    return _Hessians(hessians, records)


def _sparse_hessians(matrix: Sparse, problems: int) -> _Hessians:
    """Return how to form Hessians, by the method that suits the backend and the rows."""
    records, controls = matrix.shape
    if matrix.starts is None:
        prepared = Gram.of(matrix)
        return _Hessians(lambda c: prepared(c, controls), records + matrix.values.shape[0])
    plain = matrix.to_scipy()
    if problems < _MANY_PROBLEMS or pair_count(plain) > MOST_PAIRS:
        if JaggedDiagonals.suits(plain):
            diagonals = JaggedDiagonals.of(plain)
            return _Hessians(lambda c: diagonals(c, controls), records)
        return _Hessians(lambda c: gram(matrix, c), records)
    pairs = pair_products(plain)
    return _Hessians(lambda c: from_upper(c @ pairs, controls), records)


class _Factorised(NamedTuple):
    """An `Incidence` that forms each Hessian as a dense matrix, and factorises it."""

    matrix: Matrix
    hessians: _Hessians

    @property
    def is_costly(self) -> bool:
        records, controls = self.matrix.shape
        return bool(controls >= _COSTLY_CONTROLS and records * controls >= _COSTLY_CELLS)

    @property
    def width(self) -> int:
        return int(self.hessians.width + self.matrix.shape[1] ** 2)

    def totals(self, weights: Array) -> Array:
        return totals(weights, self.matrix)

    def spread(self, multipliers: Array) -> Array:
        return spread(multipliers, self.matrix)

    def solver(self, curvature: Array, diagonal: Array) -> Solver:
        solve = factorise(self.hessians.of(curvature), diagonal)
        if curvature.shape[0] == 1:
            # One Hessian serves all the problems, as further columns of the right-hand side.
            return lambda sides: solve(sides.T[None, ...])[0, ...].T
        return lambda sides: solve(sides[..., None])[..., 0]

    def nearest(self, curvature: Array, diagonal: Array, side: Array) -> Array:
        return least_squares(self.hessians.of(curvature), diagonal, side)


class _Iterative(NamedTuple):
    """An `Incidence` that never forms the Hessian, and solves by conjugate gradients."""

    matrix: Sparse
    squares: Sparse

    @property
    def is_costly(self) -> bool:
        return False

    @property
    def width(self) -> int:
        return int(self.matrix.values.shape[0] + sum(self.matrix.shape))

    def totals(self, weights: Array) -> Array:
        return totals(weights, self.matrix)

    def spread(self, multipliers: Array) -> Array:
        return spread(multipliers, self.matrix)

    def solver(self, curvature: Array, diagonal: Array) -> Solver:
        times, sizes = self._system(curvature, diagonal)
        return lambda b: conjugate_gradients(times, b, sizes, STEP_ACCURACY, MOST_PRODUCTS)[0]

    def nearest(self, curvature: Array, diagonal: Array, side: Array) -> Array:
        """Solve twice, first for the part of b that H can produce. NaN if either solve fails."""
        xp, (times, sizes) = namespace(side), self._system(curvature, diagonal)
        eps = float(xp.finfo(side.dtype).eps)
        limits = eps**0.8, 10 * MOST_PRODUCTS
        part, first = conjugate_gradients(times, times(divide_or_zero(side, sizes)), sizes, *limits)
        solution, second = conjugate_gradients(times, sizes * part, sizes, *limits)
        return xp.where(xp.maximum(first, second) <= eps**0.4, solution, xp.nan)

    def _system(self, curvature: Array, diagonal: Array) -> tuple[Solver, Array]:
        """Return the product with H, and its diagonal, where 0 marks an unknown that stays 0."""
        xp = namespace(curvature)
        kept = xp.isfinite(diagonal)
        diagonal = xp.where(kept, diagonal, 0.0)

        def times(x: Array) -> Array:
            return xp.where(kept, self.totals(curvature * self.spread(x)) + diagonal * x, 0.0)

        return times, xp.where(kept, totals(curvature, self.squares) + diagonal, 0.0)
