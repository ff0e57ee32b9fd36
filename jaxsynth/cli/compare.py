"""Run `jaxsynth compare`."""

import argparse
import sys

from jaxsynth._backend.errors import InputError
from jaxsynth.cli import parsed
from jaxsynth.frames.comparison.compare import compare
from jaxsynth.frames.output.folder import Results


def run(arguments: argparse.Namespace) -> None:
    tables = arguments.real, arguments.simulated
    if arguments.out:
        Results.one_file(arguments.out, arguments.force, [*tables, arguments.held_out]).check()
        try:
            from jaxsynth.plot import report
        except ImportError as error:
            raise InputError(f"--out: {error}") from None
    found = compare(*tables, **parsed.keywords(arguments, compare))
    print(found)
    if arguments.out:
        report(found, arguments.out, force=arguments.force)
        print(f"Written to {arguments.out}", file=sys.stderr)
