"""Look values up in an array with a row for each problem, or one row for all."""

from jaxsynth._backend.arrays import Array, arange, full, is_jax, namespace
from jaxsynth._backend.ops import searchsorted
from jaxsynth._backend.tallies import take_rows

_FEW = 8
"""Up to so many edges, comparing with all compiles faster than bisecting."""


def pick(values: Array, places: Array) -> Array:
    """`values[p, places[p, k]]`, where either array may have one row for all problems p.

    The places must be in range. Several times faster than NumPy's `take_along_axis`.
    """
    xp, (problems, width) = namespace(values), values.shape
    if problems != 1:
        starts = width * arange(problems, places)[:, None]
        places = places + (xp.astype(starts, places.dtype) if problems * width < 2**31 else starts)
    flat = take_rows(xp.reshape(values, (-1,)), xp.reshape(places, (-1,)))
    return xp.reshape(flat, places.shape)


def bisect(edges: Array, values: Array, *, right: bool) -> Array:
    """`searchsorted` for rows as in `pick`, in int32. It is unrolled, for speed on JAX."""
    xp, count = namespace(edges), edges.shape[1]
    rows = values.shape[0] if edges.shape[0] == 1 else edges.shape[0]
    found = full((rows, values.shape[1]), 0, edges, xp.int32)
    if 0 in (count, *found.shape):
        return found
    if not is_jax(edges) and edges.shape[0] == 1:
        return xp.astype(searchsorted(edges[0, :], values, right=right), xp.int32)
    if is_jax(edges) and count <= _FEW:
        others, points = edges[:, None, :], values[:, :, None]
        return xp.sum(others <= points if right else others < points, axis=2, dtype=xp.int32)
    for bit in reversed(range(count.bit_length())):
        further = xp.minimum(found + 2**bit, full((), count, found))
        edge = pick(edges, further - 1)
        found = xp.where(edge <= values if right else edge < values, further, found)
    return found
