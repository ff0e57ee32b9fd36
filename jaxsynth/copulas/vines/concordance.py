"""Kendall's τ of paired values."""

import numpy as np

from jaxsynth._backend.arrays import Array, arange, constant, full, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth.copulas.ranks import rank

_FEW_ROWS = 64


def kendall_tau(x: Array, y: Array) -> Array:
    """Compute τ-b along the last axis, in n log n steps. It is 0 if either side is constant.

    τ-b is (concordant pairs - discordant pairs) / √(pairs untied in x · pairs untied in y).
    """
    xp = namespace(x)
    n = x.shape[-1]
    if n <= _FEW_ROWS:
        a, b = (xp.sign(z[..., :, None] - z[..., None, :]) for z in (x, y))
        net, untied_x, untied_y = (xp.sum(p, axis=(-2, -1)) for p in (a * b, a * a, b * b))
        return divide_or_zero(net, xp.sqrt(untied_x * untied_y))

    # Sorted by y and then stably by x, the discordant pairs are those whose y is out of order.
    by_y = rank(y)
    by_x = rank(xp.take_along_axis(x, by_y.order, axis=-1))
    y_run = xp.take_along_axis(by_y.start, by_x.order, axis=-1)
    index = arange(n, x)
    before = xp.concat([y_run[..., :1], y_run[..., :-1]], axis=-1)
    new = (by_x.start == index) | (y_run != before)
    run = xp.cumulative_sum(xp.astype(new, index.dtype), axis=-1) - 1
    sizes = segment_sum(xp.ones_like(x), run, n)
    untied_either = xp.sum(sizes * (n - sizes), axis=-1) / 2
    untied_x, untied_y = (xp.sum(xp.astype(r.start, x.dtype), axis=-1) for r in (by_x, by_y))
    net = (
        untied_x
        + untied_y
        - untied_either
        - 2 * _inversions(xp.argsort(y_run, axis=-1, stable=True), x)
    )
    return divide_or_zero(net, xp.sqrt(untied_x) * xp.sqrt(untied_y))


def _inversions(permutation: Array, like: Array) -> Array:
    """Count the pairs that are out of order, in the dtype of `like`.

    This is a radix sort from the highest bit. Each pass counts the ones that each zero moves past.
    """
    xp = namespace(permutation)
    n = permutation.shape[-1]
    index = arange(n, like)

    def split(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        values, count = state
        # The values that share their higher bits stand together, starting at the smallest one.
        start = values & (-2 * bit)
        high = (values & bit) != 0
        ones = xp.astype(high, index.dtype)
        passed = xp.cumulative_sum(ones, axis=-1) - ones - (start >> 1)
        count = count + xp.sum(xp.astype(xp.where(high, 0, passed), like.dtype), axis=-1)
        places = xp.where(high, start + bit + passed, index - passed)
        return (segment_sum(values, places, n), count), None

    bits = constant(2 ** np.arange((n - 1).bit_length())[::-1], index)
    state = xp.astype(permutation, index.dtype), full(tuple(permutation.shape[:-1]), 0, like)
    return scan(split, state, bits)[0][1]
