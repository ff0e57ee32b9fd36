import errno
import json
import random
import shlex
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import NAMUR_MARGINS, read_namur
from benchmarks.regions import CALM_HOUSEHOLDS
from jaxsynth.cli.main import main
from tests.cli.commands import ENVIRONMENT, TOWN, contents, jaxsynth


def test_the_demo_prints_a_command_that_repeats_it(tmp_path, capsys):
    out = tmp_path / "my town"
    assert main(["demo", "--out", str(out)]) == 0
    printed = capsys.readouterr()
    assert "Every control is met" in printed.err
    assert "made up" in (out / "README.txt").read_text()
    first = contents(out / "results")
    assert len(first) == 12
    assert main([*shlex.split(printed.out)[1:], "--force"]) == 0
    assert contents(out / "results") == first
    assert main(["demo", "--out", str(out)]) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Docks,", "Docks,-", "work.csv, row 3, column 'full time': '-"),
        ("Docks,", "Docks,about ", "work.csv, row 3, column 'full time': 'about"),
        ("full time", "ful time", "Did you mean 'full time'?"),
        (None, None, "work.csv: no such file"),
    ],
)
def test_bad_input_exits_with_2_names_the_place_and_leaves_nothing(here, capsys, old, new, message):
    path = here / "work.csv"
    path.write_text(path.read_text().replace(old, new)) if old else path.unlink()
    assert jaxsynth(f"{TOWN} --out out") == 2
    error = capsys.readouterr().err
    assert message in error
    assert error.count("\n") == 1
    assert not (here / "out").exists()


def test_strict_exits_with_1_and_writes_nothing(here, capsys):
    table = pd.read_csv("work.csv")
    table.loc[1, "full time"] += 1
    table.to_csv("work.csv", index=False)
    assert jaxsynth(f"{TOWN} --out out --strict") == 1
    assert not (here / "out").exists()
    assert jaxsynth(f"{TOWN} --out out") == 0
    assert "warning: The totals differ in 1 zone(s): Docks" in capsys.readouterr().err
    assert not json.loads((here / "out" / "run.json").read_text())["all_met"]


def test_no_sample_and_weights_only(here):
    assert jaxsynth("synthesize --no-sample age_sex.csv work.csv --out free") == 0
    people = pd.read_csv("free/population-0000.csv")
    assert pd.crosstab(people.zone, people.work).reset_index().equals(pd.read_csv("work.csv"))
    assert jaxsynth(f"{TOWN} --weights-only --bounds 0.1 9 --out weights") == 0
    assert set(contents(here / "weights")) == {"weights.csv", "fit.csv", "run.json"}
    assert pd.read_csv("weights/weights.csv").weight.sum() == pytest.approx(len(people))


@pytest.mark.parametrize(
    "bounds", ["--bounds 0.5 4", "--bounds 0.5,4", "--bounds=0.5,4", "--bounds 0,5 4"]
)
def test_flags_may_stand_before_and_between_the_files(here, bounds):
    assert jaxsynth(f"synthesize {bounds} sample.csv --weights-only work.csv --out out") == 0
    assert json.loads((here / "out/run.json").read_text())["options"]["bounds"] == [0.5, 4]


def test_a_total_may_have_marks_between_thousands(here, capsys):
    (here / "sex.csv").write_text("female,male\n0.5,0.5\n")
    assert jaxsynth("synthesize sample.csv sex.csv --total 1.000 --out out") == 2
    assert "decimals or thousands" in capsys.readouterr().err
    assert jaxsynth("synthesize sample.csv sex.csv --total 1,000 --drop age,work --out out") == 0
    assert "The sample was not weighted" in capsys.readouterr().err
    people = pd.read_csv("out/population-0000.csv")
    assert (len(people), list(people)) == (1000, ["zone", "sex", "tenure", "income", "weight"])


def test_ranges_of_members_add_up_to_the_whole_run(here):
    assert jaxsynth(f"{TOWN} --members 3 --out whole") == 0
    for part in "2:3", "0:2":
        assert jaxsynth(f"{TOWN} --members 3 --member-range {part} --out parts") == 0
    whole, parts = contents(here / "whole"), contents(here / "parts")
    assert all(parts[name] == whole[name] for name in whole if name.startswith("population"))
    fits = [pd.read_csv(f"parts/fit-{part}.csv") for part in ("0000-0001", "0002-0002")]
    assert pd.concat(fits, ignore_index=True).equals(pd.read_csv("whole/fit.csv"))


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_leaves_no_half_file_and_can_be_resumed(
    here, monkeypatch, capsys, failure, status
):
    path_open = Path.open

    def open_and_fail(path, *arguments, **keywords):
        if not path.name.startswith("population"):
            return path_open(path, *arguments, **keywords)
        with path_open(path, "w") as file:
            file.write("half")
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", open_and_fail)
        assert jaxsynth(f"{TOWN} --out out") == status
    assert not list((here / "out").rglob("*.csv"))
    assert jaxsynth(f"{TOWN} --out out") == 2
    assert jaxsynth(f"{TOWN} --out out --resume --seed 1") == 2
    assert "seed was 0 and is 1" in capsys.readouterr().err
    assert jaxsynth(f"{TOWN} --out out --resume") == 0
    assert set(contents(here / "out")) == {"population-0000.csv", "fit.csv", "run.json"}
    (here / "work.csv").write_text((here / "work.csv").read_text() + "\n")
    assert jaxsynth(f"{TOWN} --out out --resume") == 2
    assert "work.csv has changed" in capsys.readouterr().err


def test_a_killed_run_resumes_to_the_bytes_of_an_unbroken_one(here):
    command = f"{TOWN} --members 40 --variation bootstrap --out"
    assert jaxsynth(f"{command} unbroken") == 0
    moment = random.Random(0).randrange(1, 30)
    with subprocess.Popen(
        [sys.executable, "-m", "jaxsynth", *command.split(), "killed"],
        env=ENVIRONMENT,
    ) as process:
        while process.poll() is None and len(list(here.glob("killed/.unfinished/*.npz"))) < moment:
            time.sleep(0.002)
        process.kill()
    assert not (here / "killed" / "run.json").exists()
    assert jaxsynth(f"{command} killed --resume") == 0
    assert contents(here / "killed") == contents(here / "unbroken")


@pytest.mark.slow
def test_namur_is_exact_in_ten_different_members(data, tmp_path, monkeypatch):
    monkeypatch.chdir(data / "namur")
    margins = " ".join(sorted(NAMUR_MARGINS.values()))
    flags = "--zone com --weight Freq --rename gender=sex --members 10"
    assert jaxsynth(f"synthesize BelgiqueConting.txt {margins} {flags} --out {tmp_path}") == 0
    files = sorted(tmp_path.glob("population-*.csv"))
    assert len({path.read_bytes() for path in files}) == 10
    filled = read_namur("BelgiqueConting.txt").query("Freq > 0")[list(NAMUR_MARGINS)]
    for path in files:
        people = pd.read_csv(path, dtype=str).value_counts(["com", *NAMUR_MARGINS]).reset_index()
        assert people["count"].sum() == people.merge(filled)["count"].sum() == 476_835
        for column, name in NAMUR_MARGINS.items():
            wanted = read_namur(name).set_index(["com", column]).COUNT
            counted = (
                people.groupby(["com", column])["count"].sum().reindex(wanted.index, fill_value=0)
            )
            np.testing.assert_array_equal(counted, wanted)


def test_calm_from_populationsims_own_files(data, tmp_path, monkeypatch):
    monkeypatch.chdir(data / "calm")
    assert main([*CALM_HOUSEHOLDS.arguments(), "--out", str(tmp_path)]) == 0
    assert len(pd.read_csv(tmp_path / "population-0000.csv")) == 62_041
    assert CALM_HOUSEHOLDS.recount(tmp_path).error.abs().sum() <= 20
