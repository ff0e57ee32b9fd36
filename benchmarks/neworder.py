"""Run the projection in neworder. It needs Python 3.12, so it has its own environment."""

import numpy as np

from benchmarks.environments import PYTHON_312, served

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


def projector(arrays, years, scratch):
    """Starts a function that returns the deaths and births, at rates that are not aligned."""
    np.savez(given := scratch / "given.npz", **arrays)
    return served("neworder", PYTHON_312, ["neworder==1.7.2", "pandas"], _PROGRAM, given, years)
