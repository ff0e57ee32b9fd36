"""Reorder pandas arguments so that their labels agree, before they become arrays."""

import sys
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxsynth._backend.arrays import ArrayLike
from jaxsynth._backend.errors import InputWarning, warn

Axis: TypeAlias = str | int
"""What an axis stands for, such as "outcomes" or a table's axis 0. Batch axes are -1 and -2."""
Argument: TypeAlias = tuple[str, ArrayLike, Sequence[Axis]]
"""A name for messages, the caller's value, and what its last axes, after any batch, stand for."""

_SHOWN = 4


class _AxisLabels(NamedTuple):
    """One axis of a Series or a DataFrame."""

    place: str
    axis: Axis
    values: Any

    @property
    def are_row_numbers(self) -> bool:
        """Whether these are pandas' default labels, which mean nothing."""
        values = self.values
        return type(values).__name__ == "RangeIndex" and (values.start, values.step) == (0, 1)

    def __str__(self) -> str:
        shown = ", ".join(map(repr, self.values[:_SHOWN].tolist()))
        return f"{self.place} ({shown}{(', ...' if len(self.values) > _SHOWN else '')})"


def follow_labels(*arguments: Argument, numbered: Collection[Axis] = ()) -> list[ArrayLike]:
    """Return the arguments' values, with each axis ordered as in the first argument that labels it.

    Labels that do not match are left in their order, with a warning. A `numbered` axis is one whose
    positions another argument refers to, as `groups` does. If its labels are 0, 1, ... in any
    order, they are sorted.
    """
    if "pandas" not in sys.modules or not any(_is_labelled(value) for _, value, _ in arguments):
        return [value for _, value, _ in arguments]
    all_labels = [labels for argument in arguments for labels in _labels_of(*argument)]
    # In reverse, so that the first argument to label an axis sets its order.
    references = {
        labels.axis: labels for labels in reversed(all_labels) if not labels.are_row_numbers
    }
    for axis in references.keys() & numbered:
        if _are_numbers(values := references[axis].values):
            ascending = values.take(np.argsort(list(values)))
            references[axis] = references[axis]._replace(values=ascending)
    for labels in all_labels:
        if labels.are_row_numbers and labels.axis in references:
            _warn_if_shuffled(references[labels.axis], labels)
    return [_in_order(*argument, references) for argument in arguments]


def each(name: str, values: Sequence[ArrayLike]) -> list[Argument]:
    """Return an `Argument` for each of a list of margins, where margin k lies along axis k."""
    return [(f"{name}[{k}]", value, (k,)) for k, value in enumerate(values)]


def axis_names(table: ArrayLike) -> ArrayLike:
    """Return an empty DataFrame whose columns are a table's two axis names, or `None` if unnamed.

    Given to `follow_labels`, it puts another argument's columns in the order of the table's axes.
    """
    if "pandas" not in sys.modules or not _is_labelled(table) or getattr(table, "ndim", 0) != 2:
        return None
    names = [axis.name for axis in table.axes]
    return None if None in names else type(table)(columns=names)


def _is_labelled(value: ArrayLike) -> bool:
    """Whether this is a Series or a DataFrame, or a list that starts with one."""
    if isinstance(value, list | tuple):
        return bool(value) and _is_labelled(value[0])
    pandas = sys.modules["pandas"]
    # Another thread may be halfway through importing pandas.
    return any(isinstance(value, getattr(pandas, kind, ())) for kind in ("Series", "DataFrame"))


def _labels_of(name: str, value: ArrayLike, axes: Sequence[Axis]) -> Iterator[_AxisLabels]:
    """Yield the labelled axes of an argument, each with what it stands for."""
    if not _is_labelled(value):
        return
    if isinstance(value, list | tuple):
        for k, item in enumerate(value):
            yield from _labels_of(f"{name}[{k}]", item, axes)
        return
    meanings = (-2, -1, *axes)[-value.ndim :]
    for part, axis, labels in zip(("index", "columns"), meanings, value.axes, strict=False):
        yield _AxisLabels(f"the {part} of {name}", axis, labels)


def _in_order(
    name: str, value: ArrayLike, axes: Sequence[Axis], references: dict[Axis, _AxisLabels]
) -> ArrayLike:
    """Reorder each labelled axis of an argument to agree with its reference."""
    if not _is_labelled(value):
        return value
    if isinstance(value, list | tuple):
        return [_in_order(f"{name}[{k}]", item, axes, references) for k, item in enumerate(value)]
    for position, labels in enumerate(list(_labels_of(name, value, axes))):
        if (order := _order(labels, references)) is not None:
            value = value.take(order, axis=position)
    return value


def _order(labels: _AxisLabels, references: dict[Axis, _AxisLabels]) -> Any:
    """Return the positions that put these labels in the reference order, or `None` to keep them."""
    if labels.are_row_numbers:
        return None
    reference = references[labels.axis]
    same = labels.values.equals(reference.values)
    order = None if same else _positions(reference.values, labels.values)
    matched = same or order is not None
    for other in references.values():
        if other is not reference and _belong_to(labels, other, reference, matched):
            warn(
                f"{labels} is matched with {reference}, but looks like {other}. "
                "Are the axes in the wrong order?",
                InputWarning,
            )
            return order
    # Unequal lengths are for the check of shapes to refuse, or to allow.
    if not matched and len(labels.values) == len(reference.values):
        _warn_of_positions(labels, reference, "their labels differ, or repeat")
    return order


def _belong_to(
    labels: _AxisLabels, other: _AxisLabels, reference: _AxisLabels, matched: bool
) -> bool:
    """Whether `labels`, expected along the axis of `reference`, seem to be those of `other`.

    They do if they have the name of `other`, or if they match it and are not already `matched`.
    """
    name, expected = labels.values.name, reference.values.name
    if None not in (name, expected) and expected != name == other.values.name:
        return True
    return not matched and _positions(other.values, labels.values) is not None


def _positions(wanted: Any, given: Any) -> Any:
    """Return where each wanted label is in `given`, or `None` unless they match one to one."""
    if len(wanted) != len(given):
        return None
    # Compare as objects, or an interval would match any number inside it. Then compare as text, so
    # that 2020 matches "2020".
    wanted, given = (labels.to_flat_index().astype(object) for labels in (wanted, given))
    for as_text in False, True:
        ours, theirs = (wanted.map(str), given.map(str)) if as_text else (wanted, given)
        if ours.is_unique and theirs.is_unique and ((order := theirs.get_indexer(ours)) >= 0).all():
            return order
    return None


def _are_numbers(labels: Any) -> bool:
    """Whether these are 0, 1, ... in any order."""
    return set(labels) == set(range(len(labels)))


def _warn_if_shuffled(labels: _AxisLabels, rows: _AxisLabels) -> None:
    """Warn if `labels` are the other's row numbers in another order, as in a sorted copy."""
    values = labels.values
    if len(values) == len(rows.values) and not values.equals(rows.values) and _are_numbers(values):
        _warn_of_positions(labels, rows, "one has the other's row numbers in another order")


def _warn_of_positions(labels: _AxisLabels, other: _AxisLabels, reason: str) -> None:
    warn(
        f"{labels} and {other} are matched by position, but {reason}. Give them the same labels "
        "in the same order, or pass .to_numpy() if the positions are right",
        InputWarning,
    )
