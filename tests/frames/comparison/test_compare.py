import numpy as np
import pandas as pd
import pytest

from benchmarks.studies import look_alike
from jaxsynth import InputError, InputWarning, compare, plot
from jaxsynth.cli.main import main

REAL = pd.DataFrame({"job": ["yes", "no"] * 20, "hours": [40, None] * 20, "w": [3, 1] * 20})


@pytest.mark.parametrize("values", [5, 40])
def test_the_error_of_floats_is_no_distance(values):
    real = pd.DataFrame({"speed": 1.15078 * np.arange(values).repeat(10)})
    above = real.assign(speed=real.speed + np.spacing(real.speed) * (real.speed > 0))
    assert compare(real, above).columns.distance.tolist() == pytest.approx([0])


def test_a_small_example_by_hand():
    simulated = pd.DataFrame({"job": ["yes", "no", "no", "no"], "hours": [40, 40, None, None]})
    comparison = compare(REAL.drop(columns="w"), simulated)
    assert comparison.columns.distance.tolist() == pytest.approx([0.25, 0])
    assert comparison.pairs.distance.item() == pytest.approx(0.25)
    assert comparison.impossible.to_numpy().tolist() == [["job", "no", "hours", "40", 1]]
    assert (comparison.impossible_share, comparison.copied_share, comparison.twin_share) == (
        0.25,
        0.75,
        1,
    )
    assert compare(REAL, simulated, weight="w").columns.distance[0] == pytest.approx(0.5)


def test_it_agrees_with_the_studys_own_measures_and_two_halves_differ_by_chance():
    training, held_out = look_alike.halves(look_alike.load("openintro/acs12"), 0)
    rows = look_alike.simulated("gaussian", training, 0)[0]
    comparison = compare(training, rows)
    assert comparison.impossible_share == pytest.approx(look_alike.impossible(training, rows, 10))
    assert comparison.copied_share == pytest.approx(look_alike.copies(training, rows))
    assert comparison.impossible_share > 0.05
    halves = compare(training, held_out).pairs
    assert halves.distance.mean() == pytest.approx(halves.chance.mean(), rel=0.15)


def test_labels_that_a_summary_pooled_are_pooled_in_the_real_table():
    real = pd.DataFrame({"job": ["common"] * 6 + ["king", "queen"]})
    assert compare(real, real.replace(["king", "queen"], "(other)")).columns.distance.item() == 0


def test_columns_that_cannot_be_compared_are_told():
    with pytest.warns(InputWarning, match="lacks 'hours'"):
        compare(REAL, REAL[["job"]], weight="w")
    with pytest.raises(InputError, match="no column in common"):
        compare(REAL, pd.DataFrame({"x": [1]}))
    with pytest.raises(InputError, match="Did you mean 'job'"):
        plot.shares(compare(REAL, REAL), "jobs")


def test_from_a_survey_to_a_page_by_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    job = rng.choice(["<script>", "none"], 300)
    hours = np.where(job == "none", -9, rng.integers(10, 50, 300))
    pd.DataFrame({"job": job, "hours": hours, "w": 2}).to_csv("real.csv", index=False)
    (tmp_path / "people.csv").write_text("zone,job\n007,none\n008,<script>\n")
    for command in (
        "summarize real.csv --method trees --weight w --missing=-9 --first job --out s.json",
        "simulate s.json --rows 900 --out rows.csv",
        "simulate s.json --rows 9 --given job=none --out idle.csv",
        "simulate s.json --given people.csv --out more.csv",
        "compare real.csv rows.csv --weight w --missing hours=-9 --out page.html",
    ):
        assert main(command.split()) == 0
    assert "0.00% of rows are impossible" in capsys.readouterr().out
    assert pd.read_csv("idle.csv").hours.isna().all()
    assert (
        (tmp_path / "more.csv").read_text().startswith("zone,job,hours\n007,none,\n008,<script>,")
    )
    page = (tmp_path / "page.html").read_text()
    assert page.count("<img") == 3
    assert "<script>" not in page
    for command in (
        "compare real.csv rows.csv --out rows.csv",
        "simulate s.json --given people.csv --out people.csv",
    ):
        assert main([*command.split(), "--force"]) == 2
