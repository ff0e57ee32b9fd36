"""Find the attribute of the sample that the most headers of a wide table are about."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.banding import (
    Banded,
    Claim,
    band_claim,
    candidates,
    families,
    opened,
)
from jaxsynth.frames.controls.margins.names import Name
from jaxsynth.frames.controls.margins.vocabulary import Found, Vocabulary
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import fold, listing

_NO_NAME = Name("", ())


class HeaderMatcher:
    """Matches headers to an attribute, less the parts that other attributes have matched."""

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

        `crossed` are the attributes that matched other parts of these headers. `ask` words the
        error for an ambiguous header, given its position and the attributes that it could belong
        to.
        """
        self.vocabulary, self.table, self.names, self.totals = vocabulary, table, names, totals
        self.taken, self.crossed, self.ask = taken, crossed, ask
        self.titles = [vocabulary.title(name, crossed) for name in names]
        self.claims = {}
        for column in dict.fromkeys([*filter(None, self.titles), *vocabulary.categorical]):
            if column not in taken:
                found, way = vocabulary.look_up(column, names)
                pairs = zip(found, self.titles, strict=True)
                found = [x if title in (None, column) else None for x, title in pairs]
                if any(found):
                    self.claims[column] = Claim(column, found, vocabulary.coding(column, way))

    def best(self) -> Claim | None:
        """Return the best match: bands, then an attribute that is named, then the most labels."""
        if claim := self._by_bands():
            return claim
        scores = {column: self._score(claim) for column, claim in self.claims.items()}
        best = [self.claims[column] for column in scores if scores[column] == max(scores.values())]
        if not best:
            return None
        claim = best[0]
        if claim.attribute in self.titles:
            # If a header names both attribute and label, ignore a bare header with that label.
            spelt = {
                x.label for x, title in zip(claim.found, self.titles, strict=True) if x and title
            }
            pairs = zip(claim.found, self.titles, strict=True)
            return claim._replace(
                found=[x if t or not x or x.label not in spelt else None for x, t in pairs]
            )
        for at, found in enumerate(claim.found):
            rivals = [x.attribute for x in best if found and _at_depth(x.found[at], found.depth)]
            if len(rivals) > 1:
                raise InputError(self.ask(at, rivals))
        return claim

    def _score(self, claim: Claim) -> tuple[bool, int, bool, bool]:
        """Rank a match: named in a header, most labels, named in the file's name, all labels."""
        labels = {each.label for each in claim.found if each}
        in_file_name = fold(claim.attribute) in re.split(r"[\W_]+", fold(Path(self.table).stem))
        every = len(labels) == len(claim.coding.labels)
        return claim.attribute in self.titles, len(labels), in_file_name, every

    def _by_bands(self) -> Claim | None:
        """Match bands to the first column that they fit, unless a column has those very labels."""
        banded, column, chosen = self._banded(), None, list[int]()
        for family in families(banded):
            bands = {at: band for at in family if (band := banded[at])}
            spelt = (
                all(_at_depth(claim.found[at], band.depth) for at, band in bands.items())
                for claim in self.claims.values()
            )
            if not any(spelt) and (meant := self._meant(bands)) and column in (None, meant):
                column, chosen = meant, chosen + family
        if column is None:
            return None
        names = [
            name if at in chosen or not Banded.of(name) else _NO_NAME
            for at, name in enumerate(self.names)
        ]
        return band_claim(self.vocabulary, column, names, self.totals, self.table)

    def _banded(self) -> list[Banded | None]:
        """Parse the headers as bands, except a text column's labels, like `Two or more races`."""
        banded = list(map(Banded.of, self.names))
        for column, claim in self.claims.items() if any(banded) else ():
            if np.isnan(self.vocabulary.spans(column, probe=True).low).mean() > 0.5:
                pairs = zip(claim.found, banded, strict=True)
                banded = [None if _is_label(found, band) else band for found, band in pairs]
        # If only one header names the attribute, that name applies to its whole set of bands.
        return [
            band._replace(rest=()) if band and title and self.titles.count(title) == 1 else band
            for band, title in zip(opened(banded), self.titles, strict=True)
        ]

    def _meant(self, bands: dict[int, Banded]) -> str | None:
        """Return the column that a set of bands refers to, if any. Raise if several fit alike."""
        # Only what stands before a band can name it: later parts are of other attributes.
        heads = (Name.joined(self.names[at].parts[: x.depth]) for at, x in bands.items())
        titles = (self.vocabulary.title(head, self.crossed) for head in heads)
        if title := next(filter(None, titles), None):
            return None if title in self.taken else title
        own, hints = list(bands.values()), ["", Path(self.table).stem]
        columns, hinted = candidates(
            self.vocabulary, own, self.totals[list(bands)], hints, self.taken
        )
        if len(columns) > 1:
            raise InputError(self.ask(next(iter(bands)), columns))
        if columns and not hinted:
            words = {word for band in own for word in band.spelt.own_words}
            said = (
                f"{self.table}: {listing([self.names[at].text for at in bands], 3)} are taken for "
                f"bands of {columns[0]!r}, the only column of the sample that fits them."
            )
            if all(map(self.vocabulary.knows, words)):
                note(said)
            else:
                doubt(said, stops=False)
        return columns[0] if columns else None


def _is_label(found: Found | None, band: Banded | None) -> bool:
    """Whether the words of what reads as a band were also found among a column's labels."""
    if band is None or found is None or not band.spelt.own_words:
        return False
    return found.depth == band.depth or (found.depth < band.depth and not band.spelt.band.is_range)


def _at_depth(found: Found | None, depth: int) -> bool:
    return found is not None and found.depth == depth
