"""Make the tables of synthetic households and persons, and `expanded_household_ids`.

That table, the *expanded ids*, gives the zones and the seed id of each synthetic household. The
*seed* is PopulationSim's word for the sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.labels import did_you_mean, listing
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.pieces import Chunks, Lookup, Piece
from jaxsynth.frames.output.tables import row_chunks
from jaxsynth.frames.projects.inputs.settings import File
from jaxsynth.frames.projects.outputs.typed_csv import typed_lookup
from jaxsynth.frames.projects.outputs.weights import Member
from jaxsynth.frames.projects.project import Project

COPIES = "integer_weight"


@dataclass(frozen=True)
class SyntheticHouseholds:
    """Synthetic households, as arrays with a value for each."""

    places: pd.DataFrame
    """The distinct rows of zones, from the seed geography down, which `place` indexes."""
    place: np.ndarray
    record: np.ndarray
    """Each household's row in the table of seed households."""
    copies: np.ndarray
    """How many copies of that record its zone got."""
    ids: np.ndarray

    @classmethod
    def drawn(cls, member: Member) -> "SyntheticHouseholds":
        """Expand a member's draw into households, by zone and seed id, and numbered from 1."""
        project, (zone, record, copies) = member.project, member.entries
        places = project.zones[project.settings.places]
        distinct = cls(places, zone, project.used[record], copies, copies).in_order(project)
        each = distinct.take(np.repeat(np.arange(len(zone)), distinct.copies))
        return replace(each, ids=np.arange(len(each.ids)) + 1)

    def take(self, rows: np.ndarray | slice) -> "SyntheticHouseholds":
        columns = self.place, self.record, self.copies, self.ids
        return SyntheticHouseholds(self.places, *(column[rows] for column in columns))

    def in_order(self, project: Project) -> "SyntheticHouseholds":
        """Sort the households by their zones and then by their seed ids, as PopulationSim does."""
        places = np.asarray(self.places.groupby(list(self.places)).ngroup())
        seeds = project.seed.table.frame[project.settings.household_id]
        records = pd.factorize(seeds, sort=True)[0]
        keys = places[self.place] * len(records) + records[self.record]
        return self.take(np.argsort(keys, kind="stable"))

    def followed_by(self, new: "SyntheticHouseholds", last_id: int) -> "SyntheticHouseholds":
        """Append new households, whose ids continue from `last_id`."""
        return SyntheticHouseholds(
            pd.concat([self.places, new.places], ignore_index=True),
            np.concatenate([self.place, new.place + len(self.places)]),
            np.concatenate([self.record, new.record]),
            np.concatenate([self.copies, new.copies]),
            np.concatenate([self.ids, new.ids + last_id]),
        )


class _SeedColumns(NamedTuple):
    """The columns that a file of synthetic households or persons copies from the seed."""

    lookup: Lookup
    with_seed_id: bool
    clashing: list[str]
    """Column names that the expanded ids also have. As in PopulationSim's merge, the column from
    the expanded ids gets the suffix `_x`, and the one from the seed gets `_y`."""


class HouseholdTables:
    """Makes the tables of expanded ids, synthetic households and synthetic persons."""

    def __init__(self, project: Project) -> None:
        self.settings, self.seed = settings, seed = project.settings, project.seed
        self._seed_ids = typed_lookup(seed.table.frame[[settings.household_id]])
        self.copied = [self._seed_ids.written, project.zones]
        """The frames whose cells are copied into the tables."""
        if synthetic := settings.synthetic:
            self._of_households = self._seed_columns(synthetic.households, seed.table)
            if synthetic.persons and seed.persons is not None:
                self._of_persons = self._seed_columns(synthetic.persons, seed.persons)

    def expanded_ids(self, households: SyntheticHouseholds) -> Chunks:
        """Yield the table that gives each household's zones and seed id."""
        return (pieces for _, pieces in self._expanded(households, with_seed_id=True))

    def households(self, households: SyntheticHouseholds) -> Chunks:
        """Yield the table of households: the new id, the zones, and the seed's columns."""
        synthetic, columns = self.settings.synthetic, self._of_households
        assert synthetic is not None
        for part, expanded in self._expanded(households, columns.with_seed_id, columns.clashing):
            ids = _integers(synthetic.household_id, part.ids)
            yield [ids, *expanded, Piece(columns.lookup, part.record)]

    def persons(self, households: SyntheticHouseholds) -> Chunks:
        """Yield the table of persons: any id, the zones, the household id and seed columns."""
        synthetic, columns = self.settings.synthetic, self._of_persons
        assert synthetic is not None
        # Household 7's persons are 701, 702 and so on, so no other household can change their ids.
        digits = max(len(str(self.seed.sizes.max())), 2)
        for part, expanded in self._expanded(households, columns.with_seed_id, columns.clashing):
            home, person, place = self.seed.persons_of(part.record)
            of_households = [*expanded, _integers(synthetic.household_id, part.ids)]
            pieces = [*(piece.take(home) for piece in of_households), Piece(columns.lookup, person)]
            if synthetic.person_id:
                ids = part.ids[home] * 10**digits + place + 1
                pieces.insert(0, _integers(synthetic.person_id, ids))
            yield pieces

    def _expanded(
        self, households: SyntheticHouseholds, with_seed_id: bool, clashing: Sequence[str] = ()
    ) -> Iterator[tuple[SyntheticHouseholds, list[Piece]]]:
        """Yield each chunk of the households, with its columns of the expanded ids."""
        renamed = {name: f"{name}_x" for name in clashing}
        places = typed_lookup(households.places.rename(columns=renamed))
        for part in map(households.take, row_chunks(max(len(households.ids), 1))):
            pieces = [Piece(places, part.place)]
            if with_seed_id:
                pieces.append(Piece(self._seed_ids, part.record))
            # PopulationSim drops this column only where it has grouped the households.
            if not self.settings.grouped:
                pieces.append(_integers(renamed.get(COPIES, COPIES), part.copies))
            yield part, pieces

    def _seed_columns(self, file: File, table: Table) -> _SeedColumns:
        """Select a file's columns from a seed table, and warn of any that the table lacks."""
        settings, in_table = self.settings, {name: table.find(name) for name in file.columns}
        if absent := [name for name, column in in_table.items() if column is None]:
            doubt(
                f"{file.name} will lack {listing(absent, 20)}, as {table.name} does."
                + did_you_mean(absent[0], [name for name in table.columns if name not in in_table])
            )
        left_out = None, settings.seed_geography, settings.household_id
        names = [name for name in file.columns if in_table[name] not in left_out]
        frame = table.frame[[in_table[name] for name in names]].set_axis(names, axis=1)
        self.copied.append(frame)
        taken = settings.places if settings.grouped else [*settings.places, COPIES]
        clashing = [name for name in names if name in taken]
        lookup = typed_lookup(frame.rename(columns={name: f"{name}_y" for name in clashing}))
        return _SeedColumns(lookup, settings.household_id in file.columns, clashing)


def _integers(name: str, values: np.ndarray) -> Piece:
    return Piece(typed_lookup(pd.DataFrame({name: values}, dtype=np.int64)))
