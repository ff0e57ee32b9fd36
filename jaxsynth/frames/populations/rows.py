"""Turn draws into rows of individuals, households and persons."""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jaxsynth.frames.controls.sample import Sample
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.pieces import Lookup, Piece
from jaxsynth.frames.populations.numbering import Numbered
from jaxsynth.frames.populations.study import Study
from jaxsynth.synthesis.layout.design import BlockDraw

_ADDED_COLUMNS = "person_id", "moved"
_ID = re.compile(r"(?i)id$|(^|[\W_])(id|key|no|nr|number)($|[\W_])|serial|ident|seqn|case")


class Rows:
    """The output tables of a study, in chunks of bounded size."""

    def __init__(self, study: Study) -> None:
        self.sample = sample = study.sample
        self.options, self.ordinals = options, ordinals = study.options, study.ordinals
        self.zones = Lookup(_zone_columns(study))
        self._finest = Lookup(self.zones.written.iloc[:, :1])
        self._levels = [Lookup(each.levels.frame, each.levels) for each in ordinals]
        self._unwanted = _unwanted(sample.table, options.columns)
        self._beside_tallies: dict[tuple[tuple[str, ...], ...], Lookup] = {}
        taken = [*self.zones.written.columns, sample.household_id]
        # A record's own zone says nothing new if it is the zone that it was drawn for.
        area = options.sample_zone and sample.table.column(options.sample_zone)
        repeated = [area] if area and area in taken else []
        dropped = repeated + [each.column for each in ordinals] + self._unwanted
        self.records = _lookup(sample.table, [*taken, "moved"] if ordinals else taken, dropped)
        if sample.persons is not None:
            dropped = repeated + _unwanted(sample.persons, options.columns)
            self.people = _lookup(sample.persons, [*taken, "person_id"], dropped)

    def individuals(self, chunks: Iterable[Numbered]) -> Iterator[list[Piece]]:
        """Yield a row for each individual or household of one member."""
        for draw, entry, ids, _ in chunks:
            pieces = [Piece(self.zones, draw.zone[entry])]
            if self.sample.household_id:
                pieces.append(Piece.of(pd.DataFrame({self.sample.household_id: ids})))
            yield [*pieces, Piece(self.records, draw.record[entry]), *self._moves(draw, entry)]

    def persons(self, chunks: Iterable[Numbered]) -> Iterator[list[Piece]]:
        """Yield a row for each person of one member's households."""
        for draw, entry, ids, first_persons in chunks:
            home, person, place = self.sample.persons_of(draw.record[entry])
            new = {self.sample.household_id: ids[home], "person_id": first_persons[home] + place}
            zones = Piece(self.zones, draw.zone[entry][home])
            yield [zones, Piece.of(pd.DataFrame(new)), Piece(self.people, person)]

    def counts(self, draws: Iterable[BlockDraw]) -> Iterator[list[Piece]]:
        """Yield a row for each record in each zone, with its `count`."""
        for draw in draws:
            yield self._tallied(draw, {"count": draw.copies.astype(np.int64)}, [])

    def weights(self, draws: Iterable[BlockDraw], with_ids: bool) -> list[Piece]:
        """Tabulate one block's fractional weights, by zone and record.

        The first of `draws` gives the column `weight`, and each of the others a replicate's column.
        """
        draws, records = list(draws), len(self.sample.table)
        main, values = draws[0], {"weight": draws[0].copies}
        if len(draws) > 1:
            # A record that one fit leaves at 0 may have a weight in another.
            cells = [draw.zone.astype(np.int64) * records + draw.record for draw in draws]
            every = functools.reduce(_union, cells)
            main = main._replace(zone=every // records, record=every % records)
            taken = [*self._finest.written, "record", "weight"]
            replicates = [f"sample_{x}" if x in taken else x for x in self.sample.replicates]
            for name, filled, draw in zip(["weight", *replicates], cells, draws, strict=True):
                values[name] = np.zeros(len(every))
                values[name][np.searchsorted(every, filled)] = draw.copies
        return self._tallied(main, values, self._ids if with_ids else [])

    def _tallied(
        self, draw: BlockDraw, values: dict[str, np.ndarray], ids: list[str]
    ) -> list[Piece]:
        """Return the columns of a table with a row for each zone and record of `draw`.

        They are the zone, the sample's columns named in `ids`, `record`, and then the `values`.
        """
        table, taken = self.sample.table, [*self._finest.written, "member", "record", *values]
        # With no sample, a record's number means nothing without its attributes.
        kept = ids if self.options.has_sample else table.columns
        key = tuple(taken), tuple(kept)
        if key not in self._beside_tallies:
            self._beside_tallies[key] = _lookup(
                table, [*taken], [c for c in table.columns if c not in kept]
            )
        return [
            Piece(self._finest, draw.zone),
            Piece(self._beside_tallies[key], draw.record),
            Piece.of(pd.DataFrame({"record": draw.record.astype(np.int64), **values})),
            *self._moves(draw, slice(None)),
        ]

    @cached_property
    def _ids(self) -> list[str]:
        """The sample's columns that are written beside weights: its id, and any asked for."""
        table = self.sample.table
        wanted = [column for column in table.columns if column not in self._unwanted]
        asked = [] if self.options.columns is None else wanted
        return [*filter(None, [self.sample.household_id or _identifier(self.sample)]), *asked]

    def _moves(self, draw: BlockDraw, entry: np.ndarray | slice) -> list[Piece]:
        """Return the columns of ordinal attributes as CBJF left them, and the flag `moved`.

        `entry` selects the draw's rows. With any other method there are no such columns.
        """
        if draw.levels is None:
            return []
        levels, record = draw.levels[entry].T, draw.record[entry]
        moved = (levels != [each.of_record[record] for each in self.ordinals]).any(axis=0)
        pieces = zip(self.ordinals, map(Piece, self._levels, levels), strict=True)
        wanted = [piece for each, piece in pieces if each.column not in self._unwanted]
        return [*wanted, Piece(_MOVED, moved.astype(np.int8))]


_MOVED = Lookup(pd.DataFrame({"moved": [False, True]}))


def _zone_columns(study: Study) -> pd.DataFrame:
    """Return a row for each finest zone, with its id and any names at every level."""
    columns = {}
    for zones, of_zone in zip(study.geography.levels, study.geography.of_zone, strict=True):
        columns[zones.level] = zones.values.take(of_zone)
        for name, labels in zones.names.items():
            in_sample = any(name in table.columns for table in study.sample.tables)
            clash = in_sample or name in [*columns, *_ADDED_COLUMNS]
            column = f"{zones.level}_{name}" if clash else name
            columns[column] = pd.array(labels, TEXT).take(of_zone)
    return pd.DataFrame(columns)


def _union(cells: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Return the union of two sorted arrays, quickly if the first already holds the second."""
    if len(cells) and (cells.take(np.searchsorted(cells, more), mode="clip") == more).all():
        return cells
    return np.union1d(cells, more)


def _identifier(sample: Sample) -> str | None:
    """Find a column that identifies the records, trying those named like ids and then the first."""
    table = sample.table
    named = [column for column in table.columns if _ID.search(column)]
    for column in [*named, table.columns[0]]:
        values = table.frame[column]
        if column != sample.weight and values.dtype.kind != "f" and values.astype(TEXT).is_unique:
            return column
    return None


def _unwanted(table: Table, columns: Sequence[str] | None) -> list[str]:
    """Return the table's columns that the option `columns` leaves out of the results."""
    kept = table.columns if columns is None else set(map(table.find, columns))
    return [column for column in table.columns if column not in kept]


def _lookup(table: Table, taken: list[str | None], dropped: list[str]) -> Lookup:
    """Make a lookup of a table without the `dropped` columns. A `taken` name gets `sample_`."""
    table = table.without(dropped)
    names = []
    for name in table.columns:
        while name in taken or name in names:
            name = f"sample_{name}"
        names.append(name)
    return Lookup(table.frame.set_axis(names, axis=1), table)
