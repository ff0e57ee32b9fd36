"""Copula-based joint fitting of weighted records, which keep their other attributes."""

import math
from collections.abc import Sequence

from jaxsynth._backend.arrays import Array, ArrayLike, namespace
from jaxsynth._backend.batches import restore_batch
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth.fitting.cbjf.splitting import (
    MovingRecords,
    count_copies,
    read_records,
    rows_to_make,
    split,
)
from jaxsynth.fitting.cbjf.targets import warn_if_rows_imprecise


@result
class WeightedRecords:
    """Copies of records, moved to new levels. Unused rows come last: -1, with a weight of 0.

    Attributes
    ----------
    record
        (..., size): the position of the record that each row copies, in ascending order.
    codes
        (..., size, axes), int32: the row's new levels.
    weights
        (..., size), in the units of the margins.
    needed
        For each problem, the least `size` that holds it.
    overflow
        For each problem, whether `size` was too small. Its weights are then NaN.
    """

    record: Array
    codes: Array
    weights: Array
    needed: Array
    overflow: Array


@with_own_settings
def cbjf_resample(
    codes: ArrayLike,
    margins: Sequence[ArrayLike | None],
    *,
    weights: ArrayLike | None = None,
    size: int | None = None,
) -> WeightedRecords:
    """Fit records to margins as `cbjf` fits their table, by splitting each among new levels.

    A record's copies keep its share of the total weight, so attributes outside `codes` keep their
    distribution; look them up by `record`. Each margin about doubles the number of rows.

    Parameters
    ----------
    codes
        (..., records, axes): each record's level on each axis, in order, counted from 0.
    margins
        For each axis (..., new levels), all with one total, or `None` to keep the axis's codes.
    weights
        (..., records); by default equal. A record of weight 0 makes no row and may hold any code.
    size
        How many rows to return; by default, the most that any problem needs. Required under a JAX
        transform.

    Returns
    -------
    `WeightedRecords`. Bad values, unequal totals or too small a `size` raise `InputError`; under a
    JAX transform they give that problem NaN weights, and the last also sets `overflow`.

    References
    ----------
    Algorithm 4 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> moved = cbjf_resample([[0], [1]], [[2, 6]])
    >>> moved.record, moved.codes[:, 0], moved.weights
    (array([0, 0, 1]), array([0, 1, 1], dtype=int32), array([2., 2., 4.]))
    """
    records, targets, size = read_records(codes, weights, margins, size)
    copies, needed = count_copies(records.columns, records.weights, records.plan)
    moved = _resample(records, copies, needed, size=rows_to_make(needed, size))
    warn_if_rows_imprecise("cbjf_resample", targets, moved.codes, moved.weights)
    return moved


@jit
def _resample(
    records: MovingRecords, copies: Array, needed: Array, *, size: int
) -> WeightedRecords:
    """Split the records into `size` rows. A problem that is invalid or too large gets NaN.

    `copies` is the number of rows that each record becomes, and `needed` their sum by problem.
    """
    xp, overflow = namespace(copies), needed > size
    copies = xp.where(overflow[:, None], 0, copies)
    record, codes, weights = split(records.columns, records.weights, records.plan, copies, size)
    weights = xp.where((records.valid & ~overflow)[:, None], weights, math.nan)
    return restore_batch(WeightedRecords(record, codes, weights, needed, overflow), records.batch)
