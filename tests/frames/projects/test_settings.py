"""Settings: inheritance, what is refused, and what is ignored."""

import json

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError, InputWarning
from jaxsynth.frames.projects.inputs.folders import Folders
from jaxsynth.frames.projects.inputs.settings import read_settings
from jaxsynth.frames.projects.inputs.yaml_files import load_settings
from tests.frames.projects.examples import FITTING, SETTINGS, STEPS, run, write_settings

HOUSEHOLDS = SETTINGS["input_table_list"][0]


def settings(**changes):
    return read_settings(SETTINGS | changes, "settings.yaml")


def loaded(tmp_path, **folders):
    for folder, files in folders.items():
        (tmp_path / folder).mkdir()
        for name, text in files.items():
            (tmp_path / folder / f"{name}.yaml").write_text(text)
    return load_settings("settings", Folders.given(list(folders), tmp_path, "config")).values


def test_whole_keys_are_inherited_for_as_long_as_each_file_says_so(tmp_path):
    assert loaded(
        tmp_path,
        first={"settings": "inherit_settings: True\na: {x: 1}\nb:"},
        empty={},
        second={"settings": "a: {y: 2}\nb: 2\nc: 2"},
        third={"settings": "d: 3"},
    ) == {"a": {"x": 1}, "b": None, "c": 2}


def test_a_file_can_be_inherited_or_included_by_name(tmp_path):
    assert loaded(
        tmp_path,
        first={"settings": "include_settings: own.yaml", "own": "inherit_settings: common\na: 1"},
        second={"settings": "c: 3", "common": "a: 2\nb: &two [2]\nd: *two"},
    ) == {"a": 1, "b": [2], "d": [2]}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (LAUGHS, "with its aliases written out, is .* the limit is 20,000"),
        ("a: &a [*a]", "inside its own anchor"),
        ("a: " + "[" * 5000, "nesting .* the limit is 30"),
        ("#" * 300_000, "in bytes is 300,000, and the limit"),
        ("a: !!python/object/apply:builtins.print [x]", "line 1 cannot be read as YAML"),
        ("a: 1\n\tb: 2", "line 2 cannot be read as YAML"),
        ("a: 2020-13-45", "cannot be read as YAML"),
        ("- a", "must hold keys"),
        ("inherit_settings: settings.yaml", "inherits from itself"),
        ("include_settings: other\na: 1", "the only key"),
        ("inherit_settings: setings", "Did you mean 'settings.yaml'"),
    ],
    ids=lambda value: value[:20],
)
def test_a_file_that_is_unsafe_or_broken_is_refused(tmp_path, text, said):
    (tmp_path / "settings.yaml").write_text(text)
    with pytest.raises(InputError, match=said):
        run(tmp_path, ".")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"models": [*STEPS, "add_group_quarters"]}, "'add_group_quarters' is not one of"),
        ({"input_table_list": [HOUSEHOLDS | {"recode_columns": {"a": "b"}}]}, "recode_columns"),
        ({"output_tables": {"action": "include", "h5_store": True}}, "h5_store is not supported"),
        ({"output_tables": {"action": "add"}}, "action must be include or skip"),
        (
            {"output_synthetic_population": {"person_id": "id", "persons": {"columns": ["ID"]}}},
            "'ID' names new ids",
        ),
        ({"seed_geography": "puma"}, "Did you mean 'PUMA'"),
        ({"total_hh_control": None}, "has no total_hh_control"),
        ({"max_expansion_factor": "lots"}, "max_expansion_factor must be a number"),
        ({"min_expansion_factor": 2}, "min_expansion_factor must be at most 1"),
        ({"absolute_lower_bound": 5, "absolute_upper_bound": 2}, "no more than absolute_upper"),
        ({"run_list": {"steps": STEPS}}, "both models and"),
        ({"models": [*FITTING, "sub_balancing.geography=PUMA"]}, "a geography below PUMA"),
        ({"models": [*STEPS, "repop_balancing"]}, "a base run and of a repopulation"),
        ({"models": [*FITTING, "expand_households.append"]}, "only among the steps of a repop"),
        ({"models": STEPS[:2]}, "nothing is fitted"),
        ({"geographies": ["PUMA", False]}, "NO or ON in quotes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_setting_that_cannot_be_followed_is_refused_by_name(tmp_path, changes, said):
    write_settings(tmp_path / "configs", SETTINGS | changes)
    with pytest.raises(InputError, match=said):
        run(tmp_path)


@pytest.mark.parametrize(
    ("changes", "finest", "whole", "households"),
    [
        ({}, "TAZ", True, True),
        ({"models": None, "run_list": {"steps": ["_" + x for x in STEPS]}}, "TAZ", True, True),
        ({"NO_INTEGERIZATION_EVER": True}, "TAZ", False, False),
        ({"models": FITTING}, "PUMA", False, False),
        ({"models": STEPS[:7]}, "TRACT", True, False),
        ({"models": STEPS[-2:], "resume_after": "summarize"}, "TAZ", True, True),
    ],
)
def test_the_steps_tell_what_is_wanted(changes, finest, whole, households):
    plan = settings(**changes).plan
    assert (plan.finest, plan.whole, plan.households) == (finest, whole, households)


def test_a_key_that_neither_tool_reads_gets_a_warning_and_no_effect():
    with pytest.warns(InputWarning, match=r"upper_bounds \(meant as absolute_upper_bound\?\)"):
        assert settings(absolute_upper_bounds=3).expansion.most is None


def test_keys_that_tune_the_other_tool_are_listed_once_and_change_nothing(finished, project):
    tuning = {"USE_CVXPY": True, "num_processes": 4, "trace_geography": {"TAZ": 101}}
    write_settings(project / "tuned", {"inherit_settings": True} | tuning)
    assert run(project, ["tuned", "configs"])[1] == ""
    notes = json.loads((project / "output" / "run.json").read_text())["assumptions"]
    (said,) = [note for note in notes if "no effect" in note]
    assert all(key in said for key in [*tuning, "USE_SIMUL_INTEGERIZER"])
    ours, plain = (x / "output" / "synthetic_persons.csv" for x in (project, finished))
    assert ours.read_bytes() == plain.read_bytes()


WORDS = st.sampled_from(["tablename", "filename", "steps", "action", "tables", "PUMA", "columns"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.dates() | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=5,
)


@pytest.mark.filterwarnings("ignore::jaxsynth.InputWarning")
@given(VALUES)
def test_any_value_of_any_key_is_taken_or_refused_with_the_files_name(value):
    for key in [*SETTINGS, "run_list", "resume_after", "rng_base_seed", "absolute_lower_bound"]:
        try:
            said = settings(**{key: yaml.safe_load(yaml.safe_dump(value))}).plan.finest
        except InputError as error:
            said = str(error)
        assert said.startswith(("settings.yaml", "TAZ", "PUMA"))
