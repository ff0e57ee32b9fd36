import contextlib
import shlex
import socket
import time

import numpy as np
import pytest

from jaxsynth.cli.main import main
from jaxsynth.cli.town import made_up_town
from jaxsynth.ensembles.processes import Team
from tests.ensembles.launch import LOOPBACK, finish, free_address, open_hosts, python
from tests.ensembles.two_processes import results

TOWN = shlex.split("synthesize sample.csv age_sex.csv work.csv --variation bootstrap")


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAX_COORDINATOR_BIND_ADDRESS", raising=False)
    for name, table in made_up_town().items():
        table.to_csv(f"{name}.csv", index=False)
    return tmp_path


@contextlib.contextmanager
def pair(flags, second=""):
    """The command in two processes, of which the second may be given more flags."""
    command = ["-m", "jaxsynth", *TOWN, *flags.split(), "--coordinator", free_address()]
    command += ["--processes", 2, "--process-id"]
    with python(*command, 0) as first, python(*command, 1, *second.split()) as other:
        yield first, other


def wait_for(pattern, directory, process):
    while not any(directory.glob(pattern)):
        assert process.poll() is None, finish(process)
        time.sleep(0.005)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def test_shares_cover_the_work_once():
    for count in 0, 2, 7:
        shares = [range(count)[Team(rank, 3).share(count)] for rank in range(3)]
        assert [i for share in shares for i in share] == list(range(count))
        assert np.ptp([len(share) for share in shares]) <= 1


@pytest.mark.slow
def test_an_ensemble_on_two_processes_equals_that_on_one(tmp_path):
    command = "-m", "tests.ensembles.two_processes", free_address()
    with (
        python(*command, 0, tmp_path / "0.npz", devices=2) as first,
        python(*command, 1, tmp_path / "1.npz", devices=2) as second,
    ):
        expected = {name: np.asarray(x) for name, x in results(None).items()}
        for rank, (status, output) in enumerate(map(finish, (first, second))):
            assert status == 0, output
            with np.load(tmp_path / f"{rank}.npz") as saved:
                np.testing.assert_equal(dict(saved), expected)


@pytest.mark.slow
def test_the_command_in_two_processes_writes_the_bytes_of_one(here):
    with pair("--members 9 --out two") as (first, second):
        wait_for("two/.unfinished", here, first)
        assert open_hosts(first.pid) == open_hosts(second.pid) == LOOPBACK
        for status, output in map(finish, (first, second)):
            assert status == 0, output
    assert main([*TOWN, "--members", "9", "--out", "one"]) == 0
    assert contents(here / "two") == contents(here / "one")


@pytest.mark.slow
def test_a_process_with_other_options_stops_both_before_any_work(here):
    with pair("--members 2 --out out", "--seed 1") as processes:
        first, second = map(finish, processes)
    # Its first two lines say how the two tables were read.
    last = ["error: process 1 stopped: the processes differ in their seed"]
    assert (first[0], first[1].splitlines()[2:]) == (2, last)
    assert second == (2, "error: the processes differ in their seed\n")
    assert not list(here.rglob("*.npz"))


@pytest.mark.slow
@pytest.mark.parametrize("victim", [0, 1])
@pytest.mark.parametrize("signal", [2, 9], ids=["Ctrl-C", "killed"])
def test_a_process_that_ends_midway_ends_the_other_and_one_can_resume(here, victim, signal):
    with pair("--members 60 --out two --process-timeout 15") as processes:
        # Member 30 is the first of the second process's share.
        wait_for(f"two/.unfinished/*-member-{30 * victim}.npz", here, processes[0])
        processes[victim].send_signal(signal)
        status, output = finish(processes[1 - victim], 60)
    assert status != 0
    if signal == 2:
        assert output.endswith(f"error: process {victim} stopped: KeyboardInterrupt\n")
    for flags in "--out two --resume", "--out one":
        assert main([*TOWN, "--members", "60", *flags.split()]) == 0
    assert contents(here / "two") == contents(here / "one")


@pytest.mark.slow
def test_a_process_that_never_comes_is_not_awaited_for_ever(here):
    with pair("--out out --process-timeout 2", "--members 0") as processes:
        first, second = (finish(process, 60)[0] for process in processes)
    assert first != 0
    assert second == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--processes 2", "go together"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "takes HOST:PORT"),
        ("--coordinator {} --processes 2 --process-id 2", "they are 2 and 2"),
        ("--coordinator {} --processes 2 --process-id 0 --process-timeout 0", "from 1 to"),
        ("--coordinator {} --processes 2 --process-id 0", "cannot listen on 127.0.0.1:"),
    ],
)
def test_bad_flags_and_a_port_in_use_are_named(here, capsys, flags, message):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = flags.format(f"127.0.0.1:{taken.getsockname()[1]}")
        assert main([*TOWN, "--out", "out", *flags.split()]) == 2
    assert message in capsys.readouterr().err
