"""Recognise the columns that identify their records, so that a summary can leave them out."""

import re

import numpy as np

from jaxsynth.frames.summaries.columns.column_types import Encoded

_PEOPLE = "user|patient|person|customer|client|employee|student|household|case|record|respondent"
_ID_WORDS = re.compile(
    "ids?|identifier|[gu]uid|ssn|email|(tele)?phone|passport|iban|serialno|hhid|hhnum|pid|surname|"
    f"({_PEOPLE})id"
)
_ID_ENDINGS = frozenset({"name", "number", "no", "nr"})
_ID_NAMES = frozenset(
    {"index", "key", "name", "rowname", "rownames", "serial", "unnamed", "patient", "respondent"}
)
_PERSONAL = re.compile(
    f"{_PEOPLE}|hh|subject|participant|first|last|full|given|family|account|card|nhs|ssn|surname"
)
"""Beside one of these words, `id` or `name` is a person's, however often each value occurs."""
_EMAIL = re.compile(r"[^@\s]+@[^@\s]+\.\w+")
_ENOUGH_TO_TELL = 20
"""With fewer records than this, numbers can all differ by chance."""
_COMMON = 10
"""Values are common if they have at least so many records on average."""


def why_identifier(name: str, column: Encoded) -> str | None:
    """Give the reason why a column seems to identify its records, if there is one."""
    counts = column.counts
    levels, counts, records = column.levels[counts > 0], counts[counts > 0], counts.sum()
    if len(counts) > 2 and _has_identifier_name(name, counts):
        return "its name is that of an identifier"
    if any(_EMAIL.fullmatch(label) for label in map(str, column.labels) if "@" in label):
        return "it holds email addresses"
    if column.kind == "label":
        mostly_unique = records >= _ENOUGH_TO_TELL / 2 and (counts == 1).sum() > records / 2
        return "most of its labels occur once" if mostly_unique else None
    whole = column.kind in ("integer", "numeral") and not (levels % 1).any()
    if whole and len(counts) == records >= _ENOUGH_TO_TELL:
        low, high = levels[0], levels[-1]
        nearly_consecutive = high - low < 1.25 * records
        long_and_alike = low >= 1e7 and low > high / 10
        if nearly_consecutive or long_and_alike:
            return "its values look like serial numbers"
    return None


def _has_identifier_name(name: str, counts: np.ndarray) -> bool:
    """Say whether the column's name is that of an identifier.

    A name such as `region_name` or `party_id` is only a hint. It is ignored if the column's values
    are common, which `counts`, the number of records with each value, shows.
    """
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    named = any(map(_ID_WORDS.fullmatch, words[:1] + words[-1:])) or "".join(words) in _ID_NAMES
    named = named or (len(words) > 1 and words[-1] in _ID_ENDINGS)
    personal = len(words) == 1 or any(map(_PERSONAL.fullmatch, words))
    common = counts.mean() >= max(_COMMON, len(counts))
    return named and (personal or not common)
