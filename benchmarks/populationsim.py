"""Run PopulationSim on a project. It needs older libraries, so it has its own environment."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd

from benchmarks.datasets import DATA

HOME = Path(os.environ.get("POPULATIONSIM_VENV", Path(__file__).parents[1] / ".venv-populationsim"))


def calm_households(directory):
    """Lay out a project like its own `calm` example, with the household controls and Numba on."""
    for name in "configs", "data":
        (directory / name).mkdir()
    for path in (DATA / "calm").glob("*.csv"):
        shutil.copyfile(path, directory / "data" / path.name)
    shutil.copyfile(
        DATA / "calm" / "controls_households.csv", directory / "configs" / "controls.csv"
    )
    # It insists on persons, though no control counts them.
    households = pd.read_csv(DATA / "calm" / "seed_households.csv", usecols=["hhnum", "NP", "PUMA"])
    persons = households.loc[households.index.repeat(households.NP), ["hhnum", "PUMA"]]
    persons.assign(per_num=persons.groupby("hhnum").cumcount() + 1).to_csv(
        directory / "data" / "persons.csv", index=False
    )

    files = {
        "households": "seed_households.csv",
        "persons": "persons.csv",
        "geo_cross_walk": "geo_cross_walk.csv",
        "TAZ_control_data": "control_totals_taz.csv",
        "TRACT_control_data": "control_totals_tract.csv",
    }
    tables = [{"tablename": name, "filename": file} for name, file in files.items()]
    tables[0] |= {"index_col": "hh_id", "rename_columns": {"hhnum": "hh_id"}}
    tables[1] |= {"rename_columns": {"hhnum": "hh_id"}}
    tables[2] |= {"rename_columns": {"TRACTCE": "TRACT"}}
    settings = {
        "INTEGERIZE_WITH_BACKSTOPPED_CONTROLS": True,
        "SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS": False,
        "GROUP_BY_INCIDENCE_SIGNATURE": True,
        "USE_SIMUL_INTEGERIZER": True,
        "USE_CVXPY": False,
        "USE_NUMBA": True,
        "max_expansion_factor": 30,
        "geographies": ["REGION", "PUMA", "TRACT", "TAZ"],
        "seed_geography": "PUMA",
        "input_table_list": tables,
        "household_weight_col": "WGTP",
        "household_id_col": "hh_id",
        "total_hh_control": "num_hh",
        "control_file_name": "controls.csv",
        "output_synthetic_population": {
            "household_id": "household_id",
            "households": {
                "filename": "households.csv",
                "columns": ["WGTP", "NP", "AGEHOH", "HHINCADJ", "NWESR", "HTYPE"],
            },
            "persons": {"filename": "persons.csv", "columns": ["per_num"]},
        },
        "output_tables": {"action": "include", "tables": ["expanded_household_ids"]},
        "models": [
            "input_pre_processor",
            "setup_data_structures",
            "initial_seed_balancing",
            "meta_control_factoring",
            "final_seed_balancing",
            "integerize_final_seed_weights",
            "sub_balancing.geography=TRACT",
            "sub_balancing.geography=TAZ",
            "expand_households",
            "write_tables",
            "write_synthetic_population",
        ],
    }
    (directory / "configs" / "settings.yaml").write_text(json.dumps(settings))


def install():
    if not (HOME / "bin" / "populationsim").exists():
        subprocess.run([sys.executable, "-m", "venv", HOME], check=True)
        subprocess.run(
            [HOME / "bin" / "pip", "install", "-q", "populationsim==0.10.0", "pandas<3"], check=True
        )


def run(configs, data, output):
    """Returns the folder that it wrote."""
    output.mkdir(exist_ok=True)
    command = [HOME / "bin" / "populationsim", "--fast", "-c", configs, "-d", data, "-o", output]
    subprocess.run(command, cwd=output, check=True, capture_output=True)
    return output
