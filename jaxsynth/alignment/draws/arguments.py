"""Read the arguments of the functions that draw."""

from typing import NamedTuple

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
from jaxsynth._backend.calls.checks import (
    as_counts,
    batch_shape,
    first_index,
    on_host,
    require_axes,
    subscript,
)
from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth._backend.randomness.random import Key, as_keys, member_keys
from jaxsynth.alignment.draws.problems import DrawRequest
from jaxsynth.alignment.draws.random_numbers import Ids
from jaxsynth.alignment.free import read_free, without_free
from jaxsynth.alignment.inputs import (
    CallForm,
    Individuals,
    gaps_filled,
    in_label_order,
    read_form,
    read_individuals,
)


class DrawCall(NamedTuple):
    """A call's arguments, converted and with their shapes checked."""

    backend: Backend
    request: DrawRequest
    form: CallForm
    name: str
    """The argument that the table came from (`counts`, `rates` or `shifts`), or empty if none."""
    per_person: dict[str, Array]
    """Any further arguments with a number for each individual, by name."""

    def keys(self, key: Key, members: int | None = None) -> Array:
        """Return keys that broadcast against the batch."""
        keys = as_keys(key, self.backend.xp)
        batch_shape(key=keys.shape, probabilities=self.form.batch)
        return member_keys(keys, members, len(self.form.batch))


def read_call(
    key: Key,
    probabilities: ArrayLike,
    tables: dict[str, ArrayLike | None],
    *,
    logits: bool,
    binary: bool,
    whole: bool = False,
    **others: ArrayLike | None,
) -> DrawCall:
    """Convert and check the arguments of a draw.

    `tables` maps `counts`, `rates` or `shifts` to that argument, and at most one may be given. With
    `whole` it must hold whole numbers. The `others` are `groups`, `weights`, `where`, `ids`,
    `scores` and `free`, and any more that have a number for each individual.
    """
    named = [name for name, table in tables.items() if table is not None]
    if len(named) > 1:
        raise InputError(f"give {' or '.join(named[:2])}, but not both")
    name, table = (named[0], tables[named[0]]) if named else ("", None)
    backend = resolve(probabilities, table, *others.values(), key=key)
    groups, weights = others.pop("groups"), others.pop("weights")
    if table is None:
        groups = weights = None
    probabilities, table, weights, groups, *ordered = in_label_order(
        ("probabilities", name), probabilities, table, weights, groups, binary, **others
    )
    others = {label: x for label, x in zip(others, ordered, strict=True) if x is not None}
    where, ids, scores, free = (others.pop(x, None) for x in ("where", "ids", "scores", "free"))
    given, leading = read_individuals(
        backend, "probabilities", probabilities, weights, groups, binary, where
    )
    size = given.values.shape[-1 if binary else -2]
    if ids is not None:
        ids = _read_ids(backend, ids if where is None else gaps_filled(ids, "ids"), size)
        leading["ids"] = tuple(ids.low.shape[:-1])
    if scores is not None:
        scores = _read_scores(backend, scores, given, binary)
        leading["scores"] = tuple(scores.shape[: -1 if binary else -2])
    for label, value in others.items():
        others[label] = array = backend.floats(value, label)
        require_axes(label, array, individuals=size)
        leading[label] = tuple(array.shape[:-1])
    if table is None:
        form = CallForm(batch_shape(**leading), logits, binary)
    else:
        table, free = _read_table(backend, name, table, free, whole)
        outcomes = None if binary else given.values.shape[-1]
        if name == "shifts":
            outcomes = 2  # Shifts have an axis of outcomes even for an event.
        form = read_form(
            given, leading, name, table, logits=logits, binary=binary, outcomes=outcomes
        )
    return DrawCall(backend, DrawRequest(given, table, free, ids, scores), form, name, others)


def _read_table(
    backend: Backend, name: str, table: ArrayLike, free: ArrayLike | None, whole: bool
) -> tuple[Array, Array | None]:
    """Return the table, as integers if it must be `whole`, and the mask of the free outcomes."""
    if free is not None:
        # Anything may stand at a free outcome, and NaN is no integer.
        floats = backend.floats(table, name)
        free = read_free(backend, free, name, floats)
        if is_traced(table, free):
            table = without_free(floats, free)
        else:
            table = without_free(on_host(table, name), to_numpy(free))
    return (as_counts(table, name, backend) if whole else backend.floats(table, name)), free


def _read_ids(backend: Backend, ids: ArrayLike, size: int) -> Ids:
    """Convert ids of any integer width to `Ids`, without losing any of their bits."""
    xp = backend.xp
    if is_traced(ids):
        ids = xp.asarray(ids)
    usable_kind = "signed integer" if is_torch(ids) else "integral"
    if (is_jax(ids) or is_torch(ids)) and xp.isdtype(ids.dtype, usable_kind):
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
    """Convert the ids to NumPy int64. Unsigned ones keep their bits."""
    try:
        array = to_numpy(ids)
    except ValueError as error:
        raise InputError(f"ids must be a rectangular array of integers: {error}") from None
    if array.dtype.kind in "iu":
        return array.astype(np.int64, copy=False)
    if array.dtype.kind != "f":
        raise InputError(
            f"ids must be integers of up to 64 bits, not {array.dtype}. "
            "For labels, use the id of align"
        )
    whole = resolve().integers(array, "ids")
    if np.abs(array).max(initial=0) > 2 / np.finfo(array.dtype).eps:
        raise InputError(
            f"ids are too large for {array.dtype} to tell apart; give them as integers"
        )
    return whole


def warn_of_repeats(ids: Ids | None, given: Individuals, form: CallForm) -> None:
    """Warn if two people with several possible outcomes share an id. Padding may repeat ids."""
    if ids is None or is_traced(ids, given):
        return
    numbers = to_numpy(ids.low)
    if ids.high is not None:
        numbers = (to_numpy(ids.high).astype(np.int64) << 32) | numbers.astype(np.uint32)
    rising = (numbers[..., 1:] > numbers[..., :-1]).all()
    if rising or np.diff(np.sort(numbers)).all():
        return
    values, (never, always) = to_numpy(given.values), (-np.inf, np.inf) if form.logits else (0, 1)
    unsure = (values > never) & (values < always) if form.binary else (values > never).sum(-1) > 1
    if given.where is not None:
        unsure = unsure & to_numpy(given.where)
    if given.weights is not None:
        unsure = unsure & (to_numpy(given.weights) > 0)
    numbers, unsure = np.broadcast_arrays(numbers, unsure)
    order = np.lexsort((numbers, ~unsure))
    numbers, unsure = (np.take_along_axis(x, order, -1) for x in (numbers, unsure))
    if (repeated := (numbers[..., 1:] == numbers[..., :-1]) & unsure[..., 1:]).any():
        *problem, place = first_index(repeated)
        first, second = (subscript((*problem, int(order[*problem, place + k]))) for k in range(2))
        shared = numbers[*problem, place]
        warn(
            f"individuals {first} and {second} both have the id {shared}, so they cannot each "
            "have their own random numbers. Give every individual an id of their own",
            InputWarning,
        )


def _read_scores(backend: Backend, scores: ArrayLike, given: Individuals, binary: bool) -> Array:
    """Convert the scores, and check that there is one for each probability."""
    scores, shape = backend.floats(scores, "scores"), given.values.shape
    if binary:
        require_axes("scores", scores, individuals=shape[-1])
    else:
        require_axes("scores", scores, individuals=shape[-2], outcomes=shape[-1])
    return scores
