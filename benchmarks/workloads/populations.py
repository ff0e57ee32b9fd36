"""Whole populations from a sample and zone tables."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow.parquet

import jaxsynth
from benchmarks import country, datasets, populationsim
from benchmarks.harness import Contender, workload


def command(arguments, directory, out):
    """Run the `jaxsynth` command in a new process."""
    root = Path(jaxsynth.__file__).parents[1]
    subprocess.run(
        [sys.executable, "-m", "jaxsynth", *arguments, "--out", out, "--force"],
        cwd=directory,
        env=os.environ | {"PYTHONPATH": str(root)},
        check=True,
        capture_output=True,
    )
    return Path(out)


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


@workload("`calm`, 21 controls at two levels, files to files, whole process")
def calm():
    def error_at_most(limit):
        def check(path):
            error = datasets.calm_error(pd.read_csv(path))
            print(f"total absolute error {error:g}", file=sys.stderr)
            assert error <= limit

        return check

    with tempfile.TemporaryDirectory() as scratch:

        def ours(name, *flags):
            def run():
                out = command([*datasets.CALM, *flags], datasets.DATA / "calm", f"{scratch}/ours")
                return out / "population-0000.csv"

            return Contender(name, run, error_at_most(20), process=True)

        yield ours("`jaxsynth synthesize`")
        yield ours("the same with `--backend jax`", "--backend", "jax")
        yield ours("the same with 41 members", "--members", "41")
        populationsim.prepare(Path(scratch))
        yield Contender(
            "PopulationSim 0.10",
            lambda: populationsim.run(Path(scratch)),
            error_at_most(1000),
            target="≥ 8×",
        )


def country_run(name, scratch, zones, members=1, target=""):
    directory = Path(scratch) / str(zones)
    people = country.write(directory, zones)
    arguments = [
        "synthesize",
        *country.FILES,
        "--format",
        "parquet",
        "--strict",
        "--members",
        str(members),
    ]

    def check(out):
        path = out / f"population-{members - 1:04d}.parquet"
        assert pyarrow.parquet.read_metadata(path).num_rows == people
        country.recount(directory, path)

    return Contender(
        name,
        lambda: command(arguments, directory, directory / "out"),
        check,
        target=target,
        process=True,
    )


@workload(
    "a made-up country to Parquet: 60,000,000 people, 200,000 zones, 50,000 records, 40 controls"
)
def whole_country():
    with tempfile.TemporaryDirectory() as scratch:
        yield country_run("`jaxsynth synthesize`", scratch, 200_000)
        yield country_run("a tenth of the zones", scratch, 20_000, target="≥ 0.083×")


@workload("a hundredth of that country, 1 member")
def region():
    with tempfile.TemporaryDirectory() as scratch:
        yield country_run("`jaxsynth synthesize`", scratch, 2_000)


@workload("a hundredth of that country, 8 members")
def region_ensemble():
    with tempfile.TemporaryDirectory() as scratch:
        yield country_run("`jaxsynth synthesize`", scratch, 2_000, 8)
