"""Measure the programs against their budgets, and write the table."""

import traceback

from benchmarks import pages
from benchmarks.gpu import device, programs

HEADER = ["Program", "Kernels", "Waits for the device", "Device memory"]


def measure(part, words):
    """(name, cost, faults) for one of the `WORKLOADS`, one of the functions, or the engine."""
    listed = [*programs.WORKLOADS, *programs.functions()]
    if (
        part == len(listed)
        and words
        and not any(word in "`Problem.fit totals perturb draw gradient" for word in words)
    ):
        return []
    found = []
    for program in [listed[part]] if part < len(listed) else programs.engine():
        if words and not any(word in program.name for word in words):
            continue
        try:
            cost = device.cost(*program.make())
        except Exception:
            found.append((program.name, None, [f"does not compile:\n{traceback.format_exc()}"]))
            continue
        faults = {
            f"launches over {program.budget:,} kernels": cost.kernels > program.budget,
            f"needs over {programs.MOST_MEGABYTES:,} MB": cost.megabytes > programs.MOST_MEGABYTES,
            "adds floats by a scatter": program.whole and cost.float_scatters,
        }
        found.append((program.name, cost, [fault for fault, holds in faults.items() if holds]))
        print(*row(program.name, cost), sep=" | ", flush=True)
    return found


def row(name, cost):
    memory = f"{cost.megabytes:,.0f} MB" if cost.megabytes >= 1 else "under 1 MB"
    return [name, f"{cost.kernels:,}", f"{cost.waits:,}", memory]


def write(results):
    """The workloads and the engine, and the costliest of the small problems."""
    first, count = len(programs.WORKLOADS), len([*programs.functions()])
    small = results[first : first + count]
    name, cost, _ = max(small, key=lambda result: result[1].kernels)
    rows = [row(*result[:2]) for result in results[:first] + results[first + count :]]
    rows.append(row(f"The costliest of {count} small calls, of every function: {name}", cost))
    pages.write_section("gpus.md", "budget", pages.table(HEADER, rows))
