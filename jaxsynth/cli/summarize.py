"""Run `jaxsynth summarize`."""

import argparse
import sys

from jaxsynth.cli import parsed
from jaxsynth.frames.files.labels import several
from jaxsynth.frames.summaries.summarize import summarize


def run(arguments: argparse.Namespace) -> None:
    out = parsed.output_file(arguments, arguments.table).paths[0]
    summary = summarize(arguments.table, **parsed.keywords(arguments, summarize))
    summary.save(out, force=arguments.force)
    size = f"{several(summary.rows, 'row')} and {several(len(summary.columns), 'column')}"
    print(f"A summary of {size}.\nWritten to {out}", file=sys.stderr)
