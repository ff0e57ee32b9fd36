"""`python -m benchmarks [--write] [NAME ...]`: each workload in a process of its own."""

import argparse
import importlib
import multiprocessing
import os
import pkgutil
import platform
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

from benchmarks import harness, pages, workloads

HEADER = ["Workload", "Contender", "Time", "Ratio", "Target", "Compile", "Peak memory"]
HEADLINES = [
    "chicago",
    "calm",
    "namur-integers",
    "ipf-large",
    "logit-scaling",
    "qiws-ensemble",
    "energy",
]
# Python 3.11 gets no JAX newer than 0.10.
TABLE = "" if sys.version_info < (3, 12) else "-newest"


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"Measured on {model[1] if model else platform.machine()}, {os.cpu_count()} cores, "
        f"with Python {platform.python_version()} and JAX {jax.__version__} "
        f"({jax.devices()[0].device_kind})."
    )


def published_rows():
    """The rows now in the docs, by workload."""
    rows = {}
    for line in pages.read_section("performance.md", f"speed{TABLE}").splitlines()[2:]:
        cells = [cell.strip() for cell in line.split("|")[1:-1]]
        if cells[0]:
            current = rows.setdefault(cells[0].split("`")[1], [])
        current.append(cells)
    return rows


def headlines():
    """For the README: some workloads, each against the rival that its target names."""
    rows = published_rows()
    lines = []
    for name in filter(rows.get, HEADLINES):
        ours, rival = rows[name][0], next(row for row in rows[name] if row[4])
        lines.append(
            [
                ours[0] if "whole process" in ours[0] else ours[0].partition(": ")[2],
                ours[2],
                rival[1].partition(" (")[0],
                rival[3],
            ]
        )
    return pages.table(["Job", "Time", "Against", "Faster by"], lines)


def main():
    for module in pkgutil.iter_modules(workloads.__path__):
        importlib.import_module(f"{workloads.__name__}.{module.name}")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(harness.WORKLOADS))
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.names) - set(harness.WORKLOADS):
        parser.error(f"no workload {sorted(unknown)}; there are {', '.join(harness.WORKLOADS)}")
    for name in options.names or harness.WORKLOADS:
        module = harness.WORKLOADS[name][1].__module__
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            measured = process.submit(harness.measure, module, name).result()
        print(pages.table(HEADER, measured), end="\n\n", flush=True)
        if options.write:
            rows = published_rows() | {name: measured}
            kept = [row for known in harness.WORKLOADS for row in rows.get(known, [])]
            pages.write_section("performance.md", f"speed{TABLE}", pages.table(HEADER, kept))
    if options.write:
        pages.write_section("performance.md", f"machine{TABLE}", machine())
        if not TABLE:
            pages.write_section("../README.md", "headlines", headlines())


if __name__ == "__main__":
    main()
