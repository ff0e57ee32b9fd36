"""Sums of outer products by segment, as one native loop over the rows.

On a CPU, XLA compiles a loop whose body touches few enough bytes to machine code, which beats a
gather and a scatter. A larger body is interpreted, many times slower, so this one must not grow.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from jaxsynth._backend.arrays import Array, is_jax
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.platforms import either

_MOST_BYTES = 128
_BLOCK = 2**15
"""This many terms can be added in sequence in float64."""

_at = functools.partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def suits_loop(x: Array) -> bool:
    """Whether this is a JAX array of (problems, rows, columns) that is long and narrow enough."""
    return is_jax(x) and x.shape[1] >= 2**9 and x.shape[2] ** 2 * x.dtype.itemsize <= _MOST_BYTES


def product_sums(
    x: Array, w: Array, segments: Array, factors: Array, elsewhere: Callable[[], Array]
) -> Array:
    """Return Σ w·p·pᵀ by segment, where p is `x` times its segment's `factors`, normalised.

    `factors` is (problems, segments, columns). Off a CPU, or unless `x` suits the loop, the result
    is `elsewhere()`, which must be the same sums.
    """
    if not suits_loop(x):
        return elsewhere()

    def on_cpu() -> Array:
        arrays = x, w, segments, factors
        problems = max(map(len, arrays))
        in_turn = sequential_vmap(_one_problem)  # type: ignore[no-untyped-call]
        if problems == 1:  # Spares a copy of the rows.
            return in_turn(*(y[0] for y in arrays))[None]
        return jax.vmap(in_turn)(*(jnp.broadcast_to(y, (problems, *y.shape[1:])) for y in arrays))

    return either(on_cpu, elsewhere)


def _one_problem(x: Array, w: Array, segments: Array, factors: Array) -> Array:
    """Do `product_sums` for one problem, in blocks of rows so that rounding errors stay small."""
    (rows, columns), count = x.shape, len(factors)
    empty, size = jnp.zeros((count, columns, columns), x.dtype), max(_BLOCK, 16 * count)

    def add_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
        i, sums = state
        segment = _at(segments, i)
        row, factor = _at(x, i), _at(factors, segment)
        total = sum(row[a] * factor[a] for a in range(columns))
        p = row * factor * (1 / jnp.maximum(total, np.finfo(x.dtype).smallest_normal))
        new = _at(sums, segment) + (p * _at(w, i))[:, None] * p
        return i + 1, jax.lax.dynamic_update_index_in_dim(
            sums, new, segment, 0, allow_negative_indices=False
        )

    def add_block(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stop = state[0] + jnp.minimum(size, rows - state[0])
        return stop, state[1] + while_loop(lambda s: s[0] < stop, add_row, (state[0], empty))[1]

    return while_loop(lambda state: state[0] < rows, add_block, (jnp.int32(0), empty))[1]
