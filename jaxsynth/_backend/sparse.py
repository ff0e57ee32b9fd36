"""Sparse matrices of any library as one pytree, and the few things that are done with them.

The functions here take dense matrices too, so that an algorithm need not know which it has.
"""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    arange,
    constant,
    full,
    is_jax,
    is_torch,
    namespace,
    to_numpy,
)
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.control import scan
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.indexing import add_rows, take_rows
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import cumulative_max, matmul


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """A sparse matrix, as entries in order of their rows.

    Some entries may be 0, but no place has two that are not.
    """

    values: Array
    rows: Array
    columns: Array
    starts: Array | None
    """On NumPy, where each row begins, since SciPy does the products."""
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of_scipy(cls, matrix: Any) -> "Sparse":
        """Convert any of SciPy's formats, and add up repeated entries."""
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        rows = np.arange(matrix.shape[0], dtype=matrix.indptr.dtype).repeat(np.diff(matrix.indptr))
        return cls(matrix.data, rows, matrix.indices, matrix.indptr, matrix.shape)

    def to_scipy(self) -> Any:
        """Convert to SciPy's CSR on the host. NumPy's arrays are not copied."""
        import scipy.sparse

        if self.starts is not None:
            return scipy.sparse.csr_array((self.values, self.columns, self.starts), self.shape)
        values, rows, columns = map(to_numpy, (self.values, self.rows, self.columns))
        return scipy.sparse.csr_array((values, (rows, columns)), self.shape)

    def on(self, backend: Backend, name: str) -> "Sparse":
        """Convert to a call's library and dtype."""
        values = backend.floats(self.values, name)
        if isinstance(values, np.ndarray):
            return dataclasses.replace(self, values=values)
        places = self.rows, self.columns
        if is_jax(values):
            rows, columns = (x if is_jax(x) else jax.device_put(x.astype("i4")) for x in places)
        else:
            rows, columns = (backend.integers(x, name) for x in places)
        return Sparse(values, rows, columns, None, self.shape)


Matrix: TypeAlias = Any
"""A dense array of two axes, or a `Sparse`."""


def as_matrix(value: ArrayLike, name: str) -> Matrix:
    """Convert a sparse matrix of SciPy, JAX or PyTorch to a `Sparse`; leave other values alone."""
    scipy, of_jax = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    if scipy and scipy.issparse(value):
        convert: Callable[[Any], Sparse] = Sparse.of_scipy
    elif of_jax and isinstance(value, of_jax.BCOO | of_jax.BCSR):
        convert = _of_jax
    elif is_torch(value) and value.layout != sys.modules["torch"].strided:
        convert = _of_torch
    else:
        return value
    if len(value.shape) != 2 or 0 in value.shape:
        raise InputError(f"{name} must have rows and columns, not the shape {tuple(value.shape)}")
    matrix = convert(value)
    if matrix.values.shape[0]:
        return matrix
    # Gathers and scatters need something to work on, so an empty matrix gets one entry of 0.
    zero = namespace(matrix.values).sum(matrix.values)[None]
    place = constant([0], matrix.rows)
    starts = None if matrix.starts is None else matrix.starts + (np.arange(len(matrix.starts)) > 0)
    return Sparse(zero, place, place, starts, matrix.shape)


def _of_jax(matrix: Any) -> Sparse:
    matrix = matrix.to_bcoo() if hasattr(matrix, "indptr") else matrix
    matrix = matrix.update_layout(n_batch=0, n_dense=0)
    values, rows, columns = _in_order(matrix.data, matrix.indices, *matrix.shape)
    return Sparse(values, rows, columns, None, matrix.shape)


@jax.jit
def _in_order(values: Array, places: Array, height: int, width: int) -> tuple[Array, Array, Array]:
    """Sort a JAX matrix's entries, add repeats into the first, and zero out-of-bounds padding."""
    inside = (places[:, 0] < height) & (places[:, 1] < width)
    rows, columns = jnp.where(inside, places.astype(jnp.int32).T, 0)
    values = jnp.where(inside, values, 0) * 1
    if not len(values):
        return values, rows, columns

    def merged() -> tuple[Array, Array, Array]:
        order = jnp.lexsort((columns, rows))
        row, column = rows[order], columns[order]
        new = (jnp.diff(row, prepend=-1) != 0) | (jnp.diff(column, prepend=-1) != 0)
        first = cumulative_max(jnp.where(new, arange(len(new), new), 0))
        return segment_sum(values[order], first, len(new)), row, column

    rising = (jnp.diff(rows) > 0) | (jnp.diff(rows) == 0) & (jnp.diff(columns) > 0)
    return jax.lax.cond(rising.all(), lambda: (values, rows, columns), merged)  # type: ignore[no-any-return]


def _of_torch(matrix: Any) -> Sparse:
    if matrix.dense_dim():
        raise InputError("a sparse tensor must be sparse in both of its axes")
    matrix = matrix.to_sparse_coo().coalesce()
    rows, columns = matrix.indices()
    return Sparse(matrix.values(), rows, columns, None, tuple(matrix.shape))


def stored(matrix: Matrix) -> Array:
    """The array that holds a matrix's entries."""
    return matrix.values if isinstance(matrix, Sparse) else matrix


def entrywise(function: Callable[..., Array], matrix: Matrix, *others: Matrix) -> Matrix:
    """Apply a function to each entry. It must keep 0 as 0.

    Its further arguments are matrices of the same pattern, or have a value for each column.
    """
    if not isinstance(matrix, Sparse):
        return function(matrix, *others)
    operands = (x.values if isinstance(x, Sparse) else take_rows(x, matrix.columns) for x in others)
    return dataclasses.replace(matrix, values=function(matrix.values, *operands))


def with_ones(matrix: Matrix) -> Matrix:
    """Append a column of ones."""
    xp, (height, width) = namespace(stored(matrix)), matrix.shape
    ones = full((height,), 1, stored(matrix))
    if not isinstance(matrix, Sparse):
        return xp.concat([matrix, ones[:, None]], axis=1)
    index = xp.astype(arange(height, ones), matrix.rows.dtype)
    pairs = (matrix.values, ones), (matrix.rows, index), (matrix.columns, 0 * index + width)
    values, rows, columns = (xp.concat(pair) for pair in pairs)
    order = xp.argsort(rows, stable=True)
    values, rows, columns = (take_rows(x, order) for x in (values, rows, columns))
    starts = None if matrix.starts is None else matrix.starts + np.arange(height + 1)
    return Sparse(values, rows, columns, starts, (height, width + 1))


def column_sums(matrix: Matrix) -> Array:
    """Add up each column."""
    xp, values = namespace(stored(matrix)), stored(matrix)
    if not isinstance(matrix, Sparse):
        return xp.sum(matrix, axis=0)
    if matrix.starts is not None:
        return totals(np.ones((1, matrix.shape[0]), values.dtype), matrix)[0]
    return segment_sum(values, matrix.columns, matrix.shape[1])


def count_where(test: Callable[[Array], Array], matrix: Matrix) -> Array:
    """Count each column's entries that pass a test. The test must fail for 0."""
    xp, passed = namespace(stored(matrix)), entrywise(test, matrix)
    if not isinstance(matrix, Sparse):
        return xp.count_nonzero(passed, axis=0)
    if matrix.starts is not None and not passed.values.any():
        return np.zeros(matrix.shape[1], int)
    return column_sums(entrywise(lambda x: xp.astype(x, xp.int32), passed))


def totals(weights: Array, matrix: Matrix) -> Array:
    """Return `weights @ matrix`, for weights (problems, rows)."""
    if not isinstance(matrix, Sparse):
        return matmul(weights, matrix)
    if matrix.starts is not None:
        return weights @ matrix.to_scipy()
    return _product(weights, matrix.values, matrix.rows, matrix.columns, matrix.shape[1])


def spread(factors: Array, matrix: Matrix) -> Array:
    """Return `factors @ matrix.T`, for factors (problems, columns)."""
    if not isinstance(matrix, Sparse):
        return matmul(factors, matrix.T)
    if matrix.starts is not None:
        return np.ascontiguousarray((matrix.to_scipy() @ factors.T).T)
    return _product(factors, matrix.values, matrix.columns, matrix.rows, matrix.shape[0])


def _product(vectors: Array, values: Array, sources: Array, places: Array, size: int) -> Array:
    """Multiply (problems, n) `vectors` by a sparse matrix, giving (problems, `size`).

    Entry k adds `values[k]` times the vectors' column `sources[k]` to the column `places[k]`. The
    entries go in blocks, since each needs a temporary value for every problem.
    """
    xp, table, count = namespace(vectors), vectors.T, values.shape[0]
    step = block_size(count, max(vectors.shape[0] // 2, 1), vectors)

    def add(sums: Array, part: tuple[Array, ...]) -> tuple[Array, None]:
        value, source, place = part
        return add_rows(sums, place, take_rows(table, source) * value[:, None]), None

    entries, whole = (values, sources, places), count - count % step
    sums = full((size, vectors.shape[0]), 0, vectors)
    if step < count:
        sums = scan(add, sums, tuple(xp.reshape(x[:whole], (-1, step)) for x in entries))[0]
        entries = values[whole:], sources[whole:], places[whole:]
    return add(sums, entries)[0].T


def dense(matrix: Any) -> np.ndarray:
    """Convert a SciPy matrix to a NumPy array, or return a NumPy array as it is."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def on_host(matrix: Matrix) -> Matrix:
    """Convert a concrete matrix to NumPy's arrays."""
    if not isinstance(matrix, Sparse):
        return to_numpy(matrix)
    return matrix if matrix.starts is not None else Sparse.of_scipy(matrix.to_scipy())
