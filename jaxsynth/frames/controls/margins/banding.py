"""Find the numeric column that some bands refer to, and put each of its values in a band.

A *band* is a range of numbers that a table uses as a category, such as `16-24`. A `Tiling` holds
the finest of a table's bands, laid end to end. `Spans` holds the distinct values of a column of the
sample, each as a range, since the sample may be banded too.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsynth._backend.calls.checks import number
from jaxsynth._backend.errors import InputError
from jaxsynth.frames.controls.margins.bands import Coding, Spans, Tiling
from jaxsynth.frames.controls.margins.names import Name, words_of
from jaxsynth.frames.controls.margins.spellings import (
    AGE_WORDS,
    MONEY_WORDS,
    Band,
    ParsedBand,
    read_band,
    with_open_ends,
)
from jaxsynth.frames.controls.margins.vocabulary import LabelMatch, Vocabulary
from jaxsynth.frames.files.assumptions import doubt, note
from jaxsynth.frames.files.labels import fold, listing

# The names of columns that hold ages, money, and ids or weights.
_AGE = re.compile(r"age.{0,5}|alter|leeftijd|edad|âge|eta|year")
_MONEY = re.compile(r".{0,3}inc.{0,3}|.*(income|wag[ep]|earn|salar|reven|einkommen|inkomen).*|pay")
_ID = re.compile(r"(.*[\W_])?([hp]{0,2}id|serial(no)?|index|unnamed: 0|column 1|.*(wgt|weight).*)")
_FARTHER_OUT = 20
"""A column does not fit if most of its top band lies over this many times the band's edge."""
_FARTHEST = 0.5
"""A column is unlike a table if their cumulative shares over the bands differ by this much."""
_NEGATIVE_CODES = [*range(-9, 0), -99, -999, -9999]
_RARE = 0.02
"""A strict run goes on if the bands with no record hold at most this share of the table."""


class Banded(NamedTuple):
    """A header or label of which one part is a band, as `5 to 9` is in `Male: 5 to 9`.

    `rest` holds the other parts, and `depth` is the band's position among them all, from 1.
    """

    parsed: ParsedBand
    label: str
    rest: tuple[str, ...]
    depth: int

    @classmethod
    def of(cls, name: Name) -> "Banded | None":
        """Parse the last part of a name that is a band, or return `None`."""
        for at in reversed(range(len(name.parts))):
            if parsed := read_band(name.parts[at]):
                label = str(parsed.band) if parsed.non_unit_words else name.parts[at]
                return cls(parsed, label, name.parts[:at] + name.parts[at + 1 :], at + 1)
        return None

    @property
    def words(self) -> set[str]:
        return {*self.parsed.words, *words_of(" ".join(self.rest))}


class AttributeMatch(NamedTuple):
    """How a table's headers or labels match one attribute of the sample.

    `by_name` has a match, or `None`, for each of them. `coding` gives each record's category.
    """

    attribute: str
    by_name: list[LabelMatch | None]
    coding: Coding
    merged: dict[str, str] = {}  # noqa: RUF012
    """For each band in use, the label of its category, which may be a sum of several bands."""
    spare: frozenset[int] = frozenset()
    """The positions of the bands that are left out in favour of finer ones."""


def bands_in(names: Sequence[Name]) -> list[Banded | None]:
    """Parse names as bands. The outermost are open-ended where their neighbours show it."""
    return opened([Banded.of(name) for name in names])


def opened(banded: Sequence[Banded | None]) -> list[Banded | None]:
    """Make the outermost bands open-ended, where their neighbours show that they are."""
    sets = [x and x.rest for x in banded]
    # If only one header names the attribute, it belongs with the bands that name nothing.
    sets = [rest if sets.count(rest) > 1 else () for rest in sets] if () in sets else sets
    parsed = with_open_ends([x and x.parsed for x in banded], sets)
    return [
        x._replace(parsed=new, label=str(new.band)) if x and new and new.opened else x
        for x, new in zip(banded, parsed, strict=True)
    ]


def are_bands(banded: Sequence[Banded | None]) -> bool:
    """Whether these are bands. Plain numbers are only labels, unless one has a range or a unit."""
    parsed = [each.parsed for each in banded if each]
    return len({x.band for x in parsed}) > 1 and any(x.band.is_range or x.words for x in parsed)


def families(banded: Sequence[Banded | None]) -> list[list[int]]:
    """Group the positions of a table's headers into sets of bands, such as ages and incomes.

    Bands belong together if the rest of their headers agree. After an open top band, a band that
    overlaps the earlier ones starts a new set, provided that this set begins from the bottom again.
    """
    runs: dict[object, list[list[int]]] = {}
    bands = {at: each.parsed.band for at, each in enumerate(banded) if each}
    for at, each in enumerate(banded):
        if each:
            alike = runs.setdefault((each.rest, each.parsed.before - AGE_WORDS), [[]])
            so_far = [bands[i] for i in alike[-1]]
            has_open_top = any(band.high == np.inf for band in so_far)
            if has_open_top and len(Tiling.of([*so_far, bands[at]]).bands) <= len(so_far):
                alike.append([])
            alike[-1].append(at)
    sets: list[list[int]] = []
    for first, *later in runs.values():
        sets.append(first)
        for run in later:
            tiling = Tiling.of([bands[i] for i in run])
            if len(tiling.bands) > 1 and tiling.low[0] <= max(bands[first[0]].low, 1):
                sets.append(run)
            else:
                sets[-1] += run
    return [run for run in sets if are_bands([banded[i] for i in run])]


def candidates(
    vocabulary: Vocabulary,
    banded: Sequence[Banded],
    counts: np.ndarray,
    titles: Sequence[str],
    taken: Sequence[str],
) -> tuple[list[str], bool]:
    """Return the columns that these bands could refer to, and whether any words point to them.

    `counts` has the table's total for each band, and the columns in `taken` are already matched.
    The words are those of the bands and of the first of the `titles`, which is the header above
    them. Later titles, such as the file's name, only settle a tie.
    """
    words = words_of(titles[0]).union(*(each.words for each in banded))
    tiling = Tiling.of([each.parsed.band for each in banded])
    shares = np.array([counts[[x.parsed.band == b for x in banded]].sum() for b in tiling.bands])
    hints = {column: _hint(column, words) for column in vocabulary.columns}
    if any(hint > 0 and column in taken for column, hint in hints.items()):
        return [], False
    hints = {column: hint for column, hint in hints.items() if column not in taken}
    for level in sorted(set(hints.values()) - {-1}, reverse=True):
        fits = {
            column: _fit(vocabulary, column, tiling, shares)
            for column, hint in hints.items()
            if hint == level and (level or not _ID.fullmatch(fold(column)))
        }
        best = max(fits.values(), default=0)
        # With no word to go by, it is not enough that a column holds numbers.
        if best >= (1 if level else 2):
            columns = [column for column, fit in fits.items() if fit == best]
            named = [c for c in columns if _hint(c, words_of(" ".join(titles[1:]))) > 0]
            return named or columns, bool(level or named)
    return [], False


def match_bands(
    vocabulary: Vocabulary, attribute: str, names: Sequence[Name], counts: np.ndarray, table: str
) -> AttributeMatch:
    """Match a table's headers or labels to bands of a numeric attribute.

    `counts` has a total for each name, and `table` is the table's name, for messages. A name that
    is not a band may still match a word in the sample's column, such as `unknown`.
    """
    banded, spans = bands_in(names), vocabulary.spans(attribute)
    labels: dict[Band, str] = {}
    for each in filter(None, banded):
        labels.setdefault(each.parsed.band, each.label)
    tiling, where = Tiling.of(list(labels)), f"{table}, bands of {attribute!r}"
    _remark_on_overlaps(tiling, labels, spans, where)
    _remark_on_open_ends(names, banded, spans, where)
    _remark_on_codes_for_gaps(tiling, spans, where)

    # The values that are no numbers come last, and of two spellings the first is used.
    backwards = zip(spans.words[::-1], spans.low[::-1], strict=False)
    words = {fold(word): word for word, low in backwards if np.isnan(low)}
    by_name: list[LabelMatch | None] = []
    wanted = np.zeros(len(tiling.bands))
    for name, band, count in zip(names, banded, counts, strict=True):
        if band and band.parsed.band in tiling.bands:
            wanted[tiling.bands.index(band.parsed.band)] += count
            others = sorted(x for x in band.parsed.non_unit_words if _hint(attribute, {x}) <= 0)
            by_name.append(LabelMatch(labels[band.parsed.band], (*band.rest, *others), band.depth))
        elif not band and (word := words.get(fold(name.last))):
            by_name.append(LabelMatch(word, name.parts[:-1], len(name.parts)))
        else:
            by_name.append(None)
    spare = frozenset(at for at, band in enumerate(banded) if band and not by_name[at])
    in_order = [labels[band] for band in tiling.bands]
    group = _groups(tiling, spans, wanted, in_order, where)
    sums = [" + ".join(np.array(in_order)[group == each]) for each in range(group[-1] + 1)]
    merged = {label: sums[each] for label, each in zip(in_order, group, strict=True)}
    return AttributeMatch(attribute, by_name, _coding(tiling, spans, group, sums), merged, spare)


def _hint(column: str, words: set[str]) -> int:
    """Score how clearly some words point to a column, from 0 to 3, or -1 if they rule it out."""
    in_name = words_of(column)
    if in_name and in_name <= words - {"year"}:
        return 3
    long = {word for word in words - {"year"} if len(word) > 2}
    if any(a.startswith(b) or b.startswith(a) for a in in_name for b in long if len(a) > 2):
        return 2
    ours = [any(map(pattern.fullmatch, in_name)) for pattern in (_AGE, _MONEY)]
    theirs = [bool(words & units) for units in (AGE_WORDS, MONEY_WORDS)]
    if not any(ours) or not any(theirs):
        return 0
    return 1 if ours == theirs else -1


def _fit(vocabulary: Vocabulary, column: str, tiling: Tiling, shares: np.ndarray) -> int:
    """Score how well a column fits some bands.

    The score is 3 if its values are spread over them much as the table's counts are, 2 if they fall
    in several, 1 if it holds numbers at all, and otherwise 0.
    """
    if column in vocabulary.table_of[column].ambiguous:
        return 1
    spans = vocabulary.spans(column, probe=True)
    counts, (first, last) = spans.counts, tiling.reach(spans.low, spans.high)
    numeric = counts[~np.isnan(spans.low)].sum()
    answered = counts[[spans.label(i) != "" for i in range(len(counts))]].sum()
    if not numeric or numeric < 0.5 * answered:
        return 0
    inside = first <= last
    ours = np.bincount(first[inside], counts[inside], len(shares))
    if np.count_nonzero(ours) < 2 or ours.sum() < 0.5 * numeric:
        return 1
    if (np.diff(spans.low[spans.codes]) == 1).all() and len(spans.codes) > len(shares):
        return 2 if len(spans.codes) < 10 else 1  # it numbers the rows
    top, edge = inside & (first == len(shares) - 1), max(abs(tiling.low[-1]), 1)
    if counts[top & (spans.low > _FARTHER_OUT * edge)].sum() > counts[top].sum() / 2:
        return 1
    theirs = shares / max(shares.sum(), 1e-300)
    apart = np.abs(np.cumsum(ours / ours.sum() - theirs)).max()
    should_fill_all = len(shares) * 10 < numeric or len(shares) < 6
    empty = theirs[ours == 0].sum() if should_fill_all else 0
    return 3 if apart < _FARTHEST and empty < 0.1 and ours.sum() > 0.8 * numeric else 2


def _remark_on_overlaps(tiling: Tiling, labels: dict[Band, str], spans: Spans, where: str) -> None:
    """Report the bands that overlap others. Refuse one that the bands in use do not cover."""
    spare = [band for band in labels if band not in tiling.bands]
    for band in spare:
        if not tiling.holds(band):
            other = next(x for x in tiling.bands if x.low <= band.high and band.low <= x.high)
            raise InputError(
                f"{where}: {labels[other]!r} and {labels[band]!r} overlap. Are they in one unit?"
            )
    if sums := [labels[band] for band in spare if tiling.is_sum(band)]:
        note(f"{where}: finer bands are used in place of {listing(sums, 20)}.")
    if odd := [labels[band] for band in spare if not tiling.is_sum(band)]:
        doubt(f"{where}: {listing(odd)} overlap(s) the others, and is left out.")
    if shared := [number(end) for end in tiling.unsettled if end in spans.low]:
        doubt(
            f"{where}: they overlap at {listing(shared, show=str)}. Such a value goes in the "
            "band that begins there."
        )


def _remark_on_open_ends(
    names: Sequence[Name], banded: Sequence[Banded | None], spans: Spans, where: str
) -> None:
    """Report each single number that was read as an open band, if the sample goes beyond it."""
    for name, each in zip(names, banded, strict=True):
        low, high = each.parsed.band[:2] if each else (0, 0)
        if each and each.parsed.opened and ((low < spans.low) & (spans.low < high)).any():
            said = f"{where}: {name.text!r} is read as {each.label!r}, as the sample goes beyond it"
            if each.parsed.opened == "surely":
                note(f"{said}.")
            else:
                closed = f"exactly {number(high if low == -np.inf else low)}"
                doubt(f"{said}. If that is right, write it so. If it is closed, write {closed!r}.")


def _remark_on_codes_for_gaps(tiling: Tiling, spans: Spans, where: str) -> None:
    """Warn of a value like -9 or 999 in an open band. Surveys use those for no answer."""
    values = np.unique(spans.low[np.isfinite(spans.low)])
    if len(values) < 3:
        return
    negative, suspects = values[values < 0], list[float]()
    if tiling.low[0] == -np.inf < 0 < tiling.high[0] and np.isin(negative, _NEGATIVE_CODES).all():
        suspects += list(negative) if len(negative) <= 3 else []
    all_nines = re.fullmatch("9{3,}", f"{values[-1]:.0f}")
    if tiling.high[-1] == np.inf and all_nines and values[-1] > 5 * values[-2] > 0:
        suspects.append(values[-1])
    # A code recurs, whereas a real loss of 5 seldom does.
    if suspects := [x for x in suspects if spans.counts[spans.low == x].sum() > 2]:
        doubt(
            f"{where}: an outermost band holds the sample's {listing(suspects, show=number)}. If "
            "that stands for no answer, leave those cells empty."
        )


def _groups(
    tiling: Tiling, spans: Spans, wanted: np.ndarray, labels: list[str], where: str
) -> np.ndarray:
    """Number the bands so that those which must be merged share a number.

    Bands are merged if one value of the sample spans them. A band that holds no record is merged
    with the nearest that does, if the table counts anyone in it. `wanted` has those counts.
    """
    first, last = tiling.reach(spans.low, spans.high)
    inside, joined = (first <= last) & (spans.counts > 0), np.zeros(len(labels), bool)
    wide = np.flatnonzero(inside & (first < last))
    for value in wide:
        joined[first[value] + 1 : last[value] + 1] = True
    group = np.cumsum(~joined) - 1
    if wide.size:
        crossed = np.bincount(group[first[inside]])[group[first[wide]]] > 1
        values = wide[crossed] if crossed.any() else wide
        shown = listing([spans.label(value) for value in values])
        tell = doubt if crossed.any() else note
        tell(f"{where}: some are added up, as the sample's {shown} span(s) several.")
    filled = np.bincount(group[first[inside]], minlength=group[-1] + 1) > 0
    if not filled.any():
        raise InputError(f"{where}: no value of the sample is in any of them, {listing(labels)}")
    empty = ~filled & (np.bincount(group, wanted) > 0)
    if empty.any():
        shown = listing(np.array(labels)[empty[group]].tolist())
        doubt(
            f"{where}: no record is in {shown}, so each is added to the nearest that has any. "
            "Are the bands in the sample's unit?",
            stops=wanted[empty[group]].sum() > _RARE * wanted.sum(),
        )
        there = np.flatnonzero(filled)
        for each in np.flatnonzero(empty):
            ends = sorted([each, there[np.argmin(np.abs(there - each))]])
            joined |= (group > ends[0]) & (group <= ends[1]) | (group == ends[1]) & joined
    return np.asarray(np.cumsum(~joined) - 1)


def _coding(tiling: Tiling, spans: Spans, group: np.ndarray, labels: list[str]) -> Coding:
    """Code each row of the sample by the `group` of its band. `labels` name the groups.

    Each word in the column gets a further code, and the numbers that are in no band share the last.
    """
    first, last = tiling.reach(spans.low, spans.high)
    codes, labels = np.where(first <= last, group[first.clip(max=len(group) - 1)], -1), [*labels]
    for value in np.flatnonzero(np.isnan(spans.low)):
        codes[value] = len(labels)
        labels.append(spans.label(value))
    if (outside := np.flatnonzero(codes < 0)).size:
        codes[outside] = len(labels)
        labels.append(listing([spans.label(x) for x in outside[:4]], 3, str) + " (in no band)")
        labels[-1] = labels[-1].replace(" and 1 more", " and more")
    return Coding(codes[spans.codes], labels)
