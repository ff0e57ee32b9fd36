"""Run the command on the made-up town."""

import os
import shlex
import tempfile
from pathlib import Path

from jaxsynth.cli.main import main

TOWN = "synthesize sample.csv age_sex.csv work.csv tenure.csv --weight weight"
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}


def jaxsynth(command):
    return main(shlex.split(command))


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def leave_unfinished(command, monkeypatch):
    """Press Ctrl-C when all the parts are drawn, as the run makes a folder for its results."""

    def interrupt(**_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(tempfile, "mkdtemp", interrupt)
        assert jaxsynth(command) == 130
