"""How exactly, and how close to their weights, whole populations meet real census tables."""

import warnings

import numpy as np

import jaxsynth
from benchmarks import datasets, pages

HEADER = [
    "Data",
    "Zones × controls",
    "Members",
    "Error of a member",
    "Floor",
    "Counts at floor or ceiling",
    "Drift",
]


def jobs():
    """Each data set's floor, found by linear programming, its members and its arguments."""
    namur, calm = datasets.DATA / "namur", datasets.DATA / "calm"
    yield (
        "namur",
        0,
        200,
        {
            "sample": namur / "BelgiqueConting.txt",
            "controls": [namur / name for name in datasets.NAMUR_MARGINS.values()],
            "zone": "com",
            "weight": "Freq",
            "rename": {"gender": "sex"},
        },
    )
    yield "cakemap", 25_907, 25, dict(zip(("sample", "controls"), datasets.cakemap(), strict=True))
    yield (
        "calm",
        6,
        25,
        {
            "sample": calm / "seed_households.csv",
            "controls": {
                "TAZ": calm / "control_totals_taz.csv",
                "TRACT": calm / "control_totals_tract.csv",
            },
            "spec": calm / "controls_households.csv",
            "crosswalk": calm / "geo_cross_walk.csv",
            "rename": {"TRACTCE": "TRACT"},
            "weight": "WGTP",
        },
    )
    yield "survey", 0, 25, datasets.SURVEY


def measure(population):
    """The cells of one row of the table, from the errors on."""
    errors = population.fit.error.abs().groupby(population.fit.member).sum()
    place = list(population.weights.columns[:2])
    weights = population.weights.set_index(place).weight
    members = [
        counts.set_index(place)["count"] for _, counts in population.counts.groupby("member")
    ]
    mean = population.counts.groupby(place)["count"].sum() / len(members)
    away = members[0].sub(weights, fill_value=0).abs()
    outside = sum((counts.sub(weights, fill_value=0).abs() >= 1).sum() for counts in members[:10])
    span = " to ".join(f"{error:,.0f}" for error in sorted({errors.min(), errors.max()}))
    drift = np.linalg.norm(mean.sub(weights, fill_value=0)) / np.linalg.norm(away)
    return span, f"{1 - outside / 10 / len(away):.2%}", f"{drift:.2f}"


def main():
    rows = []
    for name, floor, members, arguments in jobs():
        with warnings.catch_warnings(action="ignore"):
            population = jaxsynth.synthesize(**arguments, members=members, backend="auto")
        zones = population.fit.groupby("level").zone.nunique().max()
        errors, *closeness = measure(population)
        size = f"{zones} × {population.fit.control.nunique()}"
        rows.append([f"`{name}`", size, members, errors, f"{floor:,}", *closeness])
    pages.write_section("rounding.md", "accuracy", pages.table(HEADER, rows))


if __name__ == "__main__":
    main()
