"""How far apart two tables are, as distributions."""

import math

from jaxsynth._backend.arrays import Array, ArrayLike, namespace, resolve
from jaxsynth._backend.calls.checks import (
    batch_shape,
    non_negative,
    require_integer,
    require_non_negative,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.ops import divide_or_zero


@with_own_settings
def relative_entropy(p: ArrayLike, q: ArrayLike, *, ndim: int | None = None) -> Array:
    """The Kullback-Leibler divergence Σ p log(p / q), in nats, which `ipf` minimises.

    Parameters
    ----------
    p, q
        Tables (..., *shape), not negative. Each is divided by its own total.
    ndim
        The tables' rank; by default, that of the argument with fewer axes.

    Returns
    -------
    One value for each pair of tables. It is infinite if `p` fills a cell that `q` leaves empty,
    and NaN if either table is all zeros. A negative or non-finite value raises `InputError`, or
    under a JAX transform gives NaN.

    References
    ----------
    Eq. 2 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> round(float(relative_entropy([1, 0], [5, 5])), 4)
    0.6931
    """
    p, q, ndim = _read(p, q, ndim)
    return _relative_entropy(p, q, ndim=ndim)


@with_own_settings
def total_variation(p: ArrayLike, q: ArrayLike, *, ndim: int | None = None) -> Array:
    """The distance ½ Σ |p - q|: the share of one table that must move to give the other.

    Arguments and failures are as for `relative_entropy`. The result lies between 0 and 1.

    Examples
    --------
    >>> float(total_variation([3, 1], [5, 5]))
    0.25
    """
    p, q, ndim = _read(p, q, ndim)
    return _total_variation(p, q, ndim=ndim)


def _read(p: ArrayLike, q: ArrayLike, ndim: int | None) -> tuple[Array, Array, int]:
    """Check two tables, and return them with the number of axes that are not a batch."""
    p, q = follow_labels(("p", p, ()), ("q", q, ()))
    backend = resolve(p, q)
    p, q = backend.floats(p, "p"), backend.floats(q, "q")
    rank = min(p.ndim, q.ndim)
    ndim = max(rank, 1) if ndim is None else require_integer("ndim", ndim, 1)
    if ndim > rank or tuple(p.shape[-ndim:]) != tuple(q.shape[-ndim:]):
        raise InputError(
            f"p and q must end in the same {ndim} axes, but their shapes are "
            f"{tuple(p.shape)} and {tuple(q.shape)}"
        )
    batch_shape(p=p.shape[:-ndim], q=q.shape[:-ndim])
    require_non_negative("p", p)
    require_non_negative("q", q)
    return p, q, ndim


@jit
def _relative_entropy(p: Array, q: Array, *, ndim: int) -> Array:
    xp = namespace(p)
    (p, p_valid), (q, q_valid) = as_shares(p, ndim), as_shares(q, ndim)
    both = (p > 0) & (q > 0)
    logs = xp.log(xp.where(both, p, 1.0)) - xp.log(xp.where(both, q, 1.0))
    divergence = xp.sum(xp.where((p > 0) & (q == 0), math.inf, p * logs), axis=-1)
    return xp.where(p_valid & q_valid, xp.where(divergence < 0, 0.0, divergence), math.nan)


@jit
def _total_variation(p: Array, q: Array, *, ndim: int) -> Array:
    xp = namespace(p)
    (p, p_valid), (q, q_valid) = as_shares(p, ndim), as_shares(q, ndim)
    return xp.where(p_valid & q_valid, xp.sum(xp.abs(p - q), axis=-1) / 2, math.nan)


def as_shares(table: Array, ndim: int) -> tuple[Array, Array]:
    """Flatten each table and scale it to a total of 1. Return the shares, and which are valid.

    A table is invalid if it is all zeros, or has a negative or non-finite value.
    """
    xp = namespace(table)
    cells = xp.reshape(table, (*table.shape[:-ndim], math.prod(table.shape[-ndim:])))
    allowed = non_negative(cells)
    cells = xp.where(allowed, cells, 0.0)
    total = xp.sum(cells, axis=-1)
    valid = xp.all(allowed, axis=-1) & (total > 0) & xp.isfinite(total)
    return divide_or_zero(cells, total[..., None]), valid
