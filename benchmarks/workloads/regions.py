"""Whole regions of households and persons, beside PopulationSim."""

import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import jaxsynth
from benchmarks import commands, populationsim, regions
from benchmarks.harness import Contender, workload

CAP = 30
"""Every one of the projects sets this for PopulationSim."""
PROPORTIONAL = "--misses=proportional"


def error_at_most(region, limit):
    def check(out):
        error = region.recount(out).error.abs().sum()
        print(f"{region.folder.name}: total absolute error {error:,g}", file=sys.stderr)
        assert error <= limit

    return check


def ours(name, region, scratch, limit, *flags, target="", root=commands.ROOT):
    """The command, whose files are recounted and held to its own table of the fit."""

    def check(out):
        error_at_most(region, limit)(out)
        both = region.recount(out).merge(
            pd.read_csv(out / "fit.csv").query("member == 0"), "outer", ["level", "zone", "control"]
        )
        assert (both.achieved_x == both.achieved_y).all()
        assert region.largest_expansion(out) <= CAP

    arguments = [*region.arguments(), "--max-expansion", CAP, *flags]
    return Contender(
        name,
        lambda: commands.run(arguments, scratch, Path(scratch) / "ours", root),
        check,
        target=target,
        process=True,
    )


def beside_ours(region, scratch, limit, target, *flags):
    """The least absolute error, today and in release 0.2.0."""
    earlier = commands.release("0.2.0", Path(scratch))
    yield ours("the same with `--misses least`", region, scratch, limit, *flags)
    yield ours("release 0.2.0", region, scratch, limit, *flags, target=target, root=earlier)


def theirs(region, scratch, limit, target, scale=1, project=None):
    populationsim.install()
    folders = project or (region.folder, region.folder)
    return Contender(
        "PopulationSim 0.10",
        lambda: populationsim.run(*folders, Path(scratch) / "theirs"),
        error_at_most(region, limit),
        scale,
        target,
    )


def theirs_on_one_area(region, puma, scratch, limit, target):
    """It works through the areas one by one, and its time goes with their TAZs."""
    area = region.area(puma, Path(scratch) / "area")
    whole, part = (len(each.read(each.tables["TAZ"])) for each in (region, area))
    return theirs(area, scratch, limit, target, round(whole / part, 1))


@workload("3,920,837 households and their persons in 17,418 zones, files to files, whole process")
def chicago():
    with tempfile.TemporaryDirectory() as scratch:
        name, jax = "`jaxsynth synthesize --backend jax --misses proportional`", "--backend=jax"
        yield ours(name, regions.CHICAGO, scratch, 10_000, jax, PROPORTIONAL)
        yield from beside_ours(regions.CHICAGO, scratch, 10_000, "≥ 1.7×", jax)
        yield theirs_on_one_area(regions.CHICAGO, 3307, scratch, 10_000, "≥ 30×")


@workload("62,041 households and their persons, all 31 controls, files to files, whole process")
def calm():
    with tempfile.TemporaryDirectory() as scratch:
        name = "`jaxsynth synthesize --misses proportional`"
        yield ours(name, regions.CALM, scratch, 100, PROPORTIONAL)
        yield ours("the same on JAX", regions.CALM, scratch, 100, PROPORTIONAL, "--backend=jax")
        yield from beside_ours(regions.CALM, scratch, 100, "≥ 1.5×")
        yield theirs(regions.CALM, scratch, 10_000, "≥ 25×")


@workload("those households with their own 21 controls alone")
def calm_households():
    region = regions.CALM_HOUSEHOLDS
    with tempfile.TemporaryDirectory() as scratch:
        yield ours("`jaxsynth synthesize`", region, scratch, 20)
        yield ours("the same with `--backend jax`", region, scratch, 20, "--backend", "jax")
        yield ours("the same with 41 members", region, scratch, 20, "--members", "41")
        populationsim.calm_households(Path(scratch))
        project = Path(scratch) / "configs", Path(scratch) / "data"
        yield theirs(region, scratch, 1000, "≥ 8×", project=project)


@workload("798,696 made-up households and their persons under a county's controls, files to files")
def metro():
    with tempfile.TemporaryDirectory() as scratch:
        yield ours("`jaxsynth synthesize`", regions.METRO, scratch, 1000)
        yield ours("a region of half the size", regions.METRO_HALF, scratch, 500, target="≥ 0.42×")
        yield theirs_on_one_area(regions.METRO, 101, scratch, 10_000, "≥ 30×")


@workload("836,519 households whose controls clash, as a PopulationSim project, whole process")
def wasatch():
    region = regions.WASATCH
    seed = region.read("seed_households.csv").set_index(region.id)
    sample_share = seed.WGTP[seed.HHINCADJ <= 0].sum() / seed.WGTP.sum()

    def project(name, most_share, root=commands.ROOT, target=""):
        def check(out):
            assert not region.recount(out).query("control == 'num_hh'").error.any()
            share = (region.households(out)[region.id].map(seed.HHINCADJ) <= 0).mean()
            print(f"{name}: {share:.1%} of households have no income", file=sys.stderr)
            assert share <= most_share

        arguments = ["populationsim", "-c", region.folder, "-d", region.folder]
        out = Path(scratch) / "ours"
        return Contender(
            name,
            lambda: commands.run(arguments, scratch, out, root),
            check,
            target=target,
            process=True,
        )

    with tempfile.TemporaryDirectory() as scratch:
        yield project("`jaxsynth populationsim`", 2 * sample_share)
        yield project("release 0.2.0", 1, commands.release("0.2.0", Path(scratch)), "≥ 3×")


def further_members(region):
    """Three members in twice the time of one means that a further one takes half the first's."""

    def members(count, target=""):
        def run():
            with warnings.catch_warnings(action="ignore"):
                return jaxsynth.synthesize(**region.keywords(), max_expansion=CAP, members=count)

        def check(population):
            finest = population.fit.query("control == 'num_hh'")
            assert finest.member.nunique() == count
            assert not finest.error.any()

        return Contender(f"`synthesize`, members={count}", run, check, target=target)

    yield members(1)
    yield members(3, "≤ 2×")


@workload("further members of `chicago`, kept in memory")
def chicago_members():
    yield from further_members(regions.CHICAGO)


@workload("further members of `calm`, kept in memory")
def calm_members():
    yield from further_members(regions.CALM)


@workload("further members of `metro`, kept in memory")
def metro_members():
    yield from further_members(regions.METRO)
