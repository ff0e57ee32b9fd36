"""Order the levels of ordinal attributes, and find their controls, for CBJF (docs/cbjf.md)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.read import Margin
from jaxsynth.frames.controls.sets import ControlSet
from jaxsynth.frames.files.labels import as_label, as_names, listing, match, suggest
from jaxsynth.frames.files.table import Table


@dataclass(frozen=True)
class Ordinal:
    """An ordered attribute, with its levels from lowest to highest."""

    column: str
    levels: Table
    """A row for each level, in the sample's own spelling and type."""
    controls: np.ndarray
    """For each level, the position of its control among the columns of the incidence."""
    of_record: np.ndarray
    """Each record's own level."""


def with_orders(
    table: Table, ordinal: Sequence[str] | Mapping[str, Sequence[Any] | None]
) -> tuple[Table, list[str]]:
    """Return the table with its ordinal columns as ordered categoricals, and their names."""
    orders = ordinal if isinstance(ordinal, Mapping) else dict.fromkeys(as_names(ordinal))
    ordered = {}
    for name, order in orders.items():
        column = table.column(name, "ordinal")
        values, (codes, labels) = table.frame[column], table.categories(column)
        if "" in labels:
            row = int(np.argmax(codes == labels.index("")))
            raise InputError(f"{table.place(row, column)}: an empty cell has no place in an order")
        if order is not None:
            ordered[column] = _in_given_order(table, column, list(order))
        elif isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
            ordered[column] = values
        else:
            numbers = table.parsed(column)
            if np.isnan(numbers).any() or len(set(numbers)) < len(set(codes)):
                raise InputError(
                    f"the labels of {column!r} are not all distinct numbers, so give their order, "
                    f"as in ordinal={{{column!r}: [lowest, ..., highest]}} or --ordinal "
                    f"{column}=LOWEST,...,HIGHEST. They are {listing(labels)}"
                )
            _, first, rank = np.unique(numbers, return_index=True, return_inverse=True)
            levels = values.iloc[first].tolist()
            ordered[column] = pd.Categorical.from_codes(rank, levels, ordered=True)
    frame = table.frame.copy()
    for column, values in ordered.items():
        frame[column] = values
    return replace(table, frame=frame), list(ordered)


def _in_given_order(table: Table, column: str, order: list[Any]) -> Any:
    """Return a column as an ordered categorical, whose levels keep the sample's spelling."""
    names = [as_label(level) for level in order]
    if len(set(names)) < len(names):
        raise InputError(f"the order of {column!r} names a level twice: {listing(names, 20)}")
    codes, labels = table.categories(column)
    rank = match(labels, names)[codes]
    if (rank < 0).any():
        label = labels[codes[np.argmax(rank < 0)]]
        raise InputError(f"the order of {column!r} lacks {label!r}. {suggest(label, names)}")
    levels = names if table.is_text else order
    for level, row in zip(*np.unique(rank, return_index=True), strict=True):
        levels[level] = table.frame[column].iloc[row]
    return pd.Categorical.from_codes(rank, levels, ordered=True)


def bind_ordinals(
    table: Table, columns: list[str], margins: Sequence[Margin], sets: Sequence[ControlSet]
) -> list[Ordinal]:
    """Find the control of each level of each ordinal attribute in `columns`.

    Each attribute must have a set of controls to itself. Controls are numbered as in the incidence
    matrix, where the zone's total comes first and the `sets` follow in order.
    """
    ordinals = []
    for column in columns:
        tables = [margin for margin in margins if column in margin.attributes]
        at = next((i for i, each in enumerate(sets) if each.title == repr(column)), None)
        is_finest = at is not None and sets[at].zones is sets[0].zones
        if at is None or not is_finest or len(tables) != 1 or np.isnan(sets[at].targets).any():
            raise InputError(
                f"the ordinal attribute {column!r} needs one control table of its own, for the "
                "finest zones, crossed with nothing and with no empty cell"
            )
        codes, labels = table.categories(column)
        if len(np.unique(codes * len(sets[at].names) + sets[at].codes)) > len(set(sets[at].codes)):
            raise InputError(
                f"the ordinal attribute {column!r} has several values in one category of its "
                "table. Give the sample a column of those categories"
            )
        rank = match([name.removeprefix(f"{column}=") for name in sets[at].names], labels)
        rank[sets[at].codes] = codes
        control = np.argsort(rank)[np.count_nonzero(rank < 0) :]
        values = pd.Categorical.from_codes(rank[control], dtype=table.frame[column].dtype)
        levels = replace(table, frame=pd.DataFrame({column: values}), rows=np.arange(len(values)))
        first = 1 + sum(len(each.names) for each in sets[:at])
        of_record = np.searchsorted(rank[control], codes)
        ordinals.append(Ordinal(column, levels, first + control, of_record))
    return ordinals
