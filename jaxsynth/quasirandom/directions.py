"""The direction numbers of Joe and Kuo (2008). `joe_kuo.LICENSE` has their notice.

`joe_kuo.npz` holds, for each dimension, a primitive polynomial with its coefficients as bits
(`polynomials`), and as many odd numbers m₁, m₂, ... as its degree (a column of `initial`).
"""

import functools
from importlib import resources

import numpy as np

from jaxsynth._backend.arrays import Array
from jaxsynth._backend.errors import InputError

MAX_DIM = 21_201


@functools.lru_cache(maxsize=16)
def direction_numbers(dim: int) -> Array:
    """Return the direction numbers as (32, dim) int32.

    A Sobol point is the XOR of the rows k for which bit k of its index's Gray code is set.
    """
    if dim > MAX_DIM:
        raise InputError(f"Sobol points have at most {MAX_DIM:,} dimensions, not {dim:,}")
    with (resources.files(__package__) / "joe_kuo.npz").open("rb") as file, np.load(file) as data:
        polynomials = data["polynomials"][:dim].astype(np.int64)
        initial = data["initial"][:, :dim]
    degree = np.frexp(polynomials)[1] - 1
    odd = np.zeros((32, dim), dtype=np.int64)
    odd[: len(initial)] = initial
    for k in range(1, 32):
        # Sobol's recurrence: m[k] = m[k - degree] ⊕ Σ 2^lag · coefficient[lag] · m[k - lag].
        following = odd[np.maximum(k - degree, 0), np.arange(dim)]
        for lag in range(1, min(k, degree.max()) + 1):
            coefficient = (polynomials << lag >> degree) & 1
            following ^= (coefficient * odd[k - lag]) << lag
        odd[k] = np.where(k < degree, odd[k], following)
    odd[:, 0] = 1  # van der Corput's sequence has no polynomial
    return (odd << np.arange(31, -1, -1)[:, None]).astype(np.uint32).view(np.int32)
