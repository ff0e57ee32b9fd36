"""Fill large arrays a window at a time, on JAX too, so that temporaries stay in the cache."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxsynth._backend.arrays import Array, device, is_jax, is_torch, namespace
from jaxsynth._backend.batches import block_size
from jaxsynth._backend.control import scan, tree_map
from jaxsynth._backend.platforms import on_gpu

Tree = TypeVar("Tree")


def by_windows(
    make: Callable[[Array, int], Tree], count: int, size: int, axis: int, like: Array
) -> Tree:
    """Return `make(0, count)`, put together from windows of `size` places along `axis`.

    `make(start, size)` returns the arrays for that window alone. `like` gives the backend.
    """
    if size >= count:
        return make(0, count)
    # The last window overlaps the one before, so that all have one shape.
    starts = [*range(0, count - size, size), count - size]

    def shape(part: Array) -> tuple[int, ...]:
        return (*part.shape[:axis], count, *part.shape[axis + 1 :])

    if is_jax(like):
        window = jax.jit(lambda start: make(start, size))  # traced once, for shapes and for use

        def store(wholes: Tree, start: Array) -> tuple[Tree, None]:
            update = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=start, axis=axis
            )
            return tree_map(update, wholes, window(start)), None

        places = jnp.asarray(starts)
        empty: Tree = tree_map(
            lambda x: jnp.zeros(shape(x), x.dtype), jax.eval_shape(window, places[0])
        )
        return scan(store, empty, places)[0]
    first = make(0, size)
    if any(is_torch(x) and x.requires_grad for x in jax.tree.leaves(first)):
        return make(0, count)  # PyTorch would copy the whole gradient for each window
    wholes = tree_map(
        lambda x: namespace(x).empty(shape(x), dtype=x.dtype, device=device(x)), first
    )
    for start in starts:
        place = (slice(None),) * axis + (slice(start, start + size), ...)
        parts = make(start, size) if start else first
        for whole, part in zip(*map(jax.tree.leaves, (wholes, parts)), strict=True):
            whole[place] = part
    return wholes


def map_problems(make: Callable[[Any], Array], inputs: Any, problems: int, width: int) -> Array:
    """Return `make(inputs)`, computed for a few problems at a time.

    Each problem has about `width` values. The arrays in `inputs` have a first axis of `problems`,
    or of length 1 if all problems share them.
    """
    like = jax.tree.leaves(inputs)[0]

    def window(start: Array, size: int) -> Array:
        def cut(x: Array) -> Array:
            if x.shape[0] in (1, size):
                return x
            if is_jax(x):
                return jax.lax.dynamic_slice_in_dim(x, start, size)
            return x[start : start + size, ...]

        return make(tree_map(cut, inputs))

    # A compiled loop costs little for each step, so it can afford windows that fit a nearer cache.
    small_windows = is_jax(like) and not (problems * width > 2**13 and on_gpu(like))
    size = block_size(problems, width * 4 if small_windows else width // 8 + 1, like)
    return by_windows(window, problems, size, 0, like)
