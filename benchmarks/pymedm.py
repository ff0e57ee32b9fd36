"""Run pymedm on an area of `knox`. It pins other libraries, so it has its own environment."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

HOME = Path(os.environ.get("PYMEDM_VENV", Path(__file__).parents[1] / ".venv-pymedm"))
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
    print("solved", flush=True)
"""


@contextlib.contextmanager
def solver(folder, area, scratch):
    """A function that returns the weights, (records, block groups). Starting up is not in it."""
    if not list(HOME.glob("lib/*/site-packages/pymedm")):
        subprocess.run([sys.executable, "-m", "venv", HOME], check=True)
        subprocess.run([HOME / "bin" / "pip", "install", "-q", "pymedm==2.2.8"], check=True)
    command = [HOME / "bin" / "python", "-c", _PROGRAM, folder, area, out := scratch / "out.npy"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:

        def solve():
            os.write(process.stdin.fileno(), b"\n")
            assert b"solved\n" in process.stdout
            return np.load(out)

        assert b"ready\n" in process.stdout
        yield solve
