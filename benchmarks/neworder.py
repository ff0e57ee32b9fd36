"""Run the projection in neworder. It needs Python 3.12, so it has its own environment."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

import numpy as np

HOME = Path(os.environ.get("NEWORDER_VENV", Path(__file__).parents[1] / ".venv-neworder"))
PYTHON = os.environ.get("NEWORDER_PYTHON", "python3.12")
_PROGRAM = """
import sys
import neworder, numpy as np, pandas as pd

given, years = dict(np.load(sys.argv[1])), int(sys.argv[2])
death_rates, birth_rates = given.pop("death_rates"), given.pop("birth_rates")

class Projection(neworder.Model):
    def __init__(self):
        timeline = neworder.LinearTimeline(0, years, years)
        super().__init__(timeline, neworder.MonteCarlo.deterministic_identical_stream)
        self.people, self.deaths, self.births = pd.DataFrame(given), 0, 0

    def step(self):
        people, age = self.people, self.people.age.clip(upper=99).to_numpy()
        born = self.mc.hazard(birth_rates[age] * people.sex.to_numpy()) == 1
        dies = self.mc.hazard(death_rates[2 * age + people.sex.to_numpy()]) == 1
        children = people[born].assign(age=0, sex=self.mc.hazard(0.5, born.sum()).astype(int))
        self.people = pd.concat([people.assign(age=people.age + 1)[~dies], children])
        self.deaths, self.births = self.deaths + dies.sum(), self.births + born.sum()

print("ready", flush=True)
for _ in sys.stdin:
    neworder.run(model := Projection())
    print([int(model.deaths), int(model.births)], flush=True)
"""


@contextlib.contextmanager
def projector(arrays, years, scratch):
    """A function that returns the deaths and births, at rates that are not aligned."""
    if not list(HOME.glob("lib/*/site-packages/neworder")):
        subprocess.run([PYTHON, "-m", "venv", HOME], check=True)
        install = HOME / "bin" / "pip", "install", "-q", "neworder==1.7.2", "pandas"
        subprocess.run(install, check=True)
    np.savez(given := scratch / "given.npz", **arrays)
    command = [HOME / "bin" / "python", "-c", _PROGRAM, given, str(years)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def project():
            os.write(process.stdin.fileno(), b"\n")
            return json.loads(process.stdout.readline())

        assert b"ready\n" in process.stdout
        yield project
