"""Whole numbers from shares, by largest remainders."""

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.calls.checks import (
    as_counts,
    batch_shape,
    first_index,
    non_negative,
    require_axes,
    require_non_negative,
    require_values,
    subscript,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.ops import divide_or_zero


@result
class Apportionment:
    """Whole numbers in given proportions.

    Attributes
    ----------
    counts
        (..., categories) integers that add up to the total.
    mse
        (...) the mean square difference between the counts and their exact shares of the total.
    """

    counts: Array
    mse: Array


@with_own_settings
def apportion(shares: ArrayLike, total: ArrayLike) -> Apportionment:
    """Split a total into the whole numbers that are nearest to its shares.

    Each category gets the floor of its share of the total, and what is left goes, one each, to
    the largest remainders. Of equal remainders the first wins. A share of 0 gets nothing.

    Parameters
    ----------
    shares
        (..., categories). Only their ratios matter: probabilities, percentages or counts.
    total
        (...) whole numbers below 2**40. The counts meet it exactly, in float32 too.

    Raises
    ------
    InputError
        For a NaN, a negative value, a fractional total, or a total with no share to go to. Where
        a trace hides them, the counts are -1 and `mse` is NaN.

    References
    ----------
    Smith, Lovelace and Birkin (2017), Population synthesis with quasirandom integer sampling.

    Examples
    --------
    >>> apportion([0.4, 0.3, 0.2, 0.1], 17)
    Apportionment(
        counts=[7, 5, 3, 2],
        mse=0.075,
    )
    """
    shares, total = follow_labels(("shares", shares, ("categories",)), ("total", total, ()))
    backend = resolve(shares, total)
    shares, total = backend.floats(shares, "shares"), as_counts(total, "total", backend)
    require_axes("shares", shares, categories=None)
    batch_shape(shares=shares.shape[:-1], total=total.shape)
    split = _apportion(shares, total)
    if not is_traced(split) and (failed := np.isnan(to_numpy(split.mse))).any():
        require_non_negative("shares", shares)
        require_values("total", total, _in_range(total), "it must be below 2**40")
        raise InputError(
            f"shares{subscript(first_index(failed))} are all 0, so the total has nowhere to go"
        )
    return split


def _in_range(total: Array) -> Array:
    """Return which totals are from 0 to below 2**40. Two shifts, so that int32 works too."""
    return total >> 20 >> 20 == 0


@jit
def _apportion(shares: Array, total: Array) -> Apportionment:
    """The kernel of `apportion`. An invalid problem gets counts of -1 and an `mse` of NaN."""
    xp = namespace(shares)
    total = total[..., None]
    largest = xp.max(shares, axis=-1, keepdims=True)
    valid = xp.all(non_negative(shares), axis=-1, keepdims=True) & _in_range(total)
    valid = valid & ((largest > 0) | (total == 0))
    shares = divide_or_zero(shares, largest)
    shares = divide_or_zero(shares, xp.sum(shares, axis=-1, keepdims=True))

    def shortfall(counts: Array) -> Array:
        return total - xp.sum(counts, axis=-1, keepdims=True, dtype=total.dtype)

    def split(quotas: Array) -> tuple[Array, Array]:
        floors = xp.floor(quotas)
        return xp.astype(floors, total.dtype), quotas - floors

    counts, remainders = split(shares * xp.astype(total, shares.dtype))
    # Rounded quotas can miss a large total by many units, so share that miss out too.
    miss = xp.astype(shortfall(counts), shares.dtype) - xp.sum(remainders, axis=-1, keepdims=True)
    carried, remainders = split(remainders + shares * xp.where(xp.abs(miss) < 0.25, 0.0, miss))
    counts = counts + carried

    order = xp.argsort(xp.where(shares > 0, -remainders, 1.0), axis=-1, stable=True)
    extra = xp.astype(xp.argsort(order, axis=-1) < shortfall(counts), total.dtype)
    mse = xp.mean((xp.astype(extra, shares.dtype) - remainders) ** 2, axis=-1)
    return Apportionment(xp.where(valid, counts + extra, -1), xp.where(valid[..., 0], mse, xp.nan))
