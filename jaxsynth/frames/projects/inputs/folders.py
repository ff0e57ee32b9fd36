"""Search a project's config or data folders in order. The first that has a file supplies it."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from jaxsynth._backend.errors import InputError
from jaxsynth.frames.files.labels import did_you_mean, listing

Folder: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Folders:
    paths: tuple[Path, ...]

    @classmethod
    def given(cls, folders: Folder | Sequence[Folder], home: Path, kind: str) -> "Folders":
        """Resolve one folder or several against `home`. `kind`, such as "data", is for messages."""
        several = folders if isinstance(folders, list | tuple) else [folders]
        paths = tuple(dict.fromkeys(within(home, folder, kind) for folder in several))
        if not paths:
            raise InputError(f"at least one {kind} folder is needed")
        for path in paths:
            if not path.is_dir():
                hint = "; give the folder that holds it" if path.exists() else f" (--{kind})"
                raise InputError(f"the {kind} folder {path} is not a folder that exists{hint}")
        return cls(paths)

    def every(self, name: str) -> list[Path]:
        """Return each file of this name, in order. The name may use Windows' backslashes."""
        paths = (folder / name.replace("\\", "/") for folder in self.paths)
        return list(dict.fromkeys(filter(os.path.isfile, paths)))

    def file(self, name: str, purpose: str) -> Path:
        """Return the first file of this name. `purpose` says in an error why it is wanted."""
        if paths := self.every(name):
            return paths[0]
        beside = sorted({entry for folder in self.paths for entry in os.listdir(folder)})
        raise InputError(
            f"{name}, {purpose}, is not in {listing(self.paths, show=str)}."
            + did_you_mean(name, beside)
        )


def within(home: Path, folder: object, kind: str) -> Path:
    """Resolve a folder that may be given relative to the working one, `home`."""
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"the {kind} folder must be a path, not {type(folder).__name__}")
    return home / Path(folder).expanduser()
