"""Look values up row by row, and build the large arrays that come of it."""

from collections.abc import Callable

from jaxsynth._backend.arrays import Array, arange, device, is_jax, namespace
from jaxsynth._backend.tallies import take_rows

_BLOCK = 2**15


def pick(values: Array, places: Array) -> Array:
    """`values[p, places[p, k]]`, where either array may have one row for all problems p.

    The places must be in range. Several times faster than NumPy's `take_along_axis`.
    """
    xp, (problems, width) = namespace(values), values.shape
    if problems != 1:
        places = places + width * arange(problems, places)[:, None]
    flat = take_rows(xp.reshape(values, (-1,)), xp.reshape(places, (-1,)))
    return xp.reshape(flat, places.shape)


def by_blocks(make: Callable[[slice], list[Array]], like: Array) -> list[Array]:
    """`make` of the whole second axis of `like`, without its temporaries all existing at once."""
    problems, count = like.shape
    size = max(1, _BLOCK // max(problems, 1))
    if is_jax(like) or count <= size:
        return make(slice(0, count))
    wholes = [
        namespace(x).empty((problems, count, *x.shape[2:]), dtype=x.dtype, device=device(x))
        for x in make(slice(0, 1))
    ]
    for start in range(0, count, size):
        block = slice(start, min(start + size, count))
        for whole, part in zip(wholes, make(block), strict=True):
            whole[:, block, ...] = part
    return wholes
