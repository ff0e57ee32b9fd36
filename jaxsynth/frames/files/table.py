"""An input table that knows where it came from, and gives its columns as labels or numbers."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.compatibility import TEXT, if_else
from jaxsynth.frames.files.labels import as_label, fold, match, suggest
from jaxsynth.frames.files.long_columns import take_rows
from jaxsynth.frames.files.numerals import Text

UNNAMED = ("column 1", "Unnamed: 0")
"""What this reader and pandas call a first column that has no header."""
# `Table.units` looks at this many rows.
_SOME_ROWS = 100


@dataclass(frozen=True)
class Table:
    """Columns with unique names, and what a message needs to point at one of their cells."""

    name: str
    frame: pd.DataFrame
    """A text file's or workbook's cells as written; any other source's with their own types."""
    rows: np.ndarray
    """Each row's number in its file, or its position in its data frame."""
    sha256: str | None = None
    """The hash of the file; `None` for a table that was given in memory."""
    is_text: bool = False
    decimal: str | None = None
    """The decimal mark, if the caller gave it or the file leaves no doubt."""
    ambiguous: frozenset[str] = frozenset()
    """Columns whose numbers depend on a decimal mark that is not known."""

    written: pd.DataFrame | None = None
    """The original cells of the columns whose numbers were rewritten, such as 1,234 as 1234."""
    is_workbook: bool = False
    part: str | None = None
    """The sheet of a workbook or the file within an archive, if the caller named one."""
    value_labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """For each column whose file says so, what its codes stand for."""
    captions: tuple[str, ...] = ()
    """Its file's titles, units and footnotes."""

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    def find(self, name: str) -> str | None:
        """Return the column that `name` refers to, or `None`. Case and spaces need not match.

        A column with a two-row header is named `upper=lower`. Either part finds it, if no other
        column has that part.
        """
        columns = self.columns
        if name in columns:
            return name
        lower = [column.rpartition("=")[2] if "=" in column else "" for column in columns]
        upper = [column.partition("=")[0] if "=" in column else "" for column in columns]
        for names in columns, lower, upper:
            (position,) = match([str(name)], names, ids=True)
            if position >= 0 and names.count(names[position]) == 1:
                return self.columns[position]
        return None

    def column(self, name: str, role: str = "") -> str:
        """As `find`, but a missing column is an error. `role` says what it was wanted as."""
        column = self.find(name)
        if column is None:
            wanted = f"{role} column".strip()
            hint = suggest(str(name), self.columns)
            first_row = self.frame.iloc[0] if self.is_text and len(self) else []
            if fold(str(name)) in map(fold, map(str, first_row)):
                hint = f"If row {self.rows[0]} is its header, remove the rows above that"
            raise InputError(f"{self.name} has no {wanted} {name!r}. {hint}")
        return column

    def digest(self) -> str:
        """The SHA-256 of the file or, for a table given in memory, of its names and cells."""
        if self.sha256:
            return self.sha256
        cells = pd.util.hash_pandas_object(self.frame.astype(TEXT), index=False).to_numpy()
        return hashlib.sha256(repr(self.columns).encode() + cells.tobytes()).hexdigest()

    def units(self) -> list[str]:
        """Return texts that may state the numbers' unit: captions, and constant columns."""
        first = self.frame[:_SOME_ROWS].astype(TEXT)
        same = {name: x.iloc[0] for name, x in first.items() if len(x) > 1 and x.nunique() == 1}
        return [*self.captions, *(f"{name}: {cell}" for name, cell in same.items())]

    def place(self, row: int, column: str | None = None) -> str:
        """Where a row or a cell is, for a message."""
        return f"{self.name}, row {self.rows[row]}" + (f", column {column!r}" if column else "")

    def take(self, rows: np.ndarray) -> "Table":
        """Some of the rows, by position or by mask."""
        frame = take_rows(self.frame, np.asarray(rows))
        written = None if self.written is None else take_rows(self.written, np.asarray(rows))
        return replace(self, frame=frame, written=written, rows=self.rows[rows])

    def as_written(self, column: str) -> "Table":
        """Restore the original text of a column of ids: `114 551` only looks like a number."""
        if self.written is None or column not in self.written:
            return self
        frame = self.frame.copy(deep=False)
        frame[column] = self.written[column]
        return replace(self, frame=frame)

    def without(self, columns: Iterable[str]) -> "Table":
        """Return the table without these columns. Names that it lacks are ignored."""
        return replace(self, frame=self.frame.drop(columns=list(columns), errors="ignore"))

    def renamed(self, rename: Mapping[str, str]) -> "Table":
        """Rename columns by `rename`, which also applies to either row of a two-row header."""
        if not isinstance(rename, Mapping):
            raise InputError(f"rename must map old names to new ones, not {rename!r}")

        def new(name: str) -> str:
            (position,) = match([name], list(map(str, rename)), ids=True)
            return name if position < 0 else str(list(rename.values())[position])

        if not rename:
            return self
        names = {
            c: new(c) if new(c) != c else "=".join(map(new, c.split("="))) for c in self.columns
        }
        if len(set(names.values())) < len(names):
            twice = Counter(names.values()).most_common(1)[0][0]
            raise InputError(f"{self.name} would have two columns {twice!r} after renaming")
        return replace(
            self,
            frame=self.frame.rename(columns=names),
            written=None if self.written is None else self.written.rename(columns=names),
            ambiguous=frozenset(names.get(c, c) for c in self.ambiguous),
            value_labels={names.get(c, c): named for c, named in self.value_labels.items()},
        )

    def with_text(self, columns: Mapping[str, Text]) -> "Table":
        """Return the table with the cells of some columns replaced."""
        frame = self.frame.copy(deep=False)
        for name, cells in columns.items():
            frame[name] = pd.array(cells, TEXT)
        return replace(self, frame=frame)

    def labelled(self) -> "Table":
        """Replace codes by their value labels, in the columns that have a label for every code."""
        frame = self.frame.copy(deep=False)
        for column, named in self.value_labels.items():
            codes, labels = self.categories(column)
            if set(labels) <= {*named, ""}:
                names = np.array([named.get(label) for label in labels], object)
                frame[column] = pd.Categorical(names[codes], list(dict.fromkeys(named.values())))
        return replace(self, frame=frame, value_labels={})

    def categories(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Return a code for each row, and the distinct labels. A missing value's label is empty."""
        values = _as_meant(self.frame[column])
        try:
            codes, distinct = pd.factorize(values)
        except (TypeError, NotImplementedError):
            codes, distinct = pd.factorize(values.map(str))  # cells that are lists
        if isinstance(values.dtype, pd.CategoricalDtype):
            codes, distinct = values.cat.codes.to_numpy(), values.cat.categories
        labels = [as_label(value) for value in distinct.tolist()] + [""] * int((codes < 0).any())
        merged, unique = pd.factorize(np.array(labels, dtype=object))
        return merged[codes], list(unique)

    def ids(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Like `categories`, for a column of ids, whose text is taken as it was written."""
        return self.as_written(column).categories(column)

    def distinct(self, column: str) -> "Table":
        """Shorten a text table to the distinct values of one column, in order of appearance."""
        if not self.is_text:
            return self
        frame = pd.DataFrame({column: self.frame[column].unique()})
        return replace(self, frame=frame, rows=self.rows[: len(frame)], written=None)

    def text(self, column: str) -> Text:
        """The cells of a column as text."""
        if self.is_text and not isinstance(self.frame[column].dtype, pd.CategoricalDtype):
            cells = pa.array(self.frame[column]).cast(pa.large_string())
            return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        codes, labels = self.categories(column)
        return pa.array(labels, pa.large_string()).take(codes)

    def parsed(self, column: str) -> np.ndarray:
        """A column as floats, with NaN for each cell that is not a finite number."""
        if column in self.ambiguous:
            self._refuse_ambiguity(column)
        values = _as_meant(self.frame[column])
        if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values):
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            return np.where(np.isfinite(numbers), numbers, np.nan)
        return numerals.parse(self.text(column))

    def numbers(self, column: str, *, gaps: bool = False, negative: bool = False) -> np.ndarray:
        """Read a column that must hold numbers. With `gaps`, empty and suppressed cells are NaN."""
        values = self.parsed(column)
        bad = np.isnan(values)
        if gaps and not (values >= 0).all():
            marked = numerals.is_mark(self.text(column))
            values, bad = np.where(marked, np.nan, values), bad & ~marked
        below_zero = (values < 0) & (not negative)
        for wrong, fault in (bad, "is not a number"), (below_zero, "is negative"):
            if wrong.any():
                row = int(np.argmax(wrong))
                cell = self.text(column)[row].as_py()
                said = f"{cell!r} {fault}" if cell else "the cell is empty"
                raise InputError(f"{self.place(row, column)}: {said}")
        return values

    def counts(self, columns: Sequence[str], *, negative: bool = False) -> np.ndarray:
        """Read columns of targets as (rows, columns), with NaN for an empty or suppressed cell."""
        table = self.without_flags(columns)
        table.require_plain_counts(columns)
        return np.column_stack([table.numbers(c, gaps=True, negative=negative) for c in columns])

    def without_flags(self, columns: Sequence[str]) -> "Table":
        """Remove the flags, such as `p` or `*`, beside the numbers of these columns."""
        bare = {}
        for column in columns:
            if column not in self.ambiguous and np.isnan(self.parsed(column)).any():
                cells = self.text(column)
                plain = numerals.without_flags(cells, self.decimal)
                if (rows := np.flatnonzero(pc.not_equal(cells, plain))).size:
                    bare[column] = plain
                    note(
                        f"{self.place(rows[0], column)}: the flag in {cells[rows[0]].as_py()!r} is "
                        f"ignored, as in {len(rows):,} cell(s) of that column."
                    )
        return self.with_text(bare) if bare else self

    def require_plain_counts(self, columns: Sequence[str]) -> None:
        """Check these columns for a number like 1.234 among whole ones, where it may mean 1,234.

        It is an error in a workbook, or if no other number has over three digits. Otherwise a count
        such as 5678 shows that thousands need not be separated, so it is only a doubt.
        """
        if not self.is_text or self.decimal is not None:
            return
        cells = pa.concat_arrays([self.text(column) for column in columns])
        dotted = numerals.matches(cells, numerals.DOTTED)
        if not dotted.any():
            return
        column, row = divmod(int(np.argmax(dotted)), len(self))
        others = cells.filter(~dotted & ~numerals.is_mark(cells))
        if numerals.matches(others, r"\d+" if self.is_workbook else r"\d{1,3}").all():
            self._refuse_ambiguity(columns[column])
        if numerals.matches(others, r"\d+").all():
            doubt(
                f"{self.place(row, columns[column])}: the point is read as a decimal mark, "
                "though the other numbers are whole. Give decimal as '.' or ',' (--decimal)."
            )

    def typed(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """Return a data frame in which text columns have become numbers if that loses nothing."""
        names = self.columns if columns is None else list(columns)
        if not self.is_text:
            return self.frame[names]
        return pd.DataFrame({name: _typed(self.text(name)) for name in names}, self.frame.index)

    def require_unambiguous(self) -> None:
        """Refuse a table in which any column's numbers depend on an unknown decimal mark."""
        for column in self.columns:
            if column in self.ambiguous:
                self._refuse_ambiguity(column)

    def _refuse_ambiguity(self, column: str) -> None:
        """Raise the error for an unknown decimal mark, at the column's first number with a mark."""
        cells = self.text(column)
        row = int(np.argmax(numerals.matches(cells, r".*\d[.,]\d.*")))
        raise InputError(
            f"{self.place(row, column)}: the mark in {cells[row].as_py()!r} could separate "
            "decimals or thousands. Give decimal as '.' or ',' (--decimal)"
        )


def require_known(names: Iterable[str], tables: Sequence[Table], purpose: str) -> None:
    """Refuse a name that is no column of any of the tables, nor in either row of a header."""
    columns = list(dict.fromkeys(column for table in tables for column in table.columns))
    known = {fold(part) for column in columns for part in (column, *column.split("="))}
    for name in map(str, names):
        if fold(name) not in known:
            hint = suggest(name, columns)
            raise InputError(f"no table has a column {name!r} to {purpose}. {hint}")


def _as_meant(values: pd.Series) -> pd.Series:
    """Widen float32 to float64 by way of text, so that 0.7 does not become 0.69999999."""
    if values.dtype.kind != "f" or values.dtype.itemsize != 4:
        return values
    return pa.array(values, from_pandas=True).cast(pa.string()).cast(pa.float64()).to_pandas()


def _typed(cells: Text) -> Any:
    """Convert text to integers or floats if that loses nothing, and otherwise keep it as text."""
    distinct = pc.unique(cells)
    present = if_else(pc.equal(cells, ""), None, cells)
    if present.null_count < len(cells):
        if numerals.matches(distinct, r"|0|-?[1-9]\d{0,17}").all():
            whole = pc.cast(present, pa.int64())
            nullable = {pa.int64(): pd.Int64Dtype()}.get if whole.null_count else None
            return whole.to_pandas(types_mapper=nullable)
        # A float would lose leading and trailing zeros, and the last digits of a long integer.
        shortest = r"|-?(0|[1-9]\d{0,14})(\.0|\.\d{0,20}[1-9])?([eE][+-]?\d\d)?"
        if numerals.matches(distinct, shortest).all():
            numbers = pc.cast(present, pa.float64())
            if len(pc.unique(numbers)) == len(distinct):
                return numbers.to_pandas()
    return pd.Series(present, dtype=TEXT)
