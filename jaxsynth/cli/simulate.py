"""Draw look-alike rows from a table, or from its summary."""

import argparse
import sys

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import flags
from jaxsynth.cli.summarize import add_model_options, output_file
from jaxsynth.frames.output import staged, write_table
from jaxsynth.frames.summary import file_pattern, simulate


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a summary's JSON file, or a table")
    parser.add_argument("--rows", type=int, required=True, metavar="N", help="for each member")
    flags.add_ensemble(parser)
    parser.add_argument("--quasirandom", action="store_true", help="draw from Sobol points")
    add_model_options(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=True, metavar="FILE", help="a .csv or .parquet file")
    flags.add_write_options(group)


def run(options: argparse.Namespace) -> None:
    out = output_file(options, options.source)
    if out.suffix.lower() in (".xlsx", ".xls", ".tsv", ".json"):
        raise InputError(
            f"{out}: simulate writes CSV or Parquet, so end the name in .csv or .parquet"
        )
    frame = simulate(
        options.source,
        options.rows,
        method=options.method,
        members=options.members,
        seed=options.seed,
        quasirandom=options.quasirandom,
        keep=options.keep,
        drop=options.drop,
        **flags.dialect(options),
    )
    with staged(out.parent, file_pattern(out), options.force) as scratch:
        write_table(scratch / out.name, frame, options.escape_formulas)
    print(f"Wrote {len(frame):,} rows to {out}", file=sys.stderr)
