"""The columns of a table to align."""

from dataclasses import dataclass

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.alignment.people import ROW_SLACK
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.table import Table


@dataclass(frozen=True)
class Columns:
    """The names of a table's columns, by their use."""

    outcomes: list[str]
    by: list[str]
    weight: str | None
    id: str | None
    scores: list[str]
    free: list[str]
    """Those of the `outcomes` that have no target."""

    @property
    def binary(self) -> bool:
        return len(self.outcomes) == 1

    @property
    def is_free(self) -> np.ndarray:
        return np.array([name in self.free for name in self.outcomes])


def find_columns(people: Table, asked: Columns) -> tuple[Table, Columns]:
    """Return the table, and the columns that were asked for as the table spells them.

    If they are named by the lower row of a two-row header, as the targets will name them too, the
    upper row is dropped wherever it tells no columns apart.
    """
    if not asked.outcomes:
        raise InputError("columns must name at least one column of probabilities")
    apart = {"probability": asked.outcomes, "group": asked.by, "weight": _as_list(asked.weight)}
    roles = apart | {"id": _as_list(asked.id), "score": asked.scores, "free": asked.free}
    found = {name: people.column(name, role) for role, names in roles.items() for name in names}
    used = [found[name] for names in apart.values() for name in names]
    if twice := [name for name in used if used.count(name) > 1]:
        raise InputError(f"column {twice[0]!r} is named twice in columns, by and weight")
    if any("=" in column and "=" not in str(name) for name, column in found.items()):
        lower = {column: column.partition("=")[2] for column in people.columns}
        lower = {c: name for c, name in lower.items() if name and people.find(name) == c}
        people = people.renamed(lower)
        found = {name: lower.get(column, column) for name, column in found.items()}
    outcomes, by, weight, ids, scores, free = ([found[x] for x in each] for each in roles.values())
    columns = Columns(outcomes, by, next(iter(weight), None), next(iter(ids), None), scores, free)
    _require_matching(columns)
    return (people if columns.id is None else people.as_written(columns.id)), columns


def _as_list(name: str | None) -> list[str]:
    return [] if name is None else [name]


def _require_matching(columns: Columns) -> None:
    outcomes = columns.outcomes
    if columns.scores and len(columns.scores) != len(outcomes):
        raise InputError(
            f"scores must name one column for each of {listing(outcomes)}, in that order, not "
            f"{listing(columns.scores)}"
        )
    if others := [name for name in columns.free if name not in outcomes]:
        raise InputError(f"free names {others[0]!r}, which is not one of {listing(outcomes)}")
    if columns.is_free.all():
        raise InputError("free names every one of columns, which leaves nothing to align")


def read_probabilities(people: Table, columns: list[str]) -> np.ndarray:
    """Read the probabilities as (individuals, columns). Several outcomes are scaled to sum to 1."""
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
