"""Read one column of labels in a control table: its categories, and its totals."""

from typing import NamedTuple

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.advice import likely_attribute, recode_advice, unread_band
from jaxsynth.frames.controls.margins.banding import (
    AttributeMatch,
    are_bands,
    bands_in,
    match_bands,
)
from jaxsynth.frames.controls.margins.names import Name, are_dates, is_time, words_of
from jaxsynth.frames.controls.margins.no_sample import labels_from_names
from jaxsynth.frames.controls.margins.sorting import Sorter
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import did_you_mean, flag, listing, suggest


class LabelColumn(NamedTuple):
    """A column of labels in a control table, with the counts of each label."""

    table: str
    name: str
    labels: list[str]
    counts: np.ndarray
    """(labels, observations). An observation is a place, such as a zone, to compare labels in."""

    @property
    def names(self) -> list[Name]:
        return [Name.of(label) for label in self.labels]

    @property
    def where(self) -> str:
        return f"{self.table}, column {self.name!r}"


class Reading(NamedTuple):
    """What the labels of a column mean: each one's category, and which label is the total."""

    categories: dict[int, str]
    """The category of each label that is used. Labels of the same category are added up."""
    total: int | None
    matched: AttributeMatch | None = None


def read_labels(column: LabelColumn, attribute: str, vocabulary: Vocabulary) -> Reading:
    """Match a column's labels to an attribute's categories.

    A label with a count must be one of the sample's, a band, or a total or a part of those.
    """
    names = column.names
    sorter = Sorter(column.where, names, column.counts)
    if vocabulary.is_open:
        group, matched = sorter.take_all(labels_from_names(dict(enumerate(names)))), None
    else:
        matched = match_labels(column, attribute, vocabulary)
        cells = {at: (each.label,) for at, each in enumerate(matched.by_name) if each}
        if not cells:
            raise InputError(_unknown(column, attribute, list(range(len(names))), vocabulary))
        group = sorter.take(cells, list(matched.spare))
    if unknown := sorter.explain():
        raise InputError(_unknown(column, attribute, unknown, vocabulary))
    sorter.record()
    merged = matched.merged if matched else {}
    categories = {at: merged.get(label, label) for at, (label,) in group.cells.items()}
    return Reading(categories, group.total, matched)


def add_up(column: LabelColumn, dropped: bool, vocabulary: Vocabulary) -> Reading:
    """Read a column of labels that is not an attribute of the sample.

    If one label is the total of the others, only its rows are used. Otherwise all the rows are
    added up, but only if the caller has `dropped` the column. The labels that are used get the
    category "".
    """
    names = column.names
    dated = is_time(column.name) or are_dates(column.labels)
    if dated and not dropped:
        raise InputError(
            f"{column.table} has the counts of several dates in {column.name!r}: "
            f"{listing(column.labels)}. Choose one "
            f"({flag('where', f'{column.name}={max(column.labels)}')})"
        )
    if dated:
        doubt(f"{column.where}: its counts are added up over the dates {listing(column.labels)}.")
        return Reading(dict.fromkeys(range(len(names)), ""), None)
    sorter = Sorter(column.where, names, column.counts)
    group = sorter.take_all({at: (name.text,) for at, name in enumerate(names)})
    sorter.explain()
    sorter.record()
    advice = _advice(column, [column.labels[at] for at in group.cells], vocabulary)
    if not dropped and (group.total is None or advice):
        raise InputError(
            f"{column.table} has a column {column.name!r} that the sample lacks. "
            f"{advice or suggest(column.name, vocabulary.columns)} If its labels are dates, units "
            f"or measures, choose one ({flag('where', f'{column.name}={column.labels[0]}')}). If "
            f"they count different people, drop it to add them up ({flag('drop', [column.name])})"
        )
    if group.total is None or (dropped and not sorter.is_complete(group)):
        note(f"{column.where}: its counts are added up.")
        return Reading(dict.fromkeys(group.cells, ""), None)
    total = column.labels[group.total]
    (note if dropped else doubt)(
        f"{column.where} is not an attribute of the sample, so only its rows of {total!r} are used."
    )
    return Reading({group.total: ""}, None)


def match_labels(column: LabelColumn, attribute: str, vocabulary: Vocabulary) -> AttributeMatch:
    """Match a column's labels to an attribute: as text if possible, or else as bands of numbers."""
    names = column.names
    banded = bands_in(names)
    listed = attribute in vocabulary.categorical
    as_text = None
    if listed or not any(banded):
        as_text = AttributeMatch(attribute, *vocabulary.find(attribute, names))
        if all(hit or not band for hit, band in zip(as_text.by_name, banded, strict=True)):
            return as_text
    spans = vocabulary.spans(attribute)
    numeric = ~np.isnan(spans.low)
    has_ranges = (spans.high > np.nextafter(spans.low, np.inf)).any()
    has_fractions = (spans.low[numeric] % 1).any()
    need_bands = are_bands(banded) or has_ranges or has_fractions or not as_text
    if numeric[spans.codes].mean() > 0.3 and any(banded) and need_bands:
        totals = np.nansum(column.counts, axis=1)
        return match_bands(vocabulary, attribute, names, totals, column.table)
    return as_text or AttributeMatch(attribute, *vocabulary.find(attribute, names))


def _unknown(
    column: LabelColumn, attribute: str, unknown: list[int], vocabulary: Vocabulary
) -> str:
    """Word the error for labels that no record has, with the likeliest remedy."""
    names = column.names
    hits, coding = vocabulary.find(attribute, names)
    met = {each.label for each in hits if each}
    ours = [label for label in coding.labels if label not in met]
    theirs = [column.labels[at] for at in unknown if not names[at].is_total]
    if unread := unread_band(attribute, theirs, vocabulary, not met and are_bands(bands_in(names))):
        return f"{column.table}: {unread}"
    label = (theirs or column.labels)[0]
    hint = did_you_mean(label, coding.labels) or f" {suggest(label, coding.labels)}"
    said = f"{column.table}: no record of the sample has {attribute} {label!r}.{hint}"
    advice = recode_advice(attribute, ours, theirs, list(met))
    if not met and not advice:
        return f"{said} If it is not that attribute, drop it ({flag('drop', [column.name])})"
    return said + (advice or " If the sample truly lacks it, merge it with another category")


def _advice(column: LabelColumn, labels: list[str], vocabulary: Vocabulary) -> str:
    """Suggest a rename if the sample seems to have the attribute under another name and labels."""
    likely = likely_attribute(vocabulary, labels, words_of(column.name), [], surely=True)
    if not likely:
        return ""
    rename = flag("rename", f"{column.name}={likely[0]}")
    return f"If it is {likely[0]!r}, rename it ({rename})."
