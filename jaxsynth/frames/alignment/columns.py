"""The columns of a table to align."""

import numpy as np

from jaxsynth._backend.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.alignment.people import ROW_SLACK
from jaxsynth.frames.files.table import Table


def find_columns(
    people: Table, columns: list[str], by: list[str], weight: str | None
) -> tuple[Table, list[str], list[str], str | None]:
    """The table, and its own names for the others.

    If they are named by the lower row of a two-row header, as the targets will name them too, the
    upper row is dropped wherever it tells no columns apart.
    """
    if not columns:
        raise InputError("columns must name at least one column of probabilities")
    roles = {"probability": columns, "group": by, "weight": [] if weight is None else [weight]}
    found = {name: people.column(name, role) for role, names in roles.items() for name in names}
    used = [found[name] for names in roles.values() for name in names]
    if twice := [name for name in used if used.count(name) > 1]:
        raise InputError(f"column {twice[0]!r} is named twice in columns, by and weight")
    if any("=" in column and "=" not in str(name) for name, column in found.items()):
        lower = {column: column.partition("=")[2] for column in people.columns}
        lower = {c: name for c, name in lower.items() if name and people.find(name) == c}
        people = people.renamed(lower)
        found = {name: lower.get(column, column) for name, column in found.items()}
    weight = None if weight is None else found[weight]
    return people, [found[name] for name in columns], [found[name] for name in by], weight


def read_probabilities(people: Table, columns: list[str]) -> np.ndarray:
    """(individuals, columns). The rows of several outcomes add up to exactly 1."""
    p = np.column_stack([people.numbers(column) for column in columns])
    sums = p.sum(axis=1)
    wrong = sums > 1 if len(columns) == 1 else np.abs(sums - 1) > ROW_SLACK
    if not wrong.any():
        return p if len(columns) == 1 else p / sums[:, None]
    row = int(np.argmax(wrong))
    if len(columns) == 1:
        raise InputError(f"{people.place(row, columns[0])}: {number(sums[row])} is above 1")
    raise InputError(
        f"{people.place(row)}: the probabilities add up to {number(sums[row])}, not 1. "
        "columns must hold every outcome, including that nothing happens"
    )
