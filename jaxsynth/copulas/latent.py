"""Draw correlated normal values of which only an interval is known, by Gibbs sampling.

A tied value stands for an interval of its column's normal variable, and a missing value for the
whole line.
"""

import numpy as np

from jaxsynth._backend.arrays import Array, arange, namespace
from jaxsynth._backend.control import scan
from jaxsynth._backend.indexed.indexing import put_rows
from jaxsynth._backend.linalg import inverse
from jaxsynth._backend.ops import matmul
from jaxsynth._backend.randomness.random import fold_in, uniform
from jaxsynth._backend.special import normal_cdf, normal_quantile

_SWEEPS = 30
_RIDGE = 0.005
"""The share of the identity that is mixed in, since a singular matrix would freeze the sampler."""


def normal_between(lower: Array, upper: Array, fraction: Array) -> Array:
    """Return the normal value at a fraction of the way between two probabilities."""
    xp = namespace(fraction)
    eps = xp.finfo(fraction.dtype).eps
    return normal_quantile(xp.clip(lower + fraction * (upper - lower), eps, 1 - eps))


def draw_latent(keys: Array, correlation: Array, lower: Array, upper: Array) -> Array:
    """Draw n rows of d normal variables with this `correlation`, as (..., d, n).

    Each value z has Φ(z) between its `lower` and `upper`, which have that same shape.
    """
    xp = namespace(lower)
    d, n = lower.shape[-2:]
    index = arange(d, lower)
    identity = xp.astype(index[:, None] == index, lower.dtype)
    precision = inverse((1 - _RIDGE) * correlation + _RIDGE * identity)
    # Given the others, a variable has this SD, and these regression slopes on them.
    spread = xp.linalg.diagonal(precision)[..., None] ** -0.5
    slopes = identity - precision * spread**2
    start = normal_between(lower, upper, uniform(keys, (d, n), lower, fused=True))
    shape = np.broadcast_shapes(tuple(start.shape), tuple(spread.shape))

    def by_column(x: Array, width: int) -> Array:
        """Broadcast to (d, ..., width), so that a scan can go over the variables."""
        return xp.moveaxis(xp.broadcast_to(x, (*shape[:-1], width)), -2, 0)

    ends = [by_column(normal_between(p, p, xp.zeros_like(p)), n) for p in (lower, upper)]
    columns = (index, by_column(slopes, d), by_column(spread, 1), *ends)

    def redraw(z: Array, column: tuple[Array, ...]) -> tuple[Array, None]:
        """Draw one variable given all the others, within its interval."""
        j, slope, sd, low, high, fraction = column
        mean = matmul(slope[..., None, :], xp.moveaxis(z, 0, -2))[..., 0, :]
        # Φ is exact in its lower tail only, so an interval above the mean is mirrored.
        scale = xp.where(low > mean, -sd, sd)
        a, b = normal_cdf((low - mean) / scale), normal_cdf((high - mean) / scale)
        limits = xp.finfo(z.dtype)
        p = xp.clip(a + fraction * (b - a), limits.smallest_normal, 1 - limits.eps)
        drawn = xp.minimum(xp.maximum(mean + scale * normal_quantile(p), low), high)
        # Adding 0 makes the copy that `put_rows` writes into; PyTorch keeps the old values.
        return put_rows(z + 0, j[None], drawn[None, ...]), None

    def sweep(z: Array, keys: Array) -> tuple[Array, None]:
        return scan(redraw, z, (*columns, by_column(uniform(keys, (d, n), lower, fused=True), n)))

    numbers = np.arange(_SWEEPS, dtype=np.uint32).reshape(-1, *(1,) * keys.ndim)
    return xp.moveaxis(scan(sweep, by_column(start, n), fold_in(keys, numbers))[0], 0, -2)
