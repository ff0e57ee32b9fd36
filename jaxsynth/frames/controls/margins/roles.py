"""What each column of a control table is for: zones, labels, counts, or none of these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.controls.margins.errors import Errors
from jaxsynth.frames.controls.margins.keys import (
    COUNT_NAMES,
    attribute_of,
    find_keys,
    holds_bands,
    holds_counts,
    with_best_equivalents,
)
from jaxsynth.frames.controls.margins.names import Name, is_time, names_of
from jaxsynth.frames.controls.margins.tidying import (
    chosen_rows,
    filled_down,
    with_zones_in_a_column,
    without_other_measures,
    without_other_rows,
)
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.controls.zones import unnamed_ids
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import flag, fold, listing, match, may_be_total
from jaxsynth.frames.files.table import UNNAMED, Table
from jaxsynth.frames.files.total_rows import without_total_zones

# At most this many columns of the zones' names are kept.
_MOST_NAMES = 3


@dataclass(frozen=True)
class ReadingOptions:
    """The caller's options for reading one control table.

    `count` names its column of counts, and `dropped` the columns that are not to be controls.
    `where` maps a column to the label that a row must have there in order to be used.
    """

    level: str
    zone: str | None
    """The table's column of zones, if it has one."""
    named: bool
    """Whether it must have zones."""
    count: str | None
    dropped: Sequence[str]
    where: Mapping[str, str]
    errors: Errors | None = None


@dataclass(frozen=True)
class Roles:
    """A tidied control table, and the role of each column. `values` are the columns of counts."""

    table: Table
    zone: str | None
    keys: dict[str, str]
    """The columns of labels, each with its attribute."""
    values: list[str]
    long: bool
    """Whether there is one column of counts, whose header is no category."""
    lacking: Sequence[str] = ()
    """Columns of labels that tell rows apart, and that the sample lacks."""
    names: Sequence[str] = ()
    """Columns that name the zones."""
    variances: np.ndarray | None = None
    """(rows, values), if the counts have standard errors."""


def find_roles(table: Table, options: ReadingOptions, vocabulary: Vocabulary) -> Roles:
    """Decide what each column is for, and drop the rows and columns that hold no counts."""
    zone = options.zone
    if zone is None:
        table, zone = _with_first_column_named(table, vocabulary)
    counted = table.find(options.count) if options.count else None
    table = without_other_measures(table, [zone, counted], vocabulary)
    errors = options.errors
    if errors is not None:
        table = table.without(errors.sources)
        errors = errors.edited(lambda given: _tidied_errors(given, zone, options, vocabulary))
    columns = [c for c in table.columns if c not in (zone, counted, *UNNAMED)]
    usable = [column for column in columns if column not in [*options.dropped, *options.where]]
    if not usable and not counted:
        raise InputError(
            f"{table.name} has no counts, only the column {zone!r}. Is its delimiter right?"
        )
    table = filled_down(table, zone, vocabulary)
    table = without_other_rows(chosen_rows(table, options.where), zone, vocabulary)

    keys = find_keys(table, zone, usable, bool(counted), vocabulary)
    if keys and zone in UNNAMED and table.frame[zone].is_unique:
        zone = None  # Beside labels, a first column that never repeats only names the rows.
    rest = [column for column in usable if column not in keys]
    if not vocabulary.is_open:
        table, keys = with_best_equivalents(table, keys, rest, vocabulary)
        rest = [column for column in rest if column not in keys]
    values, long = _counts(table, counted, rest, bool(keys), vocabulary)

    # Labels down the side and no column of zones: the headers may be the zones.
    zone_headers, melted = list[str](), None
    if keys and not zone and not long:
        melted = with_zones_in_a_column(table, values, options.level, vocabulary)
    if melted:
        zone_headers = values
        table, zone, values, long = melted, options.level, melted.columns[-1:], True
    elif options.named and not zone:
        table.column(options.level, "zone")  # This raises the error for a missing column.
    roles = Roles(without_total_zones(table, zone), zone, keys, values, long)
    others = [c for c in columns if c not in keys and c not in values and c in table.columns]
    roles = _with_other_columns(roles, others, options, vocabulary)
    if errors is None:
        return roles
    return replace(roles, variances=_variances(roles, errors, zone_headers))


def _with_first_column_named(table: Table, vocabulary: Vocabulary) -> tuple[Table, str | None]:
    """Decide whether a first column with no header holds an attribute's labels or the zones.

    For labels, return the table with that column renamed, and `None`. For zones, return the table
    and the column. If there is no such column, return the table and `None`.
    """
    first = unnamed_ids(table)
    if not first:
        return table, None
    labels = table.categories(first)[1]
    attribute = vocabulary.attribute_with(labels) if len(table.columns) == 2 else None
    if not attribute and holds_bands(table, first):
        attribute = attribute_of(table, first, table.columns, vocabulary)
    if not attribute:
        return table, first
    note(f"{table.name}: its first column is taken for the sample's {attribute!r}.")
    return table.renamed({first: attribute}), None


def _tidied_errors(
    errors: Table, zone: str | None, options: ReadingOptions, vocabulary: Vocabulary
) -> Table:
    """Fill in the labels of a table of errors and choose its rows, as is done for the counts."""
    where = {column: x for name, x in options.where.items() if (column := errors.find(name))}
    return chosen_rows(filled_down(errors, zone and errors.find(zone), vocabulary), where)


def _variances(roles: Roles, errors: Errors, melted: list[str]) -> np.ndarray:
    """Return the counts' variances. `melted` are any headers that became the column of zones."""
    table, labels = roles.table, [*roles.keys, *roles.lacking]
    if not melted:
        return errors.variances(table, [*filter(None, [roles.zone]), *labels], roles.values)
    codes, zones = table.categories(str(roles.zone))
    columns = match(zones, [name.last for name in names_of(melted)], ids=True)[codes]
    return np.take_along_axis(errors.variances(table, labels, melted), columns[:, None], axis=1)


def _counts(
    table: Table, counted: str | None, rest: list[str], keyed: bool, vocabulary: Vocabulary
) -> tuple[list[str], bool]:
    """Return the columns of counts, and whether the table is `long`, as `Roles` defines it.

    `counted` is the column that the caller named, `rest` are the columns with no role yet, and
    `keyed` says that the table has columns of labels.
    """
    categories = [column for column in rest if vocabulary.knows(Name.of(column).last)]
    values = [c for c in rest if c in categories or (holds_counts(table, c) and not is_time(c))]
    if not values and keyed and not counted:
        values = rest[-1:]
    named = [column for column in values if fold(Name.of(column).last) in COUNT_NAMES]
    if keyed and len(named) == 1 and not set(categories) - set(named):
        counted = counted or named[0]
    if counted and (keyed or not categories):
        return [counted], True
    values += [counted] if counted else []
    if not values:
        raise InputError(
            f"{table.name} has no column of counts; its columns are {listing(table.columns)}"
        )
    is_just_a_count = (named or may_be_total(Name.of(values[0]).last)) and not categories
    names_a_category = len(Name.of(values[0]).parts) > 1 and "=" in values[0]
    return values, len(values) == 1 and bool(is_just_a_count or (keyed and not names_a_category))


def _with_other_columns(
    roles: Roles, others: list[str], options: ReadingOptions, vocabulary: Vocabulary
) -> Roles:
    """Fill in `lacking` and `names` from the columns with no role yet, and report those left."""
    table, zone, dropped = roles.table, roles.zone, options.dropped
    codes = {column: table.categories(column)[0] for column in others}
    distinct = {column: len(np.unique(codes[column])) for column in others}
    worded = {column: not holds_counts(table, column) or is_time(column) for column in others}
    zones = table.ids(zone)[0] if zone else np.zeros(len(table), int)

    # Try the likeliest columns of labels first. Keep each that splits rows which were alike so far.
    rows = combined_codes([zones, *(table.categories(key)[0] for key in roles.keys)])
    lacking: list[str] = []
    for column in sorted(others, key=lambda c: (c not in dropped, not worded[c], distinct[c])):
        if zone or roles.keys:
            may_label = worded[column] or column in dropped or distinct[column] <= len(table) / 2
        else:
            may_label = worded[column] and column not in dropped  # Each row is a numbered zone.
        finer = combined_codes([rows, codes[column]])
        if may_label and finer.max() > rows.max():
            rows, lacking = finer, [*lacking, column]
    for column in lacking:
        if column not in dropped:
            _require_addable(roles, column, vocabulary)

    if unneeded := [column for column in others if column in dropped and column not in lacking]:
        note(f"{table.name}: dropped as asked: {listing(unneeded, 50)}.")
    unused = [column for column in others if column not in lacking and column not in dropped]
    count = len(np.unique(zones))

    def names_zones(column: str) -> bool:
        one_per_zone = combined_codes([zones, codes[column]]).max() + 1 == count
        mostly_differs = 2 * distinct[column] > count and (count > 1 or "name" in fold(column))
        return worded[column] and not is_time(column) and one_per_zone and mostly_differs

    names = [column for column in unused if zone and names_zones(column)]
    ignored = [column for column in unused if column not in names]
    # Once the counts are named, other numbers are likelier to be other counts than zones.
    varied = [c for c in ignored if distinct[c] > 1 and (worded[c] or not options.count)]
    if varied and not zone:
        doubt(
            f"{table.name} is one zone, and its {listing(varied)} is ignored. If that holds zones, "
            f"say so ({flag('zone', varied[0])})."
        )
    elif ignored:
        note(f"{table.name}: left out, as they tell no rows apart: {listing(ignored, 50)}.")
    return replace(roles, lacking=lacking, names=names[:_MOST_NAMES])


def _require_addable(roles: Roles, column: str, vocabulary: Vocabulary) -> None:
    """Refuse to add up over a column that is probably a misnamed attribute, or holds the zones."""
    table = roles.table
    attribute = vocabulary.attribute_with(table.categories(column)[1])
    if attribute and attribute not in roles.keys.values() and not holds_counts(table, column):
        raise InputError(
            f"{table.name} has a column {column!r} that the sample lacks, though its labels are "
            f"those of {attribute!r}. Rename it ({flag('rename', f'{column}={attribute}')})"
        )
    if not roles.zone and not is_time(column):
        add = f" To add up over it, drop it ({flag('drop', [column])})." if roles.keys else ""
        raise InputError(
            f"{table.name}: column {column!r} holds no counts and is not in the sample. If it "
            f"holds the zones, say so ({flag('zone', column)}).{add}"
        )
