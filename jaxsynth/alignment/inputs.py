"""The arguments that the alignment functions share: their shapes, and what is wrong with them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsynth._backend.arrays import Array, ArrayLike, Backend, full, is_traced, namespace, to_numpy
from jaxsynth._backend.batches import flatten_batch
from jaxsynth._backend.checks import (
    batch_shape,
    first_index,
    number,
    require_axes,
    require_non_negative,
    require_values,
    subscript,
)
from jaxsynth._backend.errors import InputError
from jaxsynth._backend.labels import follow_labels
from jaxsynth._backend.results import result
from jaxsynth.alignment.people import ROW_SLACK, Population


@dataclass(frozen=True)
class Form:
    """How to read a call's arrays."""

    batch: tuple[int, ...]
    logits: bool
    binary: bool
    """`values` has no axis of outcomes: it is for the first of two, the event."""


@result
class Individuals:
    """The arguments with a value for each individual, as the caller shaped them."""

    values: Array
    weights: Array | None
    groups: Array | None


def in_label_order(
    names: tuple[str, str],
    values: ArrayLike,
    table: ArrayLike,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
    binary: bool,
    **others: ArrayLike | None,
) -> list[ArrayLike]:
    """The arrays in the order of the labels of `values`. `names` are for the first two.

    The `others` are any of `free`, `ids` and `scores`.
    """
    outcomes = () if binary else ("outcomes",)
    # Shifts have an axis of outcomes even for an event.
    by_outcome = ("outcomes",) if names[1] == "shifts" else outcomes
    of_values = "individuals", *outcomes
    of_table = by_outcome if groups is None else ("groups", *by_outcome)
    axes = {"free": of_table, "ids": ("individuals",), "scores": of_values}
    return follow_labels(
        (names[0], values, of_values),
        (names[1], table, of_table),
        ("weights", weights, ("individuals",)),
        ("groups", groups, ("individuals",)),
        *((name, value, axes[name]) for name, value in others.items()),
        numbered=["groups"],
    )


def read_individuals(
    backend: Backend,
    name: str,
    values: ArrayLike,
    weights: ArrayLike | None,
    groups: ArrayLike | None,
    binary: bool,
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
    given = Individuals(
        values,
        None if weights is None else backend.floats(weights, "weights"),
        None if groups is None else backend.integers(groups, "groups"),
    )
    leading = {name: tuple(batch)}
    for label, array in ("weights", given.weights), ("groups", given.groups):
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
) -> Form:
    """Check a table of (..., [groups], [outcomes]), and broadcast all the leading axes."""
    axes: dict[str, Any] = {} if given.groups is None else {"groups": None}
    axes |= {} if outcomes is None else {"outcomes": outcomes}
    require_axes(name, table, **axes)
    batch = batch_shape(**leading, **{name: table.shape[: table.ndim - len(axes)]})
    if 0 in batch:
        raise InputError(f"the leading axes {batch} hold no problem to solve")
    return Form(batch, logits, binary)


def flatten_people(given: Individuals, form: Form, count: int) -> tuple[Population, Array]:
    """Inside a kernel: the flat population, and for each problem whether its groups exist."""
    xp = namespace(given.values)

    def flatten(array: Array | None, ndim: int) -> Array:
        if array is None:
            return None
        leading = tuple(array.shape[: array.ndim - ndim])
        return flatten_batch(array, leading if math.prod(leading) == 1 else form.batch, ndim)

    values, groups = flatten(given.values, 2 - form.binary), flatten(given.groups, 1)
    if form.binary and form.logits:
        # Neither column may be +∞.
        high = values > 0
        values = xp.stack([xp.where(high, 0.0, values), xp.where(high, -values, 0.0)], axis=-1)
    elif form.binary:
        values = xp.stack([values, 1 - values], axis=-1)
    known = full((1,), True, values, xp.bool)
    if groups is not None:
        known = xp.all((groups >= 0) & (groups < count), axis=-1)
        groups = xp.clip(groups, 0, count - 1)
    return Population(values, flatten(given.weights, 1), groups, form.logits), known


def flatten_table(table: Array, given: Individuals, form: Form) -> Array:
    """Inside a kernel: (..., [groups], outcomes) as (problems, groups, outcomes)."""
    return flatten_batch(table[..., None, :] if given.groups is None else table, form.batch, 2)


def require_valid(name: str, given: Individuals, form: Form, count: int) -> None:
    """Name the first visible value that is not allowed. Slow: call it once a kernel has met one."""
    if given.weights is not None:
        require_non_negative("weights", given.weights)
    if given.groups is not None and not is_traced(given.groups):
        groups = to_numpy(given.groups)
        rule = f"there are {count} groups, numbered from 0"
        require_values("groups", groups, (groups >= 0) & (groups < count), rule)
    if is_traced(given.values):
        return
    values = to_numpy(given.values)
    if form.logits:
        allowed = ~np.isnan(values) if form.binary else values < np.inf
        require_values(name, values, allowed, "a logit must be a number, or -inf for no chance")
    else:
        require_non_negative(name, values)
    if form.binary:
        require_values(name, values, form.logits | (values <= 1), "a probability is at most 1")
    elif form.logits and (empty := np.all(values == -np.inf, axis=-1)).any():
        raise InputError(f"{name}{subscript(first_index(empty))} has no possible outcome")
    elif not form.logits and (off := np.abs(values.sum(axis=-1) - 1) > ROW_SLACK).any():
        row = first_index(off)
        raise InputError(
            f"{name}{subscript(row)} adds up to {number(values[row].sum())}, not 1. The last axis "
            "must hold every outcome, including that nothing happens"
        )


def one_group(given: Individuals, form: Form, place: tuple[int, ...]) -> tuple[Array, Array]:
    """For a message: which outcomes the individuals of one group can have, and their weights."""

    def problem(array: Array, ndim: int) -> Array:
        seen = to_numpy(array)
        return np.broadcast_to(seen, form.batch + seen.shape[-ndim:])[place[: len(form.batch)]]

    values = problem(given.values, 2 - form.binary)
    never, always = (-np.inf, np.inf) if form.logits else (0, 1)
    can = np.stack([values > never, values < always], axis=-1) if form.binary else values > never
    weights = np.ones(len(can)) if given.weights is None else problem(given.weights, 1)
    inside = slice(None) if given.groups is None else problem(given.groups, 1) == place[-1]
    return can[inside], weights[inside].astype(float)
