"""Order statistics of a run of Sobol points, found without making or sorting the points."""

import numpy as np

from jaxsynth._backend.arrays import Array, constant, full, is_jax, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth.quasirandom.sequence import Sequences, offsets_at


def rank_thresholds(sequences: Sequences, start: Array, length: Array, ranks: Array) -> Array:
    """Words that exactly `ranks` of the coordinates of a run lie below.

    The runs are `length` points from `start`, both (runs,). `ranks` is (k, dim, runs), each less
    than its run's length, or 0.

    A run splits into aligned blocks of 2^b points, and in such a block each pattern of the first b
    digits occurs once. So the points that share a prefix can be counted from one point a block,
    and a threshold can be settled digit by digit.
    """
    xp = namespace(start)
    first, level, present = _aligned_blocks(start, length)
    points = (offsets_at(sequences, first) ^ sequences.origin)[:, None, ...]
    level = level[:, None, None, None]

    def settle(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Each point that `matches` has the first `digit` digits of its threshold.
        digit, threshold, wanted, points, matches = state
        free = level > digit
        is_zero = points << digit >= 0
        half = xp.where(
            free, 1 << xp.where(free, level - digit - 1, 0), xp.astype(is_zero, xp.int32)
        )
        zeros = xp.sum(xp.where(matches, half, 0), axis=0, dtype=xp.int32)
        one = (wanted >= zeros) & (wanted > 0)
        differs = is_zero == one
        flip = xp.take(sequences.digits, digit[None], axis=0)
        return (
            digit + 1,
            threshold | xp.astype(one, xp.int32) << (31 - digit),
            xp.where(one, wanted - zeros, wanted),
            xp.where(differs, points ^ flip, points),
            matches & (free | ~differs),
        )

    shape = (first.shape[0], *ranks.shape)
    matches = xp.broadcast_to(present[:, None, None, :], shape)
    state = full((), 0, start), xp.zeros_like(ranks), ranks, xp.broadcast_to(points, shape), matches
    return while_loop(lambda s: (s[0] < 32) & xp.any(s[2] > 0), settle, state)[1]


def _aligned_blocks(start: Array, length: Array) -> tuple[Array, Array, Array]:
    """Split runs into blocks that grow and then shrink: their first index, log₂ size, presence."""
    xp = namespace(start)
    bits = 31 if is_jax(start) else max(int(xp.max(length)).bit_length(), 1)
    level = constant(np.arange(bits), start)
    size = 1 << level[:, None]
    filled = length
    for places in 1, 2, 4, 8, 16:
        filled = filled | filled >> places
    growing = -start & filled >> 1
    shrinking = length - growing
    first = [start + (growing & (size - 1)), start + growing + (shrinking & -size & ~size)]
    present = xp.concat([growing & size, shrinking & size]) != 0
    return xp.concat(first), xp.concat([level, level]), present
