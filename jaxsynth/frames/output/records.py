"""Read and write `run.json`, which says what a run's bytes depend on and which files it wrote."""

import importlib.metadata
import json
import platform
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

from jaxsynth._version import __version__
from jaxsynth.frames.files.table import Table
from jaxsynth.frames.output.locks import EVERY_MEMBER

Record: TypeAlias = dict[str, Any]

RUN_FORMAT = 1
_NAME = re.compile(r"run(?:-(\d+)-(\d+))?\.json(?:\.replaced)?")
_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow"
_TABLES = "spec", "persons", "crosswalk", "total", "recode", "earlier"
"""Options that may be paths. A table's hash in `inputs` is compared instead of its path."""


def run_record(command: str, options: dict[str, Any], inputs: Iterable[Table]) -> Record:
    """Build the part of `run.json` that every run has: its versions, options and inputs."""
    return {
        "format_version": RUN_FORMAT,
        "command": command,
        "versions": {"jaxsynth": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "options": options,
        "inputs": [
            {"name": table.name, "rows": len(table), "sha256": table.digest()}
            | ({"part": table.part} if table.part else {})
            for table in inputs
        ],
    }


def members_of(name: str) -> range | None:
    """Return the members named by `run-0000-0009.json`, all for `run.json`, or else `None`."""
    if not (match := _NAME.fullmatch(name)):
        return None
    return range(int(match[1]), int(match[2]) + 1) if match[1] else EVERY_MEMBER


def read_record(path: Path) -> Record | None:
    """Read a run's record. Return `None` unless some release of jaxsynth wrote the file."""
    try:
        record: Record = json.loads(path.read_text(encoding="utf-8"))
        ours = "jaxsynth" in record["versions"] and isinstance(record["command"], str)
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return None
    return record if ours else None


def files_of_run(path: Path, record: Record) -> list[Path]:
    """Return the files beside a record that its run wrote, and that are still there."""
    listed = record.get("files")
    if listed is None and record["command"] == "align":
        # Release 0.1.0 kept no list, but it wrote three tables in one format.
        sets = [[f"{x}.{end}" for x in ("aligned", "shifts", "fit")] for end in ("csv", "parquet")]
        whole = [names for names in sets if all((path.parent / x).exists() for x in names)]
        listed = whole[0] if len(whole) == 1 else []
    names = set(map(str, listed)) if isinstance(listed, list) else set()
    files, folders = [], [path.parent]
    inner = {parent.as_posix() for name in names for parent in Path(name).parents}
    # The names are matched against the folder's contents and never opened, so that one such as
    # `../x` cannot reach outside it.
    for folder in folders:
        for file in folder.iterdir():
            name = file.relative_to(path.parent).as_posix()
            if not file.is_dir():
                if name in names:
                    files.append(file)
            elif name in inner and not file.is_symlink():
                folders.append(file)
    return files


def differences(earlier: Record | None, record: Record) -> dict[str, str]:
    """Return a message for each way in which two runs differ, keyed by what has changed.

    Inputs are compared by their contents, so moving a file is no difference.
    """
    try:
        assert earlier is not None
        if earlier["command"] != record["command"]:
            return {"command": f"it was a run of {earlier['command']!r}"}
        changes = {
            name: f"{name} was {old!r} and is {value!r}"
            for group in ("options", "versions", "machine")
            for name, value in record.get(group, {}).items()
            if (old := earlier.get(group, {}).get(name)) != value
            and not (name in _TABLES and isinstance(old, str) and isinstance(value, str))
        }
        if earlier["versions"]["jaxsynth"] != record["versions"]["jaxsynth"]:
            return {"jaxsynth": changes["jaxsynth"]}
        then, now = ([x | {"name": ""} for x in each["inputs"]] for each in (earlier, record))
        if then != now:
            new = [x["name"] for x in record["inputs"] if x | {"name": ""} not in then]
            changes["inputs"] = f"{new[0] if new else 'the list of inputs'} has changed"
        if not changes and earlier.get("reading") != record.get("reading"):
            changes["reading"] = "the tables are read otherwise under their new names"
    except (AssertionError, LookupError, TypeError, AttributeError):
        return {"record": "its record is damaged"}
    return changes


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write readable, strict JSON."""
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
