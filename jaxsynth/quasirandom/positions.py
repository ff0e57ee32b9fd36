"""Positions along a sequence with a period of 2³², without 64-bit integers."""

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, Backend, is_jax, is_traced, resolve
from jaxsynth._backend.calls.checks import first_index, on_host, require_values
from jaxsynth._backend.errors import InputError

PERIOD = 2**32


def first_position(skip: ArrayLike, backend: Backend) -> tuple[Array, Array | None]:
    """Return integers whose low 32 bits are `skip`, and whether a traced `skip` is valid.

    The second result is `None` if `skip` is concrete, since a bad value then raises an error.
    """
    xp = backend.xp
    if is_traced(skip):
        skip = xp.asarray(skip)
        if not xp.isdtype(skip.dtype, "integral"):
            raise InputError(f"a traced skip must have an integer dtype, not {skip.dtype}")
        return skip, (skip >> 32 == 0) if skip.dtype.itemsize == 8 else skip >= 0
    start = _host_integers(skip)
    require_values("skip", start, (start >= 0) & (start < PERIOD), "it must be from 0 to 2**32 - 1")
    if is_jax(skip) and start.dtype == skip.dtype:
        return skip, None
    return backend.integers(start.astype(np.int32), "skip"), None


def require_within_period(skip: ArrayLike, points: ArrayLike, remedy: str) -> None:
    """Refuse to take a concrete number of `points` that runs past the end of the period."""
    start, points = np.broadcast_arrays(0 if is_traced(skip) else _host_integers(skip), points)
    if (beyond := points > PERIOD - start).any():
        place = first_index(beyond)
        raise InputError(
            f"{int(points[place]):,} points after skip={start[place]:,} run past the end of the "
            f"Sobol sequence, which has 2**32 = {PERIOD:,}. {remedy}"
        )


def _host_integers(skip: ArrayLike) -> Array:
    return resolve().integers(on_host(skip, "skip"), "skip")
