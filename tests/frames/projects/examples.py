"""Made-up projects in PopulationSim's form, and a recount of what was written for them."""

import warnings

import numpy as np
import pandas as pd
import yaml

import jaxsynth

FITTING = [
    "input_pre_processor",
    "setup_data_structures",
    "initial_seed_balancing",
    "meta_control_factoring",
    "final_seed_balancing",
]
STEPS = [
    *FITTING,
    "integerize_final_seed_weights",
    "sub_balancing.geography=TRACT",
    "sub_balancing.geography=TAZ",
    "expand_households",
    "summarize",
    "write_tables",
    "write_synthetic_population",
]
CONTROLS = [
    ("num_hh", "TAZ", "households", 1_000_000_000, "HH", "households.WGTP > 0"),
    ("single", "TAZ", "households", 5000, "SINGLE", "households.NP == 1"),
    ("couple", "TAZ", "households", 5000, "COUPLE", "households.NP == 2"),
    ("larger", "TAZ", "households", 5000, "LARGER", "households.NP >= 3"),
    ("flats", "TRACT", "households", 1000, "FLATS", "households.home == 'flat'"),
    ("children", "TRACT", "persons", 1000, "KIDS", "persons.AGEP < 16"),
    ("jobless", "REGION", "persons", 500, "IDLE", "persons.job.isna()"),
]
FIELDS = ["target", "geography", "seed_table", "importance", "control_field", "expression"]
SETTINGS = {
    "geographies": ["REGION", "PUMA", "TRACT", "TAZ"],
    "seed_geography": "PUMA",
    "household_weight_col": "WGTP",
    "household_id_col": "hh_id",
    "total_hh_control": "num_hh",
    "max_expansion_factor": 30,
    "GROUP_BY_INCIDENCE_SIGNATURE": True,
    "USE_SIMUL_INTEGERIZER": True,
    "input_table_list": [
        {
            "tablename": "households",
            "filename": "households.csv",
            "index_col": "hh_id",
            "rename_columns": {"serial": "hh_id"},
        },
        {
            "tablename": "persons",
            "filename": "persons.csv",
            "column_map": {"serial": "hh_id"},
            "drop_columns": ["junk"],
        },
        {"tablename": "geo_cross_walk", "filename": "crosswalk.csv"},
        *(
            {"tablename": f"{level}_control_data", "filename": f"{level}.csv"}
            for level in ("TAZ", "TRACT", "REGION")
        ),
    ],
    "output_tables": {"action": "include", "tables": ["expanded_household_ids", "summary_TAZ"]},
    "output_synthetic_population": {
        "household_id": "household_id",
        "households": {
            "filename": "synthetic_households.csv",
            "columns": ["NP", "home", "cars", "income", "owns", "hh_id"],
        },
        "persons": {"filename": "synthetic_persons.csv", "columns": ["per_num", "AGEP", "job"]},
    },
    "models": STEPS,
}
EVERY_TABLE = {"action": "skip", "tables": []}


def make_project(folder, seed=0, controls=CONTROLS, records=40, **settings):
    """Controls are counted from copies of the seed, so all of them can be met.

    The files have what real ones have: comments, ids padded with zeros in the seed alone, gaps, a
    household with no weight and one from elsewhere, an empty zone, and one with no controls.
    """
    rng, count = np.random.default_rng(seed), 3 * records
    households = pd.DataFrame(
        {
            "serial": rng.permutation(count) + 1000,
            "PUMA": np.resize([7511, 7502, 7600], count),
            "WGTP": rng.integers(5, 30, count),
            "NP": np.resize([1, 1, 2, 2, 2, 3, 4, 5], count),
            "home": rng.choice(["flat", "house"], count),
            "cars": pd.array(rng.choice([0, 1, 2, None], count), "Int64"),
            "income": rng.integers(100, 900, count) / 4,
            "owns": rng.random(count) < 0.5,
        }
    )
    households.loc[0, "WGTP"], households.loc[1, "PUMA"] = 0, 9999
    persons = pd.DataFrame({"serial": households.serial.repeat(households.NP).to_numpy()})
    persons["per_num"] = persons.groupby("serial").cumcount() + 1
    persons["AGEP"] = rng.integers(np.where(persons.per_num == 1, 18, 0), 70)
    persons["job"] = rng.choice(["farm", "shop", None], len(persons))
    persons["junk"] = "x"

    order = rng.permutation(18)
    crosswalk = pd.DataFrame({"TAZ": order + 101, "TRACT": order // 3 + 11})
    crosswalk["PUMA"] = np.array([7511, 7502, 7600])[order // 6]
    crosswalk["REGION"] = np.where(crosswalk.PUMA == 7600, 2, 1)
    truth = pd.concat(
        households[zone.PUMA == households.PUMA]
        .sample(rng.integers(20, 60), replace=True, weights="WGTP", random_state=rng)
        .assign(TAZ=zone.TAZ, TRACT=zone.TRACT, REGION=zone.REGION)
        for zone in crosswalk.itertuples()
    )
    truth = truth[truth.TAZ != 105]
    seeds = {"households": truth, "persons": truth.merge(persons, on="serial")}

    for name in "configs", "data", "output":
        (folder / name).mkdir(parents=True, exist_ok=True)
    data = folder / "data"
    for level in "TAZ", "TRACT", "PUMA", "REGION":
        counts = {row[4]: _count(row, seeds) for row in controls if row[1] == level}
        table = pd.DataFrame(counts).reindex(crosswalk[level].unique()).fillna(0).rename_axis(level)
        (data / f"{level}.csv").write_text("# counted, then kept\n" + table.astype(int).to_csv())
    households.assign(PUMA=households.PUMA.map("{:05}".format)).to_csv(
        data / "households.csv", index=False
    )
    persons.to_csv(data / "persons.csv", index=False, na_rep="NA")
    (data / "crosswalk.csv").write_text(crosswalk.to_csv(index=False) + "#\n900,11,7511,1\n")
    pd.DataFrame(controls, columns=FIELDS).to_csv(folder / "configs" / "controls.csv", index=False)
    write_settings(folder / "configs", SETTINGS | settings)
    return folder


def make_survey(folder, **settings):
    """One level, which is also the seed's, and no households drawn."""
    controls = [(name, "PUMA", *rest) for name, _, *rest in CONTROLS]
    tables = [*SETTINGS["input_table_list"][:3]]
    tables.append({"tablename": "PUMA_control_data", "filename": "PUMA.csv"})
    survey = {
        "geographies": ["REGION", "PUMA"],
        "input_table_list": tables,
        "NO_INTEGERIZATION_EVER": True,
        "models": [*FITTING, "expand_households", "summarize", "write_tables"],
        "output_tables": EVERY_TABLE,
    }
    return make_project(folder, controls=controls, **survey | settings)


def make_small(folder, seed, zones, **settings):
    """One seed zone, with a control on the households and one on those that are `rare`.

    `seed` has the columns `WGTP` and `rare`, and `zones` has `HH` and `RARE`.
    """
    controls = [CONTROLS[0], ("rare", "TAZ", "households", 1000, "RARE", "households.rare == 1")]
    for name in "configs", "data", "output":
        (folder / name).mkdir(parents=True, exist_ok=True)
    seed = pd.DataFrame(seed).assign(serial=lambda x: x.index + 1, PUMA=1)
    zones = pd.DataFrame(zones).assign(TAZ=lambda x: x.index + 101)
    tables = {
        "data/households": seed,
        "data/persons": seed[["serial"]].assign(per_num=1),
        "data/crosswalk": zones[["TAZ"]].assign(PUMA=1, REGION=1),
        "data/TAZ": zones,
        "configs/controls": pd.DataFrame(controls, columns=FIELDS),
        "configs/repop_controls": pd.DataFrame(controls, columns=FIELDS),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    files = {
        "household_id": "household_id",
        "households": {"filename": "synthetic_households.csv", "columns": ["hh_id", *seed][:-2]},
        "persons": {"filename": "synthetic_persons.csv", "columns": ["per_num"]},
    }
    small = {
        "geographies": ["REGION", "PUMA", "TAZ"],
        "GROUP_BY_INCIDENCE_SIGNATURE": False,
        "input_table_list": SETTINGS["input_table_list"][:4],
        "output_tables": EVERY_TABLE,
        "output_synthetic_population": files,
        "models": [step for step in STEPS if "TRACT" not in step],
    }
    write_settings(folder / "configs", SETTINGS | small | settings)
    return folder


def make_repop(folder, joining, targets="TAZ,HH,OWNERS\n102,30,10\n113,12,12\n", **settings):
    """A project that lists only its new controls, as PopulationSim's own example of one does."""
    for name in "configs", "data":
        (folder / name).mkdir(parents=True, exist_ok=True)
    (folder / "data" / "new.csv").write_text(targets)
    controls = [CONTROLS[0], ("owners", "TAZ", "households", 1000, "OWNERS", "households.owns")]
    pd.DataFrame(controls, columns=FIELDS).to_csv(
        folder / "configs" / "repop_controls.csv", index=False
    )
    tables = [{"tablename": "TAZ_control_data", "filename": "new.csv"}]
    repop = repop_steps(joining) | {"input_table_list": tables}
    write_settings(folder / "configs", SETTINGS | repop | settings)
    return folder


def repop_steps(joining):
    steps = [
        "input_pre_processor.repop",
        "repop_setup_data_structures",
        "initial_seed_balancing.final=true;repop",
        "integerize_final_seed_weights.repop",
        "repop_balancing",
        f"expand_households.repop;{joining}".rstrip(";"),
        "summarize.repop",
        "write_synthetic_population.repop",
        "write_tables.repop",
    ]
    return {"models": None, "run_list": {"steps": steps, "resume_after": "summarize"}}


def write_settings(folder, settings, name="settings.yaml"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(yaml.safe_dump(settings, sort_keys=False))


def run(folder, *folders, **options):
    """The population, and all the warnings as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        options = {"working_dir": folder, "backend": "numpy"} | options
        population = jaxsynth.populationsim(*folders, **options)
    return population, "\n".join(str(warning.message) for warning in caught)


def read(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def error(folder, output):
    """Σ|result − target|, from the synthetic rows and by pandas' own reading of the expressions."""
    crosswalk = pd.read_csv(folder / "data" / "crosswalk.csv", comment="#")[["TAZ", "REGION"]]
    seeds = {
        name: read(output, f"synthetic_{name}").merge(crosswalk).assign(WGTP=1)
        for name in ("households", "persons")
    }
    total = 0
    for row in read(folder / "configs", "controls").itertuples(index=False):
        targets = pd.read_csv(folder / "data" / f"{row.geography}.csv", comment="#", index_col=0)
        total += _count(row, seeds).sub(targets[row.control_field], fill_value=0).abs().sum()
    return total


def survey_misses(output, data):
    """For each control of the real survey, its misses in all zones."""
    level, controls = "SUBREGCluster", read(data / "survey", "controls").set_index("target")
    incidence = read(output, "final_incidence_table")
    weights = read(output, "final_summary_hh_weights")[f"{level}_balanced_weight"]
    results = incidence[controls.index].mul(weights, axis=0).groupby(incidence[level]).sum()
    targets = read(data / "survey", "control_totals_subcluster").set_index(level)
    misses = results - targets[controls.control_field].set_axis(controls.index, axis=1)
    return misses.abs().sum()


def _count(control, seeds):
    _, level, owner, _, _, expression = control
    values = pd.eval(expression, engine="python", local_dict=seeds)
    return values.groupby(seeds[owner][level].to_numpy()).sum()
