"""Draw look-alike rows from a table, or from its summary."""

import argparse
import itertools
import shutil
import sys
from pathlib import Path

import pandas as pd

from jaxsynth._backend.checks import require_integer
from jaxsynth._backend.errors import InputError
from jaxsynth.cli import flags
from jaxsynth.frames.files.labels import several
from jaxsynth.frames.files.output import FORMATS, write_chunks, write_table
from jaxsynth.frames.summaries.summarize import simulate_chunks, summary_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SOURCE --rows N --out FILE [options]"
    parser.epilog = f"A table is {flags.TABLE}."
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="a summary's JSON file; or a table, whose rare labels and extremes may then appear",
    )
    add("--rows", type=flags.integer, required=True, metavar="N", help="how many, for each member")
    flags.add_ensemble(parser)
    add("--quasirandom", action="store_true", help="draw from Sobol points")
    flags.add_model(parser, "the model, if SOURCE is a table")
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=True, metavar="FILE", help="a .csv or .parquet file")
    flags.add_write_options(group)
    flags.add_dialect(parser)


def run(arguments: argparse.Namespace) -> None:
    results = flags.output_file(arguments, arguments.source)
    (out,) = results.paths
    if out.suffix[1:].lower() not in FORMATS:
        raise InputError(
            f"{out}: simulate writes CSV or Parquet, so end the name in .csv or .parquet"
        )
    rows = require_integer("rows", arguments.rows, 1)
    summary = summary_of(arguments.source, **flags.keywords(arguments, summary_of))
    chunks = simulate_chunks(summary, rows, **flags.keywords(arguments, simulate_chunks))
    first = next(chunks)
    with results.staged() as scratch:
        _require_room(scratch / out.name, first, rows * arguments.members)
        write_chunks(
            scratch / out.name, itertools.chain([first], chunks), arguments.escape_formulas
        )
    size = f"{several(arguments.members, 'member')} of {several(rows, 'row')}"
    print(f"{size}.\nWritten to {out}", file=sys.stderr)


def _require_room(path: Path, first: pd.DataFrame, rows: int) -> None:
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
