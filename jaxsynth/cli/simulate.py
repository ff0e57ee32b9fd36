"""Draw look-alike rows from a table, or from its summary."""

import argparse
import sys

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import flags
from jaxsynth.frames.files.labels import several
from jaxsynth.frames.files.output import FORMATS, file_pattern, staged, write_table
from jaxsynth.frames.summaries.summarize import simulate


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
    out = flags.output_file(arguments, arguments.source)
    if out.suffix[1:].lower() not in FORMATS:
        raise InputError(
            f"{out}: simulate writes CSV or Parquet, so end the name in .csv or .parquet"
        )
    frame = simulate(arguments.source, arguments.rows, **flags.keywords(arguments, simulate))
    with staged(out.parent, file_pattern(out), arguments.force) as scratch:
        write_table(scratch / out.name, frame, arguments.escape_formulas)
    size = f"{several(arguments.members, 'member')} of {several(arguments.rows, 'row')}"
    print(f"{size}.\nWritten to {out}", file=sys.stderr)
