"""One-sided derivatives at a target of 0, taken where the target has risen a little."""

import math
from collections.abc import Callable

from jaxsynth._backend.arrays import Array, namespace
from jaxsynth._backend.ops import divide_or_zero


def small_target(targets: Array, float64_share: float = 2**-31) -> Array:
    """Return the value to which a target of 0 is raised: a small share of the least positive one.

    The share is `float64_share`, or √ε in float32. It balances two errors. A slope is off by about
    that share, or by ε / share where only the records of zero targets link the other records.
    """
    xp = namespace(targets)
    least = xp.min(xp.where(targets > 0, targets, xp.inf), axis=-1, keepdims=True)
    share = float64_share if targets.dtype == xp.float64 else math.sqrt(xp.finfo(targets.dtype).eps)
    return share * xp.where(least < xp.inf, least, 1.0)


def barred_shares(
    log_weights: Array,
    depth: Array,
    zero: Array,
    totals: Callable[[Array], Array],
    spread: Callable[[Array], Array],
) -> Array:
    """Return each record's share of the `zero` targets that bar it, as those rise from 0.

    A target of 0 *bars* the records that add to it, by forcing their weights to 0. `depth` is how
    many times each record is barred. Its weight rises as that power of the targets, so the least
    barred records take nearly everything. `log_weights` are the weights' logarithms under the other
    targets alone. `totals` sums values of records to the targets, and `spread` is its transpose.
    """
    xp, limits = namespace(depth), namespace(depth).finfo(depth.dtype)
    logs = xp.where(depth > 0, log_weights + 2 / 3 * math.log(limits.eps) * depth, -limits.max)
    logs = logs - xp.max(logs, axis=-1, keepdims=True)
    odds = xp.where(depth > 0, xp.exp(xp.clip(logs, min=-0.8 * math.log(limits.max))), 0.0)
    # Every zero target gets as much, or the smallest would swamp the solve with rounding errors.
    shares = odds * spread(divide_or_zero(xp.astype(zero, odds.dtype), totals(odds)))
    return xp.where(shares > float(limits.eps) ** 2, shares, 0.0)
