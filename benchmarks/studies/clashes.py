"""What each way of missing does where the controls clash, beside PopulationSim."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxsynth
from benchmarks import pages, populationsim, regions

AREA = 35008
TRACTS, ZONES_A_TRACT, SAMPLED = 30, 4, 0.05
SPOILED = [0.1, 0.3, 4.0]
"""The factors by which the tables of three tracts are wrong."""


def results(region, scratch):
    """The folders that each tool writes for one project."""
    folders = region.folder, region.folder
    found = {}
    for misses in "proportional", "least":
        found[f"`{misses}`"] = out = scratch / misses
        with warnings.catch_warnings(action="ignore"):
            jaxsynth.populationsim(*folders, out, misses=misses, backend="numpy")
    populationsim.install()
    return found | {"PopulationSim 0.10": populationsim.run(*folders, scratch / "theirs")}


def seed_rows(region, out):
    seed = region.read("seed_households.csv")
    places = region.read("geo_cross_walk.csv")[["TAZ", "TRACT"]]
    return region.households(out).merge(places).merge(seed, on=region.id)


def real_controls(scratch):
    area = regions.WASATCH.area(AREA, scratch / "area")
    # The area's persons are those of its tracts, not a share of the region's.
    persons = area.read(area.tables["TRACT"]).filter(like="PAGE").to_numpy().sum()
    region = area.read(area.tables["REGION"]).assign(totalPOP=persons)
    region.to_csv(area.folder / area.tables["REGION"], index=False)
    rows = []
    for name, out in results(area, scratch).items():
        fit = area.recount(out).assign(target=lambda x: x.achieved - x.error)
        tracts = fit.query("level == 'TRACT'").assign(table=lambda x: x.control.str[:5])
        tracts = tracts.set_index(["zone", "table", "control"])[["achieved", "target"]]
        in_area = tracts.groupby(["table", "control"]).sum()
        in_area /= in_area.groupby("table").transform("sum")
        in_zones = tracts / tracts.groupby(["zone", "table"]).transform("sum")
        distances = (in_zones.achieved - in_zones.target).abs().groupby(["zone", "table"]).sum() / 2
        rows.append(
            [
                name,
                f"{fit.error.abs().sum():,.0f}",
                f"{(in_area.achieved / in_area.target - 1).abs().max():.1%}",
                f"{distances.mean():.4f}",
                f"{(seed_rows(area, out).HHINCADJ <= 0).mean():.1%}",
            ]
        )
    header = ["Misses", "Absolute error", "Worst share in the area", "Zones' shares", "No income"]
    return pages.table(header, rows)


def true_population(seed, rng):
    """Households of `seed`, in tracts that differ in their incomes, sizes and vehicles."""
    traits = np.column_stack([np.log1p(seed.HHINCADJ.clip(0)), seed.NP, seed.VEH])
    traits = ((traits - traits.mean(axis=0)) / traits.std(axis=0)).clip(-2, 2)
    zones = []
    for tract in range(1, TRACTS + 1):
        weights = seed.WGTP * np.exp(traits @ rng.normal(0, [0.5, 0.25, 0.1]))
        for zone in range(ZONES_A_TRACT):
            drawn = seed.sample(rng.integers(100, 600), None, True, weights, rng)
            zones.append(drawn.assign(TRACT=tract, TAZ=tract * ZONES_A_TRACT + zone))
    return pd.concat(zones, ignore_index=True)


def stale_project(scratch, rng):
    """A project with `wasatch`'s controls, counted from a known population and then spoiled."""
    region = regions.WASATCH.area(AREA, scratch / "project")
    persons = region.read("seed_persons.csv")
    truth = true_population(region.read("seed_households.csv"), rng)
    sample = truth.sample(frac=SAMPLED, random_state=rng).drop(columns=["TRACT", "TAZ"])
    sample = sample.assign(new=np.arange(len(sample)) + 1, WGTP=1 / SAMPLED)
    counted = truth[rng.random(len(truth)) > rng.uniform(0.05, 0.2, TRACTS + 1)[truth.TRACT]]
    seeds = {"households": counted, "persons": counted[["hh_id", "TRACT"]].merge(persons)}
    tracts = {}
    for control in region.read(region.spec).query("geography == 'TRACT'").itertuples():
        rows = seeds[control.seed_table]
        rule = control.expression.replace(f"{control.seed_table}.", "").replace("np.", "")
        tracts[control.control_field] = rows.eval(rule).groupby(rows.TRACT).sum()
    factors = rng.permutation([*SPOILED, *[1.0] * (TRACTS - len(SPOILED))])
    files = {
        "seed_households.csv": sample.assign(hh_id=sample.new).drop(columns="new"),
        "seed_persons.csv": sample[["hh_id", "new"]].merge(persons).assign(hh_id=lambda x: x.new),
        "geo_cross_walk.csv": truth[["TAZ", "TRACT", "PUMA"]].drop_duplicates().assign(REGION=1),
        region.tables["TAZ"]: truth.groupby("TAZ").size().reset_index(name="HHBASE"),
        region.tables["TRACT"]: pd.DataFrame(tracts).mul(factors, axis=0).round().reset_index(),
        region.tables["REGION"]: pd.DataFrame({"REGION": [1], "totalPOP": [truth.NP.sum()]}),
    }
    for name, table in files.items():
        table.to_csv(region.folder / name, index=False)
    return region, truth


def distances(found, truth):
    """For each trait, the share of households that would have to change it, over the tracts."""
    traits = {
        "size": lambda x: x.NP.clip(upper=4),
        "income": lambda x: pd.cut(x.HHINCADJ, [-np.inf, 0, 21297, 42593, 85185, np.inf]),
        "workers": lambda x: x.WIF.clip(upper=3),
        "vehicles": lambda x: x.VEH.clip(upper=3),
        "exact size": lambda x: x.NP.clip(upper=8),
        "size by workers": lambda x: x.NP.clip(upper=4) * 10 + x.WIF.clip(upper=3),
    }
    apart = {}
    for name, trait in traits.items():
        one, other = (x.groupby(["TRACT", trait(x)], observed=True).size() for x in (found, truth))
        apart[name] = one.sub(other, fill_value=0).abs().sum() / 2 / len(truth)
    return pd.Series(apart)


def known_truth(scratch, repeats=3):
    found = {}
    for repeat in range(repeats):
        (own := scratch / f"truth-{repeat}").mkdir()
        region, truth = stale_project(own, np.random.default_rng(repeat))
        for name, out in results(region, own).items():
            found[name] = found.get(name, 0) + distances(seed_rows(region, out), truth) / repeats
    header = ["Misses", *(trait.capitalize() for trait in next(iter(found.values())).index)]
    return pages.table(header, [[name, *(f"{x:.1%}" for x in row)] for name, row in found.items()])


def main():
    with tempfile.TemporaryDirectory() as scratch:
        pages.write_section("misses.md", "wasatch", real_controls(Path(scratch)))
        pages.write_section("misses.md", "truth", known_truth(Path(scratch)))


if __name__ == "__main__":
    main()
