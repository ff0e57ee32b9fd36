"""Run `jaxsynth demo`."""

import argparse
import shlex
import sys
from pathlib import Path

from jaxsynth.cli import synthesize
from jaxsynth.cli.town import NOTICE, made_up_town
from jaxsynth.cli.usage.synthesize import add_arguments
from jaxsynth.frames.output.folder import Results
from jaxsynth.frames.output.tables import write_table


def run(arguments: argparse.Namespace) -> None:
    out = Path(arguments.out).expanduser()
    tables = {f"{name}.csv": table for name, table in made_up_town().items()}
    with Results(out, [*tables, "located.csv", "README.txt"], arguments.force).staged() as scratch:
        (scratch / "README.txt").write_text(NOTICE, encoding="utf-8")
        write_table(scratch / "located.csv", made_up_town(located=True)["sample"])
        for name, table in tables.items():
            write_table(scratch / name, table)

    command = [str(out / name) for name in tables]
    command += ["--zone", "zone", "--weight", "weight", "--members", "10"]
    command += ["--out", str(out / "results"), *(["--force"] if arguments.force else [])]
    print(f"Wrote a made-up town to {out}. Now running:", file=sys.stderr)
    print(shlex.join(["jaxsynth", "synthesize", *command]), flush=True)
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    synthesize.run(parser.parse_args(command))
