"""Read the arguments that the alignment functions share, and name what is wrong with them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import (
    Array,
    ArrayLike,
    Backend,
    constant,
    full,
    is_traced,
    namespace,
    resolve,
    to_numpy,
)
from jaxsynth._backend.batches import flatten_batch
from jaxsynth._backend.calls.checks import (
    batch_shape,
    first_index,
    non_negative,
    number,
    require_axes,
    require_values,
    subscript,
)
from jaxsynth._backend.calls.labels import follow_labels
from jaxsynth._backend.calls.results import result
from jaxsynth._backend.errors import InputError
from jaxsynth.alignment.people import ROW_SLACK, People, valid_rows


@dataclass(frozen=True)
class CallForm:
    """How to read a call's arrays."""

    batch: tuple[int, ...]
    logits: bool
    binary: bool
    """`values` has no axis of outcomes: it is for the first of two, the event."""

    @property
    def value_axes(self) -> int:
        """How many of the last axes of `values` belong to one problem."""
        return 1 if self.binary else 2


@result
class Individuals:
    """The arguments with a value for each individual, as the caller shaped them."""

    values: Array
    weights: Array | None
    groups: Array | None
    where: Array | None = None


def in_label_order(
    names: tuple[str, str],
    values: ArrayLike,
    table: ArrayLike,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
    binary: bool,
    **others: ArrayLike | None,
) -> list[ArrayLike]:
    """Reorder pandas arguments so that their labels agree, and return all in the order given.

    `table` holds the targets, counts, rates or shifts, and `names` are what messages call `values`
    and `table`. The `others` are `free`, `scores`, or arguments with a value for each individual.
    """
    outcomes = () if binary else ("outcomes",)
    # Shifts have an axis of outcomes even for an event.
    by_outcome = ("outcomes",) if names[1] == "shifts" else outcomes
    of_values = "individuals", *outcomes
    of_table = by_outcome if groups is None else ("groups", *by_outcome)
    axes = {"free": of_table, "scores": of_values}
    return follow_labels(
        (names[0], values, of_values),
        (names[1], table, of_table),
        ("weights", weights, ("individuals",)),
        ("groups", groups, ("individuals",)),
        *((name, value, axes.get(name, ("individuals",))) for name, value in others.items()),
        numbered=["groups"],
    )


def gaps_filled(numbers: ArrayLike | None, name: str) -> ArrayLike | None:
    """Replace missing integers by -1, since the rows that are not at risk may have them."""
    array = None if numbers is None else resolve().as_it_is(numbers, name)
    if isinstance(array, np.ndarray) and array.dtype.kind == "f":
        return np.where(np.isnan(array), -1, array)
    return array


def read_individuals(
    backend: Backend,
    name: str,
    values: ArrayLike,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
    binary: bool,
    where: ArrayLike | None = None,
) -> tuple[Individuals, dict[str, tuple[int, ...]]]:
    """Convert the arguments and check their shapes. Also gives each one's leading axes."""
    values = backend.floats(values, name)
    if values.ndim == 1 and not binary:
        raise InputError(
            f"{name} must have shape (..., individuals, outcomes), not {tuple(values.shape)}. For "
            "the probabilities of one event, use logit_scale_binary, or binary=True elsewhere"
        )
    require_axes(name, values, individuals=None, **({} if binary else {"outcomes": None}))
    *batch, size = values.shape if binary else values.shape[:-1]
    groups = groups if where is None else gaps_filled(groups, "groups")
    given = Individuals(
        values,
        None if weights is None else backend.floats(weights, "weights"),
        None if groups is None else backend.integers(groups, "groups"),
        None if where is None else backend.mask(where, "where"),
    )
    leading = {name: tuple(batch)}
    optional = {"weights": given.weights, "groups": given.groups, "where": given.where}
    for label, array in optional.items():
        if array is not None:
            require_axes(label, array, individuals=size)
            leading[label] = tuple(array.shape[:-1])
    return given, leading


def read_form(
    given: Individuals,
    leading: dict[str, tuple[int, ...]],
    name: str,
    table: Array,
    *,
    logits: bool,
    binary: bool,
    outcomes: int | None,
) -> CallForm:
    """Check the shape of `table`, the argument called `name`, and find the call's batch shape.

    The table is (..., [groups], [outcomes]), with no axis of outcomes if `outcomes` is `None`.
    `leading` has the batch axes of the other arguments, by name.
    """
    axes: dict[str, Any] = {} if given.groups is None else {"groups": None}
    axes |= {} if outcomes is None else {"outcomes": outcomes}
    require_axes(name, table, **axes)
    batch = batch_shape(**leading, **{name: table.shape[: table.ndim - len(axes)]})
    if 0 in batch:
        raise InputError(f"the leading axes {batch} hold no problem to solve")
    return CallForm(batch, logits, binary)


def flatten_people(given: Individuals, form: CallForm, count: int) -> tuple[People, Array]:
    """Convert to `People` with one axis of problems, inside a kernel. An event gets two columns.

    Also returns, for each problem, whether everyone's group is among the `count` that exist.
    """
    xp = namespace(given.values)

    def flatten(array: Array | None, ndim: int) -> Array:
        if array is None:
            return None
        leading = tuple(array.shape[: array.ndim - ndim])
        return flatten_batch(array, leading if math.prod(leading) == 1 else form.batch, ndim)

    values, present = flatten(given.values, form.value_axes), flatten(given.where, 1)
    weights, groups = flatten(given.weights, 1), flatten(given.groups, 1)
    if present is not None:
        values = _only_for(present, values, form.logits, form.binary)
        weights = None if weights is None else xp.where(present, weights, 0.0)
    if form.binary and form.logits:
        # Neither column may be +∞.
        high = values > 0
        values = xp.stack([xp.where(high, 0.0, values), xp.where(high, -values, 0.0)], axis=-1)
    elif form.binary:
        values = xp.stack([values, 1 - values], axis=-1)
    people = People(values, weights, groups, form.logits, present)
    if weights is not None:
        people = _without_unusable(people, count)
    if people.groups is None:
        return people, full((1,), True, values, xp.bool)
    exists = (people.groups >= 0) & (people.groups < count)
    exists = exists if people.present is None else exists | ~people.present
    return replace(people, groups=xp.clip(people.groups, 0, count - 1)), xp.all(exists, axis=-1)


def _only_for(kept: Array, values: Array, logits: bool, binary: bool) -> Array:
    """Keep the values of those who are `kept`, and make the others certain of the last outcome."""
    xp, (never, always) = namespace(kept), (-math.inf, 0) if logits else (0, 1)
    if binary:
        return xp.where(kept, values, float(never))
    certain = constant([never] * (values.shape[-1] - 1) + [always], values)
    return xp.where(kept[..., None], values, certain)


def _without_unusable(people: People, count: int) -> People:
    """Leave out each row of weight 0 whose probabilities or group are not valid."""
    xp, usable = namespace(people.values), valid_rows(replace(people, weights=None))
    # An invalid row with a nonzero weight is still an error, which a NaN weight now signals.
    weights = xp.where(usable | (people.weights == 0), people.weights, math.nan)
    present = usable if people.present is None else usable & people.present
    if people.groups is not None:
        present = present & (people.groups >= 0) & (people.groups < count)
    present = present | (weights != 0)
    weights = xp.where(present, weights, 0.0)
    values = _only_for(usable, people.values, people.logits, False)
    return replace(people, values=values, weights=weights, present=present)


def flatten_table(table: Array, given: Individuals, form: CallForm) -> Array:
    """Flatten (..., [groups], outcomes) to (problems, groups, outcomes), inside a kernel."""
    return flatten_batch(table[..., None, :] if given.groups is None else table, form.batch, 2)


def require_valid(name: str, given: Individuals, form: CallForm, count: int) -> None:
    """Raise for the first bad value that is not traced. It is slow: call it after a failure."""
    if is_traced(given.where):
        return
    ignored = np.array(False) if given.where is None else ~to_numpy(given.where)
    if given.weights is not None and not is_traced(given.weights):
        weights, rule = to_numpy(given.weights), "it must be finite and not negative"
        require_values("weights", weights, non_negative(weights) | ignored, rule)
        ignored = ignored | (weights == 0)
    if given.groups is not None and not is_traced(given.groups):
        groups = to_numpy(given.groups)
        rule = f"there are {count} groups, numbered from 0"
        require_values("groups", groups, ((groups >= 0) & (groups < count)) | ignored, rule)
    if is_traced(given.values):
        return
    skipped = ignored if form.binary else ignored[..., None]
    values, skipped = np.broadcast_arrays(to_numpy(given.values), skipped)
    if form.logits:
        allowed = ~np.isnan(values) if form.binary else values < np.inf
        rule = "a logit must be a number, or -inf for no chance"
    else:
        allowed, rule = non_negative(values), "it must be finite and not negative"
    require_values(name, values, allowed | skipped, rule)
    if form.binary:
        require_values(
            name, values, form.logits | (values <= 1) | skipped, "a probability is at most 1"
        )
    elif form.logits:
        if (empty := np.all(values == -np.inf, axis=-1) & ~ignored).any():
            raise InputError(f"{name}{subscript(first_index(empty))} has no possible outcome")
    elif (off := (np.abs(values.sum(axis=-1) - 1) > ROW_SLACK) & ~ignored).any():
        row = first_index(off)
        raise InputError(
            f"{name}{subscript(row)} adds up to {number(values[row].sum())}, not 1. The last axis "
            "must hold every outcome, including that nothing happens"
        )


def one_group(given: Individuals, form: CallForm, place: tuple[int, ...]) -> tuple[Array, Array]:
    """Return the possible outcomes and the weights of one group's individuals, for a message.

    `place` is the problem's index in the batch, followed by the group's number if there are groups.
    """

    def problem(array: Array, ndim: int) -> Array:
        on_host = to_numpy(array)
        problems = np.broadcast_to(on_host, form.batch + on_host.shape[-ndim:])
        return problems[place[: len(form.batch)]]

    values = problem(given.values, form.value_axes)
    never, always = (-np.inf, np.inf) if form.logits else (0, 1)
    can = np.stack([values > never, values < always], axis=-1) if form.binary else values > never
    weights = np.ones(len(can)) if given.weights is None else problem(given.weights, 1)
    inside = np.full(len(can), True) if given.where is None else problem(given.where, 1)
    if given.groups is not None:
        inside = inside & (problem(given.groups, 1) == place[-1])
    return can[inside], weights[inside].astype(float)
