"""What the command does before and between runs: its help, and its cache of compiled programs."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from jaxsynth.cli.main import COMMANDS, build_parser

ROOT = Path(__file__).parents[2]
RUN = "synthesize sample.csv sexes.csv --backend jax --no-progress --force --out out"


def test_help_and_version_import_no_heavy_library():
    code = f"""
import contextlib, sys
from jaxsynth.cli.main import main
for words in ["--version"], ["--help"], *([name, "--help"] for name in {COMMANDS}):
    with contextlib.suppress(SystemExit):
        main(words)
sys.exit(" ".join({{"jax", "numpy", "pandas"}} & set(sys.modules)) or 0)
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_explains_each_choice_and_has_an_example_that_parses(name):
    parser = build_parser()
    command = parser._subparsers._group_actions[0].choices[name]
    program, *words = shlex.split(command.format_help().splitlines()[-1])
    assert (program, parser.parse_args(words).command) == ("jaxsynth", name)
    for action in command._actions:
        assert all(choice in action.help for choice in action.choices or ())


@pytest.fixture
def run(tmp_path):
    (tmp_path / "sample.csv").write_text("sex,age\nf,20\nm,30\nf,40\n")
    (tmp_path / "sexes.csv").write_text("zone,f,m\na,3,4\nb,5,1\n")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}

    def run(*flags):
        command = [sys.executable, "-m", "jaxsynth", *RUN.split(), *flags]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0
        reading, result = done.stderr.splitlines()[:2]
        assert reading.startswith("sexes.csv: 2 zones")
        assert result.startswith("1 member of 13")
        return (tmp_path / "out/population-0000.csv").read_bytes()

    return run


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by an XDG variable")
def test_the_cache_is_private_and_used_and_any_trouble_with_it_costs_only_time(run, tmp_path):
    def entries():
        return {path: path.stat().st_mtime_ns for path in tmp_path.glob("cache/*/*/*-cache")}

    first = run("--no-cache")
    assert not (tmp_path / "cache").exists()
    assert run() == first
    kept = entries()
    assert kept
    assert (tmp_path / "cache/jaxsynth").stat().st_mode & 0o777 == 0o700
    assert run() == first
    assert entries() == kept

    for path in kept:
        path.write_bytes(path.read_bytes()[:100])
    assert run() == run() == first
    assert all(path.stat().st_size > 100 for path in entries())

    for path in entries():
        path.unlink()
    (tmp_path / "cache/jaxsynth").chmod(0o777)
    assert run() == first
    assert not entries()
    (tmp_path / "cache").rename(tmp_path / "moved")
    (tmp_path / "cache").write_text("not a folder")
    assert run() == first


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by an XDG variable")
def test_the_cache_is_kept_to_its_size_and_a_held_lock_takes_nothing_from_it(run, tmp_path):
    run()
    kept = set(tmp_path.glob("cache/*/*/*-cache"))
    folder = next(iter(kept)).parent
    with (folder / "old-cache").open("wb") as old:
        old.truncate(600 * 10**6)
    os.utime(folder / "old-cache", (0, 0))
    with filelock.FileLock(folder / ".lockfile"):
        run()
    assert set(folder.glob("*-cache")) == kept
