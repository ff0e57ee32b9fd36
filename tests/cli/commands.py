"""Run the command on the made-up town."""

import os
import shlex
from pathlib import Path

from jaxsynth.cli.main import main

TOWN = "synthesize sample.csv age_sex.csv work.csv tenure.csv --weight weight"
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}


def jaxsynth(command):
    return main(shlex.split(command))


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}
