"""Parse a label as a band of numbers, however a statistical office, pandas or R has spelt it."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from jaxsynth._backend.calls.checks import number
from jaxsynth.frames.controls.margins.names import words_of
from jaxsynth.frames.files.labels import fold

AGE_WORDS = frozenset(
    words_of("age aged year yr y old jahr jahre jahren jährige alter")
    | words_of("an âge jaar leeftijd año ano edad")
)
MONEY_WORDS = frozenset({"money", "eur", "euro", "usd", "gbp", "dollar", "pound"})
_FILLERS = frozenset(words_of("or and in of per between from von de van zwischen entre a x"))

_NUMBER = re.compile(
    r"([1-9]\d{0,2}(?:[,.' ]\d{3})+(?!\d)(?:\.\d\d?(?!\d))?|\d+(?:[.,]\d+)?(?:e[+-]\d+)?)"
    r"(k(?![a-z])|(?<=\d) ?million)?"
)
_END = r"\s*([+-]?(?:inf|\d+\.?\d*(?:e[+-]?\d+)?))\s*"
_INTERVAL = re.compile(rf"([\[(\]]){_END}[,;]{_END}([\])\[])")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# A spreadsheet turns the band `5-9` into `05-Sep`, which must not pass for the number 5.
_AS_A_DATE = re.compile(rf"\d\d?-{_MONTH}|{_MONTH}-\d\d")
_WORD_NUMBERS = "zero one two three four five six seven eight nine ten".split()  # noqa: SIM905
_AS_DIGITS = {word: str(n) for n, word in enumerate(_WORD_NUMBERS)} | dict.fromkeys(
    ("no", "none", "nil", "kein", "keine", "aucun", "aucune", "geen"), "0"
)


def _phrases(words: str, signs: str = "") -> re.Pattern[str]:
    """Compile a pattern for any of these whole `words`, or any of these `signs`."""
    return re.compile(rf"(?<![^\W\d])(?:{words})(?![^\W\d])" + (f"|{signs}" if signs else ""))


_AT_MOST = _phrases(
    "up to|at most|le|bis(?! unter)|jusqu'à|tot en met|t/m|through|até|hasta", "<=|≤"
)
_BELOW = _phrases(
    "under|below|(less|fewer|younger) than|lt|unter|weniger als|moins de|(minder|jonger) dan|tot"
    "|menos de|meno di",
    "<",
)
_AT_LEAST = _phrases("at least|ge|ab|vanaf", ">=|≥")
_ABOVE = _phrases(
    "over|above|(more|older|greater) than|gt|über|mehr als|plus de|(meer|ouder) dan|m(á|ai)s de",
    ">",
)
_AND_LESS = _phrases(
    "(or|and) (less|fewer|under|younger|below)|(und|oder) (weniger|jünger)|(ou|et) moins"
)
_AND_MORE = _phrases(
    "(or|and|&) (more|over|older|above|up|upwards|greater|higher)|plus|ov|over|up|p"
    "|(und|oder) (mehr|älter)|(ou|et) plus|(of|en) (meer|ouder)|[yo] más|e (più|oltre)",
    r"\+|^-$",
)
_OPEN = _phrases(
    r"(or|and|ou|et|o|y|e|i|und|oder|tai|ja|eller|och|og|ve|lub|nebo|és|vagy|и|или|και) [^\W\d]+$"
    "|m[aá]s|mais|acima|fino|до",
    "以上|以下|이상|이하",
)
"""Signs that a band is open, whichever way. Most languages say "or" and one more word."""
_CLOSED = _phrases("exactly|only|just|genau|nur|exactement|révolus?|completos|cumplidos|compiuti")
_TO = _phrases("to|through|thru|bis|à|a|al|tot|and|or|but|et|und", r"[-~]|^( | \w{1,4} |[^ -~])$")
"""Between two rising numbers, any short word or foreign sign means "to"."""


class Band(NamedTuple):
    """A range of numbers. An open end is infinite, and a single number has `low == high`."""

    low: float
    high: float
    has_low: bool | None = None
    """Whether the band includes that end, or `None` if only its neighbours can tell."""
    has_high: bool | None = None

    @property
    def is_range(self) -> bool:
        return self.low < self.high

    def __str__(self) -> str:
        low, high = (number(x) if math.isfinite(x) else "" for x in (self.low, self.high))
        if not low:
            return f"{'up to' if self.has_high else 'under'} {high}"
        if not high:
            return f"{low}+" if self.has_low is not False else f"over {low}"
        return f"{low}-{high}" if self.is_range else low


class ParsedBand(NamedTuple):
    """A band, with the other words of the label that it was parsed from."""

    band: Band
    before: frozenset[str] = frozenset()
    """The other words before its first number."""
    words: frozenset[str] = frozenset()
    """All its other words. A sign of currency is the word `money`."""
    opened: str = ""
    """If the label is one number that is read as an open band, how sure: `surely` or `perhaps`."""
    says: str = ""
    """If it is one number, whether its words say that it is `open` or `closed`."""

    @property
    def non_unit_words(self) -> frozenset[str]:
        """The label's words, other than units of age or money."""
        return self.words - AGE_WORDS - MONEY_WORDS


def read_band(label: str) -> ParsedBand | None:
    """Parse a label that holds one number or a range. Return `None` for any other."""
    text = re.sub(r"\s?[$£€¥]", lambda sign: " " * (len(sign[0]) - 1), fold(label))
    money = frozenset({"money"} if text != fold(label) else ())
    if interval := _INTERVAL.search(text):
        band = Band(float(interval[2]), float(interval[3]), interval[1] == "[", interval[4] == "]")
        return _with_words(band, text[: interval.start()], text[interval.end() :], money)
    if _AS_A_DATE.fullmatch(text):
        return None
    text = _in_digits(text)
    numbers = list(_NUMBER.finditer(text))
    if not 0 < len(numbers) <= 2:
        return None
    before, after = text[: numbers[0].start()], text[numbers[-1].end() :]
    between = text[numbers[0].end() : numbers[-1].start()]
    low, high = _value(numbers[0]), _value(numbers[-1])
    if re.search(r"(^| )-$", before):
        low, before = -low, before[:-1]
    if len(numbers) == 1:
        return _one_end(low, before, after, money)
    if re.search(r"(\w |-)-$| - -$", between):
        high = -high
    # In `10-20k` the multiplier is meant for both ends.
    unscaled = _value(numbers[1], scaled=False)
    if numbers[1][2] and not numbers[0][2] and low < unscaled:
        low *= high / unscaled
    if not low < high or not any(x.search(between) for x in (_TO, _BELOW, _AT_MOST)):
        return None
    closed = bool(_AT_MOST.search(between))
    has_high = False if not closed and _BELOW.search(between) else None
    has_low = False if _ABOVE.search(before) and not _AT_LEAST.search(before) else None
    rest = _TO.sub(" ", _BELOW.sub(" ", _AT_MOST.sub(" ", between)))
    band = Band(low, high, has_low, has_high)
    return _with_words(band, _ABOVE.sub(" ", before), rest + after, money)


def with_open_ends(
    bands: Sequence[ParsedBand | None], sets: Sequence[Hashable]
) -> list[ParsedBand | None]:
    """Make the lowest or highest band open-ended, if it is one number with words the others lack.

    So `80 anos ou mais` and `1939 or earlier` are understood in any language. A bare number above a
    range is opened too, but not one with only a unit, as `Aged 15 years`. `sets` has a key for each
    band, and a band is compared only with those that have the same key.
    """
    result = list(bands)
    for by_prefix in True, False:
        members: dict[Hashable, list[int]] = defaultdict(list)
        for at, (each, key) in enumerate(zip(result, sets, strict=True)):
            if each:
                members[key, by_prefix and each.before].append(at)
        for positions, upwards in itertools.product(members.values(), (True, False)):
            opened = _opened([each for at in positions if (each := result[at])], upwards)
            for at in positions:
                result[at] = opened.get(result[at], result[at])
    return result


def _opened(bands: list[ParsedBand], upwards: bool) -> dict[ParsedBand | None, ParsedBand]:
    """Map the bands at one end of a set to their open-ended forms, if they should be open."""
    value = max(x.band.high for x in bands) if upwards else min(x.band.low for x in bands)
    at_end = [x for x in bands if x.band.low == x.band.high == value]
    if not at_end or math.isinf(value) or any(x.says == "closed" for x in at_end):
        return {}
    # Words that only the label at the end has, as "ou mais", are the sign that it is open. A word
    # that is the start of one of the usual words is only its singular.
    usual = {word for x in bands if x not in at_end for word in x.words}
    extra = {x: {w for w in x.words if not any(y.startswith(w) for y in usual)} for x in at_end}
    worded = [x for x in at_end if extra[x] - AGE_WORDS - MONEY_WORDS]
    outer = worded or at_end
    inner = [x for x in bands if x not in outer]
    if not inner:
        return {}
    neighbour = max(inner, key=lambda x: x.band.high if upwards else -x.band.low)
    edge = neighbour.band.high if upwards else neighbour.band.low
    if edge != value and not is_step(*sorted([edge, value])):
        return {}

    bare_after_range = not any(x.words for x in at_end) and neighbour.band.is_range and edge < value
    # If its neighbour holds the number too, as in `40-64` and `över 64`, it cannot be closed.
    shared = edge == value and not (upwards and neighbour.band.has_high is False)
    if upwards and (worded or bare_after_range):
        band = Band(value, math.inf, _holds_its_number(inner, worded) if shared else True, True)
    elif worded and not upwards and (value > 1 or edge == value):
        # Below a count of 0 or 1, as in "No cars", there are only codes for no answer.
        band = Band(-math.inf, value, True, edge > value)
    else:
        return {}
    how = "surely" if shared or all(x.says == "open" for x in outer) else "perhaps"
    return {
        x: ParsedBand(band, x.before - extra[x] or neighbour.before, x.words - extra[x], how)
        for x in outer
    }


def _holds_its_number(inner: list[ParsedBand], top: list[ParsedBand]) -> bool | None:
    """Whether an open top band includes its number, when the band below ends there too.

    After `40-64`, an open band of 64 starts above 64. The answer is `None`, for unsettled, if it
    says "or more" or if the other bands share their ends too.
    """
    ranges = [x.band for x in inner if x.band.is_range]
    shared = {x.high for x in ranges if x.has_high is None} & {x.low for x in ranges}
    or_more = any(x.says == "open" and x.before <= AGE_WORDS for x in top)
    return None if shared or or_more else False


def is_step(high: float, low: float) -> bool:
    """Whether `low` is the next value after `high`, as 16 is after 15, or 10 after 9.99."""
    return 0 < low - high <= (1 if high % 1 == low % 1 == 0 else 0.1) + 1e-9


def _in_digits(text: str) -> str:
    """Turn underscores into spaces and number words into digits, and drop a closing remark."""
    text = re.sub(r"(?<=\d)(\D*?)\s*(\([^()]*| \d)\)$", r"\1", text).replace("_", " ")
    text = re.sub(r"(?<=\d) (?=\d{3}(?!\d))", "-" if _is_pair(text) else " ", text)
    # R turns the header `0-15` into `X0.15`, and `65+` into `X65.`.
    text = re.sub(r"^([a-z]+\.?)(\d+)\.(\d+)$", r"\1 \2-\3", re.sub(r"^(x\d+)\.$", r"\1+", text))
    text = re.sub(r"(?<=[^\W\d])-(?=[^\W\d])|(?<=\d)-(?=[^\W\d])", " ", text)
    if re.search(r"\d", text):
        return text
    text = re.sub(r"^negative\b", "<0", text)
    return re.sub(r"[a-z]+", lambda word: _AS_DIGITS.get(word[0], word[0]), text)


def _is_pair(text: str) -> bool:
    """Whether a space separates two ends, as in `85 120`, unlike `85 000` or `85 120 or more`."""
    return bool(re.fullmatch(r"[a-z ]*\d\d? 1\d\d", text))


def _value(numeral: re.Match[str], scaled: bool = True) -> float:
    """Return the value of a match of `_NUMBER`. With `scaled`, `k` and `million` multiply it."""
    grouped = r"^[1-9]\d{0,2}(?:[,.' ]\d{3})+(?!\d|e)"
    digits = re.sub(grouped, lambda whole: re.sub(r"\D", "", whole[0]), numeral[1])
    scale = 1 if not (scaled and numeral[2]) else 1e3 if numeral[2] == "k" else 1e6
    return float(re.sub("[' ]", "", digits).replace(",", ".")) * scale


def _one_end(value: float, before: str, after: str, money: frozenset[str]) -> ParsedBand | None:
    """Make a band of one number, which the words before or after it may leave open on one side."""
    for pattern, is_before, band in (
        (_AT_MOST, True, Band(-math.inf, value, True, True)),
        (_AT_LEAST, True, Band(value, math.inf, True, True)),
        (_BELOW, True, Band(-math.inf, value, True, False)),
        (_ABOVE, True, Band(value, math.inf, False, True)),
        (_AND_LESS, False, Band(-math.inf, value, True, True)),
        (_AND_MORE, False, Band(value, math.inf, True, True)),
    ):
        if is_before and pattern.search(before):
            return _with_words(band, pattern.sub(" ", before), after, money)
        if not is_before and pattern.search(after):
            return _with_words(band, before, pattern.sub(" ", after), money)
    words = f"{before.strip()} {after.strip()}"
    says = "open" if _OPEN.search(words) else "closed" if _CLOSED.search(words) else ""
    before, after = (_CLOSED.sub(" ", side) for side in (before, after))
    parsed = _with_words(Band(value, value, True, True), before, after, money)
    return parsed and parsed._replace(says=says)


def _with_words(band: Band, before: str, after: str, money: frozenset[str]) -> ParsedBand | None:
    """Attach the other words of its label to a band. Return `None` if its ends are reversed."""
    first, rest = (frozenset(words_of(side)) - _FILLERS for side in (before, after))
    return ParsedBand(band, first, first | rest | money) if band.low <= band.high else None
