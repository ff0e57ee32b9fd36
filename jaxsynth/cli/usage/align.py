"""Align the probabilities in a table to targets, and draw outcomes from them."""

import argparse

from jaxsynth._choices import DRAWS
from jaxsynth.cli.usage import flags

EXAMPLE = (
    "jaxsynth align people.csv targets.csv --columns work,study,idle --by sex --draw --out base"
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s TABLE TARGETS --columns COL,... --out DIR [options]"
    parser.epilog = f"A table is {flags.TABLE}."
    add = parser.add_argument
    add("table", metavar="TABLE", help="a row for each individual")
    add(
        "targets",
        metavar="TARGETS",
        nargs="?",
        help="a row for each group, with the --by columns and a target for each of --columns; "
        "or a number, for one event in the whole table",
    )
    add(
        "--columns",
        required=True,
        help="the probabilities of all outcomes, or of one event",
        **flags.COLUMNS,
    )
    add("--by", help="the columns that make the groups", **flags.COLUMNS)
    add("--weight", metavar="COL", help="the column of weights")
    add("--free", help="those of --columns that have no target", **flags.COLUMNS)
    flags.add_rename(parser)
    add(
        "--shares",
        action=argparse.BooleanOptionalAction,
        help="whether the targets are shares, not counts (default: read off the numbers)",
    )
    add("--shifts", metavar="FILE", help="an earlier run's shifts, in place of TARGETS")
    flags.add_strict(parser, "a target is missed")
    group = parser.add_argument_group("drawing outcomes")
    group.add_argument("--draw", action="store_true", help="add an outcome column")
    group.add_argument("--method", **flags.choice(DRAWS, "pivotal"))
    group.add_argument(
        "--id",
        metavar="COL",
        help="the column that names each individual, whose random numbers are then the same in "
        "every run; best with --method sort",
    )
    group.add_argument(
        "--scores", help="pick by these numbers, one for each of --columns", **flags.COLUMNS
    )
    flags.add_ensemble(group)
    flags.add_output_directory(parser)
    flags.add_dialect(parser)
