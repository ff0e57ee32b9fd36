"""Find a control table's key columns: those that hold the labels of an attribute."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth._backend.indexed.codes import combined_codes
from jaxsynth.frames.controls.margins.banding import are_bands, bands_in, candidates
from jaxsynth.frames.controls.margins.bands import Tiling
from jaxsynth.frames.controls.margins.names import Name, is_time, words_of
from jaxsynth.frames.controls.margins.spellings import read_band
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files import limits, numerals
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import flag, fold, listing, match
from jaxsynth.frames.files.table import UNNAMED, Table

# Headers that mark a column of counts.
COUNT_NAMES = frozenset(
    "count counts freq frequency n value estimate share population pop observation "  # noqa: SIM905
    "obs_value households persons people nb wert valeur anzahl aantal".split()
)
# A column is judged by about this many of its cells, or by this many of its labels.
_LOOKED_AT, _LOOKED_AT_LABELS = 2_000, 50


def holds_counts(table: Table, column: str) -> bool:
    """Whether most of a column's cells are numbers, or marks in place of them."""
    values = table.frame[column]
    if not table.is_text and values.dtype.kind in "iuf":
        return True
    cells = table.text(column)[:: max(len(table) // _LOOKED_AT, 1)]
    numbers, gaps = numerals.looks_like_a_count(cells), numerals.is_suppressed(cells)
    # Blanks do not count as numbers, since labels are often written once over several rows.
    return bool(numbers.sum() >= (~numbers & ~gaps).sum())


def find_keys(
    table: Table, zone: str | None, columns: Sequence[str], counted: bool, vocabulary: Vocabulary
) -> dict[str, str]:
    """Map each of the `columns` that holds labels to its attribute.

    `counted` says that the column of counts is already known, and is not among them.
    """
    if vocabulary.is_open:
        return {c: vocabulary.named(c) for c in _keys_without_sample(table, zone, columns, counted)}
    keys = _by_name(table, columns, vocabulary)
    if len(keys) == len(columns) > 1 and not counted:
        del keys[columns[-1]]
    long = counted or any(fold(column) in COUNT_NAMES for column in columns)
    # Unless the counts are known, the last column must be left to hold them.
    possible = columns if counted else columns[:-1]
    for column in possible:
        labelled = not holds_counts(table, column) or (long and fold(column) not in COUNT_NAMES)
        if column in keys or not labelled or not varies_within(table, column, zone):
            continue
        if attribute := attribute_of(table, column, list(keys.values()), vocabulary):
            note(f"{table.name}: column {column!r} is taken for the sample's {attribute!r}.")
            keys[column] = attribute
    return {column: keys[column] for column in columns if column in keys}


def _keys_without_sample(
    table: Table, zone: str | None, columns: Sequence[str], counted: bool
) -> list[str]:
    """Find the key columns when there is no sample to compare them with.

    If the counts are known, or the last column is named like a count, every other column is a key.
    Otherwise the columns of words are. Columns that only name the zone or give one date are
    skipped.
    """
    named = [c for c in columns if fold(c) in COUNT_NAMES and holds_counts(table, c)][-1:]
    if counted or (named and named[0] == columns[-1]):
        keys = [column for column in columns if counted or column != named[0]]
    else:
        keys = [column for column in columns if not holds_counts(table, column)]

    long = counted or bool(named)

    def describes_zones(column: str) -> bool:
        if is_time(column) and len(table.categories(column)[1]) == 1:
            return True
        naming = not long or bool({"name", "code"} & words_of(column))
        return bool(zone) and naming and not varies_within(table, column, zone)

    return [column for column in keys if not describes_zones(column)]


def _by_name(table: Table, columns: Sequence[str], vocabulary: Vocabulary) -> dict[str, str]:
    """Map the columns that have the name of one of the sample's attributes to that attribute."""
    positions = match(columns, vocabulary.columns, ids=True)
    lower = [[name.rpartition("=")[2] for name in names] for names in (columns, vocabulary.columns)]
    positions = np.where(positions >= 0, positions, match(lower[0], lower[1], ids=True))
    keys = {c: vocabulary.columns[i] for c, i in zip(columns, positions, strict=True) if i >= 0}
    for column, attribute in list(keys.items()):
        # A category may share its name with a column, as `Car` in Car and NoCar.
        counts = holds_counts(table, column) and vocabulary.knows(column.rpartition("=")[2])
        if counts and (match(table.categories(column)[1], vocabulary.labels(attribute)) < 0).any():
            del keys[column]
    return keys


def attribute_of(table: Table, column: str, taken: list[str], vocabulary: Vocabulary) -> str | None:
    """Return the attribute whose categories or bands a column holds, if any, other than `taken`."""
    labels = table.categories(column)[1]
    if len(labels) > limits.CONTROLS:
        return None
    names, words = [Name.of(label) for label in labels], words_of(column)
    unnamed = column in UNNAMED or words == {"column"}
    for attribute in vocabulary.categorical:
        in_attribute = words_of(attribute)
        named_alike = in_attribute and (in_attribute <= words or words <= in_attribute)
        if attribute not in taken and (unnamed or named_alike):
            hits = sum(map(bool, vocabulary.look_up(attribute, names)[0]))
            if 2 * hits > len(labels) and not (unnamed and holds_counts(table, column)):
                return attribute
    banded = [each for each in bands_in(names) if each]
    if 2 * len(banded) < len(labels) or len(banded) < 2:
        return None
    if not any(each.parsed.band.is_range for each in banded):
        return None
    titles = [column, Path(table.name).stem]
    columns, _ = candidates(vocabulary, banded, np.ones(len(banded)), titles, taken)
    if len(columns) > 1:
        raise InputError(
            f"{table.name}: column {column!r} could hold bands of {listing(columns)} alike. Rename "
            f"it for the one that is meant ({flag('rename', f'{column}={columns[0]}')})"
        )
    return columns[0] if columns else None


def with_best_equivalents(
    table: Table, keys: dict[str, str], others: Sequence[str], vocabulary: Vocabulary
) -> tuple[Table, dict[str, str]]:
    """Swap each key column for one of `others` that says the same but fits the sample better.

    A table may give both `sex_code` and `sex_label`, for example. Return the table without the keys
    that were replaced, and the new map from key column to attribute.
    """
    best = {_best_equivalent(table, c, others, name, vocabulary): name for c, name in keys.items()}
    return table.without(column for column in keys if column not in best), best


def holds_bands(table: Table, column: str) -> bool:
    """Whether most of a column's labels are ranges that do not overlap."""
    labels = table.categories(column)[1][:_LOOKED_AT_LABELS]
    ranges = [x.band for x in map(read_band, labels) if x and x.band.is_range]
    return bool(ranges) and 2 * len(Tiling.of(ranges).bands) >= len(labels) > 1


def _best_equivalent(
    table: Table, column: str, others: Sequence[str], attribute: str, vocabulary: Vocabulary
) -> str:
    """Of the columns that group the rows alike, as codes and labels do, return the best fit."""
    codes = combined_codes([table.categories(column)[0]])
    equivalents = [c for c in others if (combined_codes([table.categories(c)[0]]) == codes).all()]
    equivalents = [c for c in equivalents if not numerals.looks_like_a_count(table.text(c)).all()]
    fits = {c: _fit(table, c, attribute, vocabulary) for c in [column, *equivalents] if equivalents}
    best = max(fits, key=fits.__getitem__, default=column)
    if best != column:
        said = f"{table.name}: {best!r} is used, as it fits {attribute!r} better than {column!r}."
        # A narrow lead may come from a rare code, such as that for no answer, so it is a doubt.
        if fits[best] > 2 * fits[column]:
            note(said)
        else:
            doubt(f"{said} To use the other, drop it ({flag('drop', [best])}).")
    return best


def _fit(table: Table, column: str, attribute: str, vocabulary: Vocabulary) -> float:
    """Score from 0 to 1 how well a column's labels fit an attribute.

    The score is the share of records that have one of the labels, times the share of the labels
    that some record has.
    """
    names = [Name.of(label) for label in table.categories(column)[1]]
    hits, coding = vocabulary.find(attribute, names)
    met = {each.label for each in hits if each}
    fit = (match(coding.labels, list(met)) >= 0)[coding.codes].mean() * len(met)
    if are_bands(banded := bands_in(names)):
        spans = vocabulary.spans(attribute)
        first, last = Tiling.of([x.parsed.band for x in banded if x]).reach(spans.low, spans.high)
        fit = max(fit, (first <= last)[spans.codes].mean() * len(set(first[first <= last])))
    return float(fit / len(names))


def varies_within(table: Table, column: str, zone: str | None) -> bool:
    """Whether a column has several values in any one zone."""
    codes = table.categories(column)[0]
    zones = table.categories(zone)[0] if zone else np.zeros_like(codes)
    return bool(combined_codes([zones, codes]).max() >= len(np.unique(zones)))
