"""Keep a run's draws on disk, so that memory stays flat and a killed run can be finished."""

import json
import os
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.output import write_json
from jaxsynth.synthesis.design import Draw


class Checkpoints:
    """A directory with a file for each finished part, and a record of the run they belong to."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.record = directory / "run.json"

    def start(self, record: dict[str, Any]) -> None:
        """Begin afresh."""
        self.clear()
        self.directory.mkdir(parents=True)
        write_json(self.record.with_suffix(".new"), record)
        os.replace(self.record.with_suffix(".new"), self.record)

    def clear(self) -> None:
        """The record goes first, so that a half-cleared directory is never taken up again."""
        self.record.unlink(missing_ok=True)
        shutil.rmtree(self.directory, ignore_errors=True)

    def __contains__(self, part: tuple[int, int]) -> bool:
        # A power cut can leave a renamed file without its contents.
        return zipfile.is_zipfile(self._path(part))

    def __getitem__(self, part: tuple[int, int]) -> Draw:
        try:
            with np.load(self._path(part), allow_pickle=False) as arrays:
                return Draw(**arrays)
        except (zipfile.BadZipFile, ValueError, TypeError, EOFError):
            raise InputError(
                f"{self._path(part)} is damaged. Delete it, and resume again"
            ) from None

    def __setitem__(self, part: tuple[int, int], draw: Draw) -> None:
        unfinished = self._path(part).with_suffix(".new")
        try:
            with unfinished.open("wb") as file:
                np.savez(file, **{name: x for name, x in draw._asdict().items() if x is not None})
            os.replace(unfinished, self._path(part))
        finally:
            unfinished.unlink(missing_ok=True)

    def _path(self, part: tuple[int, int]) -> Path:
        return self.directory / f"block-{part[0]}-member-{part[1]}.npz"


def differences(path: Path, record: dict[str, Any]) -> dict[str, str]:
    """What differs between the run recorded at `path` and this one, and how."""
    try:
        earlier = json.loads(path.read_text(encoding="utf-8"))
        changes = {
            name: f"{name} was {earlier[group].get(name)!r} and is {value!r}"
            for group in ("options", "versions")
            for name, value in record[group].items()
            if earlier[group].get(name) != value
        }
        if earlier["inputs"] != record["inputs"]:
            changed = [
                table["name"] for table in record["inputs"] if table not in earlier["inputs"]
            ]
            changes["inputs"] = f"{changed[0] if changed else 'the list of inputs'} has changed"
    except (ValueError, KeyError, TypeError, AttributeError):
        return {"record": f"{path} is damaged"}
    return changes


def require_same_run(path: Path, record: dict[str, Any]) -> None:
    """Refuse to go on from a run whose record, at `path`, differs from this one's."""
    if changes := "; ".join(differences(path, record).values()):
        raise InputError(f"cannot resume: {changes}. Use --force to start again")
