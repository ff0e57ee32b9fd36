"""Describe a table in a JSON file that holds none of its records."""

import argparse
import sys
from pathlib import Path

from jaxsynth.cli import flags
from jaxsynth.frames.output import earlier_results
from jaxsynth.frames.summary import file_pattern, summarize
from jaxsynth.frames.summary_dependence import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("table", metavar="TABLE", help="CSV, TSV, Parquet or xlsx")
    parser.add_argument("--out", required=True, metavar="FILE", help="such as summary.json")
    parser.add_argument("--force", action="store_true", help="replace an earlier file")
    parser.add_argument(
        "--min-count",
        type=int,
        default=5,
        metavar="N",
        help="the fewest records on which a number may rest (default: 5)",
    )
    add_model_options(parser)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """The flags that say how a table is read and modelled."""
    parser.add_argument("--method", choices=METHODS, default="gaussian", help="default: gaussian")
    for flag, purpose in (
        ("--keep", "a column that is no identifier"),
        ("--drop", "a column to omit"),
    ):
        parser.add_argument(
            flag, action="append", default=[], metavar="COL", help=f"{purpose}; may be repeated"
        )
    flags.add_dialect(parser)


def output_file(options: argparse.Namespace, source: str) -> Path:
    """The path of `--out`, checked before any work is done."""
    out = Path(options.out).expanduser()
    earlier_results(out.parent, file_pattern(out), options.force, [source])
    return out


def run(options: argparse.Namespace) -> None:
    out = output_file(options, options.table)
    summary = summarize(
        options.table,
        method=options.method,
        min_count=options.min_count,
        keep=options.keep,
        drop=options.drop,
        **flags.dialect(options),
    )
    summary.save(out, force=options.force)
    print(f"Wrote a summary of {summary.rows:,} rows to {out}", file=sys.stderr)
