"""Headers and labels as paths through a hierarchy, such as `Estimate!!Total:!!Male:!!5 to 9`."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth.frames.files.labels import fold, is_total, tidy

ANY = "*"
"""In a path, the part that stands for all the categories of its level."""

_SEPARATOR = re.compile(
    r"\s*(?:!!|(?<![<>])=|;(?![^(\[]*[)\]])|:(?=\s|$|!)|(?<!\d)\s[-–>]\s(?![\d$£€]))\s*"
)
_MEASURE = re.compile(r"estimates?|measures?|value|counts?|number|persons|people|anzahl|aantal")
_EVERY = re.compile(
    r"all (categories|classes|ages|sexes|persons|people|households|usual residents)\b.*|both sexes"
)
_UNCERTAINTY = re.compile(
    r"margin of error|(^|[\W_])moe($|[\W_])|standard error|^annotation\b"
    r"|confidence (interval|limit)|coefficient of variation"
)
_SHARE = re.compile(r"(\D*[ _(])?(per ?cent(age)?|pct|%|prozent|pourcentage)\)?|(percent|%) of .*")
_STATISTIC = re.compile(
    r"(median|médian|mean|durchschnitt|gemiddeld)\w{0,6}\b.*|average \w.*|.*[ _](ratio|density)\b.*"
    r"|.*\b(moyen|médian)(ne|e)?|density\b.*"
)
_TIME = re.compile(
    r"(census |ref |reference |obs )?(date|year|time|period|time period|jahr|zeit|stichtag|ann[ée]e"
    r"|jaar|perioden?|a[ñn]o)"
)
_DATE = re.compile(r"(\d\d?[./]){0,2}(19|20)\d\d([-/. ]?[^\x00-\x7f]? ?[qm]?\d\d?){0,2}[^ -~]?")


class Name(NamedTuple):
    """A header or a label, split into the levels of its hierarchy."""

    text: str
    parts: tuple[str, ...]
    """From the broadest down, without words such as `Estimate` that only say what is measured."""

    @classmethod
    def of(cls, text: str) -> "Name":
        parts = [part for part in _SEPARATOR.split(tidy(text)) if part]
        parts = [part for part in parts if not _MEASURE.fullmatch(part.casefold())] or parts[-1:]
        # Drop a part that is only repeated, like the last of `Age: All categories: Age`.
        again = [i for i in range(2, len(parts)) if parts[i] == parts[i - 2]]
        again = [i for i in again if _means_all(parts[i - 1])]
        return cls(text, tuple(part for i, part in enumerate(parts) if i not in again))

    @classmethod
    def joined(cls, parts: Iterable[str]) -> "Name":
        parts = tuple(parts)
        return cls(": ".join(parts), parts)

    @property
    def path(self) -> tuple[str, ...]:
        """The parts case-folded, with `ANY` for each that means a total."""
        return tuple(ANY if _means_all(part) else fold(part) for part in self.parts)

    @property
    def is_total(self) -> bool:
        """Whether its last part means a total."""
        return self.path[-1:] == (ANY,)

    @property
    def last(self) -> str:
        return self.parts[-1] if self.parts else ""


def names_of(headers: Sequence[str]) -> list[Name]:
    """Parse headers, ignoring an upper row that only gives each column a code of its own."""
    codes, _, labels = zip(*(header.partition("=") for header in headers), strict=True)
    coded = all(labels) and len(set(codes)) == len(codes) > 1
    coded = coded and all(re.fullmatch(r"\S*\d\S*", code) for code in codes)
    coded = coded and len(set(labels)) == len(labels)
    return [
        Name(header, Name.of(label if coded else header).parts)
        for header, label in zip(headers, labels, strict=True)
    ]


def covers(broad: tuple[str, ...], narrow: tuple[str, ...]) -> bool:
    """Whether the `broad` path includes the `narrow` one, as a subtotal includes its parts."""
    if broad == narrow or not broad:
        return False
    broad, narrow = _stem(broad), _stem(narrow)
    return (
        len(broad) <= len(narrow)
        and broad != narrow
        and all(ours in (ANY, theirs) for ours, theirs in zip(broad, narrow, strict=False))
    )


def words_of(text: str) -> set[str]:
    """Return the words of a name in the singular, however they are joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return {re.sub(r"(?<=\w\w)s$", "", word) for word in re.findall(r"[^\W\d_]+", fold(spaced))}


def is_uncertainty(text: str) -> bool:
    return any(_UNCERTAINTY.search(part) for part in _SEPARATOR.split(fold(text)))


def is_share(text: str) -> bool:
    return any(_SHARE.fullmatch(part) for part in _SEPARATOR.split(fold(text)))


def is_statistic(text: str) -> bool:
    """Whether a label names a median, a mean, a ratio or a density, and so is no count."""
    return any(_STATISTIC.fullmatch(part) for part in _SEPARATOR.split(fold(text)))


def is_time(header: str) -> bool:
    return bool(_TIME.fullmatch(fold(header.rpartition("=")[2]).replace("_", " ")))


def are_dates(labels: Iterable[str]) -> bool:
    return all(_DATE.fullmatch(fold(label)) for label in labels)


def is_constant_year(values: np.ndarray) -> bool:
    """Whether a column of numbers gives the same year in each of several rows."""
    return len(values) > 1 and not np.ptp(values) and are_dates([f"{values[0]:g}"])


def _means_all(part: str) -> bool:
    return is_total(part) or bool(_EVERY.fullmatch(fold(part)))


def _stem(path: tuple[str, ...]) -> tuple[str, ...]:
    """Return a path without its trailing `ANY` parts."""
    return _stem(path[:-1]) if path[-1:] == (ANY,) else path
