"""Runs that are killed, that overlap, or that have less of the machine than it has."""

import os
import signal
import sys
import threading
import time

import pandas as pd
import pytest
import threadpoolctl

from jaxsynth import synthesize
from jaxsynth._backend import machine
from jaxsynth.cli.town import made_up_town
from jaxsynth.frames.output.locks import scratch_folder
from jaxsynth.synthesis.streamed.reweighting import Reweighting
from tests.cli.commands import TOWN, contents, jaxsynth, leave_unfinished
from tests.ensembles.launch import finish, python
from tests.frames.projects.examples import make_project, run


@pytest.mark.slow
def test_of_two_tasks_with_other_seeds_that_start_together_one_is_refused(here):
    task = "-m", "jaxsynth", *TOWN.split(), "--members", 4, "--out", "out"
    with (
        python(*task, "--member-range", "0:2", "--seed", 1) as first,
        python(*task, "--member-range", "2:4", "--seed", 2) as second,
    ):
        done, refused = sorted(map(finish, (first, second)))
    assert (done[0], refused[0]) == (0, 2)
    assert "is of another run" in refused[1]
    assert len(list(here.glob("out/population-*"))) == 2


def test_a_task_is_refused_beside_an_unfinished_one_of_another_seed(here, monkeypatch, capsys):
    task = f"{TOWN} --members 4 --out out --member-range"
    leave_unfinished(f"{task} 0:2", monkeypatch)
    assert jaxsynth(f"{task} 2:4 --seed 1") == 2
    assert "seed was 0 and is 1" in capsys.readouterr().err
    assert jaxsynth(f"{task} 2:4") == 0


@pytest.mark.parametrize("left", [None, 0, 100], ids=["gone", "emptied", "cut short"])
def test_resuming_writes_a_damaged_result_again(here, left):
    assert jaxsynth(f"{TOWN} --out out") == 0
    whole, path = contents(here / "out"), here / "out/population-0000.csv"
    path.unlink() if left is None else os.truncate(path, left)
    assert jaxsynth(f"{TOWN} --out out --resume") == 0
    assert contents(here / "out") == whole


def test_resuming_touches_no_file_that_was_edited_or_not_asked_for(here, capsys):
    assert jaxsynth(f"{TOWN} --members 3 --report --out out") == 0
    whole, out = contents(here / "out"), here / "out"
    lines = whole["population-0001.csv"].splitlines(keepends=True)
    edits = {"population-0001.csv": b"".join(lines[:5] + lines[900:])}
    edits["population-0000.csv"] = whole["population-0000.csv"].replace(b"Castle", b"Palace")
    for name, text in edits.items():
        (out / name).write_bytes(text)
    (out / "population-0002.csv").unlink()
    assert jaxsynth(f"{TOWN} --members 3 --out out --resume") == 0
    assert "population-0001.csv has been edited" in capsys.readouterr().err
    assert contents(out) == whole | edits


def test_the_next_run_removes_a_killed_runs_files_but_not_a_live_ones(tmp_path):
    folder = make_project(tmp_path / "project")
    (folder / "output").mkdir(exist_ok=True)
    with scratch_folder(folder / "output") as live:
        (dead := folder / "output/.partial-abcd1234").mkdir()
        (dead / "synthetic_households.csv").write_text("household_id\n")
        (dead / ".lock").touch()
        (users := folder / "output/.partial-20260101").mkdir()
        run(folder)
        assert set(folder.glob("output/.partial-*")) == {live, users}


@pytest.mark.skipif(sys.platform != "linux", reason="it watches the process through /proc")
@pytest.mark.parametrize("library", ["numpy", "jaxlib", "pandas"])
def test_ctrl_c_while_a_library_loads_is_one_line(here, library):
    with python("-m", "jaxsynth", *TOWN.split(), "--members", 500, "--out", "out") as process:
        while f"/{library}/" not in (here / f"/proc/{process.pid}/maps").read_text():
            assert process.poll() is None
            time.sleep(0.001)
        process.send_signal(signal.SIGINT)
        assert finish(process) == (130, "error: interrupted\n")


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        (
            "0::/slurm/job_7/step_0\n",
            {
                "slurm/job_7/memory.max": "123456789",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/cpu.max": "50000 100000",
                "slurm/job_7/step_0/cpu.max": "max 100000",
                "slurm/job_8/memory.max": "5",
            },
        ),
        (
            "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/\n",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                "memory/slurm/job_7/memory.limit_in_bytes": "123456789",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
                "cpu/slurm/job_7/cpu.cfs_quota_us": "100000",
                "cpu/slurm/job_7/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_the_limits_of_a_nested_control_group_are_read(tmp_path, monkeypatch, membership, limits):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (texts | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_ROOT", tmp_path)
    assert (machine.usable_memory(), machine.usable_cores()) == (123456789, 1)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="cores cannot be pinned here")
def test_a_process_that_is_pinned_to_one_core_counts_one():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        assert machine.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, cores)


def test_two_calls_that_overlap_leave_blas_as_it_was(monkeypatch):
    town, fit = made_up_town(), Reweighting.fit
    inside = {seed: threading.Event() for seed in (1, 2)}

    def held_until_the_first_has_ended(engine, blocks, each, resample):
        inside[resample[0]].set()
        inside[2].wait() if resample[0] == 1 else threads[1].join()
        return fit(engine, blocks, each, resample)

    def call(seed):
        options = {"backend": "numpy", "variation": "bootstrap", "seed": seed}
        synthesize(town["sample"], [town["age_sex"]], **options)

    def blas_threads():
        return pd.DataFrame(threadpoolctl.threadpool_info()).query("user_api == 'blas'").num_threads

    monkeypatch.setattr(Reweighting, "fit", held_until_the_first_has_ended)
    threads = {seed: threading.Thread(target=call, args=[seed]) for seed in inside}
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        for seed, thread in threads.items():
            thread.start()
            inside[seed].wait()
        threads[2].join()
        assert set(blas_threads()) == {2}
