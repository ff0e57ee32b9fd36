"""Set a simulated table beside the real one: distances, impossible pairs and copied rows."""

import argparse

from jaxsynth.cli.usage import flags

EXAMPLE = "jaxsynth compare survey.csv look-alike.csv --out comparison.html"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s REAL SIMULATED [--out FILE] [options]"
    parser.epilog = f"A table is {flags.TABLE}."
    parser.add_argument("real", metavar="REAL", help="the real table")
    parser.add_argument("simulated", metavar="SIMULATED", help="its look-alike")
    records = parser.add_argument_group("the real table")
    records.add_argument(
        "--held-out",
        metavar="FILE",
        help="real records that were not summarised, read like REAL, to measure how well the "
        "look-alike tells who was in REAL",
    )
    flags.add_records(records)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="FILE", help="a page with figures, such as comparison.html")
    flags.add_force(group)
    flags.add_dialect(parser)
