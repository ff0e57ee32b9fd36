"""Describe a table in a JSON file that holds none of its records."""

import argparse

from jaxsynth.cli.usage import flags

EXAMPLE = "jaxsynth summarize survey.csv --method trees --out summary.json"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s TABLE --out FILE [options]"
    parser.add_argument("table", metavar="TABLE", help=flags.TABLE)
    model = flags.add_model(parser, "the model")
    model.add_argument("--first", help="for trees: columns that will be given", **flags.COLUMNS)
    model.add_argument(
        "--min-count",
        type=int,
        default=5,
        metavar="N",
        help="the fewest records on which a number may rest (default: 5)",
    )
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=True, metavar="FILE", help="such as summary.json")
    flags.add_force(group)
    flags.add_dialect(parser)
