"""What kind of control each column of an incidence is, and how much a miss of it matters."""

import numpy as np

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.indexed.segments import segment_min
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.sparse import Matrix, Sparse, column_sums, count_where, entrywise, stored

LARGEST_COUNT = 16
"""A control whose typical entry is larger than this adds up an amount, not people."""
_AMOUNT = 20
"""Whole records are not expected to meet a control whose typical entry is larger than this."""


def typical_entries(matrix: Matrix) -> Array:
    """Return the unit of each control's miss: the mean size of its non-zero entries.

    It is 1 for a count of records. Without it, a miss of income in cents would outweigh all counts.
    """
    xp = namespace(stored(matrix))
    if _all_ones(matrix):
        return np.ones(matrix.shape[1], stored(matrix).dtype)
    sums = column_sums(entrywise(xp.abs, matrix))
    filled = xp.astype(count_where(lambda x: x != 0, matrix), sums.dtype)
    return xp.where(filled > 0, divide_or_zero(sums, filled), 1.0)


def in_units(matrix: Matrix, units: Array) -> Matrix:
    """Divide each column by its typical entry."""
    if isinstance(units, np.ndarray) and (units == 1).all():
        return matrix
    return entrywise(namespace(units).divide, matrix, units)


def _all_ones(matrix: Matrix) -> bool:
    """Return whether it is a sparse NumPy matrix whose stored entries are all 1."""
    values = stored(matrix)
    return isinstance(values, np.ndarray) and values.ndim == 1 and bool((values == 1).all())


def least_entries(matrix: Matrix) -> Array:
    """Each control's least positive entry, or ∞."""
    xp = namespace(stored(matrix))
    positive = xp.where(stored(matrix) > 0, stored(matrix), xp.inf)
    if isinstance(matrix, Sparse):
        return segment_min(positive, matrix.columns, matrix.shape[1], xp.inf)
    return xp.min(positive, axis=0)


def whole_controls(matrix: Matrix) -> Array:
    """Return the controls whose entries are whole, so that a miss within a half is the best."""
    return count_where(lambda x: x != namespace(x).round(x), matrix) == 0


def binary_controls(matrix: Matrix) -> Array:
    """Return the controls to which every record adds 0 or 1."""
    return count_where(lambda x: (x != 0) & (x != 1), matrix) == 0


def unsigned_controls(matrix: Matrix) -> Array:
    """The controls to which no record adds a negative amount."""
    return count_where(lambda x: x < 0, matrix) == 0


def counts_people(matrix: Matrix) -> Array:
    """Which controls count records or their members."""
    return whole_controls(matrix) & (typical_entries(matrix) <= LARGEST_COUNT)


def amount_controls(matrix: Matrix, units: Array) -> Array:
    """Return the controls that whole records cannot meet exactly, given their typical entries."""
    return (units > _AMOUNT) | ~whole_controls(matrix)


def counts_everyone(matrix: Matrix) -> Array:
    """Which controls count every record once."""
    return count_where(lambda x: x == 1, matrix) == matrix.shape[0]


def relative_importance(importance: Array) -> Array:
    """Rescale importance so that the least is 1, within a range that the dtype can resolve.

    0 stays 0, and infinity becomes a finite number well above all the others.
    """
    xp = namespace(importance)
    above_all, widest = (1e3, 1e6) if importance.dtype == xp.float64 else (30.0, 1e2)
    finite = xp.isfinite(importance) & (importance > 0)
    least = xp.min(xp.where(finite, importance, xp.inf), axis=-1, keepdims=True)
    ratio = xp.where(finite, importance / least, 0.0)
    # Squeeze a wider range by a power, which keeps the order.
    most = xp.maximum(xp.max(ratio, axis=-1, keepdims=True), 1.0)
    power = float(np.log(widest)) / xp.log(xp.maximum(most, widest))
    ratio = xp.where(most > widest, ratio**power, ratio)
    return xp.where(importance == xp.inf, above_all * xp.minimum(most, widest), ratio)
