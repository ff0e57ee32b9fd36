"""From the bytes of a text file to its text."""

import codecs
import re

import numpy as np
import pyarrow as pa

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.assumptions import doubt

_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The encodings in which ordinary text holds zero bytes.
_WIDE = "utf-16", "utf-32", "utf16", "utf32"
# Signs that a file is not text: a PDF or R data header, or control characters.
_BINARY = re.compile(rb"^%PDF-|^RD[ABX][23]\n|[\x00-\x08\x0e-\x19]")
_EVERYDAY = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "cp936": rb"[\xa1\xa3\xa8\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].",
    "cp950": rb"[\xa1\xa4-\xc6].",
}
"""For each double-byte code page, the bytes of its commonly used characters."""
_CODE_PAGES = [*(f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257)), *_EVERYDAY]


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """Return the text as UTF-8 without a byte-order mark. Clean UTF-8 is not copied."""
    marked = next((codec for mark, codec in _MARKED if data.startswith(mark)), None)
    head = data[:2000]
    if not marked and not encoding and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    wide = (marked or encoding or "").lower().replace("_", "-").startswith(_WIDE)
    shown = head.decode(marked, "replace").encode() if marked and wide else head
    can_be_judged = marked or not wide
    if can_be_judged and (_BINARY.search(shown) or (not wide and b"\0" in data)):
        raise InputError(
            f"{name} is not text, and not a table of a kind that is read: a workbook, Parquet, "
            "Stata, SPSS or SAS. If it is text, give its encoding"
        )
    if marked or encoding or not _is_utf8(data):
        data = _decode(data, name, marked, encoding).lstrip("\ufeff").encode(errors="replace")
    return data.rstrip(b"\x1a")


def _is_utf8(data: bytes) -> bool:
    """Whether the bytes are valid UTF-8. Arrow checks them without making a copy."""
    offsets = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.LargeStringArray.from_buffers(1, offsets, pa.py_buffer(data)).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _decode(data: bytes, name: str, marked: str | None, encoding: str | None) -> str:
    """Decode by the byte-order mark, `encoding` or UTF-8. Failing that, guess and warn."""
    try:
        return data.decode(marked or encoding or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is not an encoding; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        problem = f"{name}, row {line} is not {marked or encoding or 'UTF-8'}"
    guess = None if marked or encoding else _guess_code_page(data)
    if guess is None:
        raise InputError(f"{problem}. Give its encoding (--encoding), or save it as UTF-8")
    text = data.decode(guess)
    word = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    other = ""
    if guess == "cp949" and word and _fits(data, "cp936"):
        other = f" In cp936 (GBK) it is {word[0].encode(guess).decode('cp936', 'replace')!r}."
    doubt(
        f"{problem}, so the file was read as {guess}. If {word and word[0]!r} is misspelt, "
        f"give the right encoding (--encoding).{other}"
    )
    return text


def _guess_code_page(data: bytes) -> str | None:
    """Guess the code page of text that is not UTF-8. Return `None` if none fits."""
    import charset_normalizer

    # A few accents cannot tell the Latin code pages apart, and the Western one is the commonest.
    runs = re.findall(rb"[\x80-\xff]+", data[:1_000_000])
    if sum(map(len, runs)) <= 1.5 * len(runs) and _fits(data, "cp1252"):
        # But it has symbols, such as ³ and ¿, where the Central European one has Polish letters.
        polish = re.search(rb"[a-z\xea\xf3][\xb3\xb9\xbf][a-z]", data) and _fits(data, "cp1250")
        return "cp1250" if polish else "cp1252"
    # A table has too few words for the statistics of a language to tell these apart.
    shares = {page: _everyday_share(data, page) for page in _EVERYDAY}
    # Korean bytes also decode as Chinese, but hardly any Korean word has the bytes of the Chinese
    # for "male" or "female".
    if shares["cp936"] > 0.8 and re.search("[男女]", data.decode("cp936")):
        return "cp936"
    if max(shares.values()) > 0.8:
        return max(shares, key=shares.__getitem__)
    best = charset_normalizer.from_bytes(data, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best and _fits(data, best.encoding) else None


def _fits(data: bytes, page: str) -> bool:
    try:
        data.decode(page)
    except UnicodeDecodeError:
        return False
    return True


def _everyday_share(data: bytes, page: str) -> float:
    """Return the share of the distinct non-ASCII characters that are common in this code page."""
    if not _fits(data, page):
        return 0
    characters = [c.encode(page) for c in set(data.decode(page)) if not c.isascii()]
    return sum(bool(re.fullmatch(_EVERYDAY[page], c)) for c in characters) / len(characters)
