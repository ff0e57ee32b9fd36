"""Find the attribute of the sample that the most headers of a wide table are about."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.banding import (
    AttributeMatch,
    Banded,
    candidates,
    families,
    match_bands,
    opened,
)
from jaxsynth.frames.controls.margins.names import Name
from jaxsynth.frames.controls.margins.vocabulary import LabelMatch, Vocabulary
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import fold, listing

_NO_NAME = Name("", ())


class HeaderMatcher:
    """Finds the one attribute that some headers are about.

    For headers that cross several attributes, such as `Male: 5 to 9`, the caller makes a matcher
    for each attribute in turn, and gives it the parts of the headers that are still unmatched.
    """

    def __init__(
        self,
        vocabulary: Vocabulary,
        table: str,
        names: list[Name],
        totals: np.ndarray,
        taken: Sequence[str],
        crossed: Sequence[str],
        ask: Callable[[int, list[str]], str],
    ) -> None:
        """Look up the headers among the labels of every attribute that is not `taken`.

        `totals` has the sum of each header's counts. `crossed` are the attributes that matched
        other parts of these headers. `ask` words the error for an ambiguous header, from its
        position and the attributes that it may belong to.
        """
        self.vocabulary, self.table, self.names, self.totals = vocabulary, table, names, totals
        self.taken, self.crossed, self.ask = taken, crossed, ask
        self.titles = [vocabulary.title(name, crossed) for name in names]
        self.matches = {}
        for column in dict.fromkeys([*filter(None, self.titles), *vocabulary.categorical]):
            if column not in taken:
                by_name, labelling = vocabulary.look_up(column, names)
                pairs = zip(by_name, self.titles, strict=True)
                by_name = [x if title in (None, column) else None for x, title in pairs]
                if any(by_name):
                    coding = vocabulary.coding(column, labelling)
                    self.matches[column] = AttributeMatch(column, by_name, coding)

    def best(self) -> AttributeMatch | None:
        """Return the best match: bands, then an attribute that is named, then the most labels."""
        if matched := self._by_bands():
            return matched
        scores = {column: self._score(matched) for column, matched in self.matches.items()}
        best = [self.matches[column] for column in scores if scores[column] == max(scores.values())]
        if not best:
            return None
        matched = best[0]
        if matched.attribute in self.titles:
            # If a header names both attribute and label, ignore a bare header with that label.
            pairs = list(zip(matched.by_name, self.titles, strict=True))
            titled = {hit.label for hit, title in pairs if hit and title}
            kept = [None if x and not title and x.label in titled else x for x, title in pairs]
            return matched._replace(by_name=kept)
        for at, hit in enumerate(matched.by_name):
            tied = [x.attribute for x in best if hit and _at_depth(x.by_name[at], hit.depth)]
            if len(tied) > 1:
                raise InputError(self.ask(at, tied))
        return matched

    def _score(self, matched: AttributeMatch) -> tuple[bool, int, bool, bool]:
        """Return a key by which the best match sorts highest.

        It says whether a header names the attribute, how many of its labels were found, whether the
        file's name includes it, and whether all of its labels were found.
        """
        labels = {each.label for each in matched.by_name if each}
        in_file_name = fold(matched.attribute) in re.split(r"[\W_]+", fold(Path(self.table).stem))
        every = len(labels) == len(matched.coding.labels)
        return matched.attribute in self.titles, len(labels), in_file_name, every

    def _by_bands(self) -> AttributeMatch | None:
        """Match bands to the first column that they fit, unless a column has those very labels."""
        banded, column, chosen = self._banded(), None, list[int]()
        for family in families(banded):
            bands = {at: band for at in family if (band := banded[at])}
            are_labels = (
                all(_at_depth(matched.by_name[at], band.depth) for at, band in bands.items())
                for matched in self.matches.values()
            )
            fitting = None if any(are_labels) else self._column_of(bands)
            if fitting and column in (None, fitting):
                column, chosen = fitting, chosen + family
        if column is None:
            return None
        names = [
            name if at in chosen or not Banded.of(name) else _NO_NAME
            for at, name in enumerate(self.names)
        ]
        return match_bands(self.vocabulary, column, names, self.totals, self.table)

    def _banded(self) -> list[Banded | None]:
        """Parse each header as a band unless it is a text column's label (`Two or more races`)."""
        banded = list(map(Banded.of, self.names))
        if not any(banded):
            return banded
        for column, matched in self.matches.items():
            if np.isnan(self.vocabulary.spans(column, probe=True).low).mean() > 0.5:
                pairs = zip(matched.by_name, banded, strict=True)
                banded = [None if _is_label(hit, band) else band for hit, band in pairs]
        # If only one header names the attribute, that name applies to its whole set of bands.
        return [
            band._replace(rest=()) if band and title and self.titles.count(title) == 1 else band
            for band, title in zip(opened(banded), self.titles, strict=True)
        ]

    def _column_of(self, bands: dict[int, Banded]) -> str | None:
        """Return the column that a set of bands refers to, if any. Raise if several fit alike."""
        # Only what stands before a band can name it: later parts are of other attributes.
        heads = (Name.joined(self.names[at].parts[: x.depth]) for at, x in bands.items())
        titles = (self.vocabulary.title(head, self.crossed) for head in heads)
        if title := next(filter(None, titles), None):
            return None if title in self.taken else title
        banded, hints = list(bands.values()), ["", Path(self.table).stem]
        totals = self.totals[list(bands)]
        columns, hinted = candidates(self.vocabulary, banded, totals, hints, self.taken)
        if len(columns) > 1:
            raise InputError(self.ask(next(iter(bands)), columns))
        if columns and not hinted:
            words = {word for band in banded for word in band.parsed.non_unit_words}
            said = (
                f"{self.table}: {listing([self.names[at].text for at in bands], 3)} are taken for "
                f"bands of {columns[0]!r}, the only column of the sample that fits them."
            )
            if all(map(self.vocabulary.knows, words)):
                note(said)
            else:
                doubt(said, stops=False)
        return columns[0] if columns else None


def _is_label(hit: LabelMatch | None, band: Banded | None) -> bool:
    """Whether the words of what reads as a band were also found among a column's labels."""
    if band is None or hit is None or not band.parsed.non_unit_words:
        return False
    return hit.depth == band.depth or (hit.depth < band.depth and not band.parsed.band.is_range)


def _at_depth(hit: LabelMatch | None, depth: int) -> bool:
    return hit is not None and hit.depth == depth
