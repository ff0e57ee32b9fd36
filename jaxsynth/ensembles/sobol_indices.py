"""Sobol's indices: the shares of an output's variance that its inputs account for."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from jaxsynth._backend.arrays import Array, ArrayLike, is_traced, namespace, resolve, to_numpy
from jaxsynth._backend.checks import first_index, require_finite, require_integer, require_values
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.random import Key, as_keys
from jaxsynth._backend.results import result
from jaxsynth.ensembles.batches import Batches
from jaxsynth.quasirandom.sobol import sobol

_FROM_PAIRS = "if you have a pair for each input, as in SALib, give tuple(zip(*pairs))"
_HOST_BATCH = 4096


@result
class SobolIndices:
    """The result of `sobol_indices`, in NumPy arrays. Leading axes are those of the output.

    Attributes
    ----------
    first_order : (..., inputs)
        The share of the variance that is due to each input alone.
    total_order : (..., inputs)
        The share that is due to each input, with all its interactions.
    first_order_interval, total_order_interval : (2, ..., inputs)
        The lower and the upper ends.
    mean, variance : (...)
        Of the output.
    """

    first_order: Array
    total_order: Array
    first_order_interval: Array
    total_order_interval: Array
    mean: Array
    variance: Array


def sobol_indices(
    key: Key,
    fn: Callable[[Array], Array],
    bounds: tuple[ArrayLike, ArrayLike],
    n: int,
    *,
    confidence: float = 0.95,
    vectorized: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> SobolIndices:
    """First-order and total sensitivity indices of `fn`, for independent, uniform inputs.

    Parameters
    ----------
    key
        Scrambles the Sobol points.
    fn
        Maps one point (inputs,) to a number or an array, and JAX must be able to trace it. For an
        input that is not uniform, give it bounds of 0 and 1 and apply its quantile function.
    bounds : (lower, upper)
        Each is (inputs,); one of them may be a number.
    n
        The number of base points, best a power of 2. `fn` is evaluated at n·(inputs + 2) points,
        and all its outputs are kept.
    confidence
        The level of the intervals. They treat the points as independent, which errs on the wide
        side: Sobol points are more even than that.
    vectorized
        `fn` instead maps a NumPy array (points, inputs) to (points, ...). It is not traced, so it
        may be any Python function.
    batch_size, mesh, progress
        As in `run_ensemble`, with a base point for a member.

    Returns
    -------
    SobolIndices
        An estimate may fall a little outside [0, 1]. A constant output has indices of 0.

    Raises
    ------
    InputError
        For bad bounds, and if `fn` is not finite at a point, which the message gives.

    References
    ----------
    Saltelli et al. (2010), Variance based sensitivity analysis of model output: its estimator of
    the first-order index, and Jansen's of the total one.

    Examples
    --------
    >>> indices = sobol_indices(0, lambda x: x[0] + 2 * x[1], ([0, 0], [1, 1]), 1024)
    >>> indices.first_order.round(2)
    array([0.2, 0.8])
    """
    if not callable(fn):
        raise InputError(f"fn must be a function of a point, not {fn!r}")
    if not 0 < confidence < 1:
        raise InputError(f"confidence must be between 0 and 1, not {confidence}")
    if vectorized and mesh is not None:
        raise InputError("a vectorized fn runs on the host, so it cannot use a mesh")
    if is_traced(key, bounds) or as_keys(key).shape:
        raise InputError("sobol_indices needs one key and concrete bounds, outside jit and vmap")
    n, (lower, upper) = require_integer("n", n, 2), _box(bounds)
    base = lower + (upper - lower) * sobol(n, 2 * lower.size, key=key, xp=np).reshape(n, 2, -1)

    if vectorized:
        size = _HOST_BATCH if batch_size is None else require_integer("batch_size", batch_size, 1)
        starts = tqdm(range(0, n, size), disable=not progress)
        values = np.concatenate([_on_host(fn, _crossed(base[i : i + size])) for i in starts])
    else:

        def around(i: Array) -> Array:
            return jax.vmap(lambda x: jnp.asarray(fn(x)))(_crossed(jnp.asarray(base)[i]))

        values = np.asarray(Batches(around, n, batch_size, mesh, progress).stacked(), float)
    if not np.isfinite(values).all():
        place = first_index(~np.isfinite(values))
        point = _crossed(base[place[0]])[place[1]]
        raise InputError(f"fn gives {values[place]} at {point.tolist()}, but it must be finite")
    return _estimate(values, NormalDist().inv_cdf((1 + confidence) / 2))


def _box(bounds: Any) -> tuple[np.ndarray, np.ndarray]:
    rule = f"bounds must be (lower, upper), each with a value for every input ({_FROM_PAIRS})"
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise InputError(f"{rule}, not {bounds!r}") from None
    backend = resolve(lower, upper)
    ends = [to_numpy(backend.floats(x, "bounds")).astype(float) for x in (lower, upper)]
    if {x.ndim for x in ends} - {0} != {1} or len({x.size for x in ends if x.ndim}) > 1:
        raise InputError(f"{rule}, not of shapes {ends[0].shape} and {ends[1].shape}")
    lower, upper = np.broadcast_arrays(*ends)
    require_finite("bounds", np.stack([lower, upper]))
    # With two inputs, SALib's pair for each input has the same shape as (lower, upper).
    like_pairs = lower.size == 2 and lower[0] < lower[1] and upper[0] < upper[1]
    rule = "it must not be above the upper bound" + (f" ({_FROM_PAIRS})" if like_pairs else "")
    require_values("lower", lower, lower <= upper, rule)
    if like_pairs and (not isinstance(bounds, tuple) or (lower == upper).any()):
        warn(
            f"bounds are read as (lower, upper), so the first input runs from {lower[0]:g} to "
            f"{upper[0]:g} and the second from {lower[1]:g} to {upper[1]:g} ({_FROM_PAIRS})",
            InputWarning,
        )
    return lower, upper


def _crossed(base: Array) -> Array:
    """From points A and B, (..., 2, inputs): A, B, and A with each input in turn taken from B."""
    xp = namespace(base)
    swapped = xp.eye(base.shape[-1], dtype=xp.bool)
    return xp.concat([base, xp.where(swapped, base[..., 1:, :], base[..., :1, :])], axis=-2)


def _on_host(fn: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    flat = points.reshape(-1, points.shape[-1])
    values = np.asarray(fn(flat), float)
    if values.shape[:1] != flat.shape[:1]:
        raise InputError(
            f"a vectorized fn must give a row for each point, but for {flat.shape} it gave "
            f"{values.shape}"
        )
    return values.reshape(*points.shape[:2], *values.shape[1:])


def _estimate(values: np.ndarray, z: float) -> SobolIndices:
    """From the outputs at the crossed points, (n, inputs + 2, ...)."""
    # Taking off a first value leaves a constant output at exactly 0, which its mean would not.
    origin = values[0, 0]
    values = np.moveaxis(values - origin, 1, -1)
    mean = values[..., :2].mean(axis=(0, -1))
    values -= mean[..., None]
    a, b, change = values[..., :1], values[..., 1:2], values[..., 2:] - values[..., :1]
    spread = (a**2 + b**2) / 2
    variance = spread.mean(axis=0)
    divisor = np.where(variance > 0, variance, np.inf)

    def share(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        index = terms.mean(axis=0) / divisor
        # The delta method for a ratio of two means.
        error = ((terms - index * spread) / divisor).std(axis=0, ddof=1) / np.sqrt(len(terms))
        return index, np.stack([index - z * error, index + z * error])

    (first, first_ends), (total, total_ends) = share(b * change), share(change**2 / 2)
    return SobolIndices(first, total, first_ends, total_ends, mean + origin, variance[..., 0])
