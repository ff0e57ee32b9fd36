"""Tell the "Total" rows of a control table from its zones and categories."""

import re

import numpy as np

from jaxsynth._backend.errors import InputWarning, warn
from jaxsynth.frames.files.labels import fold, is_total, may_be_total
from jaxsynth.frames.files.table import Table


def total_rows(table: Table, column: str) -> np.ndarray:
    """Which rows a column labels as totals. "All" or "Sum" is one only if it adds up the rest."""
    codes, labels = table.categories(column)
    rows = np.zeros(len(table), bool)
    for code, label in enumerate(labels):
        if may_be_total(label) and not (own := codes == code).all():
            rows |= own & (is_total(label) or _adds_up(table, own, column) > 0)
    return rows


def without_total_zones(table: Table, zone: str | None) -> Table:
    """Drop the rows whose zone is a total, and warn of any other that looks like one."""
    if zone:
        table = table.take(~total_rows(table, zone))
    last = np.arange(len(table)) == len(table) - 1
    if len(table) > 3 and _adds_up(table, last, zone) >= 2:
        warn(
            f"{table.place(len(table) - 1)} is the sum of the rows above it, but is used like "
            'them. If it is a total, label it "Total" or remove it.',
            InputWarning,
        )
    return table


def is_total_header(header: str) -> bool:
    """`Total`, `age=All` or `Total: all usual residents`."""
    return bool(
        re.match(r"totals?\b|(all|sum|grand total)$", fold(header.rpartition("=")[2]))
    ) or is_total(header)


def _adds_up(table: Table, rows: np.ndarray, label_column: str | None) -> int:
    """In how many columns these rows have the same sum as the others."""
    columns = [c for c in table.columns[:50] if c != label_column and c not in table.ambiguous]
    sums = [(np.nansum(x[rows]), np.nansum(x[~rows])) for x in map(table.parsed, columns)]
    return sum(bool(own > 0 and abs(own - rest) <= 1e-3 * own) for own, rest in sums)
