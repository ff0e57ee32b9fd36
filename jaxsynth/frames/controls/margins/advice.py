"""What to tell a caller whose sample and tables spell a category differently."""

import difflib
import re
from collections.abc import Sequence

import numpy as np

from jaxsynth.frames.controls.margins.banding import Banded
from jaxsynth.frames.controls.margins.names import Name, words_of
from jaxsynth.frames.controls.margins.vocabulary import Vocabulary
from jaxsynth.frames.files.labels import flag, fold, natural_order
from jaxsynth.frames.files.numerals import MISSING

_SEXES = words_of("male female men women man woman")
_SEX_COLUMNS = {"sex", "gender"}


def recode_advice(
    attribute: str, ours: Sequence[str], theirs: Sequence[str], met: Sequence[str] = ()
) -> str:
    """Suggest a `recode` of the sample's unmatched labels to the table's, or return "".

    `ours` are the sample's labels, `theirs` are the table's, and those in `met` are in both.
    """
    ours = _answers(ours)
    pairs, guessed = _by_spelling(ours, theirs), ""
    left = [label for label in ours if label not in pairs]
    free = [label for label in theirs if label not in pairs.values()]
    if left and len(left) == len(free):
        pairs, guessed = pairs | dict(zip(left, free, strict=True)), " Check these pairs, and"
        if met and all(re.fullmatch(r"-?\d+", label) for label in [*ours, *theirs, *met]):
            # In codes 0 to 4 against 1 to 5, those that match are not likely to mean the same.
            in_order = zip(*(sorted([*x, *met], key=int) for x in (ours, theirs)), strict=True)
            pairs = {value: label for value, label in in_order if value != label}
            guessed = " Check what every code means in both. If they are in the same order,"
    if not pairs:
        return ""
    first, *others = ("=".join(pair) for pair in pairs.items())
    shell = flag("recode", [f"{attribute}:{first}", *others])
    return f"{guessed or ' If they are the same,'} give recode={ {attribute: pairs}!r} ({shell})."


def unread_band(
    attribute: str, labels: Sequence[str], vocabulary: Vocabulary, among_bands: bool = False
) -> str:
    """Return advice on a label of a numeric attribute that cannot be read as a band, or "".

    A label without digits is passed over, unless `among_bands` says that the other labels are
    bands.
    """
    unread = [x for x in labels if not Banded.of(Name.of(x))]
    unread = [x for x in unread if among_bands or re.search(r"\d", x)]
    if not unread or np.isnan(vocabulary.spans(attribute).low).mean() > 0.5:
        return ""
    return (
        f"{unread[0]!r} could not be read as a band of {attribute!r}. Write the bands like "
        "'under 15', '15-39', '40 to under 65' and '65+'"
    )


def likely_attribute(
    vocabulary: Vocabulary,
    labels: Sequence[str],
    words: set[str],
    taken: Sequence[str],
    surely: bool = False,
) -> tuple[str, list[str]] | None:
    """Guess which column of the sample holds a table's `labels` under other spellings.

    Return the column and those of the labels that seem to belong to it, or `None`. Columns in
    `taken` are skipped. The weakest evidence is an equal number of labels. With `surely`, such a
    column must also have in its name one of `words`, which come from the table's header or name.
    """
    columns = {c: _answers(vocabulary.labels(c)) for c in vocabulary.categorical if c not in taken}
    columns = {c: answers for c, answers in columns.items() if 1 < len(answers) <= len(labels)}
    for column, answers in columns.items():
        if len(pairs := _by_spelling(answers, labels)) == len(answers):
            return column, list(pairs.values())
    sexes = [label for label in labels if words_of(label) and words_of(label) <= _SEXES]
    for column, answers in columns.items():
        if words_of(column) & _SEX_COLUMNS and len(answers) == len(sexes):
            return column, sexes
    alike = [column for column, answers in columns.items() if len(answers) == len(labels)]
    with_a_word = [column for column in alike if words_of(column) & words]
    # Labels that all have digits are likelier to be bands, spelt in a way that is not known.
    if with_a_word or surely or all(re.search(r"\d\d", label) for label in labels):
        alike = with_a_word
    return (alike[0], list(labels)) if len(alike) == 1 else None


def _answers(labels: Sequence[str]) -> list[str]:
    """Return the labels that are not missing values, in natural order."""
    given = [label for label in labels if fold(label) not in MISSING]
    return [given[i] for i in natural_order(given)]


def _by_spelling(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """Pair the labels of which one begins the other, or that are spelt nearly alike."""
    pairs: dict[str, str] = {}
    for label in ours[:200]:
        folded = fold(label)
        free = {fold(x): x for x in theirs if x not in pairs.values() and x}
        starts = [x for x in free if x.startswith(folded) or folded.startswith(x)]
        near = starts if len(starts) == 1 else difflib.get_close_matches(folded, list(free), 1, 0.8)
        if near and not folded.isdecimal():
            pairs[label] = free[near[0]]
    return pairs
