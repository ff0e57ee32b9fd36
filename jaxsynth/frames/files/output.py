"""Write results so that files appear whole, together, and never over earlier ones by accident."""

import contextlib
import glob
import importlib.metadata
import json
import os
import platform
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from jaxsynth._backend.errors import InputError
from jaxsynth._version import __version__
from jaxsynth.frames.files.csv_text import as_bytes, csv_header, csv_lines
from jaxsynth.frames.files.labels import listing
from jaxsynth.frames.files.table import Table

FORMATS = ("csv", "parquet")
RUN_FORMAT = 1
ROWS_AT_A_TIME = 250_000


def earlier_results(
    directory: Path, patterns: Sequence[str], force: bool, inputs: Iterable[str | None] = ()
) -> list[Path]:
    """The files that match a job's `patterns`, and those that an earlier run's record lists.

    Without `force` there must be none, and with it none may be among the paths `inputs`.
    """
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file, not a directory")
    matched = {path for pattern in patterns for path in directory.glob(pattern)}
    for record in [path for path in matched if path.match("run*.json")]:
        with contextlib.suppress(ValueError, LookupError, TypeError):
            listed = set(json.loads(record.read_text(encoding="utf-8"))["files"])
            matched |= {path for path in directory.iterdir() if path.name in listed}
    found = sorted(matched)
    read = {Path(name).expanduser().resolve() for name in inputs if name}
    if clash := [path for path in found if path.resolve() in read]:
        raise InputError(
            f"{clash[0]} is an input, and the results would replace it. Write them elsewhere"
        )
    if found and not force:
        names = listing([path.name for path in found], 3, str)
        if len(found) == 1:
            raise InputError(f"{found[0]} exists. Use force (--force) to replace it")
        raise InputError(f"{directory} already holds {names}. Use force (--force) to replace them")
    return found


def file_pattern(path: Path) -> list[str]:
    """What `staged` and `earlier_results` need to find this one file."""
    if path.is_dir():
        raise InputError(f"{path} is a directory; give the name of a file")
    return [glob.escape(path.name)]


@contextlib.contextmanager
def staged(
    directory: str | os.PathLike[str],
    patterns: Sequence[str],
    force: bool,
    inside: Path | None = None,
    inputs: Iterable[str | None] = (),
) -> Iterator[Path]:
    """Give a scratch directory, whose files replace the earlier results if all goes well.

    It lies in `directory`, or `inside` another on the same disk.
    """
    directory = Path(directory).expanduser()
    earlier = earlier_results(directory, patterns, force, inputs)
    created = [path for path in (directory, *directory.parents) if not path.exists()]
    directory.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=inside or directory))
    try:
        yield scratch
        # run.json says that a run is complete, so the old one goes first and the new one last.
        new = sorted(scratch.iterdir(), key=lambda path: path.match("run*.json"))
        kept = {path.name for path in new if not path.match("run*.json")}
        for path in earlier:
            if path.name not in kept:
                path.unlink()
        for path in new:
            os.replace(path, directory / path.name)
        created = []
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        for path in created:
            with contextlib.suppress(OSError):
                path.rmdir()


def write_table(path: Path, frame: pd.DataFrame, escape_formulas: bool = True) -> None:
    """Write Parquet if the path ends so, and otherwise CSV."""
    if path.suffix.lower() == ".parquet":
        import pyarrow.parquet

        pyarrow.parquet.write_table(as_arrow(frame), path)
        return
    with path.open("wb") as file:
        file.write(csv_header(list(frame.columns), escape_formulas))
        for start in range(0, len(frame), ROWS_AT_A_TIME):
            part = frame.iloc[start : start + ROWS_AT_A_TIME]
            file.write(as_bytes(csv_lines(part, escape_formulas)))


def as_arrow(frame: pd.DataFrame) -> Any:
    """A frame as an Arrow table. A column of mixed Python objects becomes text."""

    def column(values: pd.Series) -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            return pa.array(values.astype("str"), from_pandas=True)

    return pa.table({name: column(frame[name]) for name in frame.columns})


def run_record(command: str, options: dict[str, Any], inputs: Iterable[Table]) -> dict[str, Any]:
    """What `run.json` says about every run: enough to repeat it, and to tell if it can be."""
    libraries = ("jax", "jaxlib", "numpy", "pandas", "pyarrow")
    return {
        "format_version": RUN_FORMAT,
        "command": command,
        "versions": {"jaxsynth": __version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in libraries},
        "options": options,
        "inputs": [
            {"name": table.name, "rows": len(table), "sha256": table.digest()} for table in inputs
        ],
    }


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write readable, strict JSON."""
    text = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def write_chunks(path: Path, frames: Iterable[pd.DataFrame], escape_formulas: bool = True) -> None:
    """As `write_table`, for one or more frames of the same columns, holding one at a time."""
    with contextlib.ExitStack() as stack:
        if path.suffix.lower() == ".parquet":
            import pyarrow.parquet

            writer = None
            for table in map(as_arrow, frames):
                if writer is None:
                    writer = stack.enter_context(pyarrow.parquet.ParquetWriter(path, table.schema))
                writer.write_table(table)
            return
        file = stack.enter_context(path.open("wb"))
        for frame in frames:
            if not file.tell():
                file.write(csv_header(list(frame.columns), escape_formulas))
            for start in range(0, len(frame), ROWS_AT_A_TIME):
                part = frame.iloc[start : start + ROWS_AT_A_TIME]
                file.write(as_bytes(csv_lines(part, escape_formulas)))
