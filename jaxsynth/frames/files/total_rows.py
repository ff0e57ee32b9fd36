"""Tell whether some counts are the total of others, and drop the rows that are such totals."""

import itertools
import math
import re

import numpy as np

from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import is_total, may_be_total
from jaxsynth.frames.files.table import Table

_CLOSE, _ROUNDED = 1e-3, 0.02
"""The relative errors that `adds_up` allows in a total: with `closely`, and without."""


def adds_up(whole: np.ndarray, parts: np.ndarray, closely: bool = False) -> bool:
    """Whether `whole` is the sum of the rows of `parts`.

    With `closely`, every column must agree within `_CLOSE`. Otherwise the counts may have been
    rounded, so a column may be off by `_ROUNDED`, or by the error of rounding each count to their
    common unit. Then 80% of the columns that have a total and a positive sum must agree, and one
    of those must exceed the unit, since tiny counts agree by chance.
    """
    sums = parts.sum(axis=0)
    off = np.abs(whole - sums)
    if closely:
        return bool((np.abs(sums) > 0).any() and (off <= _CLOSE * np.abs(sums)).all())
    known = (sums > 0) & ~np.isnan(whole)
    unit = common_unit(np.nan_to_num(np.vstack([whole, parts])))
    near = off <= np.maximum(unit * math.sqrt(len(parts) + 1), _ROUNDED * whole)
    return bool(known.any() and near[known].mean() >= 0.8 and (sums[known & near] > unit).any())


def common_unit(counts: np.ndarray) -> int:
    """Return the greatest common divisor of the counts, or 1 if any is fractional."""
    return 1 if (counts % 1).any() else max(int(np.gcd.reduce(counts.astype(np.int64), None)), 1)


def without_total_row(table: Table) -> Table:
    """Drop a first or last row that is labelled as a total and adds up a column of the others."""
    if len(table) < 2:
        return table
    for row in len(table) - 1, 0:
        label = next(filter(None, table.frame.iloc[row, :5].tolist()), "")
        this_row = np.arange(len(table)) == row
        named_as_total = is_total(label) or (may_be_total(label) and len(table) > 3)
        if named_as_total and _is_sum(table, this_row, ~this_row):
            note(f"{table.place(row)} ({label!r}) adds up the others, and is left out.")
            return table.take(~this_row)
    return table


def without_total_zones(table: Table, zone: str | None) -> Table:
    """Drop the rows whose label in the column `zone` marks them as a total.

    A label such as "Total" is enough. One such as "All" or "Sum" might name a real zone, so its
    rows are dropped only if they also add up the others.
    """
    if not zone:
        return table
    codes, labels = table.categories(zone)
    suspects = [i for i, x in enumerate(labels) if re.search(r"[^\W\d]{3}", x) and may_be_total(x)]
    kept, ordinary = np.ones(len(table), bool), ~np.isin(codes, suspects)
    for code in suspects:
        rows, label = codes == code, labels[code]
        # The other suspects may be totals too, or real zones like "All Saints", so try the sum
        # both without them and with them.
        sums = (_is_sum(table.without([zone]), rows, others) for others in (ordinary, kept & ~rows))
        if rows.any() and not rows.all() and (is_total(label) or any(sums)):
            note(f"{table.place(int(np.argmax(rows)))}: {label!r} is left out as a total.")
            kept &= ~rows
    if len(suspects) == 1 and not kept.all():
        _remark_on_rows_below(table.without([zone]), ~kept)
    return table if kept.all() else table.take(kept)


def _remark_on_rows_below(table: Table, is_total_row: np.ndarray) -> None:
    """Warn of rows below a total that adds up the rows above it, such as a rate or last year."""
    first, last = np.flatnonzero(is_total_row)[[0, -1]]
    above, below = np.arange(len(table)) < first, np.arange(len(table)) > last
    if not (below.any() and _is_sum(table, is_total_row, above)):
        return
    # Larger areas that add up to the total again are found later, as sums of zones.
    if not _is_sum(table, is_total_row, below):
        doubt(
            f"{table.place(first)} is the total of the rows above it, but the {below.sum():,} "
            "row(s) below it are read as zones too. Remove any that is no zone."
        )


def is_total_column(table: Table, column: str) -> bool:
    """Whether a column is labelled as a total, and adds up a run of columns next to it."""
    if not is_total(column.rpartition("=")[2]):
        return False
    at, total = table.columns.index(column), table.parsed(column)
    for run in table.columns[:at][::-1], table.columns[at + 1 :]:
        running = itertools.accumulate(np.nan_to_num(table.parsed(other)) for other in run)
        next(running, None)  # One column is no sum.
        if any(adds_up(total, sums[None], closely=True) for sums in running):
            return True
    return False


def _is_sum(table: Table, rows: np.ndarray, others: np.ndarray) -> bool:
    """Whether `rows` and `others` have the same sum in at least one column.

    One is enough, because the other columns may hold means, which do not add up.
    """
    columns = (np.nan_to_num(table.parsed(c)) for c in table.columns if c not in table.ambiguous)
    return any(adds_up(x[rows].sum(), x[others, None], closely=True) for x in columns)
