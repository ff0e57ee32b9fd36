import json

import pandas as pd
import pytest

from jaxsynth.cli.main import main

COMMAND = "align people.csv targets.csv --columns dies --by zone --out base"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "people.csv").write_text("id,zone,dies\n01,a,0\n02,a,0.2\n03,a,0.4\n04,a,1\n")
    (tmp_path / "targets.csv").write_text("zone;deaths\nA;1,85\n")
    (tmp_path / "reform.csv").write_text("area,dies\na,0.5\n")


def test_a_base_run_writes_shifts_that_a_later_run_applies(tmp_path):
    assert main(COMMAND.split()) == 0
    aligned = pd.read_csv("base/aligned.csv", dtype={"id": str})
    assert aligned.id.tolist() == ["01", "02", "03", "04"]
    assert aligned.dies.tolist() == pytest.approx([0, 0.307662, 0.542338, 1], abs=1e-6)
    assert json.loads((tmp_path / "base/run.json").read_text())["options"]["shares"] is False
    later = "align reform.csv --shifts base/shifts.csv --columns dies --by zone --out later"
    assert main([*later.split(), "--rename", "area=zone"]) == 0
    assert pd.read_csv("later/aligned.csv").dies[0] == pytest.approx(0.639967, abs=1e-6)


def test_draws_replace_earlier_results_only_with_force(tmp_path, capsys):
    (tmp_path / "targets.csv").write_text("zone,deaths\na,2\n")
    assert main(COMMAND.split()) == 0
    assert main([*COMMAND.split(), "--draw"]) == 2
    assert "--force" in capsys.readouterr().err
    assert main([*COMMAND.split(), "--draw", "--force", "--method", "sidewalk"]) == 0
    assert pd.read_csv("base/aligned.csv").outcome.tolist() in ([0, 1, 0, 1], [0, 0, 1, 1])


def test_a_missed_target_is_a_warning_or_with_strict_a_failure(tmp_path, capsys):
    (tmp_path / "targets.csv").write_text("zone,deaths\na,3.5\n")
    assert main([*COMMAND.split(), "--strict"]) == 1
    assert not (tmp_path / "base").exists()
    assert main(COMMAND.split()) == 0
    assert capsys.readouterr().err.count("1 to 3") == 2


def test_a_number_may_stand_for_the_targets():
    assert main(["align", "people.csv", "--columns", "dies", "1,85", "--out", "base"]) == 0
    assert pd.read_csv("base/aligned.csv").dies.sum() == pytest.approx(1.85)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("--by", "--byy", "there is no flag --byy. Did you mean '--by'?"),
        ("dies", "dies lives", "'lives' is one argument too many"),
    ],
)
def test_a_stray_word_is_explained(capsys, old, new, message):
    with pytest.raises(SystemExit, match="2"):
        main(COMMAND.replace(old, new).split())
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("targets", "flags", "message"),
    [
        ("Where,What\nzone,deaths\na,2", "", "If row 2 is its header, remove the rows above"),
        ("zone,deaths\na,2", "--rename zome=x", "no table has a column 'zome' to rename"),
        ("zone,deaths\na,2000", "--strict", "only 4 individuals. Do they need weights"),
    ],
)
def test_a_likely_slip_is_named(tmp_path, capsys, targets, flags, message):
    (tmp_path / "targets.csv").write_text(targets)
    assert main(f"{COMMAND} {flags}".split()) != 0
    assert message in capsys.readouterr().err


def test_ids_scores_and_free_outcomes_have_flags(tmp_path, capsys):
    (tmp_path / "p.csv").write_text("who,a,b,c,s,t\nx,.2,.4,.4,1,0\ny,.8,.1,.1,0,0\nz,.2,0,.8,5,0")
    flags = "--columns a,b,c --free b,c --draw --id who --scores s,t,t --out base"
    assert main(f"align p.csv 2 {flags}".split()) == 0
    assert (pd.read_csv("base/aligned.csv").outcome == "a").tolist() == [True, False, True]
    assert pd.read_csv("base/fit.csv").drawn[0] == 2
    options = json.loads((tmp_path / "base/run.json").read_text())["options"]
    assert (options["id"], options["method"], options["free"]) == ("who", "sort", ["b", "c"])
    assert "The drawn counts are the aligned ones." in capsys.readouterr().err
