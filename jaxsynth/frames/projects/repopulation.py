"""Read the earlier run that a repopulation builds on, whether jaxsynth or PopulationSim made it.

A *repopulation* draws new households for some zones, and adds them to those of an earlier *base*
run or puts them in their place. The *expanded ids* are the table `expanded_household_ids`, which
gives each synthetic household's zones and seed id.
"""

import os
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.output.records import Record, files_of_run, read_record
from jaxsynth.frames.projects.inputs.csv_files import read_csv
from jaxsynth.frames.projects.inputs.folders import Folders
from jaxsynth.frames.projects.inputs.keys import Keys
from jaxsynth.frames.projects.inputs.settings import Settings
from jaxsynth.frames.projects.inputs.stores import read_store
from jaxsynth.frames.projects.inputs.tables import SEEDS, Entry, read_entries
from jaxsynth.frames.projects.inputs.yaml_files import Loaded, load_file
from jaxsynth.frames.projects.outputs.catalogue import EXPANDED
from jaxsynth.frames.projects.outputs.households import COPIES, SyntheticHouseholds
from jaxsynth.frames.projects.project import Project
from jaxsynth.frames.projects.region import positions

BASE = "base"
"""The folder in which a repopulation saves the results that it replaces."""
_STORED_BY = "setup_data_structures", "input_pre_processor", "expand_households"


def member_folder(member: int, members: int) -> str:
    """Return the prefix of a member's file names: its own folder, if there are several members."""
    return f"member-{member:04d}/" if members > 1 else ""


@dataclass
class EarlierRun:
    """The folder of the earlier run, with its record and the tables that were `read` from it."""

    folder: Path
    stores: list[Path]
    """The HDF5 files in which PopulationSim left its tables."""
    record: Record | None
    in_place: bool
    """Whether the earlier run lies in the output folder, or in `BASE` within it."""
    again: bool
    """Whether the new results replace those of another repopulation of the same base."""
    read: list[Table] = field(default_factory=list)

    @classmethod
    def find(cls, folder: Path, output: Path, settings: Settings) -> "EarlierRun":
        """Locate the earlier run.

        As in PopulationSim, a second repopulation in one folder starts from the base run again.
        """
        in_place = folder.resolve() == output.resolve()
        stores = [folder / settings.store, folder / f"final_{settings.store}"]
        record = _record_in(folder)
        if again := bool(in_place and record and record["project"].get("in_place")):
            record = _record_in(folder := folder / BASE)
        return cls(folder, list(filter(os.path.isfile, stores)), record, in_place, again)

    def seed_table(
        self, name: str, loaded: Loaded, configs: Folders, data: Folders
    ) -> Entry | Table | None:
        """Find a seed table in the base run's list of tables, or else in its HDF5 store."""
        if name not in SEEDS:
            return None
        recorded = self.record["project"].get("tables") if self.record else None
        entries = []
        if recorded and recorded.get(name):
            entry = Entry.of(Keys(recorded[name], "run.json"), name)
            # The data may have moved since, so also look for the file's bare name.
            entries += [entry, replace(entry, filename=Path(entry.filename).name)]
        others = (load_file(path).values for path in configs.every("settings.yaml"))
        for values in loaded.values, *others:
            keys = Keys(values, "the base run's settings")
            lists = ["input_table_list"] if "input_table_list" in keys.values else []
            entries += filter(None, [read_entries(keys, lists).get(name)])
        present = next((entry for entry in entries if data.every(entry.filename)), None)
        # An entry whose file is gone gives an error that names the file.
        return present or self._stored(name) or next(iter(entries), None)

    def households(self, project: Project, members: int) -> list[SyntheticHouseholds]:
        """Return each member's earlier households. A single earlier member serves them all."""
        count = self.record.get("options", {}).get("members", 1) if self.record else 1
        if count not in (1, members):
            raise InputError(f"the earlier run has {count} members, so this one needs as many")
        if self.again:
            note(f"This repopulation starts from the base run in {self.folder}, as the last did.")
        households = [self._households(project, member_folder(i, count)) for i in range(count)]
        return households * (members // count)

    def to_save(self, results: Results) -> Results | None:
        """List the files to copy into `BASE` before the new results replace them, if any."""
        if not self.in_place or self.again:
            return None
        record = self.folder / "run.json"
        paths = [
            *(files_of_run(record, self.record) if self.record else []),
            *(Path(table.name) for table in self.read),
            *results.paths,
        ]
        names = [x.relative_to(self.folder).as_posix() for x in paths if os.path.isfile(x)]
        if not names:
            return None
        names = sorted(set(names), key=lambda name: name == record.name)
        return Results(self.folder / BASE, names, results.force, results.inputs, self.record)

    def save(self, base: Results) -> None:
        """Copy the files of `to_save` into `BASE`."""
        with base.staged() as scratch:
            for name in base.names:
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(self.folder / name, scratch / name)

    def _households(self, project: Project, subfolder: str) -> SyntheticHouseholds:
        """Read one member's earlier households from its expanded ids."""
        settings, seed = project.settings, project.seed.table
        expanded = self._expanded(subfolder, settings)
        places = expanded.frame[[expanded.column(level) for level in settings.places]]
        seed_ids = expanded.frame[expanded.column(settings.household_id)]
        record = positions(seed_ids, pd.Index(seed.frame[settings.household_id]))
        if (record < 0).any():
            row = int(np.argmin(record))
            raise InputError(
                f"{expanded.place(row)}: the household {seed_ids[row]} is not in {seed.name}. A "
                "repopulation needs the seed of the earlier run"
            )
        place = np.asarray(places.groupby(list(places), sort=False, dropna=False).ngroup())
        pair = pd.factorize(place * len(seed) + record)[0]
        copies = expanded.numbers(COPIES) if COPIES in expanded.frame else np.bincount(pair)[pair]
        distinct = places.drop_duplicates().set_axis(settings.places, axis=1)
        ids = np.arange(len(record)) + 1
        households = SyntheticHouseholds(distinct, place, record, copies.astype(np.int64), ids)
        return self._as_written(households, project, subfolder, expanded)

    def _expanded(self, subfolder: str, settings: Settings) -> Table:
        """Read the earlier expanded ids, from their CSV file or else from the HDF5 store."""
        names = [f"{prefix}{EXPANDED}.csv" for prefix in (settings.choice.prefix, "final_", "")]
        table = self._file(subfolder, "expanded", names)
        if table is None and (table := self._stored(EXPANDED)) is not None:
            self.read.append(table)
        if table is None:
            raise InputError(
                f"{self.folder} has no {names[0]} and no {settings.store}, so there is nothing to "
                "repopulate. Put the earlier run's results there, or name their folder (--earlier)"
            )
        return table

    def _as_written(
        self, households: SyntheticHouseholds, project: Project, subfolder: str, expanded: Table
    ) -> SyntheticHouseholds:
        """Give the households the ids that they have in the earlier file of households, if any.

        Their rows will be rebuilt from the seed, so check that it still gives the earlier files.
        """
        settings, seed = project.settings, project.seed
        synthetic = settings.synthetic
        names = [synthetic.households.name] if synthetic else []
        written = self._file(subfolder, "households", names)
        if written is None:
            return households
        if len(written) != len(expanded):
            raise InputError(
                f"{written.name} has {len(written):,} rows and {expanded.name} has "
                f"{len(expanded):,}, so they are not of one run"
            )
        id_column, not_seeds = written.columns[0], [written.columns[0], *settings.places, COPIES]
        ids = written.numbers(id_column).astype(np.int64)
        zones = households.places.take(households.place)
        _require_same(written, zones, expanded.name)
        rows = seed.table.frame.filter(written.without(not_seeds).columns)
        _require_same(written, rows.take(households.record), seed.table.name)

        names = [synthetic.persons.name] if synthetic and synthetic.persons else []
        persons = self._file(subfolder, "persons", names)
        if persons is not None and seed.persons is not None:
            home, person, _ = seed.persons_of(households.record)
            # PopulationSim writes an empty person for a household that has none.
            persons = persons.take(np.isin(persons.numbers(persons.column(id_column)), ids[home]))
            not_seeds += [synthetic.person_id] if synthetic else []
            rows = seed.persons.frame.filter(persons.without(not_seeds).columns).take(person)
            _require_same(persons, rows.assign(**{id_column: ids[home]}), seed.persons.name)
        return replace(households, ids=ids)

    def _file(self, subfolder: str, role: str, names: list[str]) -> Table | None:
        """Read an earlier result, by the name in the run's record or else by one of `names`."""
        if self.record:
            names = [str(name) for name in [self.record["project"].get(role)] if name]
        for path in filter(os.path.isfile, (self.folder / subfolder / name for name in names)):
            self.read.append(read_csv(path, comments=False))
            return self.read[-1]
        return None

    def _stored(self, name: str) -> Table | None:
        """Read a table from PopulationSim's HDF5 stores, if one of them has it."""
        keys = [*(f"{name}/{step}" for step in _STORED_BY), name]
        return next((x for path in self.stores if (x := read_store(path, keys)) is not None), None)


def repopulated(
    earlier: SyntheticHouseholds, new: SyntheticHouseholds, project: Project
) -> SyntheticHouseholds:
    """Join new households to the earlier ones. No id is reused, even a replaced household's."""
    last_id = int(earlier.ids.max(initial=0))
    if project.settings.plan.joining == "replace":
        level = project.settings.plan.finest
        stays = positions(earlier.places[level], pd.Index(project.zones[level])) < 0
        earlier = earlier.take(stays[earlier.place])
    return earlier.followed_by(new, last_id).in_order(project)


def _record_in(folder: Path) -> Record | None:
    """Read a folder's `run.json` if it is that of a project's run."""
    record = read_record(folder / "run.json")
    return record if record and isinstance(record.get("project"), dict) else None


def _require_same(written: Table, rebuilt: pd.DataFrame, source: str) -> None:
    """Refuse an earlier file that differs from the rows that its `source` gives now."""
    advice = "so households that should stay as they were would change. Use the earlier run's files"
    if len(written) != len(rebuilt):
        raise InputError(
            f"{written.name} has {len(written):,} rows where {source} gives {len(rebuilt):,}, "
            + advice
        )
    for name in written.frame.columns.intersection(rebuilt.columns):
        old, new = written.frame[name], rebuilt[name].reset_index(drop=True)
        if not (same := _same(old, new)).all():
            row = int(np.argmin(same))
            raise InputError(
                f"{written.place(row, name)} is {old[row]}, but by {source} it is {new[row]}, "
                + advice
            )


def _same(old: pd.Series, new: pd.Series) -> Any:
    """Compare two columns cell by cell, ignoring what writing and reading may change."""
    if pd.api.types.is_numeric_dtype(old):
        first, second = (pd.to_numeric(x, errors="coerce").astype(float) for x in (old, new))
        close = 1e-6 if new.dtype == np.float32 else 1e-12
        return np.isclose(first, second, rtol=close, atol=0, equal_nan=True)
    first, second = (x.astype(TEXT).fillna("").str.strip() for x in (old, new))
    return np.asarray(first == second)
