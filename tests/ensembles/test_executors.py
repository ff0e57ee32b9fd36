"""Work that is shared through an executor gives the bytes of one process."""

import contextlib
import multiprocessing
import os
import shlex
import signal
import socket
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import distributed
import jax
import numpy as np
import pandas as pd
import pytest

import jaxsynth
from jaxsynth.cli.main import main
from jaxsynth.cli.town import made_up_town
from tests.ensembles.launch import LOOPBACK, finish, free_address, open_hosts, python
from tests.frames.projects.examples import EVERY_TABLE, make_project

TOWN = shlex.split("synthesize sample.csv age_sex.csv work.csv --variation bootstrap")
SAMPLE, AGES, WORK = map(made_up_town().get, ["sample", "age_sex", "work"])


class Recording(Executor):
    """Passes tasks on, and notes the size of each."""

    def __init__(self, executor):
        self.executor, self.sizes = executor, []

    def submit(self, *task):
        self.sizes.append(len(cloudpickle.dumps(task)))
        return self.executor.submit(*task)


def files(folder):
    paths = filter(os.path.isfile, folder.rglob("*"))
    return {path.relative_to(folder): path.read_bytes() for path in paths}


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in made_up_town().items():
        table.to_csv(f"{name}.csv", index=False)
    return tmp_path


@contextlib.contextmanager
def cluster(folder, workers=2):
    """A scheduler and workers, as processes that start outside the folder of the run."""
    address, loopback = f"tcp://{free_address()}", ["--host", "127.0.0.1"]
    quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = ["-m", "distributed.cli.dask_worker", address, *loopback, *quiet, "--no-nanny"]
    worker += ["--nthreads", 1, "--local-directory", folder / "dask"]
    with contextlib.ExitStack() as stack, contextlib.chdir(os.sep):
        scheduler = ["-m", "distributed.cli.dask_scheduler", "--host", address, *quiet]
        stack.enter_context(python(*scheduler))
        processes = [stack.enter_context(python(*worker)) for _ in range(workers)]
        with contextlib.chdir(folder), distributed.Client(address) as client:
            client.wait_for_workers(workers, timeout=120)
            assert all(open_hosts(process.pid) == LOOPBACK for process in processes)
            yield client, processes


@pytest.mark.parametrize(
    "options",
    [
        {"members": 3},
        {"members": 3, "variation": "bootstrap", "max_expansion": 6},
        {"weights_only": True},
        {"method": "cbjf", "ordinal": {"work": None}, "members": 2},
    ],
    ids=["rounding", "bootstrap with caps", "weights", "cbjf"],
)
@pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
def test_a_pool_of_processes_writes_the_files_of_one(pool, tmp_path, options):
    if "ordinal" in options:
        options = options | {"ordinal": {"work": sorted(SAMPLE.work.unique())}}
    for name, executor in {"one": None, "pool": pool}.items():
        population = jaxsynth.synthesize(
            SAMPLE, [AGES, WORK], backend="numpy", executor=executor, **options
        )
        population.write(tmp_path / name)
    assert files(tmp_path / "pool") == files(tmp_path / "one")


def test_workers_keep_earlier_households_and_draw_without_a_sample(pool):
    earlier = jaxsynth.synthesize(SAMPLE, [AGES], backend="numpy", seed=5)
    for sample, options in (SAMPLE, {"earlier": earlier}), (None, {}):
        one, shared = (
            jaxsynth.synthesize(sample, [AGES], backend="numpy", executor=executor, **options)
            for executor in (None, pool)
        )
        pd.testing.assert_frame_equal(shared.individuals(), one.individuals())


def test_a_project_on_a_pool_writes_the_files_of_one_process(pool, tmp_path):
    folder = make_project(tmp_path / "project", output_tables=EVERY_TABLE)
    for name, executor in {"one": None, "pool": pool}.items():
        jaxsynth.populationsim(
            output=name, working_dir=folder, members=2, backend="numpy", executor=executor
        )
    assert files(folder / "pool") == files(folder / "one")


def test_the_sample_is_not_sent_with_every_task(pool):
    sample = pd.DataFrame({"sex": np.tile(["f", "m"], 50_000)})
    sexes = pd.DataFrame({"zone": ["a", "b"], "f": [3, 4], "m": [5, 6]})
    recording = Recording(pool)
    jaxsynth.synthesize(sample, [sexes], members=40, backend="numpy", executor=recording)
    large = [size for size in recording.sizes if size > len(sample)]
    assert len(recording.sizes) > 40
    # A pool cannot be told which worker takes a task, so a copy may go to one that has it.
    assert 1 <= len(large) <= 4


def test_an_ensemble_on_a_pool_has_the_bytes_of_one_process_in_the_callers_precision(pool):
    table = np.arange(4.0)

    def member(key, scale):
        return {"draw": scale * jax.random.normal(key, (4,)) @ table, "key": key}

    def results(executor):
        options = {"over": [1.0, 3.0], "batch_size": 3, "executor": executor}
        stack = jaxsynth.run_ensemble(member, 0, 7, **options)
        reduce = ["variance", 0.9]
        figures = jaxsynth.run_ensemble(
            lambda *x: member(*x)["draw"], 0, 7, reduce=reduce, **options
        )
        arrays = stack["draw"], jax.random.key_data(stack["key"]), *figures.values()
        return [np.asarray(array).tobytes() for array in arrays]

    for x64 in True, False:
        with jax.enable_x64(x64):
            assert results(pool) == results(None)


def test_an_error_in_a_worker_comes_back_as_itself(pool):
    caller = os.getpid()

    def member(key):
        if os.getpid() != caller:
            raise ZeroDivisionError("only in a worker")
        return key

    with pytest.raises(ZeroDivisionError, match="only in a worker"):
        jaxsynth.run_ensemble(member, 0, 2, executor=pool)


RATES = {"death": 0.1}


def death_rate(key):
    return jaxsynth.logit_scale_binary(jax.random.uniform(key, (9,)), 9 * RATES["death"]).shifts


@pytest.mark.slow
def test_a_worker_that_imports_another_model_than_the_callers_is_refused(pool, monkeypatch):
    here, there = (jaxsynth.run_ensemble(death_rate, 0, 2, executor=x) for x in (None, pool))
    np.testing.assert_array_equal(there, here)
    monkeypatch.setitem(RATES, "death", 0.5)
    with pytest.raises(jaxsynth.InputError, match="something else on a worker"):
        jaxsynth.run_ensemble(death_rate, 0, 2, executor=pool)


def test_few_results_are_asked_for_ahead_of_a_slow_one():
    class FirstIsSlow(ThreadPoolExecutor):
        def submit(self, work, *task):
            def delayed():
                if task[-1] == 0:
                    time.sleep(0.3)
                    asked_meanwhile.append(len(asked))
                return work(*task)

            asked.add(task[-1])
            return super().submit(delayed)

    asked, asked_meanwhile = set(), []
    with FirstIsSlow(2) as threads:
        jaxsynth.run_ensemble(jax.random.uniform, 0, 60, batch_size=1, executor=threads)
    assert len(asked) == 60
    assert max(asked_meanwhile) < 12


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_worker_that_is_forked_from_jax_says_so_and_does_not_hang():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forked,
        pytest.raises(jaxsynth.InputError, match="spawn"),
    ):
        jaxsynth.run_ensemble(jax.random.uniform, 0, 2, executor=forked)


def test_what_is_no_executor_is_refused():
    with pytest.raises(jaxsynth.InputError, match="Executor, not 4"):
        jaxsynth.synthesize(SAMPLE, [AGES], executor=4)


def test_threads_are_an_executor_too():
    with ThreadPoolExecutor(3) as threads:
        one, shared = (
            jaxsynth.synthesize(SAMPLE, [AGES], members=4, backend="numpy", executor=executor)
            for executor in (None, threads)
        )
    pd.testing.assert_frame_equal(shared.individuals(3), one.individuals(3))


def test_a_scheduler_without_dask_names_what_to_install(here, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "jaxsynth.ensembles.dask_cluster", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main([*TOWN, "--out", "out", "--scheduler", free_address()]) == 2
    assert "pip install distributed" in capsys.readouterr().err


def test_a_server_that_is_no_scheduler_is_named(here, capsys):
    def refuse():
        with server.accept()[0] as connection:
            connection.recv(4096)
            connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server, ThreadPoolExecutor(1) as threads:
        threads.submit(refuse)
        address = f"127.0.0.1:{server.getsockname()[1]}"
        assert main([*TOWN, "--out", "out", "--scheduler", address]) == 2
    assert "no Dask scheduler" in capsys.readouterr().err


@pytest.mark.slow
def test_a_killed_dask_worker_loses_nothing_and_a_killed_command_resumes(here):
    six = [*TOWN, "--members", "6", "--backend", "jax", "--no-cache"]
    assert main([*six, "--out", "one"]) == 0

    def midway(out, process):
        while not any(here.glob(f"{out}/.unfinished/*.npz")):
            assert process.poll() is None, finish(process)
            time.sleep(0.002)

    with cluster(here) as (client, workers):
        command = "-m", "jaxsynth", *six, "--scheduler", client.scheduler.address
        with python(*command, "--out", "two") as process:
            midway("two", process)
            busy = next(address for address, tasks in client.processing().items() if tasks)
            os.kill(client.run(os.getpid, workers=[busy])[busy], signal.SIGKILL)
            status, output = finish(process)
        assert status == 0, output
        assert sorted(worker.poll() or 0 for worker in workers) == [-signal.SIGKILL, 0]

        with python(*command, "--out", "resumed") as process:
            midway("resumed", process)
        assert not (here / "resumed/run.json").exists()
        with python(*command, "--out", "resumed", "--resume") as process:
            assert finish(process)[0] == 0
    assert files(here / "two") == files(here / "resumed") == files(here / "one")
