"""Find the households of an earlier population in the zones and the sample of a new study.

This lets a new run keep those households, with their ids, as far as its own controls allow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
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
    """One member of the earlier results, before it is matched to the new study."""

    records: Table
    """The earlier records, with their columns named as in the sample."""
    record: np.ndarray
    """Each household's row of `records`."""
    zones: list[str]
    zone: np.ndarray
    """Each household's position in `zones`."""
    ids: np.ndarray | None
    last_ids: tuple[int, int]
    """The highest household id and person id that were ever used, in that run or one before."""
    persons: EarlierPersons | None = None


class HouseholdsToKeep(NamedTuple):
    """Earlier households, sorted by zone, record and id.

    `zone` and `record` are positions among the new study's finest zones and in its sample.
    `first_persons` is the id of each household's first person.
    """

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
    def of(cls, earlier: EarlierMember, study: Study) -> "HouseholdsToKeep":
        """Match the earlier households to a study, leaving out any that it has no place for."""
        finest = study.geography.levels[0]
        zone = match(earlier.zones, finest.labels, ids=True)[earlier.zone]
        if zone.size and (zone < 0).all():
            raise InputError(
                f"{earlier.records.name} has none of the controls' zones. Its own are "
                f"{listing(earlier.zones, 3)}, and theirs {listing(finest.labels, 3)}"
            )
        record, doubts = _records(earlier, study)
        if earlier.persons is None and earlier.ids is not None and study.sample.persons is not None:
            doubts.append("The earlier results have no table of persons, so all get new ids.")
        if earlier.persons is not None and study.sample.persons is not None:
            _require_same_persons(earlier, earlier.persons, record, study.sample)
        keys = [record, zone] if earlier.ids is None else [earlier.ids, record, zone]
        order = np.lexsort(keys)
        order = order[(zone[order] >= 0) & (record[order] >= 0)]
        ids = None if earlier.ids is None else earlier.ids[order]
        firsts = None if earlier.persons is None else earlier.persons.first_ids[order]
        size, zone, record = len(zone), zone[order].astype(np.int32), record[order].astype(np.int32)
        return cls(zone, record, ids, firsts, earlier.last_ids, size, doubts)

    def find(self, zone: np.ndarray, record: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the earlier copies of each (zone, record) begin, and how many there are."""
        if not len(zone):
            return zone, zone
        first, last = np.searchsorted(self.zone, [zone.min(), zone.max() + 1])
        # Pack each (zone, record) into one integer that sorts in the same order.
        keys = (self.zone[first:last].astype(np.int64) << 32) + self.record[first:last]
        wanted = (zone.astype(np.int64) << 32) + record
        begin, end = (np.searchsorted(keys, wanted, side) for side in ("left", "right"))
        return first + begin, end - begin


def households_to_keep(
    read: Callable[[int], EarlierMember], earlier_members: int, study: Study, members: range
) -> dict[int, HouseholdsToKeep]:
    """Return the households that each of the `members` should keep.

    Member i follows earlier member i, which `read(i)` loads. If there was only one earlier member,
    they all follow that one.
    """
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
    """Return a column's codes and distinct labels, with each cell as the text that CSV would hold.

    Surrounding spaces are removed, as is the escape that stops a cell being read as a formula.
    """
    coded = plain_cells(table.frame[column]).dictionary_encode()
    cells = [cell.strip() for cell in restore_formulas(coded.dictionary).to_pylist()]
    merged, labels = pd.factorize(np.array(cells, object))
    return merged[coded.indices.to_numpy()], list(labels)


def _shared_codes(theirs: Table, ours: Table, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Code a column alike in both tables, with -1 for a cell of `theirs` that `ours` lacks."""
    (old, labels), (new, known) = written_labels(theirs, column), written_labels(ours, column)
    position = match(labels, known)
    if (position < 0).any():
        position = np.where(position < 0, _nearly_equal(labels, known), position)
    return position[old], new


def _nearly_equal(labels: list[str], known: list[str]) -> np.ndarray:
    """Return the position in `known` of the number that nearly equals each label, or -1.

    Saving a fractional number can change its last digits. Whole numbers in `known` are ignored.
    """
    given, numbers = (pd.to_numeric(pd.Series(x), errors="coerce") for x in (labels, known))
    numbers = numbers[numbers % 1 > 0].drop_duplicates().sort_values()
    if numbers.empty:
        return np.full(len(labels), -1)
    nearest = pd.Index(numbers).get_indexer(pd.Index(given), "nearest")
    close = np.isclose(given, numbers.iloc[nearest], rtol=1e-9, atol=0)
    return np.where(close, numbers.index[nearest], -1)


def _records(earlier: EarlierMember, study: Study) -> tuple[np.ndarray, list[str]]:
    """Match each earlier household to the record with the same columns. Also return warnings.

    Column by column, `new` numbers the distinct rows of the sample, and `old` gives each earlier
    row the same number, or -1. So a mismatch can be blamed on the column that caused it.
    """
    theirs, ours = earlier.records, study.sample.table
    columns = [column for column in ours.columns if column in theirs.columns]
    columns.sort(key=lambda column: column != study.sample.household_id)
    old, new = np.zeros(len(theirs), np.int64), np.zeros(len(ours), np.int64)
    for column in columns:
        their_codes, our_codes = _shared_codes(theirs, ours, column)
        new, distinct = pd.factorize(new * len(ours) + our_codes)
        known = (old >= 0) & (their_codes >= 0)
        old = np.where(
            known, pd.Index(distinct).get_indexer(pd.Index(old * len(ours) + their_codes)), -1
        )
        # With no sample, a record is gone only because the tables no longer have its category.
        if study.options.has_sample and (lacking := earlier.record[old[earlier.record] < 0]).size:
            cell = theirs.frame[column].iloc[lacking[0]]
            raise InputError(
                f"{theirs.place(lacking[0], column)} is {cell!s}, and {ours.name} has no such "
                f"record. {_SAME_SAMPLE}"
            )
    doubts = _check_ambiguous(earlier, study, columns, new)
    # Where several records of the sample are identical, the earlier rows take them in turn.
    order, copies = np.argsort(new, kind="stable"), np.bincount(new)
    turn = ranks_within(np.zeros(len(old)), old) % copies[old]
    record = order[(np.cumsum(copies) - copies)[old] + turn]
    return np.where(old[earlier.record] < 0, -1, record[earlier.record]), doubts


def _check_ambiguous(
    earlier: EarlierMember, study: Study, columns: list[str], alike: np.ndarray
) -> list[str]:
    """Return a warning if records that differ look the same in the earlier results' `columns`.

    `alike` gives the same number to the sample's records that agree in those columns. If such
    records count toward different controls, then the choice among them matters, so this raises.
    """
    table, used = study.sample.table, study.design.kind >= 0
    lacking = [column for column in table.columns if column not in columns]

    def varies(codes: np.ndarray) -> bool:
        """Whether these codes differ among some records that are otherwise `alike`."""
        pairs = combined_codes([alike, codes])
        return len(np.unique(pairs[used])) > len(np.unique(alike[used]))

    lacking = [column for column in lacking if varies(table.categories(column)[0])]
    if not lacking:
        return []
    problem = (
        f"{earlier.records.name} does not say which record each row is, since it lacks the "
        f"sample's {listing(lacking, 3)}."
    )
    advice = "Write results with the sample's id (--columns)"
    if any(varies(each.codes) for each in study.sets):
        raise InputError(f"{problem} {advice}")
    return [f"{problem} A household that is kept may change in those columns. {advice}."]


def _require_same_persons(
    earlier: EarlierMember, persons: EarlierPersons, record: np.ndarray, sample: Sample
) -> None:
    """Refuse earlier persons who differ from those of their household's record in the sample."""
    theirs, ours = persons.table, sample.tables[-1]
    sizes = sample.sizes[record]
    if (differing := np.flatnonzero(sizes != persons.sizes)).size:
        first = differing[0]
        raise InputError(
            f"the household of {earlier.records.place(earlier.record[first])} has "
            f"{persons.sizes[first]} person(s) in {theirs.name}, but {sizes[first]} in "
            f"{ours.name}. {_SAME_SAMPLE}"
        )
    rows = sample.persons_of(record)[1]
    for column in theirs.frame.columns.intersection(ours.columns):
        old, new = _shared_codes(theirs, ours, column)
        if (differing := np.flatnonzero(old[persons.rows] != new[rows])).size:
            raise InputError(
                f"{theirs.place(persons.rows[differing[0]], column)} is not the same as "
                f"{ours.place(rows[differing[0]])}. {_SAME_SAMPLE}"
            )
