"""The sample: its records and starting weights, and the persons of each household."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.segments import enumerate_runs
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import listing, match
from jaxsynth.frames.files.table import Table


@dataclass(frozen=True)
class Sample:
    """The records and their starting weights and, if they are households, their persons."""

    table: Table
    weights: np.ndarray
    weight: str | None = None
    household_id: str | None = None
    persons: Table | None = None
    """The persons who have a household in `table`."""
    household_of: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    """For each person, a row of `table`."""
    replicates: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The replicate weights, by their columns."""

    @property
    def tables(self) -> list[Table]:
        return [self.table] if self.persons is None else [self.table, self.persons]

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many persons each record has."""
        return np.bincount(self.household_of, minlength=len(self.table))

    @cached_property
    def by_household(self) -> np.ndarray:
        """The rows of the persons, sorted by their households."""
        return np.argsort(self.household_of, kind="stable")

    def in_use(self, of_persons: bool) -> np.ndarray:
        """Mark the records that have a weight or, with `of_persons`, their persons."""
        return (self.weights > 0)[self.household_of] if of_persons else self.weights > 0

    def persons_of(self, records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the persons of some records as (index into `records`, row, number in household)."""
        household, place = enumerate_runs(self.sizes[records])
        firsts = np.cumsum(self.sizes) - self.sizes
        return household, self.by_household[firsts[records][household] + place], place


def read_sample(
    table: Table, weight: str | None, persons: Table | None, household_id: str | None
) -> Sample:
    """Check the weights, and link persons to households by their ids."""
    weight = weight and table.column(weight, "weight")
    weights = table.numbers(weight) if weight else np.ones(len(table))
    if weight:
        table.require_plain_counts([weight])
    if (unused := np.flatnonzero(weights == 0)).size:
        note(f"{table.place(unused[0], weight)} is 0. Such rows are not used: {unused.size:,}.")
    if not weights.any():
        raise InputError(f"{table.name}: every weight in {weight!r} is 0")
    if household_id is None:
        if persons is not None:
            shared = [column for column in table.columns if persons.find(column)]
            raise InputError(
                "persons need household_id (--household-id), the column that links them to their "
                f"households. The two tables share {listing(shared)}"
            )
        return Sample(table, weights, weight)

    column = table.column(household_id, "household id")
    table = table.as_written(column)
    codes, labels = table.categories(column)
    ids = [labels[code] for code in codes]
    if "" in ids:
        raise InputError(f"{table.place(ids.index(''), column)}: the id is empty")
    if len(set(ids)) < len(ids):
        twice = np.flatnonzero(codes == np.argmax(np.bincount(codes)))
        raise InputError(
            f"{table.place(twice[1], column)}: household {ids[twice[0]]!r} is also in row "
            f"{table.rows[twice[0]]}"
        )
    if persons is None:
        return Sample(table, weights, weight, column)

    persons = persons.renamed({persons.column(household_id, "household id"): column})
    persons = persons.as_written(column)
    codes, labels = persons.categories(column)
    household = match(labels, ids, ids=True)[codes]
    if (household < 0).all():
        raise InputError(
            f"no person of {persons.name} has a household in {table.name}: their ids look like "
            f"{labels[0]!r} and {ids[0]!r}"
        )
    if (unlinked := np.flatnonzero(household < 0)).size:
        doubt(
            f"{unlinked.size:,} person(s) of {persons.name} have no household in {table.name} and "
            f"are left out: {column} "
            f"{listing([labels[i] for i in np.unique(codes[unlinked])], 5)}."
        )
    if (empty := np.setdiff1d(np.flatnonzero(weights), household)).size:
        doubt(
            f"{empty.size:,} household(s) of {table.name} have no persons in {persons.name}, and "
            f"are used as they are: {column} {listing([ids[i] for i in empty], 5)}."
        )
    linked = household >= 0
    return Sample(table, weights, weight, column, persons.take(linked), household[linked])
