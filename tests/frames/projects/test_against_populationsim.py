"""Both tools run one project, and what they write is compared."""

import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from benchmarks import populationsim as peer
from tests.frames.projects.examples import (
    EVERY_TABLE,
    SETTINGS,
    STEPS,
    error,
    make_project,
    make_repop,
    make_small,
    make_survey,
    read,
    repop_steps,
    run,
    survey_misses,
    write_settings,
)

pytestmark = pytest.mark.slow

LOGS = {"mem.csv", "timing_log.csv"}
DRAWN = re.compile(r"synthetic_|expanded_|_sparse|data_dict")
FITTED = re.compile(r"_weight$|_result$|_diff$")


@pytest.fixture(scope="session")
def theirs():
    """Runs PopulationSim, which CI installs and which is otherwise used where it is present."""
    if os.environ.get("CI") == "true":
        peer.install()
    command = peer.HOME / "bin" / "populationsim"
    if not command.exists():
        pytest.skip(f"PopulationSim is not in {peer.HOME}; `make bench` installs it")

    def theirs(configs, data, output):
        output.mkdir(exist_ok=True)
        flags = [*(f"-c{x}" for x in configs), *(f"-d{x}" for x in data), f"-o{output}"]
        done = subprocess.run([command, *flags], cwd=output, capture_output=True, text=True)
        assert not done.returncode, done.stderr[-2000:]
        return output

    return theirs


def assert_same_form(ours, other, factored=()):
    """The same files, columns and types; and where no solver has a say, the same cells."""
    names = {path.name for path in other.glob("*.csv")} - LOGS
    assert {path.name for path in ours.glob("*.csv")} == names | {"fit.csv"}
    for name in sorted(names):
        headers = [(x / name).read_text().partition("\n")[0] for x in (ours, other)]
        assert headers[0] == headers[1], name
        if headers[0]:
            mine, expected = (pd.read_csv(x / name) for x in (ours, other))
            assert mine.dtypes.to_dict() == expected.dtypes.to_dict(), name
            if not DRAWN.search(name):
                # The seed zones' parts of a larger zone's control come from the fit.
                parted = factored if "PUMA" in name else ()
                fixed = [x for x in mine if not FITTED.search(x) and not x.startswith(parted)]
                pd.testing.assert_frame_equal(mine[fixed], expected[fixed], obj=name)


def assert_same_totals(ours, other):
    """Since both are sorted, the same totals mean the same ids and zones in each row."""
    columns = ["household_id", "PUMA", "TRACT", "TAZ"]
    mine, expected = (read(x, "synthetic_households")[columns] for x in (ours, other))
    pd.testing.assert_frame_equal(mine, expected)


def misses(output, summary):
    """By control. PopulationSim's own `_diff` mixes up the zones of a table that is not sorted."""
    table = read(output, f"final_summary_{summary}")
    names = table.filter(like="_result").columns.str.removesuffix("_result")
    errors = table[names + "_result"].to_numpy() - table[names + "_control"].to_numpy()
    return pd.Series(np.abs(errors).sum(axis=0), names)


def both(theirs, folder):
    run(folder)
    return folder / "output", theirs([folder / "configs"], [folder / "data"], folder / "theirs")


@pytest.mark.parametrize(
    "settings",
    [
        {"trace_geography": {"TAZ": 102}, "slice_geography": "PUMA"},
        {
            "seed": 1,
            "GROUP_BY_INCIDENCE_SIGNATURE": False,
            "min_expansion_factor": 0.3,
            "max_expansion_factor": 3,
            "models": [*STEPS, "write_data_dictionary"],
            "output_synthetic_population": {
                "households": {"columns": ["NP", "home", "PUMA", "absent"]}
                | {"filename": "synthetic_households.csv"},
                "persons": {"columns": ["hh_id", "job", "AGEP"]}
                | {"filename": "synthetic_persons.csv"},
                "household_id": "household_id",
            },
        },
    ],
    ids=["grouped", "ungrouped"],
)
def test_a_made_up_region_has_the_same_files_and_no_more_error(theirs, tmp_path, settings):
    folder = make_project(tmp_path, output_tables=EVERY_TABLE, **settings)
    ours, other = both(theirs, folder)
    assert_same_form(ours, other, factored=("jobless",))
    assert_same_totals(ours, other)
    assert error(folder, ours) <= error(folder, other)


def test_weights_for_nested_zones_have_the_same_files_and_no_more_error(theirs, tmp_path):
    folder = make_project(tmp_path, output_tables=EVERY_TABLE, NO_INTEGERIZATION_EVER=True)
    ours, other = both(theirs, folder)
    assert_same_form(ours, other, factored=("jobless",))
    assert misses(ours, "TRACT").sum() <= misses(other, "TRACT").sum()


def test_a_survey_that_can_be_met_gets_the_same_weights(theirs, tmp_path):
    ours, other = both(theirs, make_survey(tmp_path))
    assert_same_form(ours, other)
    mine, expected = (read(x, "final_PUMA_weights").balanced_weight for x in (ours, other))
    np.testing.assert_allclose(mine, expected, rtol=0.05)


GROUPED = {"GROUP_BY_INCIDENCE_SIGNATURE": True}


@pytest.mark.parametrize(
    "settings",
    [
        {"max_expansion_factor": 1.8},
        {"max_expansion_factor": 1.4, "NO_INTEGERIZATION_EVER": True},
        {"max_expansion_factor": 1.4, **GROUPED},
        {"absolute_upper_bound": 62.5, **GROUPED},
        {"absolute_lower_bound": 58, "min_expansion_factor": 0.1, **GROUPED},
    ],
    ids=str,
)
def test_limits_hold_back_as_many_households(theirs, tmp_path, settings):
    seed = {"WGTP": 1, "rare": [1] * 40 + [0] * 80}
    folder = make_small(tmp_path, seed, {"HH": [60, 60], "RARE": 33}, **settings)
    mine, expected = (read(x, "final_PUMA_weights").balanced_weight for x in both(theirs, folder))
    np.testing.assert_allclose(mine, expected, rtol=0.01)


@pytest.mark.parametrize("limits", [{}, {"max_expansion_factor": 3}], ids=str)
def test_a_repopulation_draws_as_many_of_a_rare_type(theirs, tmp_path, limits):
    seed, targets = {"WGTP": 1, "rare": [1] * 4 + [0] * 296}, {"HH": [15] * 6, "RARE": 12}
    folder = make_small(tmp_path, seed, targets | {"RARE": 0}, **limits)
    run(folder)
    other = theirs([folder / "configs"], [folder / "data"], folder / "theirs")
    tables = {"action": "include", "tables": ["TAZ_weights"]}
    repop = repop_steps("append") | {"output_tables": tables}
    repop["input_table_list"] = SETTINGS["input_table_list"][3:4]
    make_small(folder, seed, targets, **limits, **repop)
    run(folder, force=True)
    theirs([folder / "configs"], [folder / "data"], other)
    mine, expected = (
        read(x, "final_TAZ_weights").query("hh_id <= 4").groupby("TAZ").integer_weight.sum()
        for x in (folder / "output", other)
    )
    pd.testing.assert_series_equal(mine, expected)


@pytest.mark.parametrize("joining", ["replace", "append"])
def test_its_own_results_are_repopulated_as_it_would(theirs, tmp_path, joining):
    """Only `pipeline.h5` is carried over, so the seed comes from there too."""
    numbers = SETTINGS["output_synthetic_population"] | {
        "households": {"filename": "synthetic_households.csv", "columns": ["NP", "owns", "hh_id"]},
        "persons": {"filename": "synthetic_persons.csv", "columns": ["per_num", "AGEP"]},
    }
    base = make_project(tmp_path / "base", output_synthetic_population=numbers)
    earlier = theirs([base / "configs"], [base / "data"], base / "output")
    tables = ["expanded_household_ids", "summary_TAZ", "summary_TAZ_PUMA", "TAZ_weights"]
    folder = make_repop(
        tmp_path / "repop",
        joining,
        output_synthetic_population=numbers,
        output_tables={"action": "include", "tables": tables},
    )
    for name in "output", "theirs":
        (folder / name).mkdir()
        shutil.copy(earlier / "pipeline.h5", folder / name)
    ours, other = both(theirs, folder)
    assert_same_form(ours, other)
    mine, expected, before = (read(x, "synthetic_households") for x in (ours, other, earlier))
    assert mine.TAZ.tolist() == expected.TAZ.tolist()
    stays = before[~before.TAZ.isin([102, 113] * (joining == "replace"))]
    stays = stays.set_index("household_id")
    pd.testing.assert_frame_equal(mine.set_index("household_id").loc[stays.index], stays)


def test_the_real_survey_has_the_same_files_and_no_more_error(theirs, survey, data, tmp_path):
    run(tmp_path, survey, survey)
    ours, other = tmp_path / "output", theirs(survey, survey, tmp_path / "theirs")
    assert_same_form(ours, other)
    assert survey_misses(ours, data).sum() <= survey_misses(other, data).sum()


def test_calm_has_the_same_files_and_less_error_at_every_level(theirs, data, tmp_path):
    tables = ["summary_TAZ", "summary_TRACT", "summary_TAZ_PUMA", "expanded_household_ids"]
    tables += ["summary_REGION_1", "incidence_table", "household_groups", "PUMA_weights"]
    more = {"inherit_settings": True, "output_tables": {"action": "include", "tables": tables}}
    write_settings(tmp_path / "more", more)
    folders = [tmp_path / "more", data / "calm"], [data / "calm"]
    run(tmp_path, *folders)
    ours, other = tmp_path / "output", theirs(*folders, tmp_path / "theirs")
    assert_same_form(ours, other)
    assert_same_totals(ours, other)
    controls = read(data / "calm", "controls")
    for level, name in ("TAZ", "TAZ"), ("TRACT", "TRACT"), ("REGION", "TAZ_PUMA"):
        of_level = controls.target[controls.geography == level]
        assert misses(ours, name)[of_level].sum() <= misses(other, name)[of_level].sum()
