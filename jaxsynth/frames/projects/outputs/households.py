"""The expanded ids, and the synthetic households and persons."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.csv_text import join_cells
from jaxsynth.frames.files.labels import did_you_mean, listing
from jaxsynth.frames.files.numerals import Text
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.tables import row_chunks
from jaxsynth.frames.projects.inputs.settings import File, Settings
from jaxsynth.frames.projects.outputs.typed_csv import Sheet, as_cells, as_lines, typed_names
from jaxsynth.frames.projects.outputs.weights import Member
from jaxsynth.frames.projects.project import Project, Seed

COPIES = "integer_weight"


@dataclass(frozen=True)
class SyntheticHouseholds:
    """Synthetic households, as arrays with a value for each."""

    places: pd.DataFrame
    """The distinct rows of zones, from the seed geography down, which `place` indexes."""
    place: np.ndarray
    record: np.ndarray
    """Its row of the seed households."""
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
        places = np.asarray(self.places.groupby(list(self.places)).ngroup())
        seeds = project.seed.households.frame[project.settings.household_id]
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


def _person_ids(seed: Seed, household_ids: np.ndarray, home: np.ndarray) -> np.ndarray:
    """Number household 7's persons 701, 702 and so on, so that other households have no effect."""
    digits = max(len(str(seed.residents.sizes.max())), 2)
    place = np.arange(len(home)) - np.searchsorted(home, home) + 1
    return np.asarray(household_ids[home] * 10**digits + place)


def _seed_columns(file: File, table: Table, settings: Settings) -> pd.DataFrame:
    """Select a file's columns from the seed table, and warn of any that it lacks."""
    found = {name: table.find(name) for name in file.columns}
    if absent := [name for name, column in found.items() if column is None]:
        doubt(
            f"{file.name} will lack {listing(absent, 20)}, as {table.name} does."
            + did_you_mean(absent[0], [name for name in table.columns if name not in found])
        )
    left_out = None, settings.seed_geography, settings.household_id
    names = [name for name in file.columns if found[name] not in left_out]
    return table.frame[[found[name] for name in names]].set_axis(names, axis=1)


class Writer:
    """Turns the seed's rows into text once, and copies that text for each household."""

    def __init__(self, project: Project, escape_formulas: bool) -> None:
        self.project, self.escape_formulas = project, escape_formulas
        settings, seed = project.settings, project.seed
        self._seed_ids = seed.households.frame[[settings.household_id]]
        self._frames: dict[str, pd.DataFrame] = {}
        self._lines: dict[str, Text] = {}
        if synthetic := settings.synthetic:
            pairs = (synthetic.households, seed.households), (synthetic.persons, seed.persons)
            for role, (file, table) in zip(("households", "persons"), pairs, strict=True):
                if file and table is not None:
                    self._frames[role] = _seed_columns(file, table, settings)
        self.copied = [self._seed_ids, project.zones, *self._frames.values()]

    def expanded_ids(self, households: SyntheticHouseholds) -> Sheet:
        columns, texts = self._where(households, with_seed_id=True)
        return Sheet(columns, (join_cells(*cells) for _, cells in texts))

    def households(self, households: SyntheticHouseholds) -> Sheet:
        """Make the table of households: the new id, the zones, and the seed's columns."""
        synthetic = self.project.settings.synthetic
        assert synthetic is not None
        where, texts = self._where(households, self._lists_seed_id(synthetic.households))

        def lines() -> Iterator[Text]:
            for part, cells in texts:
                yield join_cells(as_cells(part.ids), *cells, *self._of("households", part.record))

        left, right = _apart(where, typed_names(self._frames["households"]))
        return Sheet([(synthetic.household_id, "int64"), *left, *right], lines())

    def persons(self, households: SyntheticHouseholds) -> Sheet:
        """Make the table of persons: any own id, the zones, the household's id and seed columns."""
        synthetic = self.project.settings.synthetic
        assert synthetic is not None
        assert synthetic.persons is not None
        where, texts = self._where(households, self._lists_seed_id(synthetic.persons))
        seed = self.project.seed

        def lines() -> Iterator[Text]:
            for part, cells in texts:
                home, person = seed.persons_of(part.record)
                shared = join_cells(*cells, as_cells(part.ids)).take(home)
                ids = [as_cells(_person_ids(seed, part.ids, home))] if synthetic.person_id else []
                yield join_cells(*ids, shared, *self._of("persons", person))

        left, right = _apart(where, typed_names(self._frames["persons"]))
        own = [(synthetic.person_id, "int64")] if synthetic.person_id else []
        return Sheet([*own, *left, (synthetic.household_id, "int64"), *right], lines())

    def _lists_seed_id(self, file: File) -> bool:
        return self.project.settings.household_id in file.columns

    def _where(
        self, households: SyntheticHouseholds, with_seed_id: bool
    ) -> tuple[list[tuple[str, str]], Iterator[tuple[SyntheticHouseholds, list[Text]]]]:
        """Return the columns of the expanded ids, and each chunk of households with its cells."""
        places = as_lines(households.places, self.escape_formulas)
        seed_ids = as_lines(self._seed_ids, self.escape_formulas)
        # PopulationSim drops this column only where it has grouped the households.
        with_copies = not self.project.settings.grouped

        def texts() -> Iterator[tuple[SyntheticHouseholds, list[Text]]]:
            for part in map(households.take, row_chunks(len(households.ids))):
                cells = [places.take(part.place)]
                cells += [seed_ids.take(part.record)] if with_seed_id else []
                yield part, cells + ([as_cells(part.copies)] if with_copies else [])

        columns = typed_names(households.places)
        if with_seed_id:
            columns += typed_names(self._seed_ids)
        return columns + ([(COPIES, "int64")] if with_copies else []), texts()

    def _of(self, role: str, rows: np.ndarray) -> list[Text]:
        """Return some rows of the seed's households or persons as CSV text."""
        if not len(self._frames[role].columns):
            return []
        if role not in self._lines:
            self._lines[role] = as_lines(self._frames[role], self.escape_formulas)
        return [self._lines[role].take(rows)]


def _apart(
    left: list[tuple[str, str]], right: list[tuple[str, str]]
) -> list[list[tuple[str, str]]]:
    """Suffix names that both sides have with `_x` (the zone) and `_y` (the seed), as merges do."""
    both = dict(left).keys() & dict(right).keys()
    return [
        [(name + end * (name in both), dtype) for name, dtype in side]
        for side, end in ((left, "_x"), (right, "_y"))
    ]
