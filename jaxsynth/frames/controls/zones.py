"""The zones of a control table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt
from jaxsynth.frames.files.compatibility import TEXT
from jaxsynth.frames.files.labels import fold, natural_order
from jaxsynth.frames.files.table import UNNAMED, Table


@dataclass(frozen=True)
class Zones:
    """The zones of one level, in natural order whatever the order of the rows."""

    level: str
    labels: list[str]
    values: Any
    """The labels as the caller gave them: text from a file, or a data frame's own type."""
    rows: np.ndarray
    """The row of its table in which each zone first appears."""
    names: dict[str, list[str]] = field(default_factory=dict)
    """The table's other columns that hold the zones' names."""

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def numbered(cls, level: str, count: int) -> "Zones":
        """Make the zones 1, 2, 3, ... for a table that does not name its own."""
        numbers = np.arange(1, count + 1)
        return cls(level, list(map(str, numbers.tolist())), numbers, numbers)

    def take(self, positions: np.ndarray) -> "Zones":
        """Return the zones at these positions."""
        labels = [self.labels[i] for i in positions]
        names = {column: [x[i] for i in positions] for column, x in self.names.items()}
        return Zones(self.level, labels, self.values.take(positions), self.rows[positions], names)

    def name(self, position: int) -> str:
        """A zone as a message names it."""
        return f"{self.level} {self.labels[position]}"


def read_zones(
    table: Table, column: str, level: str, *, one_row_each: bool, names: Sequence[str] = ()
) -> tuple[Zones, np.ndarray]:
    """Return the zones in a column, and the position among them of each row's zone."""
    table = table.as_written(column)
    codes, labels = table.categories(column)
    used, first, codes = np.unique(codes, return_index=True, return_inverse=True)
    labels = [labels[i] for i in used]
    if "" in labels:
        raise InputError(f"{table.place(first[labels.index('')], column)}: the zone is empty")
    if one_row_each:
        require_distinct(table, codes, "zone")
    elif len(set(map(fold, labels))) < len(labels):
        # Merge spellings that differ only by case, unless each has a full zone's number of rows.
        sizes = np.bincount(codes)
        merged = pd.factorize(np.array([fold(label) for label in labels], dtype=object))[0]
        if np.bincount(merged, sizes).max() <= sizes.max() or (sizes < sizes.max()).any():
            chosen = np.unique(merged, return_index=True)[1]
            labels, first, codes = [labels[i] for i in chosen], first[chosen], merged[codes]
    order = natural_order(labels)
    labels, first = [labels[i] for i in order], first[order]
    values = table.frame[column].array.take(first)
    values = values.astype(TEXT) if table.is_text else values
    named = {x.rpartition("=")[2]: table.text(x).take(first).to_pylist() for x in names}
    return Zones(level, labels, values, table.rows[first], named), np.argsort(order)[codes]


def require_distinct(table: Table, codes: np.ndarray, what: str) -> None:
    """Refuse two rows with the same code, which could mean a sum or a mistake."""
    repeated = np.flatnonzero(pd.Series(codes).duplicated())
    if repeated.size:
        earlier = int(np.argmax(codes == codes[repeated[0]]))
        raise InputError(
            f"{table.place(repeated[0])} has the same {what} as row {table.rows[earlier]}. "
            "Keep one of them, or add them up"
        )


def unnamed_ids(table: Table) -> str | None:
    """Return a first column with no header (from R or pandas), unless it only numbers the rows."""
    first = table.columns[0]
    if first not in UNNAMED:
        return None
    steps = np.diff(table.parsed(first), prepend=-1)
    return None if steps[0] in (1, 2) and (steps[1:] == 1).all() else first


def numbered_zones(table: Table, level: str) -> Zones:
    """Make a numbered zone of each row, for a table that does not name its zones."""
    steps = np.diff(table.rows)
    if table.is_text and steps.size and steps.min() < steps.max():
        doubt(
            f"{table.name} has no column of zones, and the blank row before row "
            f"{table.rows[np.argmax(steps) + 1]} is not counted as one. Write an empty zone as "
            "zeros."
        )
    return replace(Zones.numbered(level, len(table)), rows=table.rows)
