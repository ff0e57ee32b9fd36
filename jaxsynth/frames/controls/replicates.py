"""The columns of a sample that hold its replicate weights."""

import fnmatch
from collections.abc import Sequence

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import fold, natural_order
from jaxsynth.frames.files.table import Table

_UNLIKE = 2.0
"""A replicate whose total is further from the main weights' than this factor is suspect."""


def read_replicates(
    table: Table, names: Sequence[str], weight: str | None, weights: np.ndarray
) -> dict[str, np.ndarray]:
    """Read each replicate's weights, in the order given. A name with `*` or `?` is a pattern.

    `weight` is the name of the column of main weights, if there is one, and `weights` are their
    values.
    """
    columns = [column for name in names for column in _named(table, name, weight)]
    if len(set(columns)) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise InputError(f"replicate_weights names the column {twice!r} twice")
    limits.require_memory("the replicate weights", 16.0 * len(table) * len(columns), "Use fewer.")
    table.require_plain_counts(columns)
    replicates = {column: table.numbers(column, negative=True) for column in columns}
    negative = {column: x < 0 for column, x in replicates.items()}
    stray = {column: (x > 0) & (weights == 0) for column, x in replicates.items()}
    for wrong, said in (negative, "is negative"), (stray, "is above 0 where the main weight is 0"):
        if faulty := [column for column in columns if wrong[column].any()]:
            count = sum(map(np.count_nonzero, wrong.values()))
            doubt(
                f"{table.place(int(np.argmax(wrong[faulty[0]])), faulty[0])} {said}, like "
                f"{count:,} replicate weight(s) in all. They are taken as 0."
            )
    replicates = {column: np.maximum(x, 0) * (weights > 0) for column, x in replicates.items()}
    for column, values in replicates.items():
        if not values.any():
            raise InputError(f"{table.name}: every replicate weight in {column!r} is 0")
    ratios = {column: values.sum() / weights.sum() for column, values in replicates.items()}
    if odd := [column for column, ratio in ratios.items() if not 1 / _UNLIKE < ratio < _UNLIKE]:
        doubt(
            f"{table.name}: {odd[0]!r} adds up to {ratios[odd[0]]:.3g} times the main weights, and "
            "is used as it is. Replicate weights must be whole weights, not factors"
            + (", and the main ones must be named (--weight)." if weight is None else ".")
        )
    return replicates


def _named(table: Table, name: str, weight: str | None) -> list[str]:
    """Return the column of this name, or else those that match it as a pattern, except `weight`."""
    if table.find(name) or not set("*?[") & set(name):
        return [table.column(name, "replicate weight")]
    columns = [c for c in table.columns if c != weight and fnmatch.fnmatchcase(fold(c), fold(name))]
    if not columns:
        raise InputError(f"{table.name} has no replicate weight column that matches {name!r}")
    return [columns[i] for i in natural_order(columns)]
