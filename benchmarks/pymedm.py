"""Run pymedm on an area of `knox`. It pins other libraries, so it has its own environment."""

import contextlib
import sys

import numpy as np

from benchmarks.environments import served

_PROGRAM = """
import sys
import numpy as np, pandas as pd
from pymedm import PMEDM

folder, area, out = sys.argv[1:]
def read(name, **options):
    return pd.read_csv(f"{folder}/{name}_{area}.csv.gz", **options)
sample, weights = read("cind", index_col="SERIALNO"), read("wt")["0"].to_numpy()
tables = [read(name, index_col="GEOID") for name in ("cg1", "cg2", "sg1", "sg2")]
print("ready", flush=True)
for _ in sys.stdin:
    problem = PMEDM(2019, sample.index.to_numpy(), weights, sample, *tables)
    problem.solve()
    np.save(out, problem.almat)
    print([])
"""


@contextlib.contextmanager
def solver(folder, area, scratch):
    """A function that returns the weights, (records, block groups). Starting up is not in it."""
    out = scratch / "out.npy"
    with served("pymedm", sys.executable, ["pymedm==2.2.8"], _PROGRAM, folder, area, out) as ask:

        def solve():
            ask()
            return np.load(out)

        yield solve
