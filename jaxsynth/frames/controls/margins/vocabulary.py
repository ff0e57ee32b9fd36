"""Look up the sample's attributes, and the labels or numbers in each."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsynth.frames.controls.margins.bands import Coding, Spans
from jaxsynth.frames.controls.margins.names import ANY, Name
from jaxsynth.frames.files.labels import fold, match
from jaxsynth.frames.files.long_columns import each_column
from jaxsynth.frames.files.table import Table

_PROBE_ROWS, _MOST_DISTINCT = 4_000, 0.8
"""A column is not categorical if, in a probe of this many rows, over this share are distinct."""
_MOST_LABELS = 5_000
"""Only this many of an attribute's labels are matched by their parts."""
_TRIMMINGS = [
    re.compile(pattern)
    for pattern in (
        r"\s*(\(\d{1,2}\)|\[\w{1,6}( \d+)?\]|\*+)$|(?<=[a-z])\+$",
        r"^(total|all) | total$",
        r"(?<=\w\w)s$",
    )
]
"""What a table may add to a label: a mark of a footnote, a word for a total, a plural."""


class LabelMatch(NamedTuple):
    """A match between part of a table's header or label and one of an attribute's labels."""

    label: str
    rest: tuple[str, ...]
    """The name's other parts."""
    depth: int
    """How many of its parts lead up to the match, and include it."""


class Vocabulary:
    """The sample's attributes and their labels, computed on demand and cached.

    `table_of` maps each attribute to its table. With no tables there is no sample: the vocabulary
    `is_open`, and the control tables say what the attributes are.

    An attribute can have up to three *labellings*: its values after the caller's `recode`, the
    value labels of its survey file, and its values as stored. A control table may use any of them.
    """

    def __init__(
        self,
        tables: Sequence[Table] = (),
        excluded: Sequence[str | None] = (),
        recode: Mapping[str, Mapping[str, str]] | None = None,
    ) -> None:
        self.table_of = {c: t for t in reversed(tables) for c in t.columns if c not in excluded}
        self.columns, self.is_open, self.recode = list(self.table_of), not tables, recode or {}
        self.unnamed = 0
        self._tables = tables
        self._codings: dict[str, list[Coding]] = {}
        self._labels: dict[str, list[list[str]]] = {}
        self._indexes: dict[tuple[str, int], dict[str, int]] = {}
        self._spans: dict[tuple[str, bool], Spans] = {}

    def labels(self, attribute: str) -> list[str]:
        return [] if self.is_open else self._labellings(attribute)[0]

    def spans(self, attribute: str, probe: bool = False) -> Spans:
        """Read an attribute as numbers or bands. With `probe`, use only a few thousand rows."""
        if (attribute, probe) not in self._spans:
            table = self._probes[attribute] if probe else self.table_of[attribute]
            named = attribute in self.recode or attribute in table.value_labels
            spans = Spans.of_labels(self._codings_in(table, attribute)[0]) if named else None
            if spans is None or np.isnan(spans.low)[spans.codes].mean() > 0.5:
                spans = Spans.of_column(table, attribute)
            self._spans[attribute, probe] = spans
        return self._spans[attribute, probe]

    @cached_property
    def categorical(self) -> list[str]:
        """The attributes with few enough labels that a table may list them."""

        def few(column: str) -> bool:
            probe = self._probes[column]
            is_short = len(probe) != _PROBE_ROWS
            return is_short or len(probe.categories(column)[1]) <= _MOST_DISTINCT * _PROBE_ROWS

        return list(filter(few, self.table_of))

    def knows(self, header: str) -> bool:
        """Whether a header is written like one of the sample's labels."""
        return fold(header) in self._folded

    def attribute_with(self, labels: Sequence[str]) -> str | None:
        """Return an attribute that has all of these labels, if there is one."""
        for column in self.categorical:
            if any((match(labels[:50], known) >= 0).all() for known in self._labellings(column)):
                return column
        return None

    def look_up(self, attribute: str, names: Sequence[Name]) -> tuple[list[LabelMatch | None], int]:
        """Match names to an attribute's labels, using the labelling in which the most are found.

        Return a match or `None` for each name, and the position of that labelling.
        """
        tried = [self._find(attribute, i, names) for i in range(len(self._labellings(attribute)))]
        best = int(np.argmax([len({x.label for x in hits if x}) for hits in tried]))
        return tried[best], best

    def coding(self, attribute: str, labelling: int) -> Coding:
        """Return each record's label under one labelling. This is slow in a large sample."""
        if attribute not in self._codings:
            self._codings[attribute] = self._codings_in(self.table_of[attribute], attribute)
        return self._codings[attribute][labelling]

    def find(self, attribute: str, names: Sequence[Name]) -> tuple[list[LabelMatch | None], Coding]:
        """Like `look_up`, but return the labelling's `Coding` in place of its number."""
        hits, labelling = self.look_up(attribute, names)
        return hits, self.coding(attribute, labelling)

    def title(self, name: Name, other_than: Sequence[str] = ()) -> str | None:
        """Return the attribute that a part of a name spells out, as `sex` in `sex=male`, or `None`.

        The parts before the last are tried from right to left.
        """
        positions = match(name.parts[-2::-1], self.columns, ids=True)
        named = (self.columns[at] for at in positions if at >= 0)
        return next((column for column in named if column not in other_than), None)

    def named(self, attribute: str) -> str:
        """Register an attribute when there is no sample, and return its first spelling."""
        (position,) = match([attribute], self.columns, ids=True)
        if position < 0:
            self.columns.append(attribute)
        return self.columns[int(position)]

    def _labellings(self, attribute: str) -> list[list[str]]:
        """Return an attribute's labellings: recoded, by its file's value labels, and as stored."""
        if attribute not in self._labels:
            codings = self._codings_in(self.table_of[attribute].distinct(attribute), attribute)
            self._labels[attribute] = [coding.labels for coding in codings]
        return self._labels[attribute]

    def _find(
        self, attribute: str, labelling: int, names: Sequence[Name]
    ) -> list[LabelMatch | None]:
        """Match each name by its narrowest part that is a label.

        There is one exception. If some name divides a label into something that the sample lacks,
        as `White: Irish` may, then all the names under that label match it, and not their narrower
        parts.
        """
        labels = self._labellings(attribute)[labelling]
        whole = match([name.text for name in names], labels)
        if (whole >= 0).all():
            return [LabelMatch(name.text, (), len(name.parts)) for name in names]
        last = match([name.last for name in names], labels)
        as_typed = {int(at): name.text for at, name in zip(whole, names, strict=True)}
        every = []
        for name, as_whole, as_last in zip(names, whole, last, strict=True):
            parts = name.parts
            runs = [(as_whole, 0, len(parts)), (as_last, len(parts) - 1, len(parts))]
            runs += _runs(name, self._index(attribute, labelling))
            every.append(
                [
                    LabelMatch(as_typed.get(at, labels[at]), parts[:start] + parts[stop:], stop)
                    for at, start, stop in runs
                    if at >= 0 and (parts or at == as_whole)
                ]
            )
        broad = {
            hits[0].label
            for name, hits in zip(names, every, strict=True)
            if hits and set(name.path[hits[0].depth :]) - {ANY}
        }
        return [
            next((x for x in hits[::-1] if x.label in broad), hits[0]) if hits else None
            for hits in every
        ]

    def _index(self, attribute: str, labelling: int) -> dict[str, int]:
        """Index the labels by their parts, and by the last part alone where that is unique."""
        if (attribute, labelling) not in self._indexes:
            labels = self._labellings(attribute)[labelling][:_MOST_LABELS]
            paths = [[x for x in Name.of(label).path if x != ANY] for label in labels]
            index: dict[str, int] = {}
            for keys in [_key(x[-1:]) for x in paths], list(map(_key, paths)):
                once = ~pd.Series(keys, dtype=object).duplicated(keep=False)
                index |= {key: at for at, key in enumerate(keys) if key and once[at]}
            self._indexes[attribute, labelling] = index
        return self._indexes[attribute, labelling]

    def _codings_in(self, table: Table, attribute: str) -> list[Coding]:
        """Code a table's column under each labelling, in the order of `_labellings`."""
        plain = Coding(*table.categories(attribute))
        codings = [plain]
        if named := table.value_labels.get(attribute):
            codings.insert(0, _recoded(plain, named))
        if named := self.recode.get(attribute):
            hits = [(match(x.labels, list(named)) >= 0).sum() for x in codings]
            codings.insert(0, _recoded(codings[int(np.argmax(hits))], named))
        return codings

    @cached_property
    def _probes(self) -> dict[str, Table]:
        """For each column, a few thousand evenly spaced rows of its table."""
        probes: dict[str, Table] = {}
        for table in reversed(self._tables):
            rows = np.linspace(0, len(table) - 1, _PROBE_ROWS).astype(int)
            probe = table.take(rows) if len(table) > _PROBE_ROWS else table
            probes |= dict.fromkeys(table.columns, probe)
        return probes

    @cached_property
    def _folded(self) -> set[str]:
        rows = max(map(len, self._tables), default=0)
        by_attribute = each_column(self._labellings, self.categorical, rows)
        return {fold(label) for each in by_attribute for labels in each for label in labels}


def _recoded(coding: Coding, named: Mapping[str, str]) -> Coding:
    new = list(named.values())
    pairs = zip(coding.labels, match(coding.labels, list(named)), strict=True)
    merged, labels = pd.factorize(np.array([new[i] if i >= 0 else x for x, i in pairs], object))
    return Coding(merged[coding.codes], list(labels))


def _runs(name: Name, index: dict[str, int]) -> list[tuple[int, int, int]]:
    """Find the labels among a name's parts, as (label, start, stop), the narrowest first."""
    path, runs = name.path, []
    for stop in range(len(path), 0, -1):
        if path[stop - 1] == ANY:
            continue
        for start in range(stop):
            key = _key([part for part in path[start:stop] if part != ANY])
            for trimming in _TRIMMINGS:
                key = key if key in index else trimming.sub("", key)
            if key in index:
                runs.append((index[key], start, stop))
                break
    return runs


def _key(parts: Sequence[str]) -> str:
    return " ".join(" ".join(parts).replace("_", " ").split())
