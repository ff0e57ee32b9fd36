"""Read a control table, long or wide, as counts by zone and category."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.controls.total_rows import is_total_header, total_rows, without_total_zones
from jaxsynth.frames.controls.vocabulary import COUNT_NAMES, Groups, Vocabulary
from jaxsynth.frames.controls.zones import (
    Zones,
    numbered_zones,
    read_zones,
    require_distinct,
    unnamed_ids,
)
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.labels import fold, listing, match, natural_order, suggest
from jaxsynth.frames.files.table import UNNAMED, Table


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
    if zone is None and (ids := unnamed_ids(table)):
        holder = vocabulary.holder(table.categories(ids)[1]) if len(table.columns) == 2 else None
        table, zone = (table.renamed({ids: holder}), None) if holder else (table, ids)
    counted = table.find(count) if count else None
    others = [c for c in table.columns if c not in (zone, counted, *UNNAMED)]
    if not others and not counted:
        raise InputError(
            f"{table.name} has no counts, only the column {zone!r}. Is its delimiter right?"
        )
    keys = vocabulary.attributes(table, others, bool(counted))
    zone = None if keys and zone in UNNAMED and table.frame[zone].is_unique else zone
    table = without_total_zones(table, zone)
    rest = [column for column in others if column not in keys]
    values, long = _counts(table, zone, counted, rest, bool(keys), vocabulary)

    if zone:
        zones, of_row = read_zones(table, zone, level, one_row_each=not keys)
    elif keys:
        zones, of_row = Zones.numbered(level, 1), np.zeros(len(table), int)
    else:
        zones, of_row = numbered_zones(table, level), np.arange(len(table))

    # A row that is a total over every attribute states its zone's population.
    sums = np.zeros((len(keys), len(table)), bool)
    for row, (column, attribute) in zip(sums, keys.items(), strict=True):
        row |= total_rows(table, column) & ~_is_label(table, column, vocabulary.labels(attribute))
    stated: dict[str, np.ndarray] = {}
    if long and keys and (whole := np.asarray(sums.all(axis=0))).any():
        stated[""] = np.full(len(zones), np.nan)
        stated[""][of_row[whole]] = table.take(whole).counts(values)[:, 0]
    kept = np.flatnonzero(~sums.any(axis=0))
    table, of_row = table.take(kept), of_row[kept]
    for column in [] if long else list(filter(is_total_header, values)):
        if vocabulary.knows(column.rpartition("=")[2]):
            continue
        stated[column.rpartition("=")[0]] = np.bincount(
            of_row, table.counts([column])[:, 0], len(zones)
        )
        values.remove(column)

    of_key, labels = _combinations(table, keys, vocabulary)
    require_distinct(
        table, of_row * len(labels) + of_key, "zone and category" if zone else "category"
    )
    numbers = table.counts(values)
    groups: Groups = {(): {0: ()}}
    if not long:
        groups = vocabulary.categories(table, values, numbers, bool(zone), list(keys.values()))
    margins = []
    for attributes, columns in groups.items():
        cells = [(*key, *label) for key in labels for label in columns.values()]
        limits.require_at_most(
            f"the number of categories in {table.name}", len(cells), limits.CONTROLS
        )
        counts = np.zeros((len(zones), len(labels), len(columns)))
        counts[of_row, of_key] = numbers[:, list(columns)]
        order = natural_order(["\0".join(cell) for cell in cells])
        total = stated.get(
            values[min(columns)].rpartition("=")[0], next(iter(stated.values()), None)
        )
        counts = counts.reshape(len(zones), -1)[:, order]
        margins.append(
            Margin(
                table,
                zones,
                (*keys.values(), *attributes),
                [cells[i] for i in order],
                counts,
                total,
            )
        )
    return margins


def _counts(
    table: Table,
    zone: str | None,
    counted: str | None,
    rest: list[str],
    keyed: bool,
    vocabulary: Vocabulary,
) -> tuple[list[str], bool]:
    """The columns of counts, and whether there is just one, whose header is no category."""
    values = _value_columns(table, zone, rest, keyed and not counted, vocabulary)
    categories = [column for column in values if vocabulary.knows(column.rpartition("=")[2])]
    named = [column for column in values if fold(column) in COUNT_NAMES]
    if keyed and len(named) == 1 and not set(categories) - set(named):
        counted = counted or named[0]
    if counted and (keyed or not categories):
        ignored = [column for column in values if column != counted]
        if ignored and not zone:
            warn(
                f"{table.name} is one zone, and its {listing(ignored)} is ignored. If that holds "
                "zones, say so (--zone).",
                InputWarning,
            )
        return [counted], True
    values += [counted] if counted else []
    if not values:
        raise InputError(
            f"{table.name} has no column of counts; its columns are {listing(table.columns)}"
        )
    plain = (named or is_total_header(values[0])) and not categories
    return values, len(values) == 1 and bool(plain or (keyed and "=" not in values[0]))


def _is_label(table: Table, column: str, known: list[str]) -> np.ndarray:
    codes, labels = table.categories(column)
    return np.asarray(match(labels, known)[codes] >= 0)


def _value_columns(
    table: Table, zone: str | None, columns: Sequence[str], long: bool, vocabulary: Vocabulary
) -> list[str]:
    """Those of the columns that hold counts. Names of zones are passed over."""
    values: list[str] = []
    for column in columns:
        known = vocabulary.knows(column.rpartition("=")[2])
        holder = None if known else vocabulary.holder(table.categories(column)[1])
        cells = table.text(column)
        words = ~(
            numerals.looks_numeric(cells)
            | numerals.is_suppressed(cells)
            | numerals.matches(cells, ".*%")
        )
        last = column == columns[-1] and long and not values
        if known or last or words.mean() <= 0.5:
            values.append(column)
        elif holder:
            raise InputError(
                f"{table.name} has a column {column!r} that the sample lacks, though its labels "
                f"are those of {holder!r}. Rename it (--rename {column}={holder})"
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
