"""How near whole regions come to their controls."""

import tempfile
import warnings
from pathlib import Path

import jaxsynth
from benchmarks import country, pages, regions

HEADER = ["Region", "Zones", "Error", "Floor", "Bias", "With `polish`"]


def row(name, keywords, polish=False):
    run = jaxsynth.synthesize(**keywords)._run
    found = [level for chunk in run.outcomes(0) for level in chunk]
    error = sum(abs(x.achieved - x.targets).sum() for x in found)
    floor = sum(abs(x.fitted - x.targets).sum() for x in found)
    bias = max(
        abs(sum((x.achieved - x.fitted).sum(axis=0) for x in found if x.level == level)).max()
        for level in {x.level for x in found}
    )
    polished = polish and jaxsynth.synthesize(**keywords, polish=True).fit.error.abs().sum()
    figures = len(run.study.geography.levels[0]), error, floor, bias
    return [
        name,
        *(f"{x:,.0f}" for x in figures),
        f"{polished:,.0f}" if polish else "",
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
            row("`chicago`", regions.CHICAGO.keywords()),
            row("`metro`", regions.METRO.keywords()),
            row("A hundredth of the country", {"sample": sample, "controls": controls}),
        ]
    pages.write_section("regions.md", "regions", pages.table(HEADER, rows))


if __name__ == "__main__":
    main()
