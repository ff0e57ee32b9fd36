"""Array operations that the array API lacks, or that its libraries spell differently."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxsynth._backend.arrays import Array, DType, constant, is_jax, is_torch, namespace, to_numpy


def matmul(left: Array, right: Array) -> Array:
    """A matrix product at full precision; a GPU would otherwise round float32 to TF32."""
    if is_jax(left):
        return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
    return left @ right


def divide_or_zero(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where the denominator is 0, with finite derivatives in both cases."""
    xp = namespace(denominator)
    empty = denominator == 0
    return xp.where(empty, 0.0, numerator / xp.where(empty, 1.0, denominator))


def split_digits(values: Array, bound: Array) -> tuple[Array, Array]:
    """Split values into high + low, where the highs add up exactly until they reach `bound`.

    The lows are so small that their rounding errors do not matter.
    """
    # XLA would cancel a bound that it knows to be constant.
    bound = namespace(values).maximum(values, bound)
    high = (values + bound) - bound
    return high, values - high


def fixed_point_digits(values: Array, bits: int, count: int, dtype: DType) -> Iterator[Array]:
    """Yield the first `count` digits of floats in base 2**bits, as integers of either sign.

    Digit k, counted from 1, is worth 2**(-k·bits). Unlike floats, the digits add up to the same
    sum in any order. The caller chooses `bits` so that those sums cannot overflow `dtype`.
    """
    xp = namespace(values)
    for _ in range(count):
        values = values * 2.0**bits
        digits = xp.round(values)
        values = values - digits
        yield xp.astype(digits, dtype)


def cumulative_max(values: Array) -> Array:
    """The running maximum along the last axis."""
    if is_jax(values):
        return jax.lax.cummax(values, axis=values.ndim - 1)
    if is_torch(values):
        return values.cummax(-1).values
    return constant(np.maximum.accumulate(to_numpy(values), axis=-1), values)
