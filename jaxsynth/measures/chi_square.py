"""Pearson's χ² test of a table against expected counts."""

import math

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.calls.checks import (
    as_counts,
    batch_shape,
    first_index,
    non_negative,
    number,
    require_integer,
    require_non_negative,
    subscript,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.special import chi_square_tail
from jaxsynth.measures.statistic import Statistic

_TOTALS_AGREE = 1e-3
"""The relative tolerance on totals. It allows for expected counts that were rounded for print."""


@with_own_settings
def chi_square(
    counts: ArrayLike, expected: ArrayLike, *, ndim: int | None = None, dof: ArrayLike | None = None
) -> Statistic:
    """Pearson's χ² = Σ (counts − expected)² / expected, with its p-value.

    A cell where both are 0 is left out. A count where none is expected gives χ² = ∞ and p = 0.

    Parameters
    ----------
    counts, expected
        Tables (..., *shape), with the same total unless `dof` is given. Leading axes broadcast.
    ndim
        The tables' rank; by default, that of the argument with fewer axes.
    dof
        Degrees of freedom (...). The default for one axis is cells − 1. For more, it is that of a
        test of independence, where `expected` is made from the margins of `counts`:
        cells − 1 − Σ(levels − 1). Cells and levels where nothing is expected do not count.

    Returns
    -------
    Statistic
        `statistic`, `p_value` and `dof`, each (...). With no degree of freedom, p is 1.

    Raises
    ------
    InputError
        For a NaN, a negative value, or totals that differ by over 0.1%. Where a trace hides
        them, the statistic and the p-value are NaN.

    Examples
    --------
    >>> chi_square([[10, 20], [30, 40]], [[12, 18], [28, 42]])
    Statistic(
        statistic=0.7937,
        p_value=0.373,
        dof=1,
    )
    """
    counts, expected, dof = follow_labels(
        ("counts", counts, ("levels",)), ("expected", expected, ("levels",)), ("dof", dof, ())
    )
    backend = resolve(counts, expected, dof)
    counts, expected = backend.floats(counts, "counts"), backend.floats(expected, "expected")
    rank = min(counts.ndim, expected.ndim)
    ndim = rank if ndim is None else require_integer("ndim", ndim, 1)
    if (
        not 0 < ndim <= rank
        or counts.shape[-ndim:] != expected.shape[-ndim:]
        or 0 in counts.shape[-ndim:]
    ):
        raise InputError(
            f"counts and expected must end in the same {max(ndim, 1)} non-empty axes, but their "
            f"shapes are {tuple(counts.shape)} and {tuple(expected.shape)}"
        )
    dof = None if dof is None else as_counts(dof, "dof", backend)
    batch_shape(
        counts=counts.shape[:-ndim],
        expected=expected.shape[:-ndim],
        dof=() if dof is None else dof.shape,
    )
    tested = _chi_square(counts, expected, dof, ndim=ndim)
    if not is_traced(tested) and np.isnan(to_numpy(tested.statistic)).any():
        require_non_negative("counts", counts)
        require_non_negative("expected", expected)
        _refuse_totals(counts, expected, ndim, first_index(np.isnan(to_numpy(tested.statistic))))
    return tested


def pearson_sum(counts: Array, expected: Array) -> Array:
    """Sum χ² over the last axis, in the cells where something is expected."""
    xp = namespace(expected)
    gap = counts - expected
    return xp.sum(gap * (gap / xp.where(expected == 0, xp.inf, expected)), axis=-1)


def p_value_of(statistic: Array, dof: Array) -> Array:
    """Return the p-value of a finite χ², with finite derivatives at 0."""
    xp = namespace(statistic)
    certain = (statistic == 0) | (dof == 0)
    degrees = xp.astype(xp.where(certain, 1, dof), statistic.dtype)
    return xp.where(certain, 1.0, chi_square_tail(xp.where(certain, 1.0, statistic), degrees))


@jit
def _chi_square(counts: Array, expected: Array, dof: Array | None, *, ndim: int) -> Statistic:
    """Run the test. Invalid counts give NaN, and a count where none is expected gives ∞."""
    xp = namespace(counts)
    shape = tuple(counts.shape[-ndim:])
    counts, expected = (
        xp.reshape(table, (*table.shape[:-ndim], math.prod(shape))) for table in (counts, expected)
    )
    valid = xp.all(non_negative(counts), axis=-1) & xp.all(non_negative(expected), axis=-1)
    if dof is None:
        dof = _degrees_of_freedom(expected > 0, shape)
        observed, total = xp.sum(counts, axis=-1), xp.sum(expected, axis=-1)
        valid = valid & (xp.abs(observed - total) <= _TOTALS_AGREE * total)
    valid = valid & (dof >= 0)
    statistic = pearson_sum(counts, expected)
    impossible = xp.any((counts > 0) & (expected == 0), axis=-1) | xp.isinf(statistic)
    p_value = p_value_of(xp.where(valid & ~impossible, statistic, 0.0), dof)
    return Statistic(
        xp.where(valid, xp.where(impossible, xp.inf, statistic), xp.nan),
        xp.where(valid, xp.where(impossible, 0.0, p_value), xp.nan),
        dof + xp.zeros_like(valid, dtype=dof.dtype),
    )


def _degrees_of_freedom(possible: Array, shape: tuple[int, ...]) -> Array:
    """Count the possible cells, less 1 for the total and levels - 1 for each margin."""
    xp = namespace(possible)
    dtype, batch = integer_dtype(possible), tuple(possible.shape[:-1])
    dof = xp.astype(xp.count_nonzero(possible, axis=-1), dtype) - 1
    for axis, levels in enumerate(shape if len(shape) > 1 else ()):
        around = (math.prod(shape[:axis]), levels, math.prod(shape[axis + 1 :]))
        used = xp.any(xp.reshape(possible, (math.prod(batch), *around)), axis=(1, 3))
        dof = dof - xp.reshape(xp.astype(xp.count_nonzero(used, axis=-1), dtype) - 1, batch)
    return xp.where(xp.any(possible, axis=-1) & (dof > 0), dof, 0)


def _refuse_totals(counts: Array, expected: Array, ndim: int, place: tuple[int, ...]) -> None:
    """Raise for the pair of tables at `place`, whose totals differ."""
    axes = tuple(range(-ndim, 0))
    observed, total = np.broadcast_arrays(*(to_numpy(x).sum(axes) for x in (counts, expected)))
    raise InputError(
        f"counts{subscript(place)} add up to {number(observed[place])} but expected to "
        f"{number(total[place])}. If expected holds probabilities, multiply it by the total; "
        "if the totals may differ, pass dof."
    )
