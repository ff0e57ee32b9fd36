"""A run owns its folder and its files, and touches no others."""

import gc
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, synthesize
from jaxsynth.frames.output.locks import claimed
from tests.cli.commands import ENVIRONMENT, TOWN, contents, jaxsynth, leave_unfinished

ALIGN = "align chances.csv 0.4 --shares --columns p"


@pytest.fixture
def unfinished(here, monkeypatch):
    return lambda command: leave_unfinished(command, monkeypatch)


def test_a_live_run_keeps_others_out_and_a_dead_one_does_not(here, capsys):
    command = [sys.executable, "-m", "jaxsynth", *TOWN.split(), "--out", "out"]
    with subprocess.Popen([*command, "--members", "99999"], env=ENVIRONMENT) as first:
        try:
            while not list(here.glob("out/.unfinished/*.npz")):
                assert first.poll() is None
                time.sleep(0.01)
            for flags in "--force --seed 1", "--members 99999 --resume", "--member-range 0:1":
                assert jaxsynth(f"{TOWN} --out out {flags}") == 2
                assert "another run is at work in out" in capsys.readouterr().err
        finally:
            first.kill()
    assert jaxsynth(f"{TOWN} --out out --force --seed 1") == 0
    assert set(contents(here / "out")) == {"population-0000.csv", "fit.csv", "run.json"}


def test_ranges_share_a_folder_unless_they_overlap(here):
    population = synthesize("sample.csv", ["work.csv"], backend="numpy")
    with claimed(here / "out", range(2)):
        assert jaxsynth(f"{TOWN} --members 4 --member-range 2:4 --out out") == 0
        assert jaxsynth(f"{TOWN} --members 4 --member-range 1:2 --out out --force") == 2
        with pytest.raises(InputError, match="another run"):
            population.write("out", force=True)


def test_members_of_two_runs_are_not_mixed_in_silence(here, capsys):
    ranged = f"{TOWN} --members 4 --out out --member-range"
    assert jaxsynth(f"{ranged} 0:2") == 0
    assert jaxsynth(f"{ranged} 2:4 --seed 1") == 2
    assert "seed was 0 and is 1" in capsys.readouterr().err
    assert jaxsynth(f"{ranged} 2:4 --seed 1 --force") == 0
    assert "warning: out/run-0000-0001.json is of another run" in capsys.readouterr().err
    assert jaxsynth(f"{TOWN} --out out --force") == 0
    assert set(contents(here / "out")) == {"population-0000.csv", "fit.csv", "run.json"}


def test_a_member_drawn_again_leaves_the_rest_of_its_run(here):
    assert jaxsynth(f"{TOWN} --members 3 --out out") == 0
    before = contents(here / "out")
    assert jaxsynth(f"{TOWN} --members 3 --member-range 1:2 --out out --force") == 0
    assert before.items() <= contents(here / "out").items()


def test_force_touches_only_files_on_record_or_to_be_written(here):
    assert jaxsynth(f"{TOWN} --members 2 --report --out out") == 0
    names = ["report-2020-2021.html", "run-2020-2021.json", "fit.parquet", "population-0007.csv"]
    mine = {name: json.dumps({"files": names}).encode() for name in names}
    for name, content in mine.items():
        (here / "out" / name).write_bytes(content)
    assert jaxsynth(f"{TOWN} --out out --force") == 0
    now = contents(here / "out")
    assert set(now) - set(mine) == {"population-0000.csv", "fit.csv", "run.json"}
    assert mine.items() <= now.items()


@pytest.mark.parametrize(("first", "second"), [(TOWN, ALIGN), (ALIGN, TOWN)])
def test_one_command_never_replaces_anothers_results(here, capsys, first, second):
    Path("chances.csv").write_text("p\n0.2\n0.5\n")
    assert jaxsynth(f"{first} --out out") == 0
    before = contents(here / "out")
    assert jaxsynth(f"{second} --out out --force") == 2
    assert f"results of `jaxsynth {first.split()[0]}`" in capsys.readouterr().err
    assert contents(here / "out") == before


@pytest.mark.parametrize(
    "command",
    [
        "summarize b.xlsx#Sheet1 --out b.xlsx",
        "summarize b.xlsx --out ./link.xlsx",
        "simulate sample.csv --rows 5 --out out/../sample.csv",
    ],
)
def test_an_input_is_never_replaced_under_whatever_name(here, capsys, command):
    pd.read_csv("sample.csv").to_excel("b.xlsx", index=False)
    os.link("b.xlsx", "link.xlsx")
    os.mkdir("out")
    assert jaxsynth(f"{command} --force") == 2
    assert "is an input" in capsys.readouterr().err


def test_the_record_and_the_report_hold_every_warning(here, capsys):
    Path("sex.csv").write_text("Residents by sex\nzone,female,male\na,..,5\nb,3,4,\nc,1\n")
    assert jaxsynth("synthesize sample.csv sex.csv --report --out out") == 0
    printed = [x[9:] for x in capsys.readouterr().err.splitlines() if x.startswith("warning: ")]
    assert len(printed) == 3
    assert json.loads(Path("out/run.json").read_text())["warnings"] == printed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "left uncontrolled" in page
    assert "Residents by sex" in page


def test_an_alignments_record_holds_its_warnings(here):
    Path("chances.csv").write_text("p,q\n0.2,1\n0.5\n")
    assert jaxsynth(f"{ALIGN} --out out") == 0
    assert "row 3 has 1 cells" in json.loads(Path("out/run.json").read_text())["warnings"][0]


def test_resuming_on_another_kind_of_machine_is_refused(unfinished, monkeypatch, capsys):
    unfinished(f"{TOWN} --out out")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert jaxsynth(f"{TOWN} --out out --resume") == 2
    assert "platform was 'cpu' and is 'gpu'" in capsys.readouterr().err


def test_inputs_may_move_before_resuming_unless_that_changes_their_meaning(unfinished, capsys):
    Path("n.csv").write_text("n\n50\n")
    Path("sex.csv").write_text("f,m\n.5,.5\n")
    unfinished("synthesize --no-sample sex.csv --total n.csv --out out")
    os.mkdir("moved")
    shutil.copy("sex.csv", "gender.csv")
    assert jaxsynth("synthesize --no-sample gender.csv --total n.csv --out out --resume") == 2
    assert "read otherwise" in capsys.readouterr().err
    for name in "sex.csv", "n.csv":
        shutil.move(name, "moved")
    moved = "moved/sex.csv --total moved/n.csv"
    assert jaxsynth(f"synthesize --no-sample {moved} --out out --resume") == 0


def test_a_part_of_an_earlier_attempt_is_drawn_again(unfinished, here):
    unfinished(f"{TOWN} --out first --seed 1")
    unfinished(f"{TOWN} --out out")
    for part in here.glob("first/.unfinished/*.npz"):
        shutil.copy(part, "out/.unfinished")
    assert jaxsynth(f"{TOWN} --out out --resume") == jaxsynth(f"{TOWN} --out plain") == 0
    assert contents(here / "out") == contents(here / "plain")


@pytest.mark.parametrize(
    "error",
    [MemoryError(), RuntimeError("can't start new thread"), RuntimeError("RESOURCE_EXHAUSTED")],
)
def test_running_out_of_memory_is_a_refusal(here, monkeypatch, capsys, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(np, "save", fail)  # which a worker calls for each part that it has drawn
    assert jaxsynth(f"{TOWN} --out out") == 2
    *readings, said = capsys.readouterr().err.splitlines()
    assert (len(readings), said[:20]) == (3, "error: out of memory")


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is Linux's")
def test_a_limit_on_address_space_counts_as_the_machines_memory(here):
    Path("chances.csv").write_text("p\n" + "0.5\n" * 1000)
    command = (
        f"ulimit -v 4000000; {sys.executable} -m jaxsynth {ALIGN} --draw --members 30000 --out o"
    )
    done = subprocess.run(command, shell=True, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 2
    assert "needs about" in done.stderr


@pytest.mark.parametrize("runs", [2, pytest.param(200, marks=pytest.mark.slow)])
def test_runs_finish_however_often_threads_switch(here, runs):
    Path("two.csv").write_text("female,male\n5,6\n")
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    sys.setswitchinterval(1e-5)
    gc.set_threshold(20)
    try:
        for seed in range(runs):
            members = 200 if seed == 0 else 12
            flags = f"--members {members} --seed {seed} --backend numpy --out out --force"
            assert jaxsynth(f"synthesize sample.csv two.csv {flags}") == 0
    finally:
        sys.setswitchinterval(interval)
        gc.set_threshold(*thresholds)


def test_jaxs_settings_for_random_numbers_make_no_difference(here):
    command = f"{TOWN} --members 2 --variation bootstrap --out"
    assert jaxsynth(f"{command} plain") == 0
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        assert jaxsynth(f"{command} other") == 0
    plain, other = (Path(x, "population-0001.csv").read_bytes() for x in ("plain", "other"))
    assert plain == other
