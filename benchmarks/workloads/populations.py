"""Whole populations from a sample and zone tables."""

import functools
import json
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow.parquet

import jaxsynth
from benchmarks import commands, country, datasets
from benchmarks.harness import Contender, workload


@workload("fit and round `namur`, 38 zones, exact margins")
def namur_integers():
    start, incidence, targets = map(jnp.asarray, datasets.namur_records())
    keys = jax.random.split(jax.random.key(0), len(targets))

    def ours():
        weights = jaxsynth.calibrate(incidence, targets, weights=start).weights
        return jaxsynth.round_weights(keys, weights, incidence, targets).counts

    yield Contender(
        "`calibrate`, `round_weights`",
        ours,
        lambda counts: np.testing.assert_array_equal(counts @ incidence, targets),
    )

    import humanleague

    seed, margins = datasets.namur()
    # Its time goes with the number of people. The rest of the zones would take two minutes.
    zones = np.arange(0, 38, 6)
    people = margins[0].sum(axis=1)

    def theirs():
        return [
            humanleague.qisi(seed, [[0], [1], [2], [3]], [m[z].astype(int) for m in margins])[0]
            for z in zones
        ]

    def check(tables):
        np.testing.assert_array_equal(np.sum(tables, axis=(2, 3, 4)), margins[0][zones])

    yield Contender(
        "humanleague `qisi`", theirs, check, round(people.sum() / people[zones].sum(), 2), "≥ 200×"
    )


@workload("100 members of `namur` from its files, kept in memory")
def namur_ensemble():
    folder = datasets.DATA / "namur"
    synthesize = jaxsynth.synthesize

    def ours():
        controls = [folder / name for name in datasets.NAMUR_MARGINS.values()]
        options = {"zone": "com", "weight": "Freq", "rename": {"gender": "sex"}, "members": 100}
        return synthesize(folder / "BelgiqueConting.txt", controls, strict=True, **options).counts

    yield Contender(
        "`synthesize`",
        ours,
        lambda counts: np.testing.assert_equal(counts["count"].sum(), 47_683_500),
    )


def country_run(name, scratch, zones, *flags, members=1, target="", root=commands.ROOT):
    directory = Path(scratch) / str(zones)
    people = country.write(directory, zones)
    arguments = ["synthesize", *country.FILES, "--format", "parquet", "--strict", *flags]

    def check(out):
        path = out / f"population-{members - 1:04d}.parquet"
        assert pyarrow.parquet.read_metadata(path).num_rows == people
        country.recount(directory, path)

    return Contender(
        name,
        lambda: commands.run(
            [*arguments, "--members", members], directory, directory / "out", root
        ),
        check,
        target=target,
        process=True,
    )


@workload(
    "a made-up country to Parquet: 60,000,000 people, 200,000 zones, 50,000 records, 40 controls"
)
def whole_country():
    with tempfile.TemporaryDirectory() as scratch:
        jax = "--backend", "jax"
        yield country_run("`jaxsynth synthesize --backend jax`", scratch, 200_000, *jax)
        yield country_run("a tenth of the zones", scratch, 20_000, *jax, target="≥ 0.083×")


@workload("a tenth of that country, on compiled kernels")
def country_compiled():
    with tempfile.TemporaryDirectory() as scratch:
        yield country_run(
            "`jaxsynth synthesize --backend jax`", scratch, 20_000, "--backend", "jax"
        )
        earlier = commands.release("0.1.0", Path(scratch))
        yield country_run(
            "release 0.1.0, on the host", scratch, 20_000, target="≥ 1×", root=earlier
        )


@workload("a hundredth of that country, 1 member")
def region():
    with tempfile.TemporaryDirectory() as scratch:
        yield country_run("`jaxsynth synthesize`", scratch, 2_000)


@workload("a hundredth of that country, 8 members")
def region_ensemble():
    with tempfile.TemporaryDirectory() as scratch:
        yield country_run("`jaxsynth synthesize`", scratch, 2_000, members=8)


@workload("`namur` from files to files, whole process, with programs kept from an earlier run")
def second_run():
    tables = "BelgiqueConting.txt", *datasets.NAMUR_MARGINS.values()
    job = ["synthesize", *tables, "--zone", "com", "--weight", "Freq", "--rename", "gender=sex"]

    def all_met(out):
        assert json.loads((out / "run.json").read_text())["all_met"]

    def command(name, *flags, target=""):
        given = [*job, *flags], datasets.DATA / "namur", Path(scratch, "out")
        run = functools.partial(commands.run, *given, cache=scratch)
        return Contender(name, run, all_met, target=target, process=True)

    with tempfile.TemporaryDirectory() as scratch:
        yield command("`--backend numpy`", "--backend", "numpy")
        yield command("`--backend jax`", "--backend", "jax", target="≤ 1.6×")
        yield command("`--backend jax --no-cache`", "--backend", "jax", "--no-cache")
