"""Sort the headers of a wide table into attributes, and cross-tabulations of them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.advice import likely_attribute, recode_advice, unread_band
from jaxsynth.frames.controls.margins.banding import AttributeMatch, Banded
from jaxsynth.frames.controls.margins.keys import varies_within
from jaxsynth.frames.controls.margins.matching import HeaderMatcher
from jaxsynth.frames.controls.margins.names import (
    Name,
    are_dates,
    is_constant_year,
    names_of,
    words_of,
)
from jaxsynth.frames.controls.margins.roles import Roles
from jaxsynth.frames.controls.margins.sorting import Cell, Group, Sorter
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import flag, listing, match, suggest


class Crossing(NamedTuple):
    """The attributes that some headers cross-tabulate, and the category of each header."""

    matches: list[AttributeMatch]
    cells: dict[int, Cell]
    """The labels in each of the headers that name all those attributes."""
    spare: list[int]
    """The headers whose bands are left out in favour of finer ones."""


class Headers:
    """Matches the headers of a wide table's columns of counts to the sample's attributes.

    `taken` lists the attributes that are matched so far, beginning with the columns of labels.
    """

    def __init__(self, roles: Roles, vocabulary: Vocabulary) -> None:
        self.roles, self.vocabulary, self.table = roles, vocabulary, roles.table.name
        self.names = list(map(self._with_attribute_apart, names_of(roles.values)))
        self.taken = list(roles.keys.values())

    def recognised(self) -> list[int]:
        """Return the columns that look like categories of the sample."""
        vocabulary = self.vocabulary
        by_attribute = (vocabulary.look_up(c, self.names)[0] for c in vocabulary.categorical)
        known = {at for hits in by_attribute for at, each in enumerate(hits) if each}
        return [at for at, name in enumerate(self.names) if at in known or Banded.of(name)]

    def sort(self, counts: np.ndarray) -> list[tuple[list[AttributeMatch], Group]]:
        """Group the columns into margins, and return each one's attributes and columns.

        `counts` has the shape (columns, observations), where an observation is a zone, or a
        category of the rows within a zone. The margins come in the order of their first columns.
        """
        sorter, margins = Sorter(self.table, self.names, counts), []
        totals = np.nansum(counts, axis=1)
        while (crossing := self._crossing(sorter.undecided, totals)).matches:
            self._remark_on_title(crossing)
            margins.append((crossing.matches, sorter.take(crossing.cells, crossing.spare)))
            self.taken += [matched.attribute for matched in crossing.matches]
        if not margins:
            raise InputError(self._unknown(sorter.undecided, self._advice(sorter.undecided)))
        if unknown := self._without_dates(sorter.explain(), counts):
            advice = self._advice(unknown)
            # An unknown column can be left out only if every margin already adds up to its total.
            if advice.startswith(" If") or not all(map(sorter.is_complete, sorter.groups)):
                raise InputError(self._unknown(unknown, advice))
            doubt(
                f"{self.table}: nothing in the sample matches {listing(self._headers(unknown))}, "
                f"which is left out and so uncontrolled.{advice}"
            )
        sorter.record()
        return sorted(margins, key=lambda margin: min(margin[1].cells))

    def _crossing(self, headers: list[int], totals: np.ndarray) -> Crossing:
        """Find an attribute that some headers name, and any others that are crossed with it."""
        matches, cells, spare = Crossing([], dict.fromkeys(headers, ()), [])
        names = {at: self.names[at] for at in headers}
        while left := list(names):
            crossed = [matched.attribute for matched in matches]
            matched = HeaderMatcher(
                self.vocabulary,
                self.table,
                list(names.values()),
                totals[left],
                [*self.roles.keys.values(), *crossed] if matches else self.taken,
                crossed,
                lambda at, columns: self._ask(left[at], columns),
            ).best()
            if not matched:
                break
            hits = {at: x for at, x in zip(left, matched.by_name, strict=True) if x}
            # A further attribute must divide every category so far.
            if {cells[at] for at in hits} != set(cells.values()):
                break
            if matches and len(hits) < len(cells) and len({x.label for x in hits.values()}) < 2:
                break
            matches.append(matched)
            spare += [left[at] for at in matched.spare]
            cells = {at: (*cells[at], each.label) for at, each in hits.items()}
            names = {at: Name.joined(each.rest) for at, each in hits.items() if each.rest}
        return Crossing(matches, cells, spare)

    def _remark_on_title(self, crossing: Crossing) -> None:
        """Warn if `dog=yes` was matched to a column of another name only because it has a `yes`."""
        names, matched = [self.names[at] for at in crossing.cells], crossing.matches[0]
        uppers = {name.text.partition("=")[0] for name in names}
        if len(crossing.matches) == len(uppers) == 1 and not matched.merged:
            (upper,) = uppers
            titled = all(len(name.parts) == 2 and name.parts[0] == upper for name in names)
            related = upper == matched.attribute or words_of(upper) & words_of(matched.attribute)
            if titled and not related and not are_dates([upper]):
                doubt(
                    f"{self.table}: the sample has no column {upper!r}, so the categories under it "
                    f"were matched to {matched.attribute!r}. Say which is meant "
                    f"({flag('rename', f'{upper}={matched.attribute}')})."
                )

    def _without_dates(self, unknown: list[int], counts: np.ndarray) -> list[int]:
        """Drop from `unknown` the columns that give the same year in every row."""
        if years := [at for at in unknown if is_constant_year(counts[at])]:
            note(f"{self.table}: left out as a date: {listing(self._headers(years))}.")
        return [at for at in unknown if at not in years]

    def _advice(self, unknown: list[int]) -> str:
        """Suggest a `recode` of the attribute that the unknown headers name or resemble."""
        vocabulary, first = self.vocabulary, self.names[unknown[0]]
        labels = [self.names[at].last for at in unknown if not self.names[at].is_total]
        labels = list(dict.fromkeys(labels))
        if are_dates(labels):
            return ""
        words = words_of(f"{Path(self.table).stem} {first.text}")
        if likely := likely_attribute(vocabulary, labels, words, self.taken, bool(self.taken)):
            return recode_advice(likely[0], vocabulary.labels(likely[0]), likely[1])
        title, matched = vocabulary.title(first), self.taken[len(self.roles.keys) :]
        if not title and not matched:
            return ""
        attribute = title or matched[-1]
        if unread := unread_band(attribute, labels, vocabulary):
            return f" {unread}."
        ours = vocabulary.labels(attribute)
        is_met = match(ours, [name.last for name in self.names]) >= 0
        unmet, met = (np.array(ours)[x].tolist() for x in (~is_met, is_met))
        return recode_advice(attribute, unmet, labels, met)

    def _unknown(self, unknown: list[int], advice: str) -> str:
        """Word the error for headers that match nothing in the sample, with a remedy."""
        table, vocabulary, name = self.roles.table, self.vocabulary, self.names[unknown[0]]
        header, headers, keys = name.text, self._headers(unknown), self.roles.keys
        said = (
            f"{self.table}: column {header!r} is neither a column of the sample nor a label in one."
        )
        matched = self.taken[len(keys) :]
        if not matched and not advice and not Banded.of(name):
            attribute = vocabulary.attribute_with(table.categories(header)[1])
            # Beside labels, counts may be values of some column by chance. But they seldom repeat.
            repeats = not keys or 2 * len(table.categories(header)[1]) <= len(table)
            if attribute and len(headers) <= 2 and repeats:
                rename = flag("rename", f"{header}={attribute}")
                return f"{said} Its values are labels of {attribute!r}: rename it ({rename})"
        if not self.roles.zone and header == table.columns[0] and repr(name.last) not in advice:
            said += f" If it holds the zones, say so ({flag('zone', header)})."
        elif keys and not matched and not advice:
            varied = [x for x in headers if varies_within(table, x, self.roles.zone)] or headers
            counts = flag("count", max(varied) if are_dates(varied) else varied[0])
            return f"{said} If the table has several columns of numbers, name the counts ({counts})"
        near = [title] if (title := vocabulary.title(name)) else matched or vocabulary.categorical
        known = list(dict.fromkeys(x for column in near for x in vocabulary.labels(column)[:200]))
        said += f" {suggest(name.last, known)}{advice}"
        if matched:
            said += f" If it is no control, drop it ({flag('drop', headers)})"
        return said

    def _ask(self, at: int, columns: list[str]) -> str:
        """Word the error for a header that could belong to any of several attributes."""
        header = self.roles.values[at].rpartition("=")[2]
        named = f"{columns[0]}={header}"
        return (
            f"{self.table}: the headers could be categories of {listing(columns)} alike. Name the "
            f"attribute in a header, as in {named!r} ({flag('rename', f'{header}={named}')})"
        )

    def _headers(self, positions: list[int]) -> list[str]:
        return [self.roles.values[at] for at in positions]

    def _with_attribute_apart(self, name: Name) -> Name:
        """Split `age_0-15`, `car.yes` or `sex f` into an attribute and a label."""
        if name.parts and not self.vocabulary.knows(name.last):
            for mark in list(re.finditer(r"[_ .:]", name.last))[::-1]:
                head, tail = name.last[: mark.start()], name.last[mark.end() :]
                if tail and match([head], self.vocabulary.columns, ids=True)[0] >= 0:
                    return Name(name.text, (*name.parts[:-1], head, tail))
        return name
