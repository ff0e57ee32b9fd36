"""Tell which columns of a control table are attributes, and whose categories the others are."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.files import numerals
from jaxsynth.frames.files.labels import fold, listing, match, suggest
from jaxsynth.frames.files.table import Table

COUNT_NAMES = (
    "count",
    "counts",
    "freq",
    "frequency",
    "n",
    "value",
    "share",
    "population",
    "pop",
    "observation",
    "obs_value",
    "households",
    "persons",
    "people",
)
Groups = dict[tuple[str, ...], dict[int, tuple[str, ...]]]
"""For each attribute, or pair of them, its labels for each of its headers' positions."""
_ID_NAME = re.compile(r"(\b|_)(id|code|zone|tract|ward|area|taz|block|district|region|geoid)$")
_MOST_LABELS = 20_000


class Vocabulary:
    """The attributes of the sample and of its persons, and their labels."""

    def __init__(self, tables: Sequence[Table], excluded: Sequence[str | None]) -> None:
        self.homes = {
            c: table for table in reversed(tables) for c in table.columns if c not in excluded
        }
        self.columns = list(self.homes)
        self._labels: dict[str, list[str]] = {}
        self._folded: set[str] | None = None

    def labels(self, attribute: str) -> list[str]:
        """The distinct labels of an attribute."""
        if attribute not in self._labels:
            self._labels[attribute] = self.homes[attribute].categories(attribute)[1]
        return self._labels[attribute]

    def knows(self, header: str) -> bool:
        """Whether a header is written like one of the sample's labels."""
        if self._folded is None:
            self._folded = {fold(label) for c in self._categorical() for label in self.labels(c)}
        return fold(header) in self._folded

    def holder(self, labels: Sequence[str]) -> str | None:
        """An attribute that has all of these labels."""
        found = (c for c in self._categorical() if (match(labels[:50], self.labels(c)) >= 0).all())
        return next(found, None)

    def attributes(self, table: Table, columns: Sequence[str], counted: bool) -> dict[str, str]:
        """The columns that name an attribute, each with that attribute."""
        positions = match(columns, self.columns, ids=True)
        lower = [[name.rpartition("=")[2] for name in names] for names in (columns, self.columns)]
        positions = np.where(positions >= 0, positions, match(lower[0], lower[1], ids=True))
        found = {c: self.columns[i] for c, i in zip(columns, positions, strict=True) if i >= 0}
        for column, attribute in list(found.items()):
            # A category may share its name with a column, as `Car` in Car and NoCar.
            if self.knows(column.rpartition("=")[2]) and not np.isnan(table.parsed(column)).any():
                unknown = match(table.categories(column)[1], self.labels(attribute)) < 0
                if unknown.any():
                    del found[column]
        if len(found) == len(columns) > 1 and not counted:
            del found[columns[-1]]
        return found

    def categories(
        self,
        table: Table,
        headers: Sequence[str],
        counts: np.ndarray,
        zoned: bool,
        taken: Sequence[str],
    ) -> Groups:
        """Sort the headers of a wide table into attributes."""
        groups: Groups = {}
        bare, above = {}, {}
        for position, header in enumerate(headers):
            attribute, upper, label = self._split(header)
            if attribute:
                groups.setdefault((attribute,), {})[position] = (label,)
            else:
                bare[position], above[position] = label, upper
        while bare and (
            best := self._best_holder(table, bare, [*(a for g in groups for a in g), *taken])
        ):
            found = match(bare.values(), self.labels(best)) >= 0
            own = {i: bare.pop(i) for i, hit in zip(list(bare), found, strict=True) if hit}
            uppers = {i: above[i] for i in own if above[i]}
            outer = (
                self._best_holder(table, uppers, [best, *taken])
                if len(uppers) == len(own)
                else None
            )
            if outer:  # the upper row holds categories too: a cross-tabulation
                groups[outer, best] = {i: (uppers[i], label) for i, label in own.items()}
                continue
            if uppers:
                upper = next(iter(uppers.values()))
                warn(
                    f"{table.name}: the sample has no column {upper!r}, so the categories under it "
                    f"were matched to {best!r}. Say which is meant (--rename '{upper}=COLUMN').",
                    InputWarning,
                )
            groups[best,] = {i: (label,) for i, label in own.items()}
        for position, label in bare.items():
            if np.nansum(counts[:, position]) > 0 or not groups:
                found_so_far = [attribute for group in groups for attribute in group]
                raise InputError(
                    self._unknown(table, headers[position], label, found_so_far, zoned, bool(taken))
                )
        return dict(sorted(groups.items(), key=lambda group: min(group[1])))

    def _categorical(self) -> list[str]:
        return [column for column in self.columns if len(self.labels(column)) <= _MOST_LABELS]

    def _split(self, header: str) -> tuple[str | None, str, str]:
        """`age=0-15`, `age: 0-15` or `age_0-15` as a known attribute, an unknown one, a label."""
        if not self.knows(header):
            for mark in re.finditer(r"\s*[=:]\s*|[_ .]", header):
                (position,) = match([header[: mark.start()]], self.columns, ids=True)
                if position >= 0:
                    return self.columns[position], "", header[mark.end() :]
            if "=" in header:
                upper, _, label = header.partition("=")
                return None, upper, label
        return None, "", header

    def _best_holder(
        self, table: Table, headers: dict[int, str], taken: Sequence[str]
    ) -> str | None:
        """The attribute that has the most of these labels; of those, one that has no others."""
        scores = {}
        for column in self._categorical():
            hits = int((match(headers.values(), self.labels(column)) >= 0).sum())
            if hits and column not in taken:
                named = fold(column) in re.split(r"[\W_]+", fold(Path(table.name).stem))
                scores[column] = hits, named, hits == len(self.labels(column))
        best = [column for column, score in scores.items() if score == max(scores.values())]
        if len(best) > 1:
            first = match(headers.values(), self.labels(best[0])) >= 0
            rivals = [
                c for c in best if (first & (match(headers.values(), self.labels(c)) >= 0)).any()
            ]
            if len(rivals) > 1:
                label = list(headers.values())[int(np.argmax(first))]
                raise InputError(
                    f"{table.name}: the headers could be categories of {listing(rivals)} alike. "
                    f"Name the attribute in each header, as in '{best[0]}={label}'"
                )
        return best[0] if best else None

    def _unknown(
        self, table: Table, header: str, label: str, found: list[str], zoned: bool, long: bool
    ) -> str:
        said = (
            f"{table.name}: column {header!r} is neither a column of the sample nor a label in one."
        )
        holder = self.holder(table.categories(header)[1])
        if holder and not found:
            return (
                f"{said} Its values are labels of {holder!r}: rename it (--rename "
                f"{header}={holder})"
            )
        if not zoned and header == table.columns[0]:
            said += f" If it holds the zones, say so (--zone {header})."
        if long and not found:
            return f"{said} If the table has several columns of numbers, name the counts (--count)"
        known = [x for column in found or self._categorical() for x in self.labels(column)[:200]]
        return f"{said} {suggest(label, known)} If it is no control, drop it (--drop)"


class OpenVocabulary(Vocabulary):
    """With no sample, the tables themselves say what the attributes and the labels are."""

    def __init__(self) -> None:
        super().__init__([], [])
        self._unnamed = 0

    def labels(self, attribute: str) -> list[str]:
        return []

    def attributes(self, table: Table, columns: Sequence[str], counted: bool) -> dict[str, str]:
        """Any column of words, and all but the last if that one is named as a count."""

        def holds_counts(column: str) -> bool:
            cells = table.text(column)
            numeric = numerals.looks_numeric(cells) | numerals.matches(cells, ".*%")
            return bool((numeric | numerals.is_suppressed(cells)).mean() > 0.5)

        if counted:
            keys = list(columns)
        elif fold(columns[-1]) in COUNT_NAMES:
            keys = list(columns[:-1])
        else:
            keys = [column for column in columns if not holds_counts(column)]
        return {column: self._named(column) for column in keys}

    def categories(
        self,
        table: Table,
        headers: Sequence[str],
        counts: np.ndarray,
        zoned: bool,
        taken: Sequence[str],
    ) -> Groups:
        """Headers like `age=0-15` name their attribute; any others are named after their file."""
        self._unnamed += 1
        default = (
            Path(table.name.rpartition("#")[2]).stem
            if table.sha256
            else f"attribute_{self._unnamed}"
        )
        groups: Groups = {}
        for position, header in enumerate(headers):
            attribute, named, label = header.partition("=")
            named = named if attribute[-1:] not in "<>" else ""
            group = groups.setdefault((self._named(attribute.strip() if named else default),), {})
            group[position] = (label.strip() if named else header,)
        if "=" not in headers[0] and len(headers) > 1:
            _require_one_attribute(table, headers, counts, zoned or bool(taken))
        return groups

    def _named(self, attribute: str) -> str:
        """The first spelling of an attribute's name is the one that is kept."""
        (position,) = match([attribute], self.columns, ids=True)
        if position < 0:
            self.columns.append(attribute)
        return self.columns[position]

    def _categorical(self) -> list[str]:
        return []


def _require_one_attribute(
    table: Table, headers: Sequence[str], counts: np.ndarray, keyed: bool
) -> None:
    """With no sample to tell, refuse headers that look like more than one attribute's."""
    steps = np.diff(counts[:, 0])
    if not keyed and (_ID_NAME.search(fold(headers[0])) or (steps.size > 1 and (steps == 1).all())):
        raise InputError(
            f"{table.name}: is column {headers[0]!r} a category? If it holds zones, say so "
            "(--zone); if labels, name the counts (--count); if counts, write the headers as "
            "attribute=label"
        )
    running = np.cumsum(counts, axis=1)
    for cut in range(2, len(headers) - 1):
        if len(set(running[:, -1])) > 1 and (2 * running[:, cut - 1] == running[:, -1]).all():
            raise InputError(
                f"{table.name}: the columns from {headers[cut]!r} on add up to the same as those "
                "before. If they are another attribute, write the headers as attribute=label"
            )
