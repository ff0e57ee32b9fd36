"""The inputs of a sensitivity analysis: read their bounds or distributions, and sample them.

A factor is what gets one index: a number, or a whole array that is varied together.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsynth._backend.arrays import resolve, to_numpy
from jaxsynth._backend.calls.checks import require_finite, require_values
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.randomness.random import Key, as_keys, fold_in, uniform
from jaxsynth.quasirandom.directions import MAX_DIM
from jaxsynth.quasirandom.sobol import sobol

_FROM_PAIRS = "if you have a pair for each input, as in SALib, give dict(zip(names, pairs))"


class Factor(NamedTuple):
    """An array of independent values."""

    shape: tuple[int, ...]
    quantile: Callable[[np.ndarray], np.ndarray]
    """Maps uniform numbers of shape (..., *shape) to the values."""


def read_box(bounds: Any) -> Factor:
    """Read `(lower, upper)` as one vector of uniform inputs."""
    rule = f"bounds must be (lower, upper), each with a value for every input ({_FROM_PAIRS})"
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise InputError(f"{rule}, not {bounds!r}") from None
    ends = _floats("bounds", lower), _floats("bounds", upper)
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
    return _uniform(lower, upper)


def read_named(bounds: Mapping[Any, Any]) -> dict[str, Factor]:
    """Read a dict from names to `(lower, upper)` or to distributions."""
    if {"num_vars", "bounds"} <= set(bounds):
        raise InputError(f"bounds looks like a problem of SALib ({_FROM_PAIRS})")
    inputs = {}
    for name, given in bounds.items():
        if not isinstance(name, str):
            raise InputError(f"the inputs in bounds must be named by text, not by {name!r}")
        # SciPy's frozen distributions have `ppf`, and its newer ones `icdf`.
        quantile = getattr(given, "ppf", None) or getattr(given, "icdf", None)
        what = f"bounds[{name!r}]"
        inputs[name] = _distributed(what, given, quantile) if quantile else _between(what, given)
    return inputs


def sample_pairs(key: Key, inputs: list[Factor], n: int) -> list[np.ndarray]:
    """Return two independent samples of each input, as (n, 2, *shape).

    They come from scrambled Sobol points, whose first and most even dimensions go to the smallest
    inputs. Values beyond the sequence's dimensions get ordinary random numbers.
    """
    sizes = [math.prod(each.shape) for each in inputs]
    quasirandom = min(sum(sizes), MAX_DIM // 2)
    uniforms = sobol(n, 2 * max(quasirandom, 1), key=key, xp=np).reshape(n, 2, -1)
    if sum(sizes) > quasirandom:
        rest = uniform(fold_in(as_keys(key), 2**32 - 1), (n, 2, sum(sizes) - quasirandom), uniforms)
        uniforms = np.concatenate([uniforms, rest], axis=2)
    samples, first = {}, 0
    for number in sorted(range(len(inputs)), key=sizes.__getitem__):
        columns, (shape, quantile) = uniforms[..., first : first + sizes[number]], inputs[number]
        samples[number] = quantile(columns.reshape(n, 2, *shape))
        first += sizes[number]
    return [samples[number] for number in range(len(inputs))]


def _between(what: str, given: Any) -> Factor:
    """Read `(lower, upper)` as a uniform factor. `what` names it in messages."""
    try:
        lower, upper = given
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be (lower, upper) or a distribution of one variable from SciPy, such as "
            f"scipy.stats.norm(0, 1), not {given!r}"
        ) from None
    lower, upper = _floats(what, lower), _floats(what, upper)
    try:
        lower, upper = np.broadcast_arrays(lower, upper)
    except ValueError:
        raise InputError(f"{what} has ends of shapes {lower.shape} and {upper.shape}") from None
    # An array may be NaN at both ends, since targets are NaN where nothing is controlled.
    gaps = np.isnan(lower) & np.isnan(upper) & (lower.ndim > 0)
    require_finite(what, np.where(gaps, 0, np.stack([lower, upper])))
    require_values(
        f"{what}[0]", lower, gaps | (lower <= upper), "it must not be above the upper end"
    )
    return _uniform(lower, upper)


def _distributed(what: str, distribution: Any, quantile: Callable[[Any], Any]) -> Factor:
    """Read one of SciPy's distributions, whose parameters set the factor's shape."""
    try:
        median = np.asarray(quantile(0.5))
    except TypeError:
        raise InputError(f"{what} is a family of distributions; give it its parameters") from None
    if not np.isfinite(median).all():
        raise InputError(f"{what} has parameters that are not allowed, such as a scale of 0")
    discrete = hasattr(getattr(distribution, "dist", distribution), "pmf")

    def values(uniforms: np.ndarray) -> np.ndarray:
        quantiles = np.asarray(quantile(uniforms))
        # Whole numbers can serve as indices and seeds, and lose no digit to float32.
        return quantiles.astype(np.int64) if discrete and (quantiles % 1 == 0).all() else quantiles

    return Factor(median.shape, values)


def _uniform(lower: np.ndarray, upper: np.ndarray) -> Factor:
    return Factor(lower.shape, lambda uniforms: lower + (upper - lower) * uniforms)


def _floats(what: str, end: Any) -> np.ndarray:
    return np.asarray(to_numpy(resolve(end).floats(end, what)), float)
