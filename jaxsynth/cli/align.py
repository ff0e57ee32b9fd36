"""Run `jaxsynth align`."""

import argparse
import sys
from pathlib import Path

from jaxsynth.cli import parsed
from jaxsynth.frames.alignment.align import align, alignment_results


def run(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out).expanduser()
    inputs = [arguments.table, arguments.targets, arguments.shifts]
    alignment_results(out, arguments.format, arguments.force, inputs).check()
    aligned = align(arguments.table, arguments.targets, **parsed.keywords(arguments, align))
    print(aligned._reading, file=sys.stderr)
    aligned.write(
        out, arguments.format, force=arguments.force, escape_formulas=arguments.escape_formulas
    )
    print(f"{aligned._summary}\nWritten to {out}", file=sys.stderr)
