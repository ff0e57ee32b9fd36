"""Commands on large CSV files, beside the time that pandas takes only to read them."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import jaxsynth
from benchmarks import commands
from benchmarks.harness import Contender, workload


def write_survey(path, rows, columns):
    """A made-up survey: an id, ages, a sex, and then by turns codes, words and amounts."""
    rng = np.random.default_rng(0)
    words = pa.array(["never", "rarely", "now and then", "often", "always", ""])
    table = {
        "id": np.arange(rows),
        "age": rng.integers(0, 95, rows),
        "sex": pa.array(["female", "male"]).take(rng.integers(0, 2, rows)),
    }
    for number in range(columns - len(table)):
        table[f"q{number}"] = [
            lambda: rng.integers(1, 10, rows),
            lambda: words.take(rng.integers(0, len(words), rows)),
            lambda: rng.lognormal(6, 1, rows).round(2),
        ][number % 3]()
    pyarrow.csv.write_csv(pa.table(table), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    print(f"{path.name}: {path.stat().st_size / 1e6:,.0f} MB", file=sys.stderr)


def reading(path, rows, target):
    code = f"import pandas; print(len(pandas.read_csv({str(path)!r})))"
    return Contender(
        "`pandas.read_csv`, whole process",
        lambda: subprocess.run([sys.executable, "-c", code], capture_output=True, check=True),
        lambda done: np.testing.assert_equal(int(done.stdout), rows),
        target=target,
        process=True,
    )


@workload("100,000 people in 50 zones from a CSV sample of 2,000,000 × 30, by bands of age")
def large_sample():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_survey(folder / "survey.csv", 2_000_000, 30)
        zones = pd.DataFrame({"zone": range(50)})
        zones.assign(**{"0-15": 400, "16-64": 1_200, "65+": 400}).to_csv(
            folder / "a.csv", index=False
        )
        zones.assign(female=1_100, male=900).to_csv(folder / "b.csv", index=False)

        def check(out):
            people = pd.read_csv(out / "population-0000.csv")
            assert people.shape == (100_000, 31)
            assert (people.age > 64).sum() == 20_000

        words = ["synthesize", "survey.csv", "a.csv", "b.csv", "--strict"]
        yield Contender(
            "`jaxsynth synthesize`",
            lambda: commands.run(words, folder, folder / "out"),
            check,
            process=True,
        )
        yield reading(folder / "survey.csv", 2_000_000, "≥ 0.33×")


@workload("a summary of a CSV table of 500,000 × 40")
def large_summary():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_survey(folder / "survey.csv", 500_000, 40)
        yield Contender(
            "`jaxsynth summarize`",
            lambda: commands.run(["summarize", "survey.csv"], folder, folder / "summary.json"),
            lambda out: np.testing.assert_equal(len(jaxsynth.Summary.load(out).columns), 39),
            process=True,
        )
        yield reading(folder / "survey.csv", 500_000, "≥ 0.125×")
