"""Ranks with ties, and the normal scores made from them."""

from typing import NamedTuple

from jaxsynth._backend.arrays import Array, ArrayLike, arange, full, namespace, resolve
from jaxsynth._backend.calls.checks import batch_shape, require_axes, require_finite
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import cumulative_max, divide_or_zero, matmul
from jaxsynth._backend.randomness.random import Key, as_keys, random_bits
from jaxsynth._backend.special import normal_quantile


class RankedColumns(NamedTuple):
    """Columns (..., n), sorted along the last axis."""

    values: Array
    order: Array
    """Where each sorted value came from."""
    start: Array
    stop: Array
    """The sorted positions from `start` up to `stop` hold equal values. Both are integers."""

    def unsort(self, values: Array) -> Array:
        """Put values that belong to the sorted positions back in the order of the rows."""
        return segment_sum(values, self.order, self.order.shape[-1])

    def mid_ranks(self) -> Array:
        """Return (rank - ½) / n of each sorted value. Equal values share their mean rank."""
        xp = namespace(self.values)
        return xp.astype(self.start + self.stop, self.values.dtype) / (2 * self.order.shape[-1])


@with_own_settings
def normal_scores(data: ArrayLike, *, key: Key | None = None) -> Array:
    """Replace each value by Φ⁻¹((rank - ½) / rows), its rank being taken within its column.

    Parameters
    ----------
    data
        (..., rows, columns).
    key
        Breaks ties at random. Without it, equal values share their mean rank.

    Returns
    -------
    Array
        Shaped like `data`.

    Raises
    ------
    InputError
        If a value is not finite. Where a trace hides that, its data set's scores are NaN.

    Examples
    --------
    >>> normal_scores([[5.0], [1.0], [5.0], [9.0]]).round(2).T
    array([[ 0.  , -1.15,  0.  ,  1.15]])
    """
    data = as_data(data, key=key)
    return _normal_scores(data, None if key is None else as_keys(key, namespace(data)))


def as_data(data: ArrayLike, *others: ArrayLike, key: Key | None = None) -> Array:
    """Check the `data` of a public function, and put it on the backend of the call."""
    data = resolve(data, *others, key=key).floats(data, "data")
    require_axes("data", data, rows=None, columns=None)
    require_finite("data", data)
    if key is not None:
        batch_shape(data=data.shape[:-2], key=as_keys(key).shape)
    return data


def all_finite(data: Array) -> Array:
    """Say which data sets hold finite values only, as (..., 1, 1)."""
    xp = namespace(data)
    return xp.all(xp.isfinite(data), axis=(-2, -1), keepdims=True)


def rank(columns: Array) -> RankedColumns:
    """Sort the last axis and find its runs of equal values."""
    xp = namespace(columns)
    order = xp.argsort(detach(columns), axis=-1, stable=True)
    values = xp.take_along_axis(columns, order, axis=-1)
    n = columns.shape[-1]
    edge = full((*columns.shape[:-1], 1), True, columns, xp.bool)
    new = xp.concat([edge, values[..., 1:] != values[..., :-1], edge], axis=-1)
    index = arange(n, columns)
    start = cumulative_max(xp.where(new[..., :-1], index, 0))
    after = cumulative_max(xp.where(xp.flip(new[..., 1:], axis=-1), index, 0))
    return RankedColumns(values, order, start, n - xp.flip(after, axis=-1))


def position_scores(n: int, like: Array) -> Array:
    """Return the normal scores of n distinct sorted values."""
    xp = namespace(like)
    return _scores(xp.astype(2 * arange(n, like) + 1, like.dtype), n)


def shuffled_scores(columns: Array, noise: Array) -> Array:
    """Return normal scores along the last axis, with ties broken by random `noise`."""
    xp = namespace(columns)
    columns, noise = xp.broadcast_arrays(detach(columns), noise)
    shuffle = xp.argsort(noise, axis=-1, stable=True)
    within = xp.argsort(xp.take_along_axis(columns, shuffle, axis=-1), axis=-1, stable=True)
    n = columns.shape[-1]
    order = xp.take_along_axis(shuffle, within, axis=-1)
    return segment_sum(position_scores(n, columns), order, n)


def standardised(columns: Array) -> Array:
    """Centre the last axis and scale it to length 1. A constant one becomes zero."""
    xp = namespace(columns)
    varies = xp.any(columns != columns[..., :1], axis=-1, keepdims=True)
    centred = xp.where(varies, columns - xp.mean(columns, axis=-1, keepdims=True), 0.0)
    return divide_or_zero(centred, xp.sqrt(xp.sum(centred**2, axis=-1, keepdims=True)))


def correlations(columns: Array) -> Array:
    """Return Pearson's correlations of (..., columns, n), with 0 for a constant column."""
    unit = standardised(columns)
    return matmul(unit, unit.mT)


def _scores(halves: Array, n: int) -> Array:
    """Return Φ⁻¹(halves / 2n), where `halves` is 2·rank - 1, a whole number even for mid-ranks.

    Working from the nearer tail makes the scores exactly symmetric.
    """
    xp = namespace(halves)
    return xp.sign(n - halves) * normal_quantile(xp.minimum(halves, 2 * n - halves) / (2 * n))


@jit
def _normal_scores(data: Array, keys: Array | None) -> Array:
    xp = namespace(data)
    if keys is None:
        ranking = rank(detach(data).mT)
        halves = xp.astype(ranking.start + ranking.stop, data.dtype)
        scores = ranking.unsort(_scores(halves, data.shape[-2]))
    else:
        noise = random_bits(keys, tuple(data.mT.shape[-2:]), data, fused=True)
        scores = shuffled_scores(data.mT, noise)
    return xp.where(all_finite(data), scores.mT + 0.0, xp.nan)
