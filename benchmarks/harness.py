"""Time a workload beside its rivals, on the same input and to the same accuracy."""

import importlib
import os
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax

WORKLOADS = {}
MOST_STOLEN = 0.05


@dataclass(frozen=True)
class Contender:
    name: str
    run: Callable
    check: Callable
    """Called on the result, outside the timing; it asserts that the answer is right."""
    scale: float = 1
    """How many times larger the workload is than the part that `run` does."""
    target: str = ""
    """What this contender's time over jaxsynth's should be, such as "≥ 12×"."""
    process: bool = False
    """Whether `run` starts a new process. Each call is then cold."""


def workload(title):
    """Register a generator of contenders. It yields jaxsynth first and imports rivals after."""

    def register(contenders):
        WORKLOADS[contenders.__name__.replace("_", "-")] = title, contenders
        return contenders

    return register


def peak_megabytes():
    """The most memory that this process has held."""
    if sys.platform == "linux":
        # getrusage would start from the parent's peak.
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024e-6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def stolen_seconds():
    """For how long, so far, a virtual machine's host has kept its cores from running."""
    if sys.platform != "linux":
        return 0
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


def time_calls(contender):
    """The first call's time and the median of the warm ones, in seconds, and the peak memory.

    Warm calls go on for two seconds. There are at least three, or one if the first call took over
    ten seconds, or none if it took over a minute. While the host steals time, and for up to half a
    minute, they are made again; the round with the least stolen counts, fast or not.
    """
    result = None

    def once():
        nonlocal result
        result, start = None, time.perf_counter()
        result = jax.block_until_ready(contender.run())
        return time.perf_counter() - start

    def warm_round():
        before, warm = stolen_seconds(), []
        while len(warm) < (3 if first < 10 else 1) or (sum(warm) < 2 and len(warm) < 200):
            warm.append(once())
        return (stolen_seconds() - before) / sum(warm), statistics.median(warm)

    first = once()
    rounds, start = [warm_round() if first < 60 else (0, first)], time.perf_counter()
    while min(rounds)[0] > MOST_STOLEN and time.perf_counter() - start < 30:
        rounds.append(warm_round())
    stolen, seconds = min(rounds)
    if stolen > MOST_STOLEN:
        print(f"{contender.name}: the host stole {stolen:.0%} of a core", file=sys.stderr)
    peak = peak_megabytes()
    contender.check(result)
    return first, seconds, peak


def duration(seconds):
    if seconds >= 999.5:
        return f"{seconds:,.0f} s"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def measure(module, name):
    """Run one workload of a module in this process, and return its rows of the table."""
    jax.config.update("jax_enable_x64", True)
    importlib.import_module(module)
    title, contenders = WORKLOADS[name]
    contenders = contenders()
    ours = next(contenders)
    before = peak_megabytes()
    first, warm, peak = time_calls(ours)
    compiling, memory = duration(max(first - warm, 0)), f"{peak - before:,.0f} MB"
    if first == warm:
        compiling = "included"
    if ours.process:
        unit = 1024e-6 if sys.platform == "linux" else 1e-6
        whole = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
        compiling, memory = "included", f"{whole:,.0f} MB in all"
    rows = [[f"`{name}`: {title}", ours.name, duration(warm), "", "", compiling, memory]]
    for rival in contenders:
        seconds = time_calls(rival)[1] * rival.scale
        part = f" (timed on 1/{rival.scale:g})" if rival.scale != 1 else ""
        ratio = seconds / warm
        shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
        rows.append(["", rival.name + part, duration(seconds), shown, rival.target, "", ""])
    return rows
