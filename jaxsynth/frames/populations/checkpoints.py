"""Keep a run's draws on disk, so that memory stays flat and a killed run can be finished."""

import os
import re
import shutil
import uuid
import zipfile
from functools import cached_property
from pathlib import Path

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.output.records import Record, differences, read_record, write_json
from jaxsynth.synthesis.layout.design import BlockDraw

_HEADER = re.compile(
    rb"'descr': '([<>|][bif]\d)', 'fortran_order': False, 'shape': \((.*)\), } *\n"
)


class Checkpoints:
    """A directory with a file for each finished part, and a record of the run they belong to.

    A part is one block of one member, and is keyed by (block, member).
    """

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.record = directory / "run.json"

    def start(self, record: Record) -> None:
        """Clear the directory, and record the start of a new attempt."""
        self.clear()
        self.directory.mkdir(parents=True)
        write_json(self.record.with_suffix(".new"), record | {"attempt": uuid.uuid4().hex})
        os.replace(self.record.with_suffix(".new"), self.record)

    def clear(self) -> None:
        """Delete everything, the record first, so that a half-cleared run is never resumed."""
        self.record.unlink(missing_ok=True)
        shutil.rmtree(self.directory, ignore_errors=True)

    @cached_property
    def _stamp(self) -> bytes:
        """This attempt's id. It is saved in each part, to reject those of any earlier attempt.

        A worker process of a killed run may still be writing into the directory.
        """
        return str((read_record(self.record) or {}).get("attempt")).encode()

    def __contains__(self, part: tuple[int, int]) -> bool:
        """Whether the part is whole on disk, and was drawn in this attempt."""
        stamp = self._stamp
        # A power cut can leave a renamed file without its contents.
        try:
            with zipfile.ZipFile(self._path(part)) as file:
                return file.comment == stamp
        except (FileNotFoundError, zipfile.BadZipFile):
            return False

    def __getitem__(self, part: tuple[int, int]) -> BlockDraw:
        try:
            with zipfile.ZipFile(self._path(part)) as file:
                if file.comment != self._stamp:
                    raise ValueError
                names = file.namelist()
                return BlockDraw(**{x.removesuffix(".npy"): _array(file.read(x)) for x in names})
        except (zipfile.BadZipFile, ValueError, TypeError, EOFError):
            raise InputError(
                f"{self._path(part)} is damaged. Delete it, and resume again"
            ) from None

    def __setitem__(self, part: tuple[int, int], draw: BlockDraw) -> None:
        """Save a part under another name and then rename it, so that none is ever half there."""
        unfinished = self._path(part).with_suffix(f".{os.getpid()}.new")
        try:
            with zipfile.ZipFile(unfinished, "w") as file:
                file.comment = self._stamp
                for name, values in draw._asdict().items():
                    if values is not None:
                        with file.open(f"{name}.npy", "w", force_zip64=True) as entry:
                            np.save(entry, np.asarray(values, order="C"))
            os.replace(unfinished, self._path(part))
        finally:
            unfinished.unlink(missing_ok=True)

    def _path(self, part: tuple[int, int]) -> Path:
        return self.directory / f"block-{part[0]}-member-{part[1]}.npz"


def require_same_run(path: Path, record: Record) -> None:
    """Refuse to go on from a run whose record, at `path`, differs from this one's."""
    if changes := "; ".join(differences(read_record(path), record).values()):
        raise InputError(f"cannot resume: {changes}. Use --force to start again")


def _array(data: bytes) -> np.ndarray:
    """Parse the bytes of a `.npy` file without `np.load`.

    That parses its header with `ast`, which fails in threads (python/cpython#106905).
    """
    if (header := _HEADER.search(data, 0, 256)) is None:
        raise ValueError
    shape = [int(size) for size in header[2].split(b",") if size.strip()]
    return np.frombuffer(data, header[1].decode(), offset=header.end()).reshape(shape)
