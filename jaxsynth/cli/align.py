"""Align the probabilities in a table to targets, and draw outcomes from them."""

import argparse
from pathlib import Path
from typing import Any

from jaxsynth.alignment.draws import METHODS
from jaxsynth.cli import flags
from jaxsynth.frames.aligning import FILES, align
from jaxsynth.frames.output import earlier_results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The arguments of `jaxsynth align`."""
    parser.add_argument("table", metavar="TABLE", help="a row for each individual")
    parser.add_argument("targets", metavar="TARGETS", nargs="?", help="a row for each group")
    names: dict[str, Any] = {"action": "extend", "type": lambda text: text.split(",")}
    parser.add_argument(
        "--columns",
        required=True,
        metavar="A,B,C",
        help="the probabilities of all outcomes, or of one event",
        **names,
    )
    parser.add_argument("--by", metavar="COL", help="columns that make the groups", **names)
    parser.add_argument("--weight", metavar="COL", help="the column of weights")
    parser.add_argument(
        "--shares",
        action=argparse.BooleanOptionalAction,
        help="whether the targets are shares, not counts (default: read off the numbers)",
    )
    parser.add_argument("--shifts", metavar="FILE", help="an earlier run's shifts, not TARGETS")
    parser.add_argument(
        "--rename", action="append", default=[], metavar="OLD=NEW", help="in either table"
    )
    parser.add_argument("--strict", action="store_true", help="fail if a target is missed")
    group = parser.add_argument_group("drawing outcomes")
    group.add_argument("--draw", action="store_true", help="add an outcome column")
    group.add_argument("--method", choices=METHODS, default="pivotal", help="default: pivotal")
    flags.add_ensemble(group)
    flags.add_output_directory(parser)
    flags.add_dialect(parser)


def run(options: argparse.Namespace) -> None:
    """Align, and write the results."""
    rename = flags.pairs(options.rename, "--rename takes OLD=NEW")
    earlier_results(Path(options.out).expanduser(), FILES, options.force)
    keywords = ("columns", "by", "weight", "shares", "shifts", "draw", "method", "members", "seed")
    aligned = align(
        options.table,
        options.targets,
        rename=rename,
        strict=options.strict,
        **{name: getattr(options, name) for name in keywords},
        **flags.dialect(options),
    )
    aligned.write(
        options.out, options.format, force=options.force, escape_formulas=options.escape_formulas
    )
