"""Correlations between the rows and the columns of a joint table."""

import math

from jaxsynth._backend.arrays import Array, ArrayLike, Backend, arange, namespace, resolve
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_choice,
    require_finite,
    require_non_negative,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.measures.divergences import as_shares


@with_own_settings
def pearson(table: ArrayLike, *, x: ArrayLike | None = None, y: ArrayLike | None = None) -> Array:
    """Pearson's correlation of the two variables that a table counts.

    Parameters
    ----------
    table
        (..., rows, columns): counts or shares, not negative.
    x, y
        The values of the rows, (..., rows), and of the columns; by default 0, 1, 2, ...

    Returns
    -------
    One value for each table; NaN if it is empty or a variable is constant. A negative count or a
    non-finite value raises `InputError`, or under a JAX transform gives NaN.

    References
    ----------
    Eq. 9 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> round(float(pearson([[3, 1], [1, 3]])), 4)
    0.5
    """
    table, x, y = follow_labels(
        ("table", table, ("rows", "columns")), ("x", x, ("rows",)), ("y", y, ("columns",))
    )
    backend = resolve(table, x, y)
    table = _read(table, backend)
    leading, values = {"table": table.shape[:-2]}, []
    for name, given, axis_name, axis in ("x", x, "rows", -2), ("y", y, "columns", -1):
        if given is not None:
            given = backend.floats(given, name)
            require_axes(name, given, **{axis_name: table.shape[axis]})
            require_finite(name, given)
            leading[name] = given.shape[:-1]
        values.append(given)
    batch_shape(**leading)
    return _pearson(table, *values)


@with_own_settings
def spearman(table: ArrayLike) -> Array:
    """Spearman's rank correlation of a table (..., rows, columns), with mid-ranks for ties.

    Failures are as for `pearson`.

    References
    ----------
    Eq. 10 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> round(float(spearman([[5, 0, 0], [0, 1, 0], [0, 0, 2]])), 4)
    1.0
    """
    return _spearman(_read(table, resolve(table)))


@with_own_settings
def kendall(table: ArrayLike, *, variant: str = "a") -> Array:
    """Kendall's rank correlation of a table (..., rows, columns).

    Variant "a" is the chance that two independent draws from the table are concordant, less the
    chance that they are discordant; ties keep it below 1. Variant "b" corrects for ties, as
    `scipy.stats.kendalltau` does. Failures are as for `pearson`, except that a constant variable
    gives 0 in variant "a".

    References
    ----------
    Eq. 11 of Jeong et al. (2016), PLoS ONE 11(8): e0159496.

    Examples
    --------
    >>> float(kendall([[1, 0], [0, 1]])), round(float(kendall([[1, 0], [0, 1]], variant="b")), 4)
    (0.5, 1.0)
    """
    require_choice("variant", variant, ("a", "b"))
    return _kendall(_read(table, resolve(table)), variant=variant)


def _read(table: ArrayLike, backend: Backend) -> Array:
    table = backend.floats(table, "table")
    require_axes("table", table, rows=None, columns=None)
    require_non_negative("table", table)
    return table


@jit
def _pearson(table: Array, x: Array | None, y: Array | None) -> Array:
    xp = namespace(table)
    x, y = (
        xp.astype(arange(levels, table), table.dtype) if given is None else given
        for given, levels in zip((x, y), table.shape[-2:], strict=True)
    )
    return _correlation(*_shares(table), x, y)


@jit
def _spearman(table: Array) -> Array:
    xp, (joint, valid) = namespace(table), _shares(table)
    margins = (xp.sum(joint, axis=axis) for axis in (-1, -2))
    x, y = (_below(p) + p / 2 for p in margins)
    return _correlation(joint, valid, x, y)


@jit
def _kendall(table: Array, *, variant: str) -> Array:
    xp, (joint, valid) = namespace(table), _shares(table)
    # For each cell, the share that is concordant with it less the share that is discordant.
    balance = _below_less_above(_below_less_above(joint).mT).mT
    tau = xp.sum(joint * balance, axis=(-2, -1))
    if variant == "a":
        return xp.where(valid, tau, math.nan)
    margins = (xp.sum(joint, axis=axis) for axis in (-1, -2))
    # 1 - Σp², without the cancellation when one level holds nearly everything.
    return _normalised(tau, *(2 * xp.sum(p * _below(p), axis=-1) for p in margins), valid=valid)


def _shares(table: Array) -> tuple[Array, Array]:
    """Scale each table to a total of 1, and say which tables are distributions at all."""
    cells, valid = as_shares(table, 2)
    return namespace(table).reshape(cells, table.shape), valid


def _below(shares: Array) -> Array:
    """Return the share below each level of the last axis."""
    return namespace(shares).cumulative_sum(shares, axis=-1, include_initial=True)[..., :-1]


def _below_less_above(shares: Array) -> Array:
    """Subtract the share above each level of the last axis from the share below it.

    Each side is summed separately, since subtracting from the total would lose a rare level.
    """
    xp = namespace(shares)
    return _below(shares) - xp.flip(_below(xp.flip(shares, axis=-1)), axis=-1)


def _correlation(joint: Array, valid: Array, x: Array, y: Array) -> Array:
    """Return Pearson's correlation of the values `x` and `y` under joint shares."""
    xp = namespace(joint)
    valid = valid & xp.all(xp.isfinite(x), axis=-1) & xp.all(xp.isfinite(y), axis=-1)
    (x, x_variance), (y, y_variance) = (
        _centred(values, xp.sum(joint, axis=axis)) for values, axis in ((x, -1), (y, -2))
    )
    covariance = xp.sum(xp.sum(joint * y[..., None, :], axis=-1) * x, axis=-1)
    return _normalised(covariance, x_variance, y_variance, valid=valid)


def _centred(values: Array, shares: Array) -> tuple[Array, Array]:
    """Return deviations from the mean, scaled so that no square overflows, and their variance."""
    xp = namespace(values)
    # Measured from a value that occurs, a constant is exactly 0, not a rounding error.
    commonest = shares == xp.max(shares, axis=-1, keepdims=True)
    origin = xp.max(xp.where(commonest, values, -math.inf), axis=-1, keepdims=True)
    values = values - detach(origin)
    unit = xp.max(xp.where(shares > 0, xp.abs(values), 0.0), axis=-1, keepdims=True)
    values = divide_or_zero(values, detach(unit))
    values = values - xp.sum(shares * values, axis=-1, keepdims=True)
    return values, xp.sum(shares * values * values, axis=-1)


def _normalised(covariance: Array, *variances: Array, valid: Array) -> Array:
    """Divide by the standard deviations, and keep within ±1. A variance of 0 gives NaN."""
    xp = namespace(covariance)
    for variance in variances:
        valid = valid & (variance > 0)
        covariance = covariance / xp.sqrt(xp.where(variance > 0, variance, 1.0))
    bounded = xp.where(xp.abs(covariance) > 1, xp.sign(covariance), covariance)
    return xp.where(valid, bounded, math.nan)
