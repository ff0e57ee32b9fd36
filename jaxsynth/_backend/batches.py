"""Work through a batch of problems in blocks, so that one slow problem holds up few others."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from jaxsynth._backend.arrays import Array, arange, full, is_jax, namespace
from jaxsynth._backend.control import tree_map, tree_where, while_loop
from jaxsynth._backend.indexed.indexing import put_rows
from jaxsynth._backend.platforms import choose

Outputs = TypeVar("Outputs")

_CPU_VALUES, _GPU_VALUES = 2**15, 2**23
"""About how many values a block should hold."""
MORE_ON_NUMPY = 4
"""NumPy takes larger batches, since each of its steps costs as much again in Python."""


def flatten_batch(array: Array, batch: tuple[int, ...], ndim: int) -> Array:
    """Broadcast the leading axes to `batch` and merge them, keeping the last `ndim` axes."""
    xp = namespace(array)
    tail = tuple(array.shape[array.ndim - ndim :])
    return xp.reshape(xp.broadcast_to(array, batch + tail), (math.prod(batch), *tail))


def restore_batch(outputs: Outputs, batch: tuple[int, ...]) -> Outputs:
    """Undo `flatten_batch` on each array of a tuple or result."""
    return tree_map(lambda x: namespace(x).reshape(x, (*batch, *x.shape[1:])), outputs)


def even_size(count: int, most: int) -> int:
    """Return the size of each part, if `count` is cut evenly into the fewest parts up to `most`."""
    return math.ceil(count / math.ceil(count / max(most, 1)))


def block_size(problems: int, width: int, like: Array) -> int:
    """Return how many problems of `width` values to solve together, to fill a cache or a GPU."""
    if not problems:
        return 0
    cpu, gpu = (even_size(problems, values // width) for values in (_CPU_VALUES, _GPU_VALUES))
    return choose(like, cpu, gpu)


def in_batches(
    step: Callable[[Outputs, Array, Array], Outputs],
    state: Outputs,
    order: Array,
    count: Array,
    size: int,
) -> Outputs:
    """Apply `step(state, rows, active)` to the first `count` rows of `order`, `size` at a time.

    On JAX the last batch is filled up with other rows, which are not `active`.
    """
    xp, size = namespace(order), min(size, order.shape[0])

    def advance(carried: tuple[Array, Outputs]) -> tuple[Array, Outputs]:
        first, state = carried
        places = first + arange(size if is_jax(order) else min(size, int(count - first)), order)
        return first + size, step(state, xp.take(order, places % order.shape[0]), places < count)

    return while_loop(lambda x: x[0] < count, advance, (arange(1, order)[0], state))[1]


def update_in_blocks(
    solve: Callable[[Any, Array], Outputs], inputs: Any, outputs: Outputs, wanted: Array, size: int
) -> Outputs:
    """Replace the `wanted` rows of `outputs` by `solve` of the same rows of `inputs`.

    `solve(rows, active)` sees `size` rows at a time. The last block is filled up with rows that
    are not `active`, whose results are dropped. Blocks with no wanted row are skipped,
    unless one block holds all the rows.
    """
    xp = namespace(wanted)
    problems = wanted.shape[0]
    if problems == 0:
        return outputs

    if size >= problems:
        return tree_where(wanted, solve(inputs, wanted), outputs)

    order = xp.argsort(xp.astype(~wanted, xp.int8), stable=True)
    offsets = arange(size, wanted)
    count = xp.count_nonzero(wanted)

    def step(state: tuple[Array, Outputs]) -> tuple[Array, Outputs]:
        start, done = state
        rows = xp.take(order, (start + offsets) % problems)
        active = start + offsets < count
        solved = solve(tree_map(lambda x: xp.take(x, rows, axis=0), inputs), active)

        def store(old: Array, new: Array) -> Array:
            return put_rows(old, rows, tree_where(active, new, xp.take(old, rows, axis=0)))

        return start + size, tree_map(store, done, solved)

    if not is_jax(wanted):
        outputs = tree_map(lambda x: xp.concat([x]), outputs)
    return while_loop(lambda state: state[0] < count, step, (full((), 0, offsets), outputs))[1]
