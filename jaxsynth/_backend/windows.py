"""Fill large arrays a window at a time, on JAX too, so that temporaries stay in the cache."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsynth._backend.arrays import Array, device, is_jax, is_torch, namespace
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.control import scan, tree_map


def by_windows(
    make: Callable[[Array, int], list[Array]], count: int, size: int, axis: int, like: Array
) -> list[Array]:
    """`make(0, count)`, from calls `make(start, size)` that each give a part of `axis`."""
    if size >= count:
        return make(0, count)
    # The last window overlaps the one before, so that all have one shape.
    starts = [*range(0, count - size, size), count - size]

    def shape(part: Array) -> tuple[int, ...]:
        return (*part.shape[:axis], count, *part.shape[axis + 1 :])

    if is_jax(like):

        def store(wholes: list[Array], start: Array) -> tuple[list[Array], None]:
            pairs = zip(wholes, make(start, size), strict=True)
            return [jax.lax.dynamic_update_slice_in_dim(*pair, start, axis) for pair in pairs], None

        parts = jax.eval_shape(lambda: make(0, size))
        return scan(store, [jnp.zeros(shape(x), x.dtype) for x in parts], jnp.asarray(starts))[0]
    parts = make(0, size)
    if any(is_torch(x) and x.requires_grad for x in parts):
        return make(0, count)  # PyTorch would copy the whole gradient for each window
    wholes = [namespace(x).empty(shape(x), dtype=x.dtype, device=device(x)) for x in parts]
    for start in starts:
        window = (*axis * [slice(None)], slice(start, start + size), ...)
        for whole, part in zip(wholes, make(start, size) if start else parts, strict=True):
            whole[window] = part
    return wholes


def map_problems(make: Callable[[Any], Array], inputs: Any, problems: int, width: int) -> Array:
    """`make(inputs)`, a few problems of `width` values at a time. Inputs of one row are shared."""
    like = jax.tree.leaves(inputs)[0]

    def window(start: Array, size: int) -> list[Array]:
        def cut(x: Array) -> Array:
            if x.shape[0] in (1, size):
                return x
            if is_jax(x):
                return jax.lax.dynamic_slice_in_dim(x, start, size)
            return x[start : start + size, ...]

        return [make(tree_map(cut, inputs))]

    # A compiled loop costs little for each step, so it can afford windows that fit a nearer cache.
    size = block_size(problems, width * 4 if is_jax(like) else width // 8 + 1, like)
    return by_windows(window, problems, size, 0, like)[0]
