"""Find the households of an earlier population in the zones and the sample of a new study."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.segments import ranks_within
from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.csv_text import plain_cells, restore_formulas
from jaxsynth.frames.files.labels import listing, match
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.populations.study import Study

_SAME_SAMPLE = "Give the sample that the earlier results were drawn from"
_BYTES_A_HOUSEHOLD = 24


class EarlierPersons(NamedTuple):
    """The persons of one member of the earlier results."""

    table: Table
    rows: np.ndarray
    """The rows of `table`, sorted by household."""
    sizes: np.ndarray
    first_ids: np.ndarray
    """For each household, its number of persons and its first person's id. The rest follow on."""


class EarlierMember(NamedTuple):
    """One member of the earlier results, as written. Each array has a value for each household."""

    records: Table
    """The earlier records, with their columns named as in the sample."""
    record: np.ndarray
    zones: list[str]
    zone: np.ndarray
    ids: np.ndarray | None
    last_ids: tuple[int, int]
    """The highest household id and person id that were ever used, in that run or one before."""
    persons: EarlierPersons | None = None


class HouseholdsToKeep(NamedTuple):
    """Earlier households in a new study's terms, sorted by zone, record and id."""

    zone: np.ndarray
    record: np.ndarray
    ids: np.ndarray | None
    first_persons: np.ndarray | None
    last_ids: tuple[int, int]
    size: int
    """How many households there were, including those whose zone or category is gone."""
    doubts: list[str]
    """Warnings about what the earlier results do not say."""

    @classmethod
    def of(cls, given: EarlierMember, study: Study) -> "HouseholdsToKeep":
        finest = study.geography.levels[0]
        zone = match(given.zones, finest.labels, ids=True)[given.zone]
        if zone.size and (zone < 0).all():
            raise InputError(
                f"{given.records.name} has none of the controls' zones. Its own are "
                f"{listing(given.zones, 3)}, and theirs {listing(finest.labels, 3)}"
            )
        record, doubts = _records(given, study)
        if given.persons is None and given.ids is not None and study.sample.persons is not None:
            doubts.append("The earlier results have no table of persons, so all get new ids.")
        if given.persons is not None and study.sample.persons is not None:
            _require_same_persons(given, given.persons, record, study.sample)
        keys = [record, zone] if given.ids is None else [given.ids, record, zone]
        order = np.lexsort(keys)
        order = order[(zone[order] >= 0) & (record[order] >= 0)]
        ids = None if given.ids is None else given.ids[order]
        firsts = None if given.persons is None else given.persons.first_ids[order]
        places = zone[order].astype(np.int32), record[order].astype(np.int32)
        return cls(*places, ids, firsts, given.last_ids, len(zone), doubts)

    def find(self, zone: np.ndarray, record: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the earlier copies of each (zone, record) begin, and how many there are."""
        if not len(zone):
            return zone, zone
        first, last = np.searchsorted(self.zone, [zone.min(), zone.max() + 1])
        own = (self.zone[first:last].astype(np.int64) << 32) + self.record[first:last]
        wanted = (zone.astype(np.int64) << 32) + record
        begin, end = (np.searchsorted(own, wanted, side) for side in ("left", "right"))
        return first + begin, end - begin


def households_to_keep(
    read: Callable[[int], EarlierMember], earlier_members: int, study: Study, members: range
) -> dict[int, HouseholdsToKeep]:
    """Give each of the `members` the households of the same earlier member, or of the only one."""
    if earlier_members == 1:
        return dict.fromkeys(members, HouseholdsToKeep.of(read(0), study))
    if earlier_members < study.options.members:
        raise InputError(
            f"the earlier results have {earlier_members:,} members, and {study.options.members:,} "
            "are asked for. Each member follows one of its own, unless there was only one"
        )
    first = HouseholdsToKeep.of(read(members[0]), study)
    size = _BYTES_A_HOUSEHOLD * first.size * len(members)
    limits.require_memory("the earlier members", size, "Use --member-range.")
    return {members[0]: first} | {i: HouseholdsToKeep.of(read(i), study) for i in members[1:]}


def written_labels(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """Return codes and distinct labels for a column as written in CSV, less escapes and padding."""
    coded = plain_cells(table.frame[column]).dictionary_encode()
    cells = [cell.strip() for cell in restore_formulas(coded.dictionary).to_pylist()]
    merged, labels = pd.factorize(np.array(cells, object))
    return merged[coded.indices.to_numpy()], list(labels)


def _shared_codes(theirs: Table, ours: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Code a column alike in both tables, with -1 for a cell of `theirs` that `ours` lacks."""
    (old, labels), (new, known) = written_labels(theirs, column), written_labels(ours, column)
    found = match(labels, known)
    if (found < 0).any():
        found = np.where(found < 0, _nearly_equal(labels, known), found)
    return found[old], new


def _nearly_equal(labels: list[str], known: list[str]) -> np.ndarray:
    """Match each label to a known fraction that differs only by rounding when saved, or to -1."""
    given, numbers = (pd.to_numeric(pd.Series(x), errors="coerce") for x in (labels, known))
    numbers = numbers[numbers % 1 > 0].drop_duplicates().sort_values()
    if numbers.empty:
        return np.full(len(labels), -1)
    nearest = pd.Index(numbers).get_indexer(pd.Index(given), "nearest")
    close = np.isclose(given, numbers.iloc[nearest], rtol=1e-9, atol=0)
    return np.where(close, numbers.index[nearest], -1)


def _records(given: EarlierMember, study: Study) -> tuple[np.ndarray, list[str]]:
    """Match each earlier household to the record with the same columns. Also return warnings."""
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
    doubts = _told_apart(given, study, columns, new)
    # Assign identical records in rotation.
    order, copies = np.argsort(new, kind="stable"), np.bincount(new)
    turn = ranks_within(np.zeros(len(old)), old) % copies[old]
    found = order[(np.cumsum(copies) - copies)[old] + turn]
    return np.where(old[given.record] < 0, -1, found[given.record]), doubts


def _told_apart(
    given: EarlierMember, study: Study, columns: list[str], alike: np.ndarray
) -> list[str]:
    """Warn of records that the earlier `columns` cannot tell apart. Raise if a control can."""
    table, used = study.sample.table, study.design.kind >= 0
    lacking = [column for column in table.columns if column not in columns]

    def varies(codes: np.ndarray) -> bool:
        return len(np.unique((alike * (codes.max() + 1) + codes)[used])) > len(set(alike[used]))

    if not (lacking := [column for column in lacking if varies(table.categories(column)[0])]):
        return []
    said = (
        f"{given.records.name} does not say which record each row is, since it lacks the sample's "
        f"{listing(lacking, 3)}."
    )
    advice = "Write results with the sample's id (--columns)"
    if any(varies(each.codes) for each in study.sets):
        raise InputError(f"{said} {advice}")
    return [f"{said} A household that is kept may change in those columns. {advice}."]


def _require_same_persons(
    given: EarlierMember, persons: EarlierPersons, record: np.ndarray, sample: Sample
) -> None:
    """Refuse earlier persons who differ from those of their household's record in the sample."""
    theirs, ours = persons.table, sample.tables[-1]
    sizes = sample.sizes[record]
    if (odd := np.flatnonzero(sizes != persons.sizes)).size:
        raise InputError(
            f"the household of {given.records.place(given.record[odd[0]])} has "
            f"{persons.sizes[odd[0]]} person(s) in {theirs.name}, but {sizes[odd[0]]} in "
            f"{ours.name}. {_SAME_SAMPLE}"
        )
    rows = sample.persons_of(record)[1]
    for column in theirs.frame.columns.intersection(ours.columns):
        old, new = _shared_codes(theirs, ours, column)
        if (odd := np.flatnonzero(old[persons.rows] != new[rows])).size:
            raise InputError(
                f"{theirs.place(persons.rows[odd[0]], column)} is not the same as "
                f"{ours.place(rows[odd[0]])}. {_SAME_SAMPLE}"
            )
