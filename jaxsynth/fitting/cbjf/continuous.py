"""Copula-based joint fitting of continuous columns, and of discrete ones beside them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    arange,
    full,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import flatten_batch, restore_batch
from jaxsynth._backend.calls.checks import (
    batch_shape,
    require_axes,
    require_finite,
)
from jaxsynth._backend.calls.labels import each, follow_labels
from jaxsynth._backend.calls.settings import with_own_settings
from jaxsynth._backend.control import jit
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.implicit import detach
from jaxsynth._backend.indexed.indexing import pick
from jaxsynth._backend.indexed.segments import segment_sum
from jaxsynth._backend.ops import divide_or_zero
from jaxsynth._backend.randomness.random import Key, as_keys, random_bits
from jaxsynth.fitting.cbjf.partitions import edges_of, level_at
from jaxsynth.fitting.cbjf.targets import cleaned, listed, may_be_invalid, require_mass
from jaxsynth.fitting.tables.margins import Shape


@with_own_settings
def cbjf_continuous(
    sample: ArrayLike,
    quantiles: Sequence[Any],
    *,
    weights: ArrayLike | None = None,
    key: Key | None = None,
) -> Array:
    """Give each column of a sample a new distribution, and keep the ranks of its records.

    A value becomes the new quantile at its mid-rank: the share of the weight below it, plus half
    that of its equals. No record is split, and the weights still hold afterwards.

    Parameters
    ----------
    sample
        (..., records, columns), finite.
    quantiles
        For each column one of: a quantile function, which maps an array (..., records) of shares
        to values; a distribution with a `ppf` or `icdf` method (SciPy's work only outside JAX
        transforms); a discrete margin (..., levels), which turns the column into levels counted
        from 0; or `None`, which keeps it.
    weights
        (..., records); by default equal.
    key
        Puts equal values in a random order, so that they spread over the quantiles that they span.
        By default they stay equal. With no ties, or a key, a discrete margin is met to within the
        heaviest record; otherwise, outside `jit`, a miss emits `InputWarning`.

    Returns
    -------
    (..., records, columns). Bad values raise `InputError`; under a JAX transform they give NaN.

    References
    ----------
    Algorithm 5 of Jeong et al. (2016), PLoS ONE 11(8): e0159496. Its rank / N would reach 1, where
    most quantile functions are infinite.

    Examples
    --------
    >>> cbjf_continuous([[7, 0.3], [2, 0.1], [7, 0.9], [9, 0.2]], [lambda u: 8 * u, [3, 1]])
    array([[4., 0.],
           [1., 0.],
           [4., 1.],
           [7., 0.]])
    """
    sample, weights, *quantiles = follow_labels(
        ("sample", sample, ("records", "columns")),
        ("weights", weights, ("records",)),
        *each("quantiles", listed(quantiles, "quantiles")),
        numbered=range(len(quantiles)),
    )
    functions = [_quantile_function(entry) for entry in quantiles]
    given = {k: q for k, q in enumerate(quantiles) if q is not None and functions[k] is None}
    backend = resolve(sample, weights, *given.values(), key=key)
    keys = None if key is None else as_keys(key, backend.xp)
    sample = backend.floats(sample, "sample")
    require_axes("sample", sample, records=None, columns=len(quantiles) or None)
    if not quantiles:
        raise InputError("quantiles is empty, but each column needs an entry")
    leading = {"sample": sample.shape[:-2]}
    if weights is not None:
        weights = backend.floats(weights, "weights")
        require_axes("weights", weights, records=sample.shape[-2])
        leading["weights"] = weights.shape[:-1]
    margins = {k: backend.floats(margin, f"quantiles[{k}]") for k, margin in given.items()}
    for k, margin in margins.items():
        require_axes(f"quantiles[{k}]", margin, levels=None)
        require_mass(f"quantiles[{k}]", margin)
        leading[f"quantiles[{k}]"] = margin.shape[:-1]
    bits = None
    if keys is not None:
        bits = random_bits(keys, (len(quantiles), sample.shape[-2]), sample)
        leading["key"] = bits.shape[:-2]
    moved = tuple(k for k, entry in enumerate(quantiles) if entry is not None)
    ranks, shares, valid = _ranks(sample, weights, bits, moved=moved, batch=batch_shape(**leading))
    if may_be_invalid(valid):
        require_finite("sample", sample)
        if weights is not None:
            require_mass("weights", weights)
    columns = {}
    for k, rank in ranks.items():
        if (function := functions[k]) is not None:
            columns[k] = _apply(function, rank, f"quantiles[{k}]", backend)
            continue
        columns[k], miss = _levels(rank, shares, margins[k])
        if not is_traced(miss, valid) and (worst := to_numpy(miss).max(initial=0)) > 0:
            warn(
                f"ties in column {k} make it miss a level of quantiles[{k}] by {worst:.1%} of the "
                "total. Pass key to break them, or split the records with cbjf_resample",
                InputWarning,
            )
    return _assemble(sample, columns, valid)


def _quantile_function(entry: Any) -> Callable[[Array], Array] | None:
    """Return the function that an entry of `quantiles` stands for, or `None` if it is not one."""
    function = getattr(entry, "ppf", None) or getattr(entry, "icdf", None) or entry
    return function if callable(function) else None


def _apply(function: Callable[[Array], Array], ranks: Array, name: str, backend: Backend) -> Array:
    """Call a quantile function, on the host if it is SciPy's, and check what it gives."""
    if type(getattr(function, "__self__", None)).__module__.startswith("scipy."):
        if is_traced(ranks) or getattr(ranks, "requires_grad", False):
            raise InputError(
                f"{name} is a SciPy distribution, which cannot be traced or differentiated. Pass a "
                "function of this library's arrays, such as jax.scipy.stats.norm.ppf"
            )
        ranks = to_numpy(ranks)
    values = backend.floats(function(ranks), f"the result of {name}")
    if tuple(values.shape) != tuple(ranks.shape):
        raise InputError(
            f"{name} must keep the shape {tuple(ranks.shape)} of its argument, "
            f"but it gave {tuple(values.shape)}"
        )
    require_finite(f"{name}(ranks)", values)
    return values


@jit
def _ranks(
    sample: Array,
    weights: Array | None,
    bits: Array | None,
    *,
    moved: tuple[int, ...],
    batch: Shape,
) -> tuple[dict[int, Array], Array, Array]:
    """Return the `moved` columns' mid-ranks, the records' shares, and which problems are valid.

    A share is a record's part of the total weight. `bits` are random numbers that break ties.
    """
    xp, records = namespace(sample), sample.shape[-2]
    sample = flatten_batch(detach(sample), batch, 2)
    weights = full((records,), 1, sample) if weights is None else weights
    weights, usable = cleaned(flatten_batch(weights, batch, 1))
    total = xp.sum(weights, axis=1, keepdims=True)
    valid = usable & (total[:, 0] > 0) & xp.all(xp.isfinite(sample), axis=(1, 2))
    bits = None if bits is None else flatten_batch(bits, batch, 2)
    ranks = {
        k: _mid_ranks(sample[:, :, k], weights, None if bits is None else bits[:, k, :])
        for k in moved
    }
    return restore_batch((ranks, divide_or_zero(weights, total), valid), batch)


def _mid_ranks(values: Array, weights: Array, bits: Array | None) -> Array:
    """Return each value's weighted mid-rank, from 0 to 1. Random `bits` break ties, if given."""
    xp, (problems, records) = namespace(values), values.shape
    position = xp.broadcast_to(arange(records, values), (problems, records))
    if bits is None:
        order = xp.argsort(values, axis=1)
        ordered = pick(values, order)
        rises = xp.astype(ordered[:, 1:] > ordered[:, :-1], position.dtype)
        group = xp.concat([position[:, :1], xp.cumulative_sum(rises, axis=1)], axis=1)
    else:
        order = xp.argsort(bits, axis=1, stable=True)
        order, group = pick(order, xp.argsort(pick(values, order), axis=1, stable=True)), position
    edges = edges_of(segment_sum(pick(weights, order), group, records))
    ranks = segment_sum(pick(edges[:, :-1] + edges[:, 1:], group) / 2, order, records)
    # Only a record of next to no weight can reach an end.
    least = float(xp.finfo(values.dtype).eps) / 2
    return xp.where(ranks < least, least, xp.where(ranks > 1 - least, 1 - least, ranks))


@jit
def _levels(ranks: Array, shares: Array, margin: Array) -> tuple[Array, Array]:
    """Return the level of a discrete `margin` at each rank, and the largest miss of a level.

    The miss is a share of the total. It is given as 0 unless it exceeds the heaviest record's
    share, which only ties can cause.
    """
    xp, shape = namespace(ranks), tuple(ranks.shape)
    margin, usable = cleaned(flatten_batch(margin, shape[:-1], 1))
    ranks, shares = (flatten_batch(x, shape[:-1], 1) for x in (ranks, shares))
    edges = edges_of(margin)
    levels = level_at(edges, ranks, right=False)
    wanted = edges[:, 1:] - edges[:, :-1]
    miss = xp.max(xp.abs(segment_sum(shares, levels, margin.shape[1]) - wanted), axis=1)
    allowed = xp.max(shares, axis=1) + math.sqrt(xp.finfo(ranks.dtype).eps)
    usable = usable & (edges[:, -1] > 0)
    levels = xp.where(usable[:, None], xp.astype(levels, ranks.dtype), math.nan)
    return xp.reshape(levels, shape), xp.where(miss > allowed, miss, 0.0)


@jit
def _assemble(sample: Array, columns: dict[int, Array], valid: Array) -> Array:
    """Put the new `columns` in place of the sample's, and fill invalid problems with NaN."""
    xp, shape = namespace(sample), (*valid.shape, sample.shape[-2])
    parts = [
        xp.broadcast_to(columns.get(k, sample[..., k]), shape) for k in range(sample.shape[-1])
    ]
    return xp.where(valid[..., None, None], xp.stack(parts, axis=-1), math.nan)
