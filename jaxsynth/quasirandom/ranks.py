"""Order statistics of a run of Sobol points, found without making or sorting the points.

A coordinate is held as a *word*: an int32 whose bits are the binary digits of a fraction.
"""

import numpy as np

from jaxsynth._backend.arrays import Array, constant, full, is_jax, namespace
from jaxsynth._backend.control import while_loop
from jaxsynth._backend.indexed.indexing import sum_rows, take_rows
from jaxsynth.quasirandom.sequence import Sequences, offsets_at


def rank_thresholds(
    sequences: Sequences, start: Array, length: Array, axes: Array, ranks: Array
) -> Array:
    """Find the words below which exactly `ranks` of the coordinates of a run lie.

    The runs are `length` points from `start`, both (runs,). `ranks` is (rows, runs), each less
    than its run's length or 0, and `axes` (rows,) says which coordinate each row is about.

    A run splits into aligned blocks of 2^b points, and in such a block each pattern of the first b
    digits occurs once. So the points that share a prefix can be counted from one point a block,
    and a threshold can be settled digit by digit.
    """
    xp = namespace(start)
    first, level, sizes = _aligned_blocks(start, length)
    points = offsets_at(sequences, first) ^ sequences.origin[:, None, :]
    points = xp.permute_dims(take_rows(points, axes), (1, 0, 2))
    level, sizes = level[:, None, None], sizes[:, None, :]

    def settle(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # `gaps` is each block's point XOR the threshold so far, so its leading digits are 0 if the
        # two agree. A block with more points than there are prefixes always has one that agrees.
        digit, threshold, wanted, gaps = state
        place = 31 - digit
        larger = level > digit
        single = (gaps >> place == 0) & ((sizes > 0) & ~larger)
        zeros = sum_rows(single) + sum_rows(sizes >> digit >> 1)
        one = (wanted >= zeros) & (wanted > 0)
        bit = xp.astype(one, xp.int32) << place
        gaps = gaps ^ bit
        flip = take_rows(take_rows(sequences.digits, digit[None])[0, ...], axes)
        disagrees = gaps << digit >> 31  # all ones where this digit of the gap is set
        gaps = gaps ^ (disagrees & (flip & -xp.astype(larger, xp.int32)))
        return digit + 1, threshold | bit, xp.where(one, wanted - zeros, wanted), gaps

    def unsettled(state: tuple[Array, ...]) -> Array:
        digit, _, wanted, _ = state
        return (digit < 32) & xp.any(wanted > 0)

    state = full((), 0, start), xp.zeros_like(ranks), ranks, points
    return while_loop(unsettled, settle, state)[1]


def _aligned_blocks(start: Array, length: Array) -> tuple[Array, Array, Array]:
    """Split runs into blocks whose sizes are powers of 2, and which start at multiples of those.

    Return each block's first index, the log₂ of its size, and its size, which is 0 if the run does
    not need that block. The blocks are along the first axis.
    """
    xp = namespace(start)
    bits = 31 if is_jax(start) else max(int(xp.max(length)).bit_length(), 1)
    level = constant(np.arange(bits), start)
    size = 1 << level[:, None]
    # `filled` is `length` with every bit below its highest set.
    filled = length
    for places in 1, 2, 4, 8, 16:
        filled = filled | (filled >> places)
    # The blocks grow up to a multiple of a large power of 2. Each set bit of a part is one block.
    growing = -start & (filled >> 1)
    shrinking = length - growing
    first = [start + (growing & (size - 1)), start + growing + (shrinking & -size & ~size)]
    sizes = xp.concat([growing & size, shrinking & size])
    return xp.concat(first), xp.concat([level, level]), sizes
