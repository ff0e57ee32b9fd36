"""Match labels and names as a person would: exactly if possible, else forgiving case and spaces."""

import csv
import difflib
import io
import re
import shlex
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputError

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)", re.ASCII)
_AS_NUMBER = {"false": "0", "true": "1"}
# Turns typographic dashes and quotes into ASCII, and deletes zero-width characters.
_TYPOGRAPHY = str.maketrans("‐‑‒–—−‘’“”", "------''\"\"", "\u200b\ufeff")
_TOTAL = r"((grand|sub) ?)?(totals?|totaal|totale|totalt|totaux|gesamt|insgesamt)"


def tidy(label: str) -> str:
    """Normalize a label's spacing and Unicode, which vary when a file is typed or saved again."""
    if not label.isascii():
        # Normalizing would turn a footnote's mark, as in `0-14¹`, into another digit.
        label = re.sub(r"(?<=[0-9+])[¹²³⁰⁴-⁹]+", "", label)
        label = unicodedata.normalize("NFKC", label).translate(_TYPOGRAPHY)
    return " ".join(label.split())


def fold(label: str) -> str:
    """Return a label tidied and case-folded, for comparison."""
    return tidy(label).casefold()


def as_names(names: str | Iterable[str] | None) -> list[str]:
    """Turn an argument that takes one name, several or `None` into a list."""
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def is_total(label: str) -> bool:
    """Whether a label can only mean a sum of other rows or columns."""
    return re.fullmatch(f"{_TOTAL}[ :]*", fold(label)) is not None


def may_be_total(label: str) -> bool:
    """Whether a label is one that tables give to a sum, but that a zone or category may have."""
    pattern = rf"\b{_TOTAL}\b|^(all|alle|sum|summe|both sexes|ensemble|zusammen)\b"
    return re.search(pattern, fold(label)) is not None


def as_label(value: Any) -> str:
    """Return a typed cell as the label that a person would write: 7.0 becomes `7`."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    if is_whole and abs(float(value)) < 1e16:
        return str(int(value))
    return str(value).strip()


def natural_order(labels: Sequence[str]) -> list[int]:
    """Positions that sort labels with their digits read as numbers: zone 2 before zone 10."""

    def key(position: int) -> tuple[list[Any], str]:
        parts: list[Any] = re.split(r"([0-9]+)", fold(labels[position]))
        parts[1::2] = [(len(digits.lstrip("0")), digits.lstrip("0")) for digits in parts[1::2]]
        return parts, labels[position]

    joined = "".join(labels)
    if joined.isascii() and joined.isdecimal() and all(labels):
        keys = [(len(digits := label.lstrip("0")), digits, label) for label in labels]
        return sorted(range(len(labels)), key=keys.__getitem__)
    return sorted(range(len(labels)), key=key)


def match(labels: Iterable[str], known: Sequence[str], *, ids: bool = False) -> np.ndarray:
    """The position in `known` of each label, or -1.

    A label that is not there as written matches the only one that differs by case or spaces.
    Failing that, it matches the only equal number (`1`, `1.0`, `True`) that nothing else matched.
    With `ids`, leading zeros count: `007` is not `7`.
    """
    labels = list(labels)
    exact = {label: i for i, label in enumerate(known)}
    positions = {label: exact.get(label, -1) for label in labels}

    def retry(key: Callable[[str], Any], candidates: Iterable[int]) -> None:
        """Match each unmatched label to the candidate with the same `key`, if there is only one."""
        options = defaultdict(list)
        for i in candidates:
            options[key(known[i])].append(i)
        for label, position in positions.items():
            if position < 0 and key(label) is not None and len(options[key(label)]) == 1:
                positions[label] = options[key(label)][0]

    def value(label: str) -> Decimal | None:
        padded = ids and re.match(r"0\d", label)
        if not ids:
            label = _AS_NUMBER.get(fold(label), re.sub(r"^(\d+),(\d\d?)$", r"\1.\2", label))
        return Decimal(label) if _PLAIN_NUMBER.fullmatch(label) and not padded else None

    if -1 in positions.values():
        retry(fold, range(len(known)))
    if -1 in positions.values():
        retry(value, set(range(len(known))) - set(positions.values()))
    return np.array([positions[label] for label in labels], dtype=np.int64)


def position_of(label: str, known: Sequence[str], lacking: str) -> int:
    """Match one label that must be among `known`. `lacking` begins the error if it is not."""
    position = int(match([label], known)[0])
    if position < 0:
        raise InputError(f"{lacking} {label!r}. {suggest(label, known)}")
    return position


def did_you_mean(label: str, known: Sequence[str]) -> str:
    """A space and a sentence that offers the nearest known label, if any is near."""
    folded = {fold(other): other for other in known[:20_000]}
    near = difflib.get_close_matches(fold(label), list(folded), 1, 0.6)
    near = near or [key for key in folded if key and fold(label).startswith(key)][:1]
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def suggest(label: str, known: Sequence[str]) -> str:
    """A sentence that offers the nearest known label, or else lists a few."""
    there = "There is only" if len(known) == 1 else "There are"
    return did_you_mean(label, known).lstrip() or f"{there} {listing(known)}."


def listing(items: Sequence[Any], most: int = 8, show: Callable[[Any], str] = repr) -> str:
    """A few items for a message: `'a', 'b' and 12 more`."""
    shown = [show(item) for item in items[:most]]
    if len(items) > most:
        shown.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]])) or "none"


def flag(name: str, value: str | Sequence[str]) -> str:
    """Format a flag with its value, or its list of values, ready to be pasted into a shell."""
    if not isinstance(value, str):
        csv.writer(line := io.StringIO(), lineterminator="").writerow(value)
        value = line.getvalue()
    return f"--{name}{'=' if value.startswith('-') else ' '}{shlex.quote(value)}"


def several(count: int, noun: str) -> str:
    """A count for a message: `1 zone`, `1,200 zones`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
