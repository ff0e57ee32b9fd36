"""Arguments that count things."""

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    integer_dtype,
    is_traced,
    resolve,
    to_numpy,
)
from jaxsynth._backend.checks import require_values


def on_host(value: ArrayLike, name: str) -> Array:
    """A visible argument as float64 NumPy, so that it can be checked even inside a trace."""
    return resolve().floats(to_numpy(value) if hasattr(value, "device") else value, name)


def as_counts(value: ArrayLike, name: str, backend: Backend) -> Array:
    """Whole numbers from 0 up. Where a trace hides any other value, it comes out negative."""
    xp = backend.xp
    if not is_traced(value):
        seen = on_host(value, name)
        require_values(name, seen, ~(seen < 0), "it must not be negative")
    elif xp.isdtype((value := xp.asarray(value)).dtype, "real floating"):
        fits = xp.abs(value) < 2.0 ** (xp.iinfo(integer_dtype(value)).bits - 1)
        value = xp.where(fits & (xp.round(value) == value), value, -1)
    return backend.integers(value, name)
