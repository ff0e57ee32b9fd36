"""The arguments that only `draw_outcomes` has: ids and scores."""

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    is_jax,
    is_torch,
    is_traced,
    resolve,
    to_numpy,
)
from jaxsynth._backend.checks import first_index, require_axes, subscript
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.alignment.draws.luck import Ids
from jaxsynth.alignment.inputs import Form, Individuals


def read_ids(backend: Backend, ids: ArrayLike, size: int) -> Ids:
    """Integers of any width, with none of their bits lost."""
    xp = backend.xp
    if is_traced(ids):
        ids = xp.asarray(ids)
    if (is_jax(ids) or is_torch(ids)) and xp.isdtype(
        ids.dtype, "signed integer" if is_torch(ids) else "integral"
    ):
        read = Ids(ids, None)
    elif is_traced(ids):
        raise InputError(f"ids must be integers, not {ids.dtype}")
    else:
        whole = _on_host(ids)
        low, high = (backend.integers(x.astype(np.int32), "ids") for x in (whole, whole >> 32))
        read = Ids(low, high)
    require_axes("ids", read.low, individuals=size)
    return read


def _on_host(ids: ArrayLike) -> Array:
    """The ids as int64. Unsigned ones keep their bits."""
    try:
        seen = to_numpy(ids)
    except ValueError as error:
        raise InputError(f"ids must be a rectangular array of integers: {error}") from None
    if seen.dtype.kind in "iu":
        return seen.astype(np.int64, copy=False)
    if seen.dtype.kind != "f":
        raise InputError(
            f"ids must be integers of up to 64 bits, not {seen.dtype}. "
            "For labels, use the id of align"
        )
    whole = resolve().integers(seen, "ids")
    if np.abs(seen).max(initial=0) > 2 / np.finfo(seen.dtype).eps:
        raise InputError(f"ids are too large for {seen.dtype} to tell apart; give them as integers")
    return whole


def warn_of_repeats(ids: Ids | None, given: Individuals, form: Form) -> None:
    """Say so if two visible people who have a choice share an id. Padding may repeat its ids."""
    if ids is None or is_traced(ids, given):
        return
    seen = to_numpy(ids.low)
    if ids.high is not None:
        seen = (to_numpy(ids.high).astype(np.int64) << 32) | seen.astype(np.uint32)
    if (seen[..., 1:] > seen[..., :-1]).all() or np.diff(np.sort(seen)).all():
        return
    values, (never, always) = to_numpy(given.values), (-np.inf, np.inf) if form.logits else (0, 1)
    unsure = (values > never) & (values < always) if form.binary else (values > never).sum(-1) > 1
    if given.weights is not None:
        unsure = unsure & (to_numpy(given.weights) > 0)
    seen, unsure = np.broadcast_arrays(seen, unsure)
    order = np.lexsort((seen, ~unsure))
    seen, unsure = (np.take_along_axis(x, order, -1) for x in (seen, unsure))
    if (repeated := (seen[..., 1:] == seen[..., :-1]) & unsure[..., 1:]).any():
        *problem, place = first_index(repeated)
        first, second = (subscript((*problem, int(order[*problem, place + k]))) for k in range(2))
        warn(
            f"individuals {first} and {second} both have the id {seen[*problem, place]}, so they "
            "cannot each have their own luck. Give every individual an id of their own",
            InputWarning,
        )


def read_scores(backend: Backend, scores: ArrayLike, given: Individuals, binary: bool) -> Array:
    """A number for each probability."""
    scores, shape = backend.floats(scores, "scores"), given.values.shape
    axes = (
        {"individuals": shape[-1]} if binary else {"individuals": shape[-2], "outcomes": shape[-1]}
    )
    require_axes("scores", scores, **axes)
    return scores
