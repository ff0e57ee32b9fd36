"""`python -m benchmarks [--write] [NAME ...]`: each workload in a process of its own."""

import argparse
import importlib
import multiprocessing
import os
import pkgutil
import platform
import re
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from benchmarks import harness, pages, results, workloads

HEADER = ["Workload", "Contender", "Time", "Ratio", "Target", "Compile", "Peak memory"]


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"with Python {platform.python_version()} and JAX {jax.__version__} "
        f"({jax.devices()[0].device_kind})."
    )


def main():
    for module in pkgutil.iter_modules(workloads.__path__):
        importlib.import_module(f"{workloads.__name__}.{module.name}")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(harness.WORKLOADS))
    parser.add_argument(
        "--write", action="store_true", help="keep the results, and update the pages"
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(harness.WORKLOADS):
        parser.error(f"no workload {sorted(unknown)}; there are {', '.join(harness.WORKLOADS)}")
    for name in options.names or harness.WORKLOADS:
        module = harness.WORKLOADS[name][1].__module__
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            measured = process.submit(harness.measure, module, name).result()
        print(pages.table(HEADER, measured), end="\n\n", flush=True)
        if options.write:
            rows = results.read() | {name: measured}
            results.write({known: rows[known] for known in harness.WORKLOADS if known in rows})
    if options.write:
        pages.write_section("performance.md", "machine", machine())


if __name__ == "__main__":
    main()
