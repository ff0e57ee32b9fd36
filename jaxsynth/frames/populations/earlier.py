"""The earlier population that a run keeps households of: read it, and find them in the sample."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.segments import ranks_within
from jaxsynth.frames.files.csv_text import plain_cells, restore_formulas
from jaxsynth.frames.files.labels import listing, match
from jaxsynth.frames.files.read_table import Dialect, load
from jaxsynth.frames.files.records import Record, members_of, read_record
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.populations.study import Study

_MEMBER = re.compile(r"population-(\d{4,})\.(csv|parquet)")
_SAME_SAMPLE = "Give the sample that the earlier results were drawn from"


class Given(NamedTuple):
    """One member of the earlier results, in their own terms. Arrays are for each household."""

    records: Table
    """Under the names that the sample has for its columns."""
    record: np.ndarray
    zones: list[str]
    zone: np.ndarray
    ids: np.ndarray | None
    last_ids: tuple[int, int]
    """The highest that any household and any person have had, in this or a run before."""
    persons: Table | None = None
    person_rows: np.ndarray | None = None
    """The rows of `persons`, household after household."""
    sizes: np.ndarray | None = None
    first_persons: np.ndarray | None = None
    """The id of each household's first person. The others' follow on."""


class Households(NamedTuple):
    """The same in the terms of a new study, sorted by zone, record and id."""

    zone: np.ndarray
    record: np.ndarray
    ids: np.ndarray | None
    first_persons: np.ndarray | None
    last_ids: tuple[int, int]
    count: int
    """How many there were, with those of zones or categories that are gone."""

    @classmethod
    def of(cls, given: Given, study: Study) -> "Households":
        finest = study.geography.levels[0]
        zone = match(given.zones, finest.labels, ids=True)[given.zone]
        if zone.size and (zone < 0).all():
            raise InputError(
                f"{given.records.name} has none of the controls' zones. Its own are "
                f"{listing(given.zones, 3)}, and theirs {listing(finest.labels, 3)}"
            )
        record = _records(given, study)
        if given.persons is not None and study.sample.persons is not None:
            _require_same_persons(given, record, study)
        keys = [record, zone] if given.ids is None else [given.ids, record, zone]
        order = np.lexsort(keys)
        order = order[(zone[order] >= 0) & (record[order] >= 0)]
        ids, firsts = (x if x is None else x[order] for x in (given.ids, given.first_persons))
        places = zone[order].astype(np.int32), record[order].astype(np.int32)
        return cls(*places, ids, firsts, given.last_ids, len(zone))

    def find(self, zone: np.ndarray, record: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For pairs of a zone and a record: where the earlier copies begin, and how many."""
        if not len(zone):
            return zone, zone
        first, last = np.searchsorted(self.zone, [zone.min(), zone.max() + 1])
        own = (self.zone[first:last].astype(np.int64) << 32) + self.record[first:last]
        wanted = (zone.astype(np.int64) << 32) + record
        begin, end = (np.searchsorted(own, wanted, side) for side in ("left", "right"))
        return first + begin, end - begin


class Folder:
    """Results that `synthesize` wrote, in this release or an earlier one."""

    def __init__(self, path: Path) -> None:
        if not path.is_dir():
            raise InputError(f"earlier must be a folder of results, and {path} is not a folder")
        self.path, files = path, sorted(path.iterdir())
        found = filter(None, (_MEMBER.fullmatch(file.name) for file in files))
        self._formats = {int(name[1]): name[2] for name in found}
        if not self._formats:
            raise InputError(
                f"{path} has no population-0000.csv or .parquet, so it holds no earlier population"
            )
        named = (file for file in files if members_of(file.name) and file.suffix == ".json")
        self.records: dict[Path, Record] = {x: own for x in named if (own := read_record(x))}
        stated = [record.get("options", {}).get("members", 1) for record in self.records.values()]
        self.members = max([max(self._formats) + 1, *stated])

    def member(self, number: int, study: Study) -> Given:
        if number not in self._formats:
            raise InputError(f"{self.path} has no population-{number:04d}, which is needed")
        table, id_column = self._table("population", number), study.sample.household_id
        finest = table.column(study.geography.levels[0].level, "zone")
        codes, zones = _labels(table.as_written(finest), finest)
        stated = [x.get("last_ids", {}).get(str(number), [0, 0]) for x in self.records.values()]
        last_household, last_person = np.max([[0, 0], *stated], axis=0).tolist()
        ids = _ids(table, id_column) if id_column in table.columns and id_column else None
        if ids is not None:
            _require_distinct(table, ids)
            last_household = max(last_household, int(ids.max()))
        records = _as_in_sample(table, study.sample.table, study, ["moved"])
        last_ids = last_household, last_person
        given = Given(records, np.arange(len(table)), zones, codes, ids, last_ids)
        if study.sample.persons is None or not self._file("persons", number).exists():
            return given
        return _with_persons(given, self._table("persons", number), study)

    def _file(self, stem: str, number: int) -> Path:
        return self.path / f"{stem}-{number:04d}.{self._formats[number]}"

    def _table(self, stem: str, number: int) -> Table:
        return load(self._file(stem, number), stem, Dialect(None, None, None))


def _ids(table: Table, name: str) -> np.ndarray:
    return table.numbers(table.column(name)).astype(np.int64)


def _require_distinct(table: Table, ids: np.ndarray) -> None:
    if (repeated := pd.Index(ids).duplicated()).any():
        row = int(np.argmax(repeated))
        raise InputError(f"{table.place(row)}: the id {ids[row]} is that of an earlier row too")


def _with_persons(given: Given, table: Table, study: Study) -> Given:
    assert study.sample.persons is not None and study.sample.household_id is not None
    homes, ids = _ids(table, study.sample.household_id), _ids(table, "person_id")
    home = pd.Index([] if given.ids is None else given.ids).get_indexer(pd.Index(homes))
    # A household that was taken out of the results takes its persons with it.
    order = np.lexsort([ids, home])[np.count_nonzero(home < 0) :]
    sizes = np.bincount(home[order], minlength=len(given.record))
    firsts = np.append(ids[order], 0)[np.cumsum(sizes) - sizes]
    if (odd := ids[order] != firsts[home[order]] + ranks_within(order * 0, home[order])).any():
        raise InputError(
            f"{table.place(order[np.argmax(odd)])}: the ids of a household's persons must follow "
            "one another, as they were written"
        )
    return given._replace(
        last_ids=(given.last_ids[0], max(given.last_ids[1], int(ids.max()))),
        persons=_as_in_sample(table, study.sample.persons, study, ["person_id"]),
        person_rows=order,
        sizes=sizes,
        first_persons=firsts,
    )


def _as_in_sample(table: Table, sample: Table, study: Study, added: Iterable[str]) -> Table:
    """The columns that were copied from the sample, without the prefix that some were given."""
    levels, area = [zones.level for zones in study.geography.levels], study.options.sample_zone
    # A record's own zone is written once, as the zone that it was drawn for.
    own = {*levels, study.sample.household_id, *added} - {area and sample.find(area)}
    names = {}
    for name in sample.columns:
        if f"sample_{name}" in table.columns and f"sample_{name}" not in sample.columns:
            names[f"sample_{name}"] = name
        elif name in table.columns and name not in own:
            names[name] = name
    cells = {new: table.as_written(old).frame[old] for old, new in names.items()}
    return Table(table.name, pd.DataFrame(cells, table.frame.index), table.rows)


def _labels(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """Codes, and the distinct cells as they are written in CSV, less any escape."""
    coded = plain_cells(table.frame[column]).dictionary_encode()
    merged, labels = pd.factorize(np.array(restore_formulas(coded.dictionary).to_pylist(), object))
    return merged[coded.indices.to_numpy()], list(labels)


def _shared_codes(theirs: Table, ours: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Codes of a column in both tables, with -1 for a cell that the second does not have."""
    (old, labels), (new, known) = _labels(theirs, column), _labels(ours, column)
    return match(labels, known)[old], new


def _records(given: Given, study: Study) -> np.ndarray:
    """Each earlier household's record in the sample: one that is the same in every column."""
    theirs, ours = given.records, study.sample.table
    columns = [column for column in ours.columns if column in theirs.columns]
    columns.sort(key=lambda column: column != study.sample.household_id)
    old, new = np.zeros(len(theirs), np.int64), np.zeros(len(ours), np.int64)
    for column in columns:
        own, codes = _shared_codes(theirs, ours, column)
        new, distinct = pd.factorize(new * len(ours) + codes)
        known = (old >= 0) & (own >= 0)
        old = np.where(known, pd.Index(distinct).get_indexer(pd.Index(old * len(ours) + own)), -1)
        # With no sample, a record is gone only because the tables no longer have its category.
        if study.options.has_sample and (lacking := given.record[old[given.record] < 0]).size:
            cell = theirs.frame[column].iloc[lacking[0]]
            raise InputError(
                f"{theirs.place(lacking[0], column)} is {cell!s}, and {ours.name} has no such "
                f"record. {_SAME_SAMPLE}"
            )
    _require_told_apart(given, study, columns, new)
    # Of records that are wholly alike, each takes its turn.
    order, copies = np.argsort(new, kind="stable"), np.bincount(new)
    turn = ranks_within(np.zeros(len(old)), old) % copies[old]
    return np.where(old < 0, -1, order[(np.cumsum(copies) - copies)[old] + turn])[given.record]


def _require_told_apart(given: Given, study: Study, columns: list[str], alike: np.ndarray) -> None:
    """Records that are `alike` in the earlier results' columns must be so for the controls too."""
    table, kinds = study.sample.table, study.design.kind
    if study.options.bounds is not None:
        # Under bounds each record is a kind of its own.
        kinds = pd.factorize(pd.MultiIndex.from_arrays([x.codes for x in study.sets]))[0]
    used = study.design.kind >= 0
    if len(np.unique(alike[used])) < len(np.unique(alike[used] * len(table) + kinds[used])):
        lacking = [column for column in table.columns if column not in columns]
        raise InputError(
            f"{given.records.name} does not say which record each row is, since it lacks the "
            f"sample's {listing(lacking, 3)}. Results must be written with the sample's id, or "
            "with every column that the controls use (--columns)"
        )


def _require_same_persons(given: Given, record: np.ndarray, study: Study) -> None:
    sample, theirs = study.sample, given.persons
    assert theirs and sample.persons and given.sizes is not None and given.person_rows is not None
    sizes = sample.sizes[record]
    if (odd := np.flatnonzero(sizes != given.sizes)).size:
        raise InputError(
            f"the household of {given.records.place(given.record[odd[0]])} has "
            f"{given.sizes[odd[0]]} person(s) in {theirs.name}, but {sizes[odd[0]]} in "
            f"{sample.persons.name}. {_SAME_SAMPLE}"
        )
    rows = sample.persons_of(record)[1]
    for column in theirs.frame.columns.intersection(sample.persons.columns):
        old, new = _shared_codes(theirs, sample.persons, column)
        if (odd := np.flatnonzero(old[given.person_rows] != new[rows])).size:
            raise InputError(
                f"{theirs.place(given.person_rows[odd[0]], column)} is not the same as "
                f"{sample.persons.place(rows[odd[0]])}. {_SAME_SAMPLE}"
            )
