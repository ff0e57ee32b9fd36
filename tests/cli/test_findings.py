import json

import numpy as np
import pandas as pd
import pytest

import jaxsynth
from jaxsynth.cli.main import main
from jaxsynth.cli.town import made_up_town

TABLES = ["age_sex.csv", "work.csv"]
RUN = ["synthesize", "sample.csv", *TABLES, "--members", "4", "--out", "out"]
BOOTSTRAP = [*RUN, "--variation", "bootstrap"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in made_up_town(located=True).items():
        table.to_csv(f"{name}.csv", index=False)
    return tmp_path


def test_the_files_and_the_report_have_what_python_gives(here):
    asked = ["--estimate", "income,tenure", "--lives-in", "home", "--validate", "--report"]
    assert main([*BOOTSTRAP, *asked]) == 0
    population = jaxsynth.synthesize(
        "sample.csv", TABLES, members=4, variation="bootstrap", backend="auto"
    )
    expected = pd.concat(population.estimate(x, lives_in="home") for x in ("income", "tenure"))
    found = pd.read_csv("out/estimates.csv")
    assert list(found) == ["zone", "column", "category", "mean", "lower", "upper", "interval"]
    np.testing.assert_allclose(found.iloc[:, 3:6], expected[["mean", "lower", "upper"]])
    pd.testing.assert_frame_equal(pd.read_csv("out/validation.csv"), population.validate())
    record = json.loads((here / "out/run.json").read_text())
    assert {"estimates.csv", "validation.csv"} < set(record["files"])
    assert record["estimates"]["lives_in"] == "home"
    page = (here / "out/report.html").read_text()
    for shown in "income, by zone", "tenure: owner, by zone", "was left out", ">0 to 3<":
        assert shown in page


def test_a_rough_guide_says_so_wherever_it_is_shown(here, capsys):
    assert main([*BOOTSTRAP, "--estimate", "income", "--report", "--format", "parquet"]) == 0
    assert "rough guide" in capsys.readouterr().err
    assert set(pd.read_parquet("out/estimates.parquet").interval) == {"rough guide"}
    assert "are a rough guide" in (here / "out/report.html").read_text()


def test_a_range_of_members_has_estimates_of_its_own(here):
    assert main([*BOOTSTRAP, "--estimate", "income", "--member-range", "2:4"]) == 0
    assert len(pd.read_csv("out/estimates-0002-0003.csv")) == 8


@pytest.mark.parametrize("dry", [[], ["--dry-run"]])
@pytest.mark.parametrize(
    ("flags", "message"),
    [(["--estimate", "incme"], "Did you mean 'income'"), (["--lives-in", "home"], "--estimate")],
)
def test_a_mistake_is_found_before_anyone_is_drawn(here, capsys, flags, message, dry):
    assert main([*RUN, *flags, *dry]) == 2
    assert message in capsys.readouterr().err
    assert not (here / "out").exists()
