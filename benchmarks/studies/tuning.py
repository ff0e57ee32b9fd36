"""What each trick in `jaxsynth/_backend/tuning` is worth: a workload is timed with and without it.

`python -m benchmarks.studies.tuning`
"""

import importlib
import itertools
import multiprocessing
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
from threadpoolctl import ThreadpoolController

from benchmarks import harness, pages

ROUNDS = 3


class Trial(NamedTuple):
    trick: str
    off: dict
    """The attributes of the trick's module that switch it off."""
    workload: str
    """The workload's module and name, and the position of the contender that is timed."""
    first_call: bool = False
    busy: bool = False
    """Whether another process keeps one core busy meanwhile."""


def no_adviser():
    return None


def no_libraries(with_scipy):
    return ThreadpoolController().select(user_api="none")


TRIALS = [
    Trial("huge_pages", {"_adviser": no_adviser}, "ipf ipf-large 0"),
    Trial("large_kernels.jit_large", {"_DOUBLE": {}}, "populations namur-integers 0", True),
    Trial("large_kernels.soon_if_small", {"_FEW_VALUES": 0}, "waiting compile-calibrate 1"),
    Trial(
        "large_kernels.jit_from_host",
        {"_ONE_CORE": {}, "_DENSE": {}},
        "regions calm-members 0",
        first_call=True,
    ),
    Trial("blas", {"_libraries": no_libraries}, "calibration survey 0", busy=True),
]


def seconds(trial, with_trick):
    """Time the trial's contender in this process."""
    jax.config.update("jax_enable_x64", True)
    if not with_trick:
        module = importlib.import_module(f"jaxsynth._backend.tuning.{trial.trick.split('.')[0]}")
        for name, value in trial.off.items():
            assert hasattr(module, name)
            setattr(module, name, value)
    module, name, position = trial.workload.split()
    importlib.import_module(f"benchmarks.workloads.{module}")
    contender = next(itertools.islice(harness.WORKLOADS[name][1](), int(position), None))
    first, warm, _ = harness.time_calls(contender)
    return first if trial.first_call else warm


def measure(trial):
    """The median times with the trick and without, taken in turn and each in a new process."""
    times = {True: [], False: []}
    neighbour = subprocess.Popen([sys.executable, "-c", f"while {trial.busy}: pass"])
    try:
        for with_trick in [True, False] * ROUNDS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                times[with_trick].append(process.submit(seconds, trial, with_trick).result())
    finally:
        neighbour.kill()
        neighbour.wait()
    return statistics.median(times[True]), statistics.median(times[False])


def main():
    rows = []
    for trial in TRIALS:
        tuned, plain = measure(trial)
        timed = f"`{trial.workload.split()[1]}`"
        timed += ", first call" if trial.first_call else ""
        timed += ", beside a busy process" if trial.busy else ""
        saved = f"{1 - tuned / plain:.0%}"
        rows.append([f"`{trial.trick}`", timed, *map(harness.duration, (tuned, plain)), saved])
        print(rows[-1], flush=True)
    header = ["Trick", "Workload", "With it", "Without", "Time saved"]
    pages.write_section("development.md", "tuning", pages.table(header, rows))


if __name__ == "__main__":
    main()
