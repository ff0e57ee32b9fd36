"""Unbiased rounding that keeps every running total at its floor or ceiling."""

from jaxsynth._backend.arrays import Array, arange, namespace
from jaxsynth._backend.ops import cumulative_max

_ONE = 2**30


def round_up(fractions: Array, uniforms: Array) -> Array:
    """Which of the `fractions` (..., n), each in [0, 1), to round up: Chromy's (1979) sampling.

    Each is chosen with probability equal to itself. Unlike systematic sampling it uses a uniform
    for each, so it does not resonate with a regular pattern in the fractions.
    """
    xp = namespace(fractions)
    # Only the fractional part of the running total matters. In fixed point, overflow drops the
    # rest, and the sum is exact at any length and in any precision.
    steps = xp.astype(fractions * _ONE, xp.int32)
    after = xp.cumulative_sum(steps, axis=-1, dtype=xp.int32) & (_ONE - 1)
    before = (after - steps) & (_ONE - 1)
    carry = after < before

    # The count is either ahead of the running total or not: a Markov chain of two states. A step
    # either keeps the state or sets it regardless, so the state is the one that was set last.
    def real(values: Array) -> Array:
        return xp.astype(values, fractions.dtype)

    sets = xp.where(
        carry, uniforms * real(before) >= real(after), uniforms * real(_ONE - before) < real(steps)
    )
    position = xp.astype(arange(fractions.shape[-1], fractions) + 1, xp.int32)
    ahead = cumulative_max(xp.where(sets, 2 * position + xp.astype(~carry, xp.int32), 0)) & 1
    was_ahead = xp.concat([xp.zeros_like(ahead[..., :1]), ahead[..., :-1]], axis=-1)
    return xp.astype(carry, xp.int32) + ahead > was_ahead
