"""Compare every array function on JAX's default device with NumPy, and time the main workloads.

Run `make gpu-check` in a clone. It needs only JAX, NumPy and SciPy, and prints two tables for
docs/gpus.md. Its status is 1 if any result differs.
"""

import contextlib
import importlib
import importlib.util
import statistics
import sys
import time
import traceback
from unittest import mock

import jax
import numpy as np

from benchmarks import pages


def stand_in_for_missing_packages():
    """SciPy holds a copy of array-api-compat. Of the other three, these checks use nothing."""
    if importlib.util.find_spec("array_api_compat") is None:
        for name in "scipy._lib.array_api_compat", "scipy._external.array_api_compat":
            with contextlib.suppress(ImportError):
                sys.modules["array_api_compat"] = importlib.import_module(name)
    for name in "threadpoolctl", "tqdm", "cloudpickle":
        if importlib.util.find_spec(name) is None:
            sys.modules[name] = mock.MagicMock()


def compared():
    """For each dtype, how many calls of the contract test agree with NumPy; and the rest."""
    from tests import contract

    # The model that `sample_trees` draws from is made from a table.
    with_pandas = importlib.util.find_spec("pandas") is not None
    if not with_pandas:
        print("Without pandas, sample_trees is left out.\n")
    rows, table, faults = contract.all_rows(leave_out=() if with_pandas else ["trees"]), [], []
    for dtype in "float64", "float32":
        before = len(faults)
        for row in rows:
            arguments = contract.problem(row)
            given = [x.astype(dtype) if x.dtype.kind == "f" else x for x in arguments]
            try:
                with jax.enable_x64(dtype == "float64"):
                    found = row(*contract.on_jax(given))
                contract.assert_agrees(row, found, row(*arguments), dtype)
            except Exception:
                traceback.print_exc()
                faults.append(f"{row.name} in {dtype}")
        table.append([dtype, len(rows), len(rows) - (len(faults) - before)])
    return table, faults


def workloads():
    """A title, a function and its arrays."""
    import jaxsynth

    rng = np.random.default_rng(0)
    seed, truth = rng.lognormal(size=(100, 100)), rng.lognormal(size=(2, 1000, 100))
    margins = 5000 * truth / truth.sum(axis=2, keepdims=True)
    yield (
        "`ipf`, 100 × 100 in 1,000 zones",
        lambda x, *m: jaxsynth.ipf(x, m).table,
        (seed, *margins),
    )

    incidence = np.c_[np.ones(5000), rng.random((5000, 19)) < 0.3]
    targets = rng.uniform(0.5, 2, (200, 5000)) @ incidence
    title = "`calibrate`, 5,000 records and 20 controls in 200 zones"
    yield title, lambda *x: jaxsynth.calibrate(*x).weights, (incidence, targets)

    p, counts = rng.dirichlet([2] * 4, 10**6), np.array([1.0, 2, 3, 4]) * 10**5
    title = "`logit_scale`, 1,000,000 × 4"
    yield title, lambda *x: jaxsynth.logit_scale(*x).probabilities, (p, counts)

    def events(p, rates, groups):
        return jaxsynth.draw_event(0, p, rates=rates, groups=groups).happened

    given = p[:, 0].copy(), rng.uniform(0.01, 0.2, 200), rng.integers(200, size=10**6)
    yield "`draw_event`, 1,000,000 people in 200 groups", events, given

    def tables(*margins):
        return jaxsynth.qiws(margins, members=1000).counts

    yield "`qiws`, 1,000 members of 1,000 people", tables, (np.full(10, 100), np.full(10, 100))


def timed(function, arguments):
    """The result, and the seconds of the first call and of the median later one."""
    seconds = []
    while len(seconds) < 2 or (len(seconds) < 20 and sum(seconds[1:]) < 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - start)
    return np.asarray(result), seconds[0], statistics.median(seconds[1:])


def main():
    stand_in_for_missing_packages()
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(f"On {device.device_kind} ({device.platform}), with JAX {jax.__version__}.\n")
    agreement, faults = compared()
    print(pages.table(["Precision", "Calls", "That agree with NumPy"], agreement), end="\n\n")

    times = []
    for title, function, arguments in workloads():
        expected, _, on_host = timed(function, arguments)
        found, first, warm = timed(function, jax.device_put(arguments))
        if not np.allclose(found, expected, rtol=1e-6, atol=1e-9):
            faults.append(title)
        milliseconds = (f"{1e3 * seconds:,.1f} ms" for seconds in (warm, on_host))
        times.append([title, f"{first:.1f} s", *milliseconds, f"{on_host / warm:.1f}×"])
    print(pages.table(["Workload, in float64", "First call", "Later", "On NumPy", "Ratio"], times))
    if faults:
        sys.exit(f"\nThese differ from NumPy, or fail: {'; '.join(faults)}")


if __name__ == "__main__":
    main()
