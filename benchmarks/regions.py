"""Whole regions in PopulationSim's form: how to synthesise each, and how to recount the result.

The recounts use pandas alone, and none of the library.
"""

import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from benchmarks.datasets import DATA


@dataclass(frozen=True)
class Region:
    folder: Path
    tables: dict
    """Each level's file."""
    columns: str
    """Those that its settings have PopulationSim write, and the id."""
    id: str = "hh_id"
    spec: str = "controls.csv"
    persons: bool = True
    rename: dict = field(default_factory=dict)

    def keywords(self):
        """For `synthesize`."""
        return {
            "sample": self.folder / "seed_households.csv",
            "controls": {level: self.folder / name for level, name in self.tables.items()},
            "spec": self.folder / self.spec,
            "crosswalk": self.folder / "geo_cross_walk.csv",
            "household_id": self.id,
            "weight": "WGTP",
            "sample_zone": "PUMA",
            "columns": self.columns.split(","),
            "rename": self.rename,
        } | ({"persons": self.folder / "seed_persons.csv"} if self.persons else {})

    def arguments(self):
        """For the command."""
        given = self.keywords() | {"columns": self.columns}
        words = ["synthesize", str(given.pop("sample"))]
        words += [f"{level}={path}" for level, path in given.pop("controls").items()]
        words += [f"--rename={old}={new}" for old, new in given.pop("rename").items()]
        return words + [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]

    def read(self, name):
        return pd.read_csv(self.folder / name, comment="#", low_memory=False).rename(
            columns=self.rename
        )

    def households(self, out):
        """The finest zone and the source id of each household in a folder of results."""
        finest, theirs = next(iter(self.tables)), out / "final_expanded_household_ids.csv"
        if theirs.exists():
            rows = pd.read_csv(theirs, usecols=[finest, "hh_id"]).rename(columns={"hh_id": self.id})
        else:
            rows = pd.read_csv(out / "population-0000.csv", usecols=[finest, f"sample_{self.id}"])
        return rows.rename(columns={f"sample_{self.id}": self.id})

    def recount(self, out):
        """Each control of each zone, from the source ids of the households in a folder of results.

        The results are ours or PopulationSim's.
        """
        finest, source = next(iter(self.tables)), self.id
        copies = self.households(out).value_counts().reset_index()
        places = self.read("geo_cross_walk.csv").set_index(finest, drop=False)
        seeds = {"households": self.read("seed_households.csv")}
        seeds |= {"persons": self.read("seed_persons.csv")} if self.persons else {}
        targets = {level: self.read(name).set_index(level) for level, name in self.tables.items()}
        zones = {level: copies[finest].map(places[level]) for level in targets}
        rows = []
        for control in self.read(self.spec).itertuples():
            seed = seeds[control.seed_table]
            adds = seed.eval(
                control.expression.replace(f"{control.seed_table}.", "").replace("np.", "")
            )
            adds = adds.groupby(seeds[control.seed_table][self.id]).sum()
            target = targets[control.geography][control.control_field]
            achieved = (
                (copies[source].map(adds) * copies["count"]).groupby(zones[control.geography]).sum()
            )
            achieved = achieved.reindex(target.index, fill_value=0)
            names = {"level": control.geography, "zone": target.index, "control": control.target}
            rows.append(pd.DataFrame(names | {"achieved": achieved, "error": achieved - target}))
        return pd.concat(rows, ignore_index=True)

    def largest_expansion(self, out):
        """The most that a household is used, over its weight scaled to its area's households."""
        seed = self.read("seed_households.csv").set_index(self.id)[["PUMA", "WGTP"]]
        source = f"sample_{self.id}"
        used = pd.read_csv(out / "population-0000.csv", usecols=[source])[source].value_counts()
        seed["used"] = used.reindex(seed.index, fill_value=0)
        areas = seed.groupby("PUMA")
        return (
            seed.used / seed.WGTP * areas.WGTP.transform("sum") / areas.used.transform("sum")
        ).max()

    def area(self, puma, folder):
        """One area as a project of its own. A zone that it shares keeps the area's part of its
        controls, by the number of households."""
        folder.mkdir()
        for name in self.spec, "settings.yaml":
            shutil.copyfile(self.folder / name, folder / name)
        for name in "seed_households.csv", "seed_persons.csv", "geo_cross_walk.csv":
            self.read(name).query(f"PUMA == {puma}").to_csv(folder / name, index=False)
        places, finest = self.read("geo_cross_walk.csv"), next(iter(self.tables))
        sizes = self.read(self.tables[finest]).set_index(finest)[
            self.read(self.spec).control_field[0]
        ]
        places = places.assign(all=places[finest].map(sizes) + 1e-9)
        places = places.assign(own=places["all"] * (puma == places.PUMA))
        for level, name in self.tables.items():
            sums = places.groupby(level)[["own", "all"]].sum().query("own > 0")
            table = self.read(name).set_index(level).loc[sums.index]
            table.mul(sums.own / sums["all"], axis=0).round().astype(int).to_csv(folder / name)
        return replace(self, folder=folder)


CHICAGO = Region(
    DATA / "chicago",
    {"MAZ": "control_totals_maz.csv", "TAZ": "control_totals_taz.csv"},
    "hh_id,NP,BLD,HINCP19,per_num,AGEP,SEX,RAC1P,HISP,JWTRNS",
)
METRO = Region(
    DATA / "metro",
    {level: f"{level}.csv" for level in ("MAZ", "TAZ", "COUNTY")},
    "hh_id,NP,BLD,AGEHOH,WORKERS,KIDS,HINC,VEH,per_num,AGEP,SEX,RACE,OCC",
)
METRO_HALF = replace(METRO, folder=DATA / "metro-half")
CALM = Region(
    DATA / "calm",
    {
        "TAZ": "control_totals_taz.csv",
        "TRACT": "control_totals_tract.csv",
        "REGION": "scaled_control_totals_meta.csv",
    },
    "hhnum,NP,AGEHOH,HHINCADJ,NWESR,SPORDER,AGEP,OSUTAG,OCCP",
    id="hhnum",
    rename={"TRACTCE": "TRACT"},
)
CALM_HOUSEHOLDS = replace(
    CALM,
    tables={level: CALM.tables[level] for level in ("TAZ", "TRACT")},
    columns="hhnum,WGTP,NP,AGEHOH,HHINCADJ,NWESR,HTYPE",
    spec="controls_households.csv",
    persons=False,
)
WASATCH = Region(
    DATA / "wasatch",
    {level: f"control_totals_{level.lower()}.csv" for level in ("TAZ", "TRACT", "REGION")},
    "hh_id,NP,HHINCADJ,WIF,VEH,per_num,AGEP,SEX",
)
