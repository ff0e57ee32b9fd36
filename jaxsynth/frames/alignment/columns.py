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
        """Whether one column holds the probability of an event."""
        return len(self.outcomes) == 1

    @property
    def is_free(self) -> np.ndarray:
        """Which of the `outcomes` have no target."""
        return np.array([name in self.free for name in self.outcomes])


def find_columns(people: Table, asked: Columns) -> tuple[Table, Columns]:
    """Return the table, and the columns that were asked for as the table spells them.

    Under a two-row header, the caller may name a column by the lower row alone, as the targets
    will. In that case every column that its lower name identifies is renamed to it.
    """
    if not asked.outcomes:
        raise InputError("columns must name at least one column of probabilities")
    roles = {
        "probability": asked.outcomes,
        "group": asked.by,
        "weight": [] if asked.weight is None else [asked.weight],
        "id": [] if asked.id is None else [asked.id],
        "score": asked.scores,
        "free": asked.free,
    }
    spelling = {name: people.column(name, role) for role, names in roles.items() for name in names}
    used = [spelling[name] for name in (*asked.outcomes, *asked.by, *roles["weight"])]
    if twice := [name for name in used if used.count(name) > 1]:
        raise InputError(f"column {twice[0]!r} is named twice in columns, by and weight")
    # A column under a two-row header is called "upper=lower".
    if any("=" in column and "=" not in str(name) for name, column in spelling.items()):
        lower = {column: column.partition("=")[2] for column in people.columns}
        lower = {c: name for c, name in lower.items() if name and people.find(name) == c}
        people = people.renamed(lower)
        spelling = {name: lower.get(column, column) for name, column in spelling.items()}
    columns = Columns(
        outcomes=[spelling[name] for name in asked.outcomes],
        by=[spelling[name] for name in asked.by],
        weight=None if asked.weight is None else spelling[asked.weight],
        id=None if asked.id is None else spelling[asked.id],
        scores=[spelling[name] for name in asked.scores],
        free=[spelling[name] for name in asked.free],
    )
    _require_matching(columns)
    return (people if columns.id is None else people.as_written(columns.id)), columns


def _require_matching(columns: Columns) -> None:
    """Check that the scores and the free outcomes fit the outcomes."""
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
    if len(columns) == 1:
        if (sums > 1).any():
            row = int(np.argmax(sums > 1))
            raise InputError(f"{people.place(row, columns[0])}: {number(sums[row])} is above 1")
        return p
    if (wrong := np.abs(sums - 1) > ROW_SLACK).any():
        row = int(np.argmax(wrong))
        raise InputError(
            f"{people.place(row)}: the probabilities add up to {number(sums[row])}, not 1. "
            "columns must hold every outcome, including that nothing happens"
        )
    return np.asarray(p / sums[:, None])
