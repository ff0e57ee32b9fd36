"""Write a small made-up town as input files, and synthesise an ensemble from them."""

import argparse

from jaxsynth.cli.usage import flags

EXAMPLE = "jaxsynth demo --out town"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", default="jaxsynth-demo", metavar="DIR", help="default: jaxsynth-demo"
    )
    flags.add_force(parser)
