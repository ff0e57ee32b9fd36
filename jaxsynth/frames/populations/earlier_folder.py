"""Read the results that `synthesize` wrote, for a later run to keep their households."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.segments import enumerate_runs
from jaxsynth.frames.files.read_table import Dialect, load
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.records import members_of, read_record
from jaxsynth.frames.populations.earlier import EarlierMember, EarlierPersons, written_labels
from jaxsynth.frames.populations.study import Study

_MEMBER = re.compile(r"population-(\d{4,})\.(csv|parquet)")


class EarlierFolder:
    """Results that `synthesize` wrote, in this release or an earlier one."""

    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise InputError(f"earlier must be a folder of results, and {path} is not a folder")
        self.path, files = path, sorted(path.iterdir())
        matches = filter(None, (_MEMBER.fullmatch(file.name) for file in files))
        self._formats = {int(name[1]): name[2] for name in matches}
        if not self._formats:
            raise InputError(
                f"{path} has no population-0000.csv or .parquet, so it holds no earlier population"
            )
        named = (file for file in files if members_of(file.name) and file.suffix == ".json")
        self.records = {file: record for file in named if (record := read_record(file))}
        stated = [x.get("options", {}).get("members", 1) for x in self.records.values()]
        self.members = max([max(self._formats) + 1, *stated])

    def member(self, number: int, study: Study) -> EarlierMember:
        """Read one member's households, and their persons if the study has persons."""
        if number not in self._formats:
            raise InputError(f"{self.path} has no population-{number:04d}, which is needed")
        table, id_column = self._table("population", number), study.sample.household_id
        finest = table.column(study.geography.levels[0].level, "zone")
        codes, zones = written_labels(table.as_written(finest), finest)
        stated = [x.get("last_ids", {}).get(str(number), [0, 0]) for x in self.records.values()]
        last_household, last_person = np.max([[0, 0], *stated], axis=0).tolist()
        ids = _ids(table, id_column) if id_column in table.columns and id_column else None
        if ids is not None:
            _require_distinct(table, ids)
            last_household = max(last_household, int(ids.max()))
        records = _as_in_sample(table, study.sample.table, study, ["moved"])
        last_ids = last_household, last_person
        member = EarlierMember(records, np.arange(len(table)), zones, codes, ids, last_ids)
        if study.sample.persons is None or not self._file("persons", number).exists():
            return member
        return _with_persons(member, self._table("persons", number), study.sample.persons, study)

    def _file(self, stem: str, number: int) -> Path:
        return self.path / f"{stem}-{number:04d}.{self._formats[number]}"

    def _table(self, stem: str, number: int) -> Table:
        return load(self._file(stem, number), stem, Dialect(None, None, None))


def _ids(table: Table, name: str) -> np.ndarray:
    """Read a column of ids, which must be whole numbers from 1."""
    ids = table.numbers(column := table.column(name))
    if (wrong := (ids < 1) | (ids % 1 > 0)).any():
        raise InputError(
            f"{table.place(int(np.argmax(wrong)), column)}: ids count from 1, as written"
        )
    return ids.astype(np.int64)


def _require_distinct(table: Table, ids: np.ndarray) -> None:
    if (repeated := pd.Index(ids).duplicated()).any():
        row = int(np.argmax(repeated))
        raise InputError(f"{table.place(row)}: the id {ids[row]} is that of an earlier row too")


def _with_persons(member: EarlierMember, table: Table, ours: Table, study: Study) -> EarlierMember:
    """Add the earlier persons in `table` to their households. `ours` are the sample's persons."""
    homes, ids = _ids(table, str(study.sample.household_id)), _ids(table, "person_id")
    home = pd.Index([] if member.ids is None else member.ids).get_indexer(pd.Index(homes))
    # A household that was taken out of the results takes its persons with it.
    order = np.lexsort([ids, home])[np.count_nonzero(home < 0) :]
    sizes = np.bincount(home[order], minlength=len(member.record))
    firsts = np.append(ids[order], 0)[np.cumsum(sizes) - sizes]
    expected = firsts[home[order]] + enumerate_runs(sizes)[1]
    if (wrong := ids[order] != expected).any():
        raise InputError(
            f"{table.place(order[np.argmax(wrong)])}: the ids of a household's persons must follow "
            "one another, as they were written"
        )
    persons = EarlierPersons(_as_in_sample(table, ours, study, ["person_id"]), order, sizes, firsts)
    last_ids = member.last_ids[0], max(member.last_ids[1], int(ids.max()))
    return member._replace(last_ids=last_ids, persons=persons)


def _as_in_sample(table: Table, sample: Table, study: Study, added: Iterable[str]) -> Table:
    """Select an earlier result's columns that came from the sample, under their names there.

    That undoes any prefix `sample_`. `added` names columns that the earlier run made itself.
    """
    levels, area = [zones.level for zones in study.geography.levels], study.options.sample_zone
    # If the sample's column of areas is named for a level, it was written once and serves as both.
    not_copied = {*levels, study.sample.household_id, *added} - {area and sample.find(area)}
    names = {}
    for name in sample.columns:
        if f"sample_{name}" in table.columns and f"sample_{name}" not in sample.columns:
            names[f"sample_{name}"] = name
        elif name in table.columns and name not in not_copied:
            names[name] = name
    cells = {new: table.as_written(old).frame[old] for old, new in names.items()}
    return Table(table.name, pd.DataFrame(cells, table.frame.index), table.rows)
