"""Each folder here has the public API of a release, and files that it wrote.

They are never regenerated: every later release must keep that API, and open those files.
"""

import ast
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxsynth
from jaxsynth.cli.main import main
from tests.test_public_api import pin

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/public_api.txt"))
SUMMARIES = sorted(HERE.glob("*/summary-*.json"))
SYNTHESIZE = ["synthesize", "sample.csv", "ages.csv", "--members", "2", "--out", "synthesized"]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """A copy of the folder, as the working directory."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / request.param.name))
    return Path.cwd()


def parameters(signature):
    """The positional parameters in order, and the set of keyword-only ones, with their defaults."""
    arguments = ast.parse(f"def f({signature}: pass").body[0].args
    missing = [None] * (len(arguments.args) - len(arguments.defaults))

    def named(names, defaults):
        return [(n.arg, d and ast.unparse(d)) for n, d in zip(names, defaults, strict=True)]

    return (
        named(arguments.args, missing + arguments.defaults),
        set(named(arguments.kwonlyargs, arguments.kw_defaults)),
    )


def keeps(old, new):
    """Whether a program written for one line of the API works with another."""
    (name, call, before), (other, _, after) = old.partition("("), new.partition("(")
    if call and name == other:
        (positional, keywords), (now, now_keywords) = parameters(before), parameters(after)
        added = [*now[len(positional) :], *(now_keywords - keywords)]
        # An argument that was required may gain a default.
        same = (a == b or a == (b[0], None) for a, b in zip(positional, now, strict=False))
        kept = len(now) >= len(positional) and all(same) and keywords <= now_keywords
        return kept and all(default is not None for _, default in added)
    (flag, _, before), (other, _, after) = old.partition(" of "), new.partition(" of ")
    return flag == other and set(before.split("|")) <= set(after.split("|"))


@pytest.mark.parametrize(
    ("new", "kept"),
    [
        ("f(a, b=1, d=0, *, e=None, c='x')", True),
        ("f(a=0, b=1, *, c='x')", True),
        ("f(a, b=2, *, c='x')", False),
        ("f(a, *, b=1, c='x')", False),
        ("f(a, b=1)", False),
        ("f(a, b=1, *, c='x', needed)", False),
    ],
)
def test_a_signature_may_only_gain_options(new, kept):
    assert keeps("f(a, b=1, *, c='x')", new) == kept


def test_every_name_argument_and_flag_is_still_there(release):
    today = pin().splitlines()
    lines = (release / "public_api.txt").read_text(encoding="utf-8").splitlines()
    assert [old for old in lines if not any(keeps(old, new) for new in today)] == []


@pytest.mark.parametrize("path", SUMMARIES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_summary_opens_whole_and_gives_the_rows_that_it_gave(path):
    summary = jaxsynth.Summary.load(path)
    assert summary.to_dict() == json.loads(path.read_text(encoding="utf-8"))
    rows = jaxsynth.simulate(summary, 4096, quasirandom=True)
    then = json.loads((path.parent / "simulated.json").read_text())[summary.method]
    assert rows.dtypes.astype(str).replace("object", "str").to_dict() == then["dtypes"]
    assert rows.age.mean() == pytest.approx(then["age"], rel=0.01)
    assert rows.income.median() == pytest.approx(then["income"], rel=0.02)
    assert rows.income.isna().mean() == pytest.approx(then["gaps"], abs=0.01)
    assert (rows.tenure == "own").mean() == pytest.approx(then["own"], abs=0.01)
    assert rows.age.corr(rows.income, "spearman") == pytest.approx(then["spearman"], abs=0.03)


@pytest.mark.parametrize(
    ("folder", "columns"), [("aligned", ["work", "study", "idle"]), ("aligned-event", ["work"])]
)
def test_stored_shifts_give_the_probabilities_that_they_gave(release, folder, columns):
    again = jaxsynth.align("people.csv", shifts=f"{folder}/shifts.csv", columns=columns, by="sex")
    pd.testing.assert_frame_equal(again.table, pd.read_csv(f"{folder}/aligned.csv"), atol=1e-9)


def test_the_record_of_a_run_keeps_its_fields_and_still_tells_which_files_are_its_own(release):
    then = json.loads((release / "synthesized" / "run.json").read_text())
    assert main(SYNTHESIZE) == 2
    assert main([*SYNTHESIZE, "--members", "1", "--force"]) == 0
    assert not (release / "synthesized" / "population-0001.csv").exists()
    assert main([*SYNTHESIZE, "--force"]) == 0
    now = json.loads((release / "synthesized" / "run.json").read_text())
    assert then["options"].items() <= now["options"].items()
    assert then.get("machine", {}).keys() <= now["machine"].keys()
    for field in set(then) - {"options", "versions", "machine"}:
        assert now[field] == then[field]


def test_an_unfinished_run_of_another_release_is_refused_and_left_alone(release, capsys):
    unfinished = release / "later" / ".unfinished"
    unfinished.mkdir(parents=True)
    shutil.copy(release / "synthesized" / "run.json", unfinished)
    assert main([*SYNTHESIZE, "--out", "later", "--resume"]) == 2
    assert f"jaxsynth was '{release.name}'" in capsys.readouterr().err
    assert (unfinished / "run.json").exists()
