"""Compute Aᵀ diag(c) A for a sparse A, in time that grows with the pairs of entries in a row.

A is (rows, m), and m is also called `width`. The `curvature` c is (problems, rows).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsynth._backend.arrays import Array, arange, full, is_jax, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import add_rows, take_rows
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.machine import thread_pool
from jaxsynth._backend.sparse import Sparse

MOST_PAIRS = 2**25
"""`pair_products` with more entries than this are not worth their memory."""
_ROWS_AT_ONCE = 2**14
"""SciPy's product is about three times faster on as many rows as stay in the cache."""
_MOST_THREADS = 4
_FULL, _LONG_ROW = 1 / 8, 16
"""If rows average `_LONG_ROW` entries or more, a column fuller than `_FULL` is taken as dense."""
_SHORTEST_PASS = 1_000
"""A pass of NumPy over fewer entries than this spends most of its time starting."""
_RUNS = 16
"""`Gram` cuts its entries into this many equal runs, so that long rows slow only their own run."""


def pair_count(matrix: Any) -> int:
    """Count the entries that `pair_products` of a SciPy matrix would have."""
    lengths = np.diff(matrix.indptr).astype(np.int64)
    return int(lengths @ (lengths + 1)) // 2


def pair_products(matrix: Any) -> Any:
    """Multiply each two columns i ≤ j of a canonical CSR matrix, giving column i·m + j.

    `from_upper` turns `curvature @ pair_products(A)` into Aᵀ diag(c) A.
    """
    import scipy.sparse

    lengths, width = np.diff(matrix.indptr), matrix.shape[1]
    dtype = np.int32 if max(width**2, pair_count(matrix)) < 2**31 else np.int64

    def of_rows(rows: np.ndarray, length: int) -> Any:
        """Pair the entries of rows that all have the same length."""
        part, (left, right) = matrix[rows], np.triu_indices(length)
        entries, places = (x.reshape(len(rows), length) for x in (part.data, part.indices))
        columns = (places.astype(dtype) * width).take(left, axis=1)
        columns += places.take(right, axis=1)
        if (entries == 1).all():
            values = np.ones(columns.shape, matrix.dtype)
        else:
            values = entries.take(left, axis=1) * entries.take(right, axis=1)
        starts = np.arange(len(rows) + 1, dtype=dtype) * len(left)
        return scipy.sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), (len(rows), width**2)
        )

    groups = {length: np.flatnonzero(lengths == length) for length in np.unique(lengths).tolist()}
    parts = [of_rows(rows, length) for length, rows in groups.items()]
    if len(parts) == 1:
        return parts[0]
    return scipy.sparse.vstack(parts, "csr")[np.argsort(np.concatenate([*groups.values()]))]


def from_upper(flat: Array, width: int) -> Array:
    """Make symmetric (problems, m, m) from (problems, m·m) that holds each pair of columns once."""
    xp = namespace(flat)
    half, index = xp.reshape(flat, (flat.shape[0], width, width)), arange(width, flat)
    return xp.where(index[:, None] == index, half, half + half.mT)


class Gram(NamedTuple):
    """A sparse matrix prepared for computing Aᵀ diag(c) A on any backend.

    It holds the nonzero entries, longest rows first, and zeros to fill the last run.
    """

    values: Array
    rows: Array
    columns: Array
    lengths: Array
    """For each run, the most entries that one of its rows has."""

    @classmethod
    def of(cls, matrix: Sparse) -> "Gram":
        """Sort the entries by the length of their row, and pad them to `_RUNS` equal runs."""
        xp, filled = namespace(matrix.values), matrix.values != 0
        lengths = segment_sum(xp.astype(filled, xp.int32), matrix.rows, matrix.shape[0])
        lengths = xp.where(filled, take_rows(lengths, matrix.rows), 0)
        order, run = xp.argsort(-lengths, stable=True), math.ceil(filled.shape[0] / _RUNS)
        # A row may reach past the end of its run.
        spare = _RUNS * run - filled.shape[0] + matrix.shape[1]
        values, rows, columns, lengths = (
            xp.concat([take_rows(x, order), full((spare,), 0, x)])
            for x in (matrix.values, matrix.rows, matrix.columns, lengths)
        )
        return cls(values, rows, columns, lengths[: _RUNS * run : run])

    def __call__(self, curvature: Array, width: int) -> Array:
        """Return Aᵀ diag(curvature) A for each problem, as (problems, m, m).

        A step multiplies each entry of one run by the entry `offset` places later, if that is in
        the same row. The offset goes from 0 up to the length of the run's longest row.
        """
        xp, run = namespace(curvature), (self.values.shape[0] - width) // _RUNS
        by_row, entries = curvature.T, (self.values, self.rows, self.columns)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            number, offset, sums = state
            (a, row, i), (b, other, j) = (
                [_slice(x, number * run + shift, run) for x in entries] for shift in (0, offset)
            )
            products = xp.where(row == other, a * b, 0.0)[:, None] * take_rows(by_row, row)
            last = offset + 1 >= self.lengths[number]
            following = number + xp.astype(last, number.dtype), xp.where(last, 0, offset + 1)
            return *following, add_rows(sums, i * width + j, products)

        zero = full((), 0, curvature, xp.int32)
        start = zero, zero, full((width**2, curvature.shape[0]), 0, curvature)
        return from_upper(while_loop(lambda state: state[0] < _RUNS, step, start)[2].T, width)


def _slice(values: Array, start: Array, length: int) -> Array:
    if is_jax(values):
        return jax.lax.dynamic_slice_in_dim(values, start, length)
    return values[int(start) : int(start) + length]


class JaggedDiagonals(NamedTuple):
    """A SciPy matrix of short rows: the first entry of every row, then the second, and so on.

    Each of those lists is a *diagonal* (Saad 1989). `order` puts the longest rows first, so a
    diagonal covers a leading part of the rows of the one before. Multiplying two diagonals is then
    one pass, and four times quicker than SciPy's general product.
    """

    order: np.ndarray
    columns: list[np.ndarray]
    values: list[np.ndarray] | None
    """`None` if every entry is 1, as in a table of counts."""

    @staticmethod
    def suits(matrix: Any) -> bool:
        """Whether the rows of a CSR matrix are short and many enough for this form to pay."""
        longest = int(np.diff(matrix.indptr).max())
        return longest <= _LONG_ROW and matrix.nnz >= _SHORTEST_PASS * longest

    @classmethod
    def of(cls, matrix: Any) -> "JaggedDiagonals":
        """Rearrange a CSR matrix."""
        lengths = np.diff(matrix.indptr).astype(np.int8)
        order = np.argsort(-lengths, kind="stable")
        firsts = matrix.indptr.take(order).astype(np.intp)
        counts = [np.count_nonzero(lengths > place) for place in range(lengths.max())]

        def diagonals(entries: np.ndarray) -> Iterator[np.ndarray]:
            return (entries[place:].take(firsts[:count]) for place, count in enumerate(counts))

        columns = [each.astype(np.intp) for each in diagonals(matrix.indices)]
        return cls(order, columns, None if (matrix.data == 1).all() else [*diagonals(matrix.data)])

    def __call__(self, curvature: np.ndarray, width: int) -> np.ndarray:
        """Return Aᵀ diag(curvature) A for each problem, as (problems, m, m)."""
        upper = np.zeros((len(curvature), width**2), curvature.dtype)
        for sums, weights in zip(upper, curvature.take(self.order, axis=1), strict=True):
            for left, columns in enumerate(self.columns):
                rows, weighted = columns * width, self._times(weights, left)
                for right, others in enumerate(self.columns[left:], left):
                    np.add.at(sums, rows[: len(others)] + others, self._times(weighted, right))
        return np.asarray(from_upper(upper, width))

    def _times(self, by_row: np.ndarray, diagonal: int) -> np.ndarray:
        """Multiply each row's value by its entry in this diagonal, for the rows that have one."""
        in_diagonal = by_row[: len(self.columns[diagonal])]
        return in_diagonal if self.values is None else in_diagonal * self.values[diagonal]


def gram(matrix: Sparse, curvature: Array) -> Array:
    """Return Aᵀ diag(curvature) A for each of a few problems, with nothing prepared."""
    if matrix.starts is None:
        return Gram.of(matrix)(curvature, matrix.shape[1])
    csr = matrix.to_scipy()
    is_full = np.bincount(csr.indices, minlength=csr.shape[1]) > _FULL * csr.shape[0]
    if csr.nnz < _LONG_ROW * csr.shape[0] or not is_full.any():
        return _sparse_gram(csr, curvature)
    # A few full columns, such as national totals, would make most of the pairs.
    columns, rest = csr[:, is_full].toarray(), csr.copy()
    rest.data[is_full[rest.indices]] = 0
    rest.eliminate_zeros()
    result = _sparse_gram(rest, curvature)
    for sums, weights in zip(result, curvature, strict=True):
        sums[:, is_full] = crossed = csr.T @ (columns * weights[:, None])
        sums[is_full] = crossed.T
    return result


def _sparse_gram(csr: Any, curvature: np.ndarray) -> np.ndarray:
    """Compute `gram` by SciPy's sparse product, on blocks of rows in several threads."""
    width = csr.shape[1]
    result = np.zeros((len(curvature), width, width), curvature.dtype)

    def products(first: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return one block's product for each problem, as places in the flat result and values."""
        rows, parts = slice(first, first + _ROWS_AT_ONCE), []
        part = csr[rows]
        transposed = part.T.tocsr()
        entries = transposed.data
        for weights in curvature[:, rows]:
            transposed.data = entries * weights[transposed.indices]
            product = transposed @ part
            places = np.arange(0, width**2, width).repeat(np.diff(product.indptr)) + product.indices
            parts.append((places, product.data))
        return parts

    # SciPy's product releases the GIL. Adding the parts in order keeps the sums reproducible.
    firsts = range(0, csr.shape[0], _ROWS_AT_ONCE)
    with thread_pool(_MOST_THREADS) as pool:
        blocks = pool.map(products, firsts) if len(firsts) > 1 else map(products, firsts)
        for parts in blocks:
            for sums, (places, values) in zip(result, parts, strict=True):
                np.add.at(sums.ravel(), places, values)
    return result
