"""Build a large array in cache-sized pieces, where no compiler fuses the steps that make it."""

from collections.abc import Callable

from jaxsynth._backend.arrays import Array, device, is_jax, namespace
from jaxsynth._backend.batches import block_size


def in_pieces(make: Callable[[slice], Array], count: int, width: int, like: Array) -> Array:
    """`make(slice(0, count))`, whose second axis is that slice, with `width` values a position."""
    size = count if is_jax(like) else block_size(count, max(width, 1), like)
    first = make(slice(0, size))
    if size == count:
        return first
    shape = (first.shape[0], count, *first.shape[2:])
    whole = namespace(first).empty(shape, dtype=first.dtype, device=device(first))
    for start in range(0, count, size):
        piece = slice(start, min(start + size, count))
        whole[:, piece, ...] = make(piece) if start else first
    return whole
