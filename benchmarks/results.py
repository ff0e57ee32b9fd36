"""The latest measurements, and the pages that show them."""

import json
from pathlib import Path
from typing import NamedTuple

from benchmarks import pages

PATH = Path(__file__).with_name("results.json")
HEADLINES = {
    "chicago": "Synthesise the Chicago region: 3,920,837 households in 17,418 zones",
    "calm": "Synthesise PopulationSim's own example: 62,041 households, 31 controls",
    "namur-integers": "Fit and round the people of 38 Belgian zones",
    "ipf-large": "Fit a 100 × 100 table to the margins of 1,000 zones",
    "logit-scaling": "Align 1,000,000 people's chances of 4 outcomes",
    "qiws-ensemble": "Draw 10,000 populations of 1,000 from their margins alone",
    "energy": "Test 900 pairs of samples for a difference, by 999 permutations",
}
FOR_USERS = [
    "calm",
    "metro",
    "chicago",
    "whole-country",
    "calm-in-jit",
    "second-run",
    "survey",
    "knox",
    "ipf-large",
    "ipf-one",
    "namur-integers",
    "qiws-ensemble",
    "logit-scaling",
    "exact-draws",
    "sorted-draw",
    "projection",
    "projection-gradient",
    "vine-fit",
    "large-summary",
    "energy",
]
"""The workloads whose first rows the manual shows."""
_EARLIER = "release 0."


class Row(NamedTuple):
    workload: str
    """Given in a workload's first row, which is jaxsynth's."""
    contender: str
    time: str
    ratio: str
    target: str
    compiling: str
    memory: str


def read():
    stored = json.loads(PATH.read_text(encoding="utf-8"))
    return {name: [Row(*row) for row in rows] for name, rows in stored.items()}


def write(results):
    lines = (
        f' "{name}": [\n  '
        + ",\n  ".join(json.dumps(row, ensure_ascii=False) for row in rows)
        + "\n ]"
        for name, rows in results.items()
    )
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    results = read()
    pages.write_section("performance.md", "speed", for_users(results))
    pages.write_section("../benchmarks/README.md", "times", costs(results))
    pages.write_section("../benchmarks/README.md", "targets", targets(results))
    pages.write_section("../README.md", "headlines", headlines(results))


def for_users(results):
    firsts = (results[name][0] for name in FOR_USERS)
    rows = [[x.workload, x.contender, x.time, x.compiling, x.memory] for x in firsts]
    return pages.table(["Job", "By", "Time", "Compile", "Peak memory"], rows)


def costs(results):
    """Every contender, but for earlier releases."""
    rows = [
        [row.workload, row.contender, row.time, row.compiling, row.memory]
        for own in results.values()
        for row in own
        if _EARLIER not in row.contender
    ]
    return pages.table(["Job", "By", "Time", "Compile", "Peak memory"], rows)


def targets(results):
    rows = [
        [f"`{name}`", row.contender, row.ratio, row.target, "" if _met(row) else "**missed**"]
        for name, own in results.items()
        for row in own
        if row.target
    ]
    return pages.table(["Workload", "Contender", "Ratio", "Target", ""], rows)


def _met(row):
    kind, bound = row.target.split()
    ratio, bound = (float(x.strip("×").replace(",", "")) for x in (row.ratio, bound))
    return {"≥": ratio >= bound, "≤": ratio <= bound, "about": 0.7 < ratio / bound < 1.4}[kind]


def headlines(results):
    """For the README: some workloads, each against the rival that its target names."""
    rows = []
    for name, job in HEADLINES.items():
        rival = next(row for row in results[name] if row.target and _EARLIER not in row.contender)
        rows.append([job, results[name][0].time, rival.contender.partition(" (")[0], rival.ratio])
    return pages.table(["Job", "Time", "Against", "Faster by"], rows)
