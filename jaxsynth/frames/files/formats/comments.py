"""Tell the lines of a text file that are comments from rows whose label starts with #."""

import re

from jaxsynth.frames.files.assumptions import doubt, note

_MARKED = re.compile(rb'(?m)^[ "]*#[^\r\n]*')
_UNMARKED = re.compile(rb'(?m)^(?![ "]*#)[^\r\n]+')
_QUOTED = re.compile(rb'"[^"]*"')
_NUMBER_CELL = re.compile(rb"(^|[,;|\t]) *-?[\d.]+ *($|[,;|\t])")
_DELIMITERS = b"\t;|,"
# The delimiter and the width of a row are judged by this many bytes.
_HEAD = 2**16


def without_comments(data: bytes, name: str, every: bool) -> bytes:
    """Blank the lines that are comments. With `every`, that is all the lines that start with #.

    Otherwise a line that starts with # is a comment if it reads as prose. If the file has such a
    comment, rows of data that start with # are taken to be commented out too, unless they are the
    header or make up most of the rows.
    """
    marked = list(_MARKED.finditer(data))
    if not every:
        marked = _comments(marked, data, name)
    if not marked:
        return data
    note(f"{name}: {len(marked):,} line(s) that start with # were left out as comments.")
    starts, stops = [0, *(x.end() for x in marked)], [*(x.start() for x in marked), len(data)]
    return b"".join(data[start:stop] for start, stop in zip(starts, stops, strict=True))


def _comments(marked: list[re.Match[bytes]], data: bytes, name: str) -> list[re.Match[bytes]]:
    """Return those of the `marked` lines that are prose, or rows that were commented out."""
    marked = _outside_quotes(marked, data)
    first = _UNMARKED.search(data)
    if first is None or not marked:
        return []
    unmarked = _UNMARKED.findall(data, first.start(), first.end() + _HEAD)
    others = [_QUOTED.sub(b"x", line) for line in unmarked]
    delimiter = max(_DELIMITERS, key=lambda mark: sum(mark in line for line in others))
    if not (width := max(line.count(delimiter) for line in others)):
        return []
    spaced = any(b", " in line for line in others)

    def is_prose(line: bytes) -> bool:
        bare = _QUOTED.sub(b"x", line).rstrip(_DELIMITERS + b" ")
        if not re.match(rb'[ "]*#+([ ,;"]|$)', line):
            return delimiter not in line
        return bare.count(delimiter) != width or (b", " in bare and not spaced)

    prose = [x for x in marked if is_prose(x[0])]
    has_header = not _NUMBER_CELL.search(others[0])
    rows = [x for x in marked if not is_prose(x[0]) and (has_header or x.start() > first.start())]
    if not prose or not rows or len(rows) >= len(others):
        return prose
    if not all(line[:1].isdigit() for line in others[1:]):
        row = data.count(b"\n", 0, rows[0].start()) + 1
        doubt(f"{name}, row {row} starts with # as the comments do, and was left out with them.")
    return sorted(prose + rows, key=re.Match.start)


def _outside_quotes(marked: list[re.Match[bytes]], data: bytes) -> list[re.Match[bytes]]:
    """Drop the marked lines that only continue a quoted cell from the line before."""
    kept, quotes, counted = [], 0, 0
    for line in marked:
        quotes, counted = quotes + data.count(b'"', counted, line.start()), line.start()
        if not quotes % 2:
            kept.append(line)
            counted = line.end()
    return kept
