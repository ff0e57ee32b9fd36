"""Checks of a public function's arguments, and the words that messages share."""

import operator
from collections.abc import Collection, Sequence

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    integer_dtype,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.errors import InputError


def require_integer(name: str, value: int, minimum: int = 0) -> int:
    """Return an integer option, such as a size, and raise if it is not one or is too small."""
    try:
        whole = operator.index(value)
    except TypeError:
        hint = "; under jit it must be static" if is_traced(value) else ""
        raise InputError(f"{name} must be a whole number, not {value!r}{hint}") from None
    if whole < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {whole}")
    return whole


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise unless an option is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def require_axes(name: str, array: Array, **sizes: int | None) -> None:
    """Raise unless the array's last axes have these sizes. `None` admits any size but zero."""
    shape = tuple(array.shape)
    from_last = zip(reversed(shape), reversed(sizes.values()), strict=False)
    fit = all(have != 0 if want is None else have == want for have, want in from_last)
    if len(shape) < len(sizes) or not fit:
        wanted = ", ".join(axis if n is None else f"{n} {axis}" for axis, n in sizes.items())
        empty = ", which is empty" if 0 in shape else ""
        raise InputError(f"{name} must have shape (..., {wanted}), not {shape}{empty}")


def batch_shape(**leading: Sequence[int]) -> tuple[int, ...]:
    """Broadcast the leading axes of the named arguments."""
    try:
        return np.broadcast_shapes(*map(tuple, leading.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {tuple(shape)}" for name, shape in leading.items() if shape)
        raise InputError(f"the leading axes do not broadcast: {shapes}") from None


def require_values(name: str, array: Array, allowed: Array, rule: str) -> None:
    """Raise for the first value that is not `allowed`. Under a trace, do nothing."""
    if is_traced(array, allowed):
        return
    values, is_allowed = np.broadcast_arrays(to_numpy(array), to_numpy(allowed))
    if not is_allowed.all():
        place = first_index(~is_allowed)
        raise InputError(f"{name}{subscript(place)} is {number(values[place])}, but {rule}")


def require_finite(name: str, array: Array) -> None:
    """Refuse a concrete NaN or infinity."""
    if not is_traced(array):
        values = to_numpy(array)
        require_values(name, values, np.isfinite(values), "it must be finite")


def require_non_negative(name: str, array: Array) -> None:
    """Refuse a concrete NaN, infinity or negative value."""
    if not is_traced(array):
        values = to_numpy(array)
        require_values(name, values, non_negative(values), "it must be finite and not negative")


def non_negative(array: Array) -> Array:
    """Return where the values are finite and not negative: `require_non_negative` for kernels."""
    return (array >= 0) & namespace(array).isfinite(array)


def first_index(mask: Array) -> tuple[int, ...]:
    """The position of the first true value of a concrete mask."""
    values = to_numpy(mask)
    return tuple(int(i) for i in np.unravel_index(np.argmax(values), values.shape))


def subscript(place: Sequence[int]) -> str:
    """Format a position as one would index it: `[2, 0]`, or nothing for a scalar."""
    return str(list(place)) if place else ""


def number(value: float) -> str:
    """Format a number for a message, as 7,032 or 23.3333."""
    value = float(value)
    return f"{value:,.2f}".removesuffix(".00") if 1e4 <= abs(value) < 1e15 else f"{value:,.6g}"


def on_host(value: ArrayLike, name: str) -> Array:
    """Convert an untraced argument to float64 NumPy, so it can be checked even inside a trace."""
    return resolve().floats(to_numpy(value) if hasattr(value, "device") else value, name)


def as_counts(value: ArrayLike, name: str, backend: Backend) -> Array:
    """Convert to whole numbers from 0 up. A bad value raises or, if traced, comes out negative."""
    xp = backend.xp
    if not is_traced(value):
        numbers = on_host(value, name)
        require_values(name, numbers, ~(numbers < 0), "it must not be negative")
    elif xp.isdtype((value := xp.asarray(value)).dtype, "real floating"):
        fits = xp.abs(value) < 2.0 ** (xp.iinfo(integer_dtype(value)).bits - 1)
        value = xp.where(fits & (xp.round(value) == value), value, -1)
    return backend.integers(value, name)
