"""Run `jaxsynth compare`."""

import argparse
import sys

from jaxsynth.cli import parsed
from jaxsynth.frames.comparison.compare import compare


def run(arguments: argparse.Namespace) -> None:
    tables = arguments.real, arguments.simulated
    if arguments.out:
        parsed.output_file(arguments, *tables, arguments.held_out)
        parsed.require_plots("--out")
    comparison = compare(*tables, **parsed.keywords(arguments, compare))
    print(comparison)
    if arguments.out:
        from jaxsynth.plot import report

        report(comparison, arguments.out, force=arguments.force)
        print(f"Written to {arguments.out}", file=sys.stderr)
