"""How near whole regions come to their controls, and how much of the work is compiled."""

import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import jax

import jaxsynth
from benchmarks import country, pages, regions
from jaxsynth.synthesis import kernels, schedule

HEADER = ["Region", "Zones", "Error", "Floor", "Lean", "With `polish`", "In compiled programs"]


def compiled_share(run):
    """Draw a run again on one thread, which times its compiled programs."""
    inside, compile_one = [], kernels.on_one_core

    def timed(kernel):
        def call(*arguments):
            start = time.perf_counter()
            result = jax.block_until_ready(compile_one(kernel)(*arguments))
            inside.append(time.perf_counter() - start)
            return result

        return call

    with (
        mock.patch.object(kernels, "on_one_core", timed),
        mock.patch.object(schedule, "_MOST_CPU_THREADS", 1),
    ):
        run.parts, start = {}, time.perf_counter()
        run.draw()
        return sum(inside) / (time.perf_counter() - start)


def row(name, keywords, polish=False, timed=False):
    run = jaxsynth.synthesize(**keywords)._run
    found = [level for chunk in run.outcomes(0) for level in chunk]
    error = sum(abs(x.achieved - x.targets).sum() for x in found)
    floor = sum(abs(x.fitted - x.targets).sum() for x in found)
    lean = max(
        abs(sum((x.achieved - x.fitted).sum(axis=0) for x in found if x.level == level)).max()
        for level in {x.level for x in found}
    )
    polished = polish and jaxsynth.synthesize(**keywords, polish=True).fit.error.abs().sum()
    figures = len(run.study.geography.levels[0]), error, floor, lean
    return [
        name,
        *(f"{x:,.0f}" for x in figures),
        f"{polished:,.0f}" if polish else "",
        f"{compiled_share(run):.0%}" if timed else "",
    ]


def main():
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = Path(scratch) / "country"
        country.write(folder, 2_000)
        sample, *controls = (folder / name for name in country.FILES)
        area = regions.CHICAGO.area(3307, Path(scratch) / "area")
        rows = [
            row("`calm`", regions.CALM.keywords(), polish=True),
            row("`chicago`, area 3307", area.keywords(), polish=True),
            row("`chicago`", regions.CHICAGO.keywords(), timed=True),
            row("`metro`", regions.METRO.keywords()),
            row("A hundredth of the country", {"sample": sample, "controls": controls}, timed=True),
        ]
    pages.write_section("regions.md", "regions", pages.table(HEADER, rows))


if __name__ == "__main__":
    main()
