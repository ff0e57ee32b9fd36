"""Add values into a JAX table at places that repeat, with the same result in every run.

A GPU adds them in whatever order its threads arrive. The last digits of a sum of floats would then
vary, and with them any whole number that is decided by comparing it. So there they are added as
integers: fixed-point numbers, scaled to the largest value that goes to each place.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.ops import fixed_point_digits
from jaxsynth._backend.platforms import either

_GUARD_BITS = 8
"""The bits that are kept beyond the precision of a place's largest value."""


def scatter_add(table: Array, places: Any, values: Array, **options: Any) -> Array:
    """Return `table.at[places].add(values, **options)`."""

    def plain() -> Array:
        return table.at[places].add(values, **options)

    if not jnp.issubdtype(table.dtype, jnp.floating):
        return plain()
    static = table.shape, tuple(options.items())
    return either(plain, lambda: table + _sums(*static, places, values.astype(table.dtype)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _sums(shape: tuple[int, ...], options: Any, places: Any, values: Array) -> Array:
    """Add up values by place in fixed point, so that the order of adding does not matter."""
    options, limits = dict(options), np.finfo(values.dtype)
    whole = jnp.int64 if limits.bits == 64 else jnp.int32
    largest = jnp.zeros(shape, values.dtype).at[places].max(jnp.abs(values), **options)
    # Without its fraction, a float is a power of 2, by which values divide exactly.
    unit = (largest.view(whole) >> limits.nmant << limits.nmant).view(values.dtype)
    unit = jnp.where(unit > 0, unit, 1)
    most = math.prod(jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(places))))
    width = max(limits.bits - 3 - most.bit_length(), 1)
    count = math.ceil((limits.nmant + _GUARD_BITS) / width)
    scaled, total = values / unit.at[places].get(**options), jnp.zeros_like(unit)
    digits = list(fixed_point_digits(scaled, width, count, whole))
    sums = jnp.zeros((*shape, count), whole).at[places].add(jnp.stack(digits, -1), **options)
    for part in reversed(jnp.unstack(sums, axis=-1)):
        total = (total + part.astype(values.dtype)) * 2.0**-width
    return jnp.where(jnp.isfinite(largest), total * unit, jnp.nan)


@_sums.defjvp
def _sums_jvp(shape: tuple[int, ...], options: Any, primals: Any, tangents: Any) -> Any:
    change = jnp.zeros(shape, tangents[1].dtype).at[primals[0]].add(tangents[1], **dict(options))
    return _sums(shape, options, *primals), change
