"""Rake a survey in rimpy, which needs Python 3.12."""

import contextlib

import numpy as np

from benchmarks.environments import PYTHON_312, served

# The wheel of 0.5.0 stops with an illegal instruction on a processor without AVX-512.
_REQUIREMENTS = "rimpy==0.3.1", "polars"
_PROGRAM = """
import sys
import numpy as np, polars, rimpy

given, out, threshold = np.load(sys.argv[1]), sys.argv[2], float(sys.argv[3])
table = polars.DataFrame({f"x{i}": codes for i, codes in enumerate(given["codes"])})
margins = np.split(given["targets"], np.cumsum(given["levels"])[:-1])
targets = {name: dict(enumerate(100 * x / x.sum())) for name, x in zip(table.columns, margins)}
print("ready")
for line in sys.stdin:
    if line.strip():
        np.save(out, raked["weight"].to_numpy())
    else:
        raked = rimpy.rake(table, targets, total=margins[0].sum(), convergence_threshold=threshold)
    print([])
"""


@contextlib.contextmanager
def raker(codes, levels, targets, threshold, scratch):
    """A function that rakes from equal weights, and one that fetches the last weights."""
    np.savez(given := scratch / "given.npz", codes=codes, levels=levels, targets=targets)
    out = scratch / "out.npy"
    with served("rimpy", PYTHON_312, _REQUIREMENTS, _PROGRAM, given, out, threshold) as ask:

        def weights():
            ask("save")
            return np.load(out)

        yield ask, weights
