"""`python -m benchmarks.gpu [--write] [WORDS ...]`: fails if a program passes its budget.

`make gpu-budget` installs what it needs. Words pick the programs whose names hold any of them.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

from benchmarks.gpu import programs
from benchmarks.gpu.report import measure, write


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--write", action="store_true", help="rewrite the table in docs/gpus.md")
    arguments = parser.parse_args()
    if arguments.write and arguments.words:
        parser.error("--write needs every program")
    parts = range(len(programs.WORKLOADS) + len([*programs.functions()]) + 1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(measure, parts, [arguments.words] * len(parts))
        results = [result for part in found for result in part]
    if faults := [f"{name} {fault}" for name, _, own in results for fault in own]:
        sys.exit("\n".join(faults))
    if arguments.write:
        write(results)


if __name__ == "__main__":
    main()
