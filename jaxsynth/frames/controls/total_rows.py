"""Leave out the rows of a control table whose zone is called a total."""

import re

import numpy as np

from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.labels import is_total, may_be_total
from jaxsynth.frames.files.table import Table

_MOST_COLUMNS = 50


def without_total_zones(table: Table, zone: str | None) -> Table:
    """Drop the rows whose zone is called a total. "All" or "Sum" is one only if it adds up."""
    if not zone:
        return table
    codes, labels = table.categories(zone)
    rows = np.zeros(len(table), bool)
    for code, label in enumerate(labels):
        if re.search("[^\\W\\d]{3}", label) and may_be_total(label):
            own = codes == code
            if own.any() and not own.all() and (is_total(label) or _is_sum(table, own, zone)):
                note(f"{table.place(int(np.argmax(own)))}: {label!r} is left out as a total.")
                rows |= own
    return table.take(~rows) if rows.any() else table


def _is_sum(table: Table, rows: np.ndarray, zone: str) -> bool:
    """Whether these rows have the same sum as the others, in any column."""
    columns = [c for c in table.columns[:_MOST_COLUMNS] if c != zone and c not in table.ambiguous]
    sums = ((np.nansum(x[rows]), np.nansum(x[~rows])) for x in map(table.parsed, columns))
    return any(own > 1 and abs(own - rest) <= 1e-3 * own for own, rest in sums)
