"""Set a simulated table beside the real one: distances, impossible pairs and copied rows."""

import argparse
import sys

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import flags
from jaxsynth.frames.comparison.compare import compare
from jaxsynth.frames.files.folder import Results


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s REAL SIMULATED [--out FILE] [options]"
    parser.epilog = f"A table is {flags.TABLE}."
    parser.add_argument("real", metavar="REAL", help="the real table")
    parser.add_argument("simulated", metavar="SIMULATED", help="its look-alike")
    flags.add_records(parser.add_argument_group("the real table"))
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="FILE", help="a page with figures, such as comparison.html")
    flags.add_force(group)
    flags.add_dialect(parser)


def run(arguments: argparse.Namespace) -> None:
    tables = arguments.real, arguments.simulated
    if arguments.out:
        Results.one_file(arguments.out, arguments.force, tables).check()
        try:
            from jaxsynth.plot import report
        except ImportError as error:
            raise InputError(f"--out: {error}") from None
    found = compare(*tables, **flags.keywords(arguments, compare))
    print(found)
    if arguments.out:
        report(found, arguments.out, force=arguments.force)
        print(f"Written to {arguments.out}", file=sys.stderr)
