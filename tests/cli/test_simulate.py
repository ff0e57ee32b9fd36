import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

from jaxsynth import Summary, simulate
from jaxsynth.cli.main import main
from jaxsynth.frames.output.tables import write_table

CHUNK = "jaxsynth.frames.summaries.rows._CHUNK_VALUES"


@pytest.fixture(autouse=True)
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = {
        "id": range(100),
        "age": rng.integers(18, 90, 100),
        "town": rng.choice(["=A1", "007"], 100),
        "day": rng.choice(["2020-01-31", "2021-12-01"], 100),
    }
    pd.DataFrame(table).to_csv("survey.csv", index=False)


def run(line):
    return main(line.split())


def test_a_table_goes_through_its_summary_to_a_table(capsys):
    assert run("summarize survey.csv --out out/s.summary --method vine --min-count 8") == 0
    assert "warning: left out 'id'" in capsys.readouterr().err
    summary = Summary.load("out/s.summary")
    assert (summary.method, summary.min_count) == ("vine", 8)
    assert run("simulate out/s.summary --rows 50 --members 2 --seed 3 --out rows.csv") == 0
    rows = pd.read_csv("rows.csv", dtype={"town": str})
    assert rows.age.tolist() == simulate(summary, 50, members=2, seed=3).age.tolist()
    assert set(rows.town) == {"'=A1", "007"}
    assert set(rows.day) == {"2020-01-31", "2021-12-01"}


def test_earlier_output_is_replaced_only_by_force(capsys):
    line = "simulate survey.csv --drop id --quasirandom --out rows.parquet --rows"
    assert run(f"{line} 5") == 0
    assert run(f"{line} 6") == 2
    assert "--force" in capsys.readouterr().err
    assert len(pd.read_parquet("rows.parquet")) == 5
    assert run(f"{line} 7 --force") == 0
    assert len(pd.read_parquet("rows.parquet")) == 7


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulate absent.json --rows 5 --out x.csv", "absent.json cannot be read"),
        ("simulate survey.csv --rows 0 --out x.csv", "rows must be at least 1"),
        ("simulate survey.csv --rows 5 --out x.xlsx", "CSV or Parquet"),
        ("simulate survey.csv --drop id --rows 10000000000000 --out x.csv", "MB free"),
        ("simulate survey.csv --drop id --quasirandom --rows 5000000000 --out x.csv", "limit is"),
        ("summarize survey.csv --out .", "is a directory"),
        ("summarize survey.csv --out x.json --min-count 500", "no column to describe"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(line, message, capsys, tmp_path):
    assert run(line) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert [path.name for path in tmp_path.iterdir()] == ["survey.csv"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("quasirandom", [False, True])
@pytest.mark.parametrize(("rows", "members"), [(250, 1), (101, 2), (7, 40)])
def test_chunks_add_up_to_the_rows_of_the_function(rows, members, quasirandom, suffix, monkeypatch):
    monkeypatch.setattr(CHUNK, 400)
    table = pd.read_csv("survey.csv", dtype={"town": str}).drop(columns="id")
    table.assign(town=table.town.mask(table.index < 80)).to_csv("gaps.csv", index=False)
    options = f"--rows {rows} --members {members} --seed 3" + " --quasirandom" * quasirandom
    assert run(f"simulate gaps.csv {options} --out rows.{suffix}") == 0
    whole = simulate("gaps.csv", rows, members=members, seed=3, quasirandom=quasirandom)
    assert len(whole) == rows * members
    write_table(Path(f"whole.{suffix}"), whole)
    read = pd.read_csv if suffix == "csv" else pd.read_parquet
    pd.testing.assert_frame_equal(read(f"rows.{suffix}"), read(f"whole.{suffix}"))


@pytest.mark.slow
@pytest.mark.parametrize("size", ["--rows 300000", "--rows 300 --members 1000"])
def test_memory_does_not_grow_with_the_rows(size, monkeypatch):
    monkeypatch.setattr(CHUNK, 15_000)
    assert run("simulate survey.csv --drop id --rows 9 --out warm.parquet") == 0
    tracemalloc.start()
    try:
        assert run(f"simulate survey.csv --drop id {size} --out rows.parquet") == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert pyarrow.parquet.read_metadata("rows.parquet").num_rows == 300_000
    assert peak < 300_000 * 3 * 8 / 2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v binds only on Linux")
def test_thirty_million_rows_fit_in_four_gigabytes_of_addresses():
    command = "simulate survey.csv --drop id --rows 30000000 --out rows.parquet"
    script = f'ulimit -v 4000000; exec "$0" -m jaxsynth {command}'
    subprocess.run(["sh", "-c", script, sys.executable], check=True)
    assert pyarrow.parquet.read_metadata("rows.parquet").num_rows == 30_000_000
