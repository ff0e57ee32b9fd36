"""The product of a matrix with the sparse one that maps old levels to new ones."""

import numpy as np

from jaxsynth._backend.arrays import Array, is_jax, is_torch, namespace, to_numpy
from jaxsynth._backend.tallies import take_rows


def move_rows(matrix: Array, target: Array, given: Array, source: Array, taken: Array) -> Array:
    """Row j is `taken[j] * matrix[source[j]]`, plus each `given[i] * matrix[i]` of `target` j."""
    if not is_jax(matrix) and not is_torch(matrix):
        from scipy.sparse import coo_array  # slow to import

        old, new = matrix.shape[0], source.shape[0]
        rows = np.concat([to_numpy(target), np.arange(new)])
        columns = np.concat([np.arange(old), to_numpy(source)])
        shares = np.concat([to_numpy(given), to_numpy(taken)])
        product = coo_array((shares, (rows, columns)), shape=(new, old)) @ to_numpy(matrix)
        return namespace(matrix).asarray(product.reshape(new, matrix.shape[1]))
    moved, added = take_rows(matrix, source) * taken[:, None], matrix * given[:, None]
    if is_torch(matrix):
        return moved.index_add_(0, target, added)
    return moved.at[target].add(added, mode="promise_in_bounds", wrap_negative_indices=False)
