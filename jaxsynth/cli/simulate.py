"""Run `jaxsynth simulate`."""

import argparse
import shutil
import sys
from pathlib import Path

import pandas as pd

from jaxsynth._backend.errors import InputError
from jaxsynth._choices import FORMATS
from jaxsynth.cli import parsed
from jaxsynth.frames.files.labels import several
from jaxsynth.frames.output.tables import peek, write_chunks, write_table
from jaxsynth.frames.summaries.simulate import Simulation, simulate


def run(arguments: argparse.Namespace) -> None:
    given = _given(arguments.given)
    results = parsed.output_file(
        arguments, arguments.source, given if isinstance(given, str) else None
    )
    (out,) = results.paths
    if out.suffix[1:].lower() not in FORMATS:
        raise InputError(
            f"{out}: simulate writes CSV or Parquet, so end the name in .csv or .parquet"
        )
    options = parsed.keywords(arguments, simulate) | {"given": given}
    plan = Simulation.of(arguments.source, arguments.rows, **options)
    rows = plan.rows
    first, chunks = peek(plan.chunks())
    with results.staged() as scratch:
        _require_disk_space(scratch / out.name, first, rows * arguments.members)
        write_chunks(scratch / out.name, chunks, arguments.escape_formulas)
    size = f"{several(arguments.members, 'member')} of {several(rows, 'row')}"
    print(f"{size}.\nWritten to {out}", file=sys.stderr)


def _given(texts: list[str] | None) -> str | dict[str, str] | None:
    """Parse `--given` as one file, or as COL=VALUE pairs."""
    if not texts:
        return None
    if parsed.is_one_file(texts):
        return texts[0]
    # An empty value is a gap. The space gets it past `pairs`, which refuses an empty one.
    filled = [text + (" " if text.endswith("=") else "") for text in texts]
    pairs = parsed.pairs(filled, "--given takes one file, or COL=VALUE")
    return {name: value.strip() for name, value in pairs.items()}


def _require_disk_space(path: Path, first: pd.DataFrame, rows: int) -> None:
    """Refuse a file that would fill the disk, going by the size of its first rows."""
    if len(first) == rows:
        return
    free = shutil.disk_usage(path.parent).free
    write_table(path, first)
    needed = path.stat().st_size * rows // len(first)
    if needed > free:
        raise InputError(
            f"{path.name} needs about {needed // 10**6:,} MB, and its disk has "
            f"{free // 10**6:,} MB free. Ask for fewer rows or members"
        )
