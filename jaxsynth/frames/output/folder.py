"""Move a job's finished files into their folder together, replacing only what they may.

A run's *record* is its `run.json`, which lists its files. A run of only some members names its
record after them, as in `run-0000-0009.json`, so that several runs can share a folder.
"""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxsynth._backend.errors import InputError, InputWarning, warn
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.output.locks import created, folder_lock, overlap, scratch_folder
from jaxsynth.frames.output.records import (
    Record,
    differences,
    files_of_run,
    members_of,
    read_record,
)


@dataclass(frozen=True)
class Results:
    """The files that a job will write into a folder."""

    directory: Path
    names: Sequence[str]
    force: bool
    inputs: Iterable[str | os.PathLike[str] | None] = ()
    """The files that the job reads, which must not be replaced even with `force`."""
    record: Record | None = None
    """The run's record, if the job has one. Its file is the last of the `names`."""

    @classmethod
    def one_file(
        cls, path: str | os.PathLike[str], force: bool, inputs: Iterable[str | None] = ()
    ) -> "Results":
        """Describe a result that is a single file, and has no record."""
        path = Path(path).expanduser()
        if path.is_dir():
            raise InputError(f"{path} is a directory; give the name of a file")
        return cls(path.parent, [path.name], force, inputs)

    @property
    def paths(self) -> list[Path]:
        return [self.directory / name for name in self.names]

    def check(self) -> None:
        """Fail early if `staged` would fail, or if the folder has other members of a different run.

        With `force`, such members only give a warning.
        """
        self._replaced()
        for path, record in (self._earlier_runs(overlapping=False) | self._unfinished()).items():
            if changes := "; ".join(differences(record, self.record or {}).values()):
                clash = f"{path} is of another run, whose members would lie beside these: {changes}"
                if not self.force:
                    raise InputError(f"{clash}. Write elsewhere, or use force (--force)")
                warn(f"{clash}. Run that range again too.", InputWarning)

    @contextlib.contextmanager
    def staged(self, inside: Path | None = None) -> Iterator[Path]:
        """Yield a scratch folder, whose files replace the earlier results if no error occurs.

        It is made in the results' folder, or in `inside`, which must be on the same disk.
        """
        self._replaced()
        with created(self.directory), scratch_folder(inside or self.directory) as scratch:
            yield scratch
            with folder_lock(self.directory):
                self._put_in_place(scratch)

    def _put_in_place(self, scratch: Path) -> None:
        """Delete the results that are replaced, and move in the new ones from `scratch`.

        A record shows that its run is complete. So an old record is set aside before its files are
        deleted, and the new one is moved in last.
        """
        for path, files in self._replaced().items():
            # Once renamed, the record still lists its files, should the process die here.
            retired = path.replace(
                path.with_name(path.name.removesuffix(".replaced") + ".replaced")
            )
            for file in files:
                file.unlink(missing_ok=True)
                if file.parent != self.directory:
                    with contextlib.suppress(OSError):
                        file.parent.rmdir()
            retired.unlink()
        for name in self.names:
            (self.directory / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(scratch / name, self.directory / name)

    def _replaced(self) -> dict[Path, list[Path]]:
        """Map the record of each run to be replaced to its files. Raise if that is not allowed."""
        if self.directory.exists() and not self.directory.is_dir():
            raise InputError(f"{self.directory} is a file, not a directory")
        runs = {}
        for path, record in self._earlier_runs(overlapping=True).items():
            assert self.record is not None
            if record["command"] != self.record["command"]:
                raise InputError(
                    f"{self.directory} holds the results of `jaxsynth {record['command']}`. Write "
                    "these elsewhere"
                )
            # If only some members of the same run are drawn again, the rest of that run stays.
            draws_part = self.names[-1] not in ("run.json", path.name)
            if not draws_part or differences(record, self.record):
                runs[path] = files_of_run(path, record)
        in_the_way = filter(os.path.lexists, self.paths)
        self._require_replaceable(sorted({*in_the_way, *runs, *itertools.chain(*runs.values())}))
        return runs

    def _require_replaceable(self, paths: list[Path]) -> None:
        """Refuse to replace a directory or an input, or anything at all without `force`."""
        sources = [file for name in self.inputs if name and (file := _file_of(name)).exists()]
        for path in paths:
            if path.is_dir():
                raise InputError(f"{path} is a directory, where a file of the results belongs")
            if path.exists() and any(map(path.samefile, sources)):
                raise InputError(
                    f"{path} is an input, and the results would replace it. Write them elsewhere"
                )
        if len(paths) == 1 and not self.force:
            raise InputError(f"{paths[0]} exists. Use force (--force) to replace it")
        if paths and not self.force:
            names = listing([path.name for path in paths], 3, str)
            raise InputError(
                f"{self.directory} already holds {names}. Use force (--force) to replace them"
            )

    def _earlier_runs(self, overlapping: bool) -> dict[Path, Record]:
        """Return the folder's records whose members overlap this run's, or those that do not."""
        ours = members_of(self.names[-1]) if self.record else None
        if ours is None:
            return {}
        return {
            path: record
            for path in sorted(self.directory.glob("run*.json*"))
            if (members := members_of(path.name))
            and overlap(members, ours) == overlapping
            and (record := read_record(path))
        }

    def _unfinished(self) -> dict[Path, Record]:
        """Return the records of unfinished runs of other members, by their checkpoint folders."""
        ours = members_of(self.names[-1]) if self.record else None
        return {
            folder: record
            for folder in sorted(self.directory.glob(".unfinished-*"))
            if ours is not None
            and (members := members_of(f"run{folder.name.removeprefix('.unfinished')}.json"))
            and not overlap(members, ours)
            and (record := read_record(folder / "run.json"))
        }


def _file_of(name: str | os.PathLike[str]) -> Path:
    """Return a path without the `#name` of a sheet, or of a file in an archive."""
    path = Path(name).expanduser()
    while "#" in str(path) and not os.path.exists(path):
        path = Path(str(path).rpartition("#")[0])
    return path
