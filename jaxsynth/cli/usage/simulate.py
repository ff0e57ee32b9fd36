"""Draw look-alike rows from a table, or from its summary."""

import argparse

from jaxsynth.cli.usage import flags

EXAMPLE = "jaxsynth simulate summary.json --rows 10000 --out look-alike.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s SOURCE --rows N --out FILE [options]"
    parser.epilog = f"A table is {flags.TABLE}."
    add = parser.add_argument
    add(
        "source",
        metavar="SOURCE",
        help="a summary's JSON file; or a table, whose rare labels and extremes may then appear",
    )
    add("--rows", type=flags.integer, metavar="N", help="how many, for each member")
    add(
        "--given",
        action="append",
        metavar="COL=VALUE|FILE",
        help="fix a column, repeatable; or a table, to whose rows the other columns are added",
    )
    flags.add_ensemble(parser)
    add("--quasirandom", action="store_true", help="draw from Sobol points")
    flags.add_model(parser, "the model, if SOURCE is a table")
    group = parser.add_argument_group("output")
    group.add_argument("--out", required=True, metavar="FILE", help="a .csv or .parquet file")
    flags.add_write_options(group)
    flags.add_dialect(parser)
