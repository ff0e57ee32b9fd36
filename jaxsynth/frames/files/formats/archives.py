"""Unpack a compressed file, or the one table in an archive, within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import shlex
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files import limits
from jaxsynth.frames.files.assumptions import note
from jaxsynth.frames.files.labels import listing, position_of

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
# A zip file that holds either of these is itself a workbook (xlsx or ods), and is not unpacked.
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}
_TABLE = re.compile(r"\.(csv|tsv|tab|dat|parquet|xlsx?|ods|dta|z?sav|sas7bdat|xpt)$", re.IGNORECASE)
# Names of files that describe the data and are not the table.
_ABOUT = re.compile("meta|readme|title|notes|licen[cs]e|codebook|^varmod", re.IGNORECASE)
_PIECE_BYTES = 2**24


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def unpacked(data: bytes, name: str, part: str | None) -> tuple[bytes, str | None]:
    """Return the unpacked bytes, and the name of the sheet to read from them, if one was given.

    `part` is what follows `#` in the path. For a zip archive it is `file` or `file#sheet`, and
    otherwise it is the sheet. Data that are not packed are returned as they are.
    """
    try:
        for magic, opened in _STREAMS.items():
            if re.match(magic, data):
                return _read(opened(io.BytesIO(data)), name), part
        if is_zip(data) and zipfile.is_zipfile(io.BytesIO(data)):
            archive = zipfile.ZipFile(io.BytesIO(data))
            if not _WORKBOOK_PARTS & set(archive.namelist()):
                file, _, sheet = (part or "").partition("#")
                chosen = archive.getinfo(_chosen(archive, name, file))
                _check_unpacked_size(name, chosen.file_size)
                return _read(archive.open(chosen), name), sheet or None
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as why:
        raise InputError(f"{name} cannot be unpacked: {why}") from None
    return data, part


def _chosen(archive: zipfile.ZipFile, name: str, wanted: str) -> str:
    """Choose the file of an archive: the one `wanted`, or else its only table."""
    files = [x for x in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", x)]
    if wanted:
        return files[position_of(wanted, files, f"{name} holds no")]
    tables = [x for x in files if _TABLE.search(x)] or [x for x in files if x.endswith(".txt")]
    tables = [x for x in tables if not _ABOUT.search(x.rpartition("/")[2])] or tables or files
    if len(tables) != 1:
        advice = f". Name one, as in {shlex.quote(f'{name}#{tables[0]}')}" if tables else ""
        raise InputError(f"{name} holds {len(tables):,} files: {listing(tables)}{advice}")
    if len(files) > 1:
        note(f"{name}: of its {len(files):,} files, {tables[0]!r} was read.")
    return tables[0]


def _read(stream: Any, name: str) -> bytes:
    """Read a stream in pieces and check the size as it grows, as a stated size may be false."""
    whole = io.BytesIO()
    with stream:
        while piece := stream.read(_PIECE_BYTES):
            whole.write(piece)
            _check_unpacked_size(name, whole.tell())
    return whole.getvalue()


def _check_unpacked_size(name: str, size: int) -> None:
    limits.require_at_most(f"the unpacked size of {name}", size, limits.FILE_BYTES)
    limits.require_memory(f"reading {name}", 5 * size, "Leave out the columns not needed.")
