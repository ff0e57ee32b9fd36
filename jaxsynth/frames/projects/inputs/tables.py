"""The tables of `input_table_list`, each opened when it is first needed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.labels import did_you_mean
from jaxsynth.frames.files.read_table import Dialect, load
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.projects.inputs.csv_files import read_csv, typed
from jaxsynth.frames.projects.inputs.folders import Folders
from jaxsynth.frames.projects.inputs.keys import Keys
from jaxsynth.frames.projects.inputs.stores import read_store

SEEDS = "households", "persons", "geo_cross_walk"
"""The tables that a repopulation takes over from the earlier run."""
_TYPED_FORMATS = ".parquet", ".xlsx", ".dta", ".sav", ".sas7bdat"


@dataclass(frozen=True)
class Entry:
    """One item of a list of tables. Its fields are in the order in which they are applied."""

    filename: str
    h5_tablename: str
    dtypes: dict[str, str]
    drop_columns: list[str]
    column_map: dict[str, str]
    rename_columns: dict[str, str]
    index_col: str
    keep_columns: list[str]

    @classmethod
    def of(cls, keys: Keys, name: str, store: str = "") -> "Entry":
        """Read the item for the table `name`. `store` is the file to use if it names none."""
        keys.refuse("recode_columns", "Recode them in the file")
        keys.refuse("expression_filename", "PopulationSim 0.10 does not apply it either")
        return cls(
            keys.name("filename", store) if store else keys.name("filename"),
            keys.name("h5_tablename", name),
            keys.pairs("dtypes"),
            keys.names("drop_columns", []),
            keys.pairs("column_map"),
            keys.pairs("rename_columns"),
            keys.name("index_col", ""),
            keys.names("keep_columns", []),
        )

    def read(self, path: Path) -> Table:
        """Read the table, and drop and rename its columns. Any index comes first."""
        table = self._open(path).without(self.drop_columns)
        table = _renamed(_renamed(table, self.column_map), self.rename_columns)
        index = [self.index_col] if self.index_col else []
        table = with_columns(with_columns(table, index, "index_col"), self.keep_columns, "kept")
        names = dict.fromkeys([*index, *(self.keep_columns or table.columns)])
        table = replace(table, frame=table.frame[list(names)])
        for column in index:
            require_unique(table, column)
        return table

    def _open(self, path: Path) -> Table:
        """Open a file by its ending, with the types that PopulationSim would give its columns."""
        if path.suffix.lower() in _TYPED_FORMATS:
            table = load(path, "", Dialect(), codes=True)
            if table.is_text:
                return typed(table, self.dtypes)
            table = Table(table.name, table.frame, table.rows, table.sha256)
            return table.take(table.frame.notna().any(axis=1).to_numpy())
        if path.suffix.lower() != ".h5":
            return read_csv(path, self.dtypes)
        if (stored := read_store(path, [self.h5_tablename])) is None:
            raise InputError(f"{path} has no table {self.h5_tablename!r} in pandas' fixed format")
        return stored


def read_entries(keys: Keys, lists: Sequence[str]) -> dict[str, Entry]:
    """Read the lists of tables, by name. A later item replaces an earlier one of the same name."""
    entries, store = {}, keys.name("input_store", "")
    for key in lists:
        for item in keys.items(key):
            of_table = keys.part(key, item)
            name = of_table.name("tablename")
            of_table.place += f": {name}"
            entries[name] = Entry.of(of_table, name, store)
    return entries


def with_columns(table: Table, names: Sequence[str], role: str = "") -> Table:
    """Require these columns, and rename them to this spelling if their case differs."""
    return _renamed(table, {table.column(name, role): name for name in names})


def _renamed(table: Table, names: Mapping[str, str]) -> Table:
    """Rename columns. An old name may match in any case, unless the new name is there already."""
    absent = {old: new for old, new in names.items() if not {old, new} & {*table.columns}}
    near = {table.find(old): new for old, new in absent.items()}
    frame = table.frame.rename(columns=near | dict(names))
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"{table.name} would have two columns {twice!r} after renaming")
    return replace(table, frame=frame)


def require_unique(table: Table, column: str) -> None:
    """Refuse a column that has an id twice."""
    ids = table.frame[column]
    if (again := np.flatnonzero(ids.duplicated() & ids.notna())).size:
        first = int(np.argmax((ids == ids.iloc[again[0]]).fillna(False)))
        raise InputError(
            f"{table.place(again[0], column)}: {ids.iloc[first]} is also in row {table.rows[first]}"
        )


@dataclass
class Tables:
    """A project's input tables by name. Each is read when it is first asked for."""

    entries: dict[str, Entry]
    data: Folders
    otherwise: Callable[[str], Entry | Table | None] = lambda name: None
    """Where a repopulation finds a table that it does not list."""
    opened: dict[str, Table] = field(default_factory=dict)

    def find(self, name: str) -> Table | None:
        """Return a table, or `None` if it is neither listed nor to be had `otherwise`."""
        if name not in self.opened:
            source = self.entries.get(name) or self.otherwise(name)
            if isinstance(source, Entry):
                path = self.data.file(source.filename, f"the file of the table {name}")
                self.entries[name] = replace(source, filename=str(path.resolve()))
                source = source.read(path)
            if source is not None:
                self.opened[name] = source
        return self.opened.get(name)

    def table(self, name: str, advice: str = "") -> Table:
        """As `find`, but a table that is nowhere is an error."""
        if (table := self.find(name)) is None:
            hint = advice or did_you_mean(name, [x for x in self.entries if x not in self.opened])
            raise InputError(f"input_table_list has no table {name}.{hint}")
        return table

    def as_json(self) -> dict[str, Any]:
        """Say where the seed tables are and how they were read, for a later repopulation."""
        return {x: vars(self.entries[x]) for x in SEEDS if x in self.opened and x in self.entries}
