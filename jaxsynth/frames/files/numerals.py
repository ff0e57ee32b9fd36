"""Numbers as people write them: decimal commas, thousands separators, marks for a gap."""

import re
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.compatibility import if_else
from jaxsynth.frames.files.labels import fold

Text: TypeAlias = Any
"""An Arrow array of strings, with no nulls: an empty cell is the empty string."""

NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
DOTTED = r"[1-9]\d{0,2}\.\d{3}"
"""A number whose point may separate decimals or thousands."""
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", ".", "n.a.")
SUPPRESSED = ("..", "...", "…", ":", "-", "–", "—", "*", "**", "x", "c", "s", "suppressed")
"""Marks that statistical offices put in place of a count. So are `[x]`, `(D)` and `<5`."""

_FLAG = r" ?([*†‡¹²³!]+|[(\[]\w{1,3}[)\]]|[bcdefinprsuzABCDEFPR])| [bcdefinprsuz]{2,3}"
"""What offices put after a count, such as `p` for provisional. It is never `k` or `m`."""
_MARK = r"[^\pL\d]*(\pL[^\pL\d]*){0,2}|" + "|".join(rf"-{n}{{6,}}(\.0*)?" for n in range(1, 10))
"""In a column of counts, up to two letters, any signs, or a code like -999999999 mean no value."""
_BARE_THOUSAND = (
    r"(^|[(\[×=]|(?<!\d)[,;]|unit\w*:|\b[^\W\d]{1,2}) ?1[ ,.]?000"
    r"(s\b|( (?!or |and |und )[^\W\d]+\.?|-\w+){0,2}\.? ?($|[)\]=]|[,;](?! ?\d)))"
)
"""A 1000 that begins a phrase or follows a short word (`in`, `x`), with at most a noun after it."""
_SCALES = {
    1e2: r"\bin hundreds\b|\(['’]00s?\)",
    1e3: r"thousands\b|(\bin |\(|^|: )thousand(\)|$| [ph])|\bths(\b|_)|千[人戸户世]|천\s?명"
    r"|\b(tsd|tausend|tusen\w*|duizend\w*|milliers|migliaia|milhares|tys|tis|тыс|ezer|ribu)\b"
    r"|\b(en miles|miles (de )?(pe|ho)\w+|mil pe\w+|bin (kişi|hane))\b"
    rf"|(['’(]|^)000s?\b|{_BARE_THOUSAND}|mult\w*: 3$",
    1e4: r"万[人戸户世]",
    1e6: r"millions\b|(\bin |\(|^|: )million\b|\bmio(\b|_)|\b(millionen|millones)\b|mult\w*: 6$",
}
"""For each multiplier, the ways in which a title, a header or a unit states it."""
_AMOUNT = re.compile(
    r"\b(of|to|nearest|per|auf|ab|je|de|do|à) (thousands|millions|tausend|milliers|1[ ,.]?000)\b"
    r"|(?<![\d.,-])(?<!tabl[ea] )(?!1 |0)\d{1,3}([.,]\d\d?)? (?!thousands|millions)[^\W\d]{3,}"
)
"""Prose about an amount, as `rounded to thousands` or `unter 10 Tsd.`, which is no unit."""
_SPACES = " \u00a0\u202f\u2009'’"

# For each decimal mark, the pattern of what may then stand between thousands.
_SEPARATORS = {".": f"[{_SPACES},]", ",": f"[{_SPACES}.]"}


def scale_in(text: str) -> float | None:
    """Return the multiplier, such as 1,000, that a title, a header or a unit states, if any."""
    text = _AMOUNT.sub("#", fold(text))
    return next((scale for scale, pattern in _SCALES.items() if re.search(pattern, text)), None)


def matches(cells: Text, pattern: str) -> np.ndarray:
    """Which cells match a regular expression from end to end."""
    return np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"), dtype=bool)


def is_missing(cells: Text) -> np.ndarray:
    """Which cells are empty, or spell a missing value."""
    return np.asarray(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING, cells.type)), dtype=bool)


def is_suppressed(cells: Text) -> np.ndarray:
    """Which cells hold no count, by accident or on purpose."""
    coded = matches(cells, r"[\[(][A-Za-z]{1,3}[\])]|[<≤]=? ?\d+|: ?@?[A-Za-z]{1,2}|\*+|[/!]")
    listed = pc.is_in(pc.utf8_lower(cells), pa.array(MISSING + SUPPRESSED, cells.type))
    return np.asarray(np.asarray(listed) | coded)


def is_mark(cells: Text) -> np.ndarray:
    """Like `is_suppressed`, but for a column of counts, where `N` or `F` also marks a gap."""
    return np.asarray(is_suppressed(cells) | matches(cells, _MARK))


def _styled(decimal: str) -> str:
    """Return the pattern of a number with this decimal mark, and perhaps thousands separators."""
    whole = rf"(\d+|[1-9]\d{{0,2}}({_SEPARATORS[decimal]}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
    return rf"[+\-−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"


def looks_numeric(cells: Text) -> np.ndarray:
    """Which cells are numbers under either decimal mark."""
    return matches(cells, f"{_styled('.')}|{_styled(',')}")


def looks_like_a_count(cells: Text) -> np.ndarray:
    """Which cells are numbers or percentages, with or without a flag such as `*` or `p`."""
    return matches(cells, f"[*†‡]*({_styled('.')}|{_styled(',')})( ?%|{_FLAG})?")


def without_flags(cells: Text, decimal: str | None) -> Text:
    """Remove the flags around numbers, and the thousands separators of the flagged numbers."""
    # After a space any letter is a flag, unless it may stand for thousands or millions.
    bare = pc.replace_substring_regex(cells, f"^[*†‡]+ ?|({_FLAG}| [a-jln-su-zA-JLN-SU-Z])$", "")
    flagged = looks_numeric(bare) & ~looks_numeric(cells)
    grouped = matches(bare, f"[1-9]\\d{{0,2}}([,{_SPACES}]\\d{{3}})+")
    bare = plain(bare, decimal) if decimal else if_else(grouped, plain(bare, "."), bare)
    return if_else(flagged, bare, cells)


def narrow(cells: Text) -> Text:
    """Rewrite numbers that are typed in full-width digits in ordinary digits."""
    wide = matches(cells, "[０-９．，－＋]+")
    return if_else(wide, pc.utf8_normalize(cells, "NFKC"), cells) if wide.any() else cells


def decimal_marks(columns: Iterable[Text]) -> set[str]:
    """Return the decimal marks that are consistent with every number in these columns."""
    marks = {".", ","}
    for cells in columns:
        numeric = looks_numeric(cells)
        marks = {mark for mark in marks if matches(cells, _styled(mark))[numeric].all()}
    return marks


def plain(cells: Text, decimal: str) -> Text:
    """Rewrite each number with a decimal point and no separators. Other cells are unchanged."""
    bare = pc.replace_substring_regex(cells, _SEPARATORS[decimal], "")
    bare = pc.replace_substring(bare, decimal, ".")
    return if_else(matches(cells, _styled(decimal)), pc.replace_substring(bare, "−", "-"), cells)


def parse(cells: Text) -> np.ndarray:
    """Parse plain numbers as floats, `5%` as 0.05, and any other cell as NaN."""
    try:
        values = np.array(pc.cast(cells, pa.float64()), dtype=float)
    except pa.ArrowInvalid:
        cells = pc.replace_substring_regex(cells, r"^([+-]?\d+),(\d\d?)$", r"\1.\2")
        bare = pc.utf8_ltrim(pc.utf8_rtrim(cells, "% \u00a0"), "+")
        numeric = if_else(matches(cells, NUMBER + "[ \u00a0]?%?"), bare, None)
        values = pc.cast(numeric, pa.float64()).to_numpy(zero_copy_only=False)
        values = np.where(np.asarray(pc.ends_with(cells, "%")), values / 100, values)
    return np.where(np.isfinite(values), values, np.nan)


def without_thousands(text: str) -> str:
    """Remove the separators from a whole number like `1,000`. Other text is returned as it is."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}(([,'’\s]\d{3})+|(\.\d{3}){2,})", text)
    return re.sub(r"\D", "", text) if grouped else text


def number_or_path(name: str, text: str) -> float | str:
    """Return an argument as a number if it spells one, and otherwise as it is."""
    if re.fullmatch(DOTTED, text):
        raise InputError(
            f"{name}: the point in {text!r} could separate decimals or thousands. "
            f"Write {text.replace('.', '')} or {text}0"
        )
    try:
        return float(without_thousands(text).replace(",", "."))
    except ValueError:
        return text
