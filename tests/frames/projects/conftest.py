import shutil

import pytest

from tests.frames.projects.examples import EVERY_TABLE, FITTING, make_project, run, write_settings


@pytest.fixture
def project(tmp_path):
    return make_project(tmp_path / "project")


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A project that has been run with every table, and that no test may change."""
    folder = make_project(tmp_path_factory.mktemp("finished"), output_tables=EVERY_TABLE)
    assert run(folder)[1] == ""
    return folder


@pytest.fixture
def base(finished, tmp_path):
    """A copy of its results."""
    return shutil.copytree(finished / "output", tmp_path / "results")


@pytest.fixture
def survey(data, tmp_path):
    """The folders of configs and of data of a project that weights the real survey."""
    level = "SUBREGCluster"
    rename = {"rename_columns": {"hhID": "hh_id"}}
    settings = {
        "NO_INTEGERIZATION_EVER": True,
        "min_expansion_factor": 0.5,
        "max_expansion_factor": 4,
        "geographies": ["Region", level],
        "seed_geography": level,
        "household_weight_col": "HHweight",
        "household_id_col": "hh_id",
        "total_hh_control": "num_hh",
        "USE_NUMBA": True,
        "input_table_list": [
            {"tablename": "households", "filename": "seed_households.csv", "index_col": "hh_id"}
            | rename,
            {"tablename": "persons", "filename": "seed_persons.csv"} | rename,
            {"tablename": "geo_cross_walk", "filename": "zones.csv"},
            {"tablename": f"{level}_control_data", "filename": "control_totals_subcluster.csv"},
        ],
        "output_tables": {
            "action": "include",
            "tables": [
                "summary_hh_weights",
                "summary_Region_1",
                "incidence_table",
                f"{level}_weights",
            ],
        },
        "models": [*FITTING, "summarize", "write_tables"],
    }
    write_settings(tmp_path / "survey", settings)
    (tmp_path / "survey" / "zones.csv").write_text(f"Region,{level}\n1,1\n1,2\n1,2\n1,3\n1,4\n")
    return [tmp_path / "survey", data / "survey"]
