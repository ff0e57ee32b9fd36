"""Quasirandom integer sampling without replacement (QIWS): whole populations from margins alone."""

import math
import numbers
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, Backend, is_traced, resolve, to_numpy
from jaxsynth._backend.calls.checks import (
    as_counts,
    batch_shape,
    first_index,
    on_host,
    require_axes,
    require_choice,
    require_integer,
    require_values,
    subscript,
)
from jaxsynth._backend.calls.labels import each, follow_labels
from jaxsynth._backend.calls.results import report
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.randomness.random import Key, as_keys
from jaxsynth._backend.tuning.huge_pages import on_huge_pages
from jaxsynth.integers.sampled_tables import MAX_PEOPLE, SampledTable, sample_populations
from jaxsynth.quasirandom.positions import first_position, require_within_period

METHODS = ("sequential", "ranks", "pseudorandom")
_MAX_CELLS = 2**31 - 2


@with_own_settings
def qiws(
    margins: Sequence[ArrayLike],
    *,
    members: int | None = None,
    skip: ArrayLike = 0,
    key: Key | None = None,
    method: str = "sequential",
    min_p_value: float | None = None,
    max_iter: int = 100,
) -> SampledTable:
    """Sample whole populations that meet their margins exactly, with no seed table.

    Each person takes one Sobol point, whose coordinates draw a state from each margin without
    replacement. The axes come out closer to independent than a random sample would leave them,
    so the spread among members understates sampling error; `"pseudorandom"` does not.

    Parameters
    ----------
    margins
        One array of whole counts (..., levels) for each axis, all with the same total, of up to
        2,000,000,000. Leading axes broadcast, and each zone may have a total of its own.
    members
        Adds a leading axis. Without a key, each member takes the points that follow those of the
        member before; with one, each has a scramble of its own.
    skip
        The index of the first point; it may be traced, or an array (...).
    key
        Scrambles the sequence. An array of keys broadcasts against the zones.
    method
        `"sequential"` draws person after person, as in the paper. `"ranks"` gives out each
        margin's states by the rank of the points' coordinates; it has no step for each person, so
        it is much faster on NumPy and PyTorch. `"pseudorandom"` is `"sequential"` with ordinary
        random numbers, and needs a key.
    min_p_value
        Draw a table again while its p-value is below this.
    max_iter
        The most draws of one table. If they all miss `min_p_value`, the best is returned, with the
        status `MAX_ITER` and a `ConvergenceWarning`; its margins are still exact.

    Returns
    -------
    SampledTable
        `counts` is ([members,] ..., *levels).

    Raises
    ------
    InputError
        For fractional, negative or unequal margins, or on running past the sequence's 2³² points.
        Where a trace hides that, the status is `INVALID` or `INCONSISTENT`, the counts are 0 and
        the statistics NaN.

    References
    ----------
    Smith, Lovelace and Birkin (2017), Population synthesis with quasirandom integer sampling.

    Examples
    --------
    >>> qiws([[52, 48], [10, 77, 13]], skip=2).counts
    array([[ 5, 40,  7],
           [ 5, 37,  6]])
    >>> qiws([[52, 48], [10, 77, 13]], members=50, method="ranks").counts.shape
    (50, 2, 3)
    """
    require_choice("method", method, METHODS)
    if method == "pseudorandom" and key is None:
        raise InputError("method='pseudorandom' needs a key")
    if not isinstance(margins, Sequence) or isinstance(margins, str) or not margins:
        raise InputError("margins must be a list of arrays, one for each axis of the table")
    members = None if members is None else require_integer("members", members, 1)
    max_iter = require_integer("max_iter", max_iter, 1)
    if min_p_value is not None and not is_traced(min_p_value):
        if not isinstance(min_p_value, numbers.Real) or not 0 <= float(min_p_value) <= 1:
            raise InputError(f"min_p_value must be a number from 0 to 1, not {min_p_value!r}")
        min_p_value = float(min_p_value)

    *margins, skip = follow_labels(*each("margins", margins), ("skip", skip, ()))
    backend = resolve(*margins, skip, min_p_value, key=key)
    counts = tuple(_as_margin(margin, f"margins[{k}]", backend) for k, margin in enumerate(margins))
    start, start_valid = first_position(skip, backend)
    keys = None if key is None else as_keys(key, backend.xp)
    leading = {f"margins[{k}]": margin.shape[:-1] for k, margin in enumerate(counts)}
    batch = batch_shape(**leading, skip=start.shape, key=() if keys is None else keys.shape)
    if 0 in batch:
        raise InputError(f"there is no zone to sample: the leading axes are {batch}")
    if (cells := math.prod(margin.shape[-1] for margin in counts)) > _MAX_CELLS:
        raise InputError(f"the table would have {cells:,} cells; the most is {_MAX_CELLS:,}")
    if not is_traced(margins):
        points = _common_total(margins) * (members if members and keys is None else 1)
        require_within_period(
            skip, points, "Skip fewer, or pass a key: each member then starts afresh."
        )

    shape = (*([members] if members else []), *batch, *(margin.shape[-1] for margin in counts))
    sampled = on_huge_pages(sample_populations, shape, counts[0])(
        counts,
        start,
        start_valid,
        keys,
        min_p_value,
        members=members,
        method=method,
        max_iter=max_iter,
        dtype=backend.dtype,
    )

    def explain(place: tuple[int, ...]) -> str:
        return (
            f"The best of {max_iter} draws has p = {to_numpy(sampled.p_value)[place]:.3g}, "
            f"below min_p_value={min_p_value}. Lower that, or raise max_iter."
        )

    return report(sampled, "qiws", None if min_p_value is None else explain)


def _as_margin(margin: ArrayLike, name: str, backend: Backend) -> Array:
    """Convert a margin to integers, and refuse fractions with the advice to apportion them."""
    if not is_traced(margin):
        seen = on_host(margin, name)
        rule = "it must be a whole number; `apportion` turns shares into counts"
        require_values(name, seen, np.round(seen) == seen, rule)
    counts = as_counts(margin, name, backend)
    require_axes(name, counts, levels=None)
    return counts


def _common_total(margins: Sequence[ArrayLike]) -> Array:
    """Return each zone's total, and raise if the margins disagree on it."""
    totals = np.broadcast_arrays(*(on_host(margin, "margins").sum(-1) for margin in margins))
    for k, total in enumerate(totals):
        if (unequal := total != totals[0]).any():
            place = first_index(unequal)
            raise InputError(
                f"{f'zone {subscript(place)}: ' if place else ''}margins[0] adds up to "
                f"{totals[0][place]:,.0f} but margins[{k}] to {total[place]:,.0f}. "
                "`apportion` scales a margin to a given total."
            )
    rule = f"the most is {MAX_PEOPLE:,}"
    require_values("the total", totals[0], totals[0] <= MAX_PEOPLE, rule)
    return totals[0]
