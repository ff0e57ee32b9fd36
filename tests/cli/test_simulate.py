import numpy as np
import pandas as pd
import pytest

from jaxsynth import Summary, simulate
from jaxsynth.cli.main import main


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
        ("summarize survey.csv --out .", "is a directory"),
        ("summarize survey.csv --out x.json --min-count 500", "no column to describe"),
    ],
)
def test_bad_input_gives_one_message_and_no_file(line, message, capsys, tmp_path):
    assert run(line) == 2
    (printed,) = capsys.readouterr().err.splitlines()
    assert message in printed
    assert [path.name for path in tmp_path.iterdir()] == ["survey.csv"]
