"""Read a control table, long or wide, as counts by zone and category."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth.frames import limits, numerals
from jaxsynth.frames.labels import fold, is_total, listing, match, natural_order, suggest
from jaxsynth.frames.table import Table
from jaxsynth.frames.vocabulary import COUNT_NAMES, Vocabulary
from jaxsynth.frames.zones import Zones, read_zones, require_distinct, without_totals


@dataclass(frozen=True)
class Margin:
    """Counts of one attribute, or of a cross-tabulation of several, in each zone of a level."""

    table: Table
    zones: Zones
    attributes: tuple[str, ...]
    """Columns of the sample; none for a table that gives only each zone's total."""
    cells: list[tuple[str, ...]]
    """The labels of each category, as the table writes them."""
    counts: np.ndarray
    """(zones, cells), with NaN where a cell is empty or suppressed."""
    stated: np.ndarray | None = None
    """Each zone's total, if the table has a column for it."""

    @property
    def title(self) -> str:
        """How messages refer to it."""
        return repr(" × ".join(self.attributes)) if self.attributes else self.table.name


def read_margins(
    table: Table, level: str, zone: str | None, count: str | None, vocabulary: Vocabulary
) -> list[Margin]:
    """The margins in a table: one if it is long, and one for each attribute if it is wide.

    `zone` is the table's column of zones, if it has one.
    """
    counted = table.find(count) if count else None
    if zone:
        table = without_totals(table, zone)
    others = [column for column in table.columns if column not in (zone, counted)]
    if not others and not counted:
        raise InputError(
            f"{table.name} has no counts, only the column {zone!r}. Is its delimiter right?"
        )
    keys = vocabulary.attributes(table, others, bool(counted))
    for column, attribute in keys.items():
        if not any(map(is_total, vocabulary.labels(attribute))):
            table = without_totals(table, column)
    rest = [column for column in others if column not in keys]
    values = _value_columns(table, zone, rest, bool(keys), vocabulary)
    values = [counted] if counted else values
    if not values:
        raise InputError(
            f"{table.name} has no column of counts; its columns are {listing(table.columns)}"
        )

    if zone:
        zones, of_row = read_zones(table, zone, level, one_row_each=not keys)
    else:
        zones = Zones.numbered(level, 1 if keys else len(table))
        of_row = np.zeros(len(table), int) if keys else np.arange(len(table))
    of_key, labels = _combinations(table, keys, vocabulary)

    alone = len(values) == 1 and (keys or fold(values[0]) in COUNT_NAMES or is_total(values[0]))
    long = counted or (alone and not vocabulary.knows(values[0]))
    totals = (
        []
        if long
        else [c for c in values if is_total(c.rpartition("=")[2]) and not vocabulary.knows(c)]
    )
    values = [column for column in values if column not in totals]
    numbers = table.counts(values)
    groups = {"": {0: ""}}
    if not long:
        groups = vocabulary.categories(table, values, numbers, bool(zone), list(keys.values()))
    require_distinct(
        table, of_row * len(labels) + of_key, "zone and category" if zone else "category"
    )
    stated = None
    if len(totals) == 1 and not keys:
        stated = table.counts(totals)[np.argsort(of_row), 0]

    margins = []
    for attribute, columns in groups.items():
        cells = [
            (*key, label) if attribute else key for key in labels for label in columns.values()
        ]
        limits.require_at_most(
            f"the number of categories in {table.name}", len(cells), limits.CONTROLS
        )
        counts = np.zeros((len(zones), len(labels), len(columns)))
        counts[of_row, of_key] = numbers[:, list(columns)]
        order = natural_order(["\0".join(cell) for cell in cells])
        margins.append(
            Margin(
                table,
                zones,
                (*keys.values(), attribute) if attribute else tuple(keys.values()),
                [cells[i] for i in order],
                counts.reshape(len(zones), -1)[:, order],
                stated,
            )
        )
    return margins


def _value_columns(
    table: Table, zone: str | None, columns: Sequence[str], long: bool, vocabulary: Vocabulary
) -> list[str]:
    """Those of the columns that hold counts. Names of zones and row numbers are passed over."""
    values: list[str] = []
    for column in columns:
        if re.fullmatch(r"column 1|Unnamed: 0", column) and column == table.columns[0]:
            continue
        holder = (
            None if vocabulary.knows(column) else vocabulary.holder(table.categories(column)[1])
        )
        cells = table.text(column)
        words = ~(
            numerals.looks_numeric(cells)
            | numerals.is_suppressed(cells)
            | numerals.matches(cells, ".*%")
        )
        last = column == columns[-1] and long and not values
        if vocabulary.knows(column) or last or words.mean() <= 0.5:
            values.append(column)
        elif holder:
            raise InputError(
                f"{table.name} has a column {column!r} that the sample lacks, though its labels "
                "are "
                f"those of {holder!r}. Rename it (--rename {column}={holder})"
            )
        elif not zone:
            raise InputError(
                f"{table.name}: column {column!r} holds no counts and is not in the sample. If it "
                f"holds the zones, say so (--zone {column})"
            )
        elif table.frame.groupby(zone, observed=True)[column].nunique().max() > 1:
            raise InputError(
                f"{table.name} has a column {column!r} that the sample lacks. "
                f"{suggest(column, vocabulary.columns)} Use rename (--rename OLD=NEW) to match them"
            )
    return values


def _combinations(
    table: Table, keys: dict[str, str], vocabulary: Vocabulary
) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """A code for each row's labels in the key columns, and the distinct combinations."""
    combined = np.zeros(len(table), int)
    parts = []
    for column, attribute in keys.items():
        codes, labels = table.categories(column)
        known = vocabulary.labels(attribute)
        # Spellings of one label are one category.
        same = [
            str(i) if i >= 0 else "?" + fold(x)
            for i, x in zip(match(labels, known), labels, strict=True)
        ]
        merged = pd.factorize(np.array(same, dtype=object))[0]
        parts.append(
            np.array(labels, dtype=object)[np.unique(merged, return_index=True)[1]][merged[codes]]
        )
        combined = pd.factorize(combined * len(labels) + merged[codes])[0]
    return combined, [
        tuple(part[row] for part in parts) for row in np.unique(combined, return_index=True)[1]
    ]
