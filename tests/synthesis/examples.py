"""Made-up regions whose controls are known to be within reach, or known not to be."""

import numpy as np
import pandas as pd

from jaxsynth.synthesis.layout.design import Design, Level

LEVELS = ["block", "tract", "county"]


def region(seed, areas=2, tracts=4, blocks=5, records=300, size=50):
    """Keywords for `synthesize`, with controls counted from copies of the sample.

    Blocks count persons, tracts the sizes of households and much else, and the county the jobs.
    """
    rng = np.random.default_rng(seed)
    count = areas * records
    households = pd.DataFrame(
        {
            "id": range(count),
            "area": np.arange(count) % areas,
            "size": np.minimum(rng.geometric(0.42, count), 8),
            "home": rng.choice(["flat", "house"], count),
            "income": rng.choice(["low", "middle", "high"], count),
            "w": rng.integers(5, 30, count),
        }
    )
    households["people"] = households["size"].clip(upper=5).astype(str)
    persons = pd.DataFrame({"id": households.id.repeat(households["size"]).to_numpy()})
    head = ~persons.id.duplicated()
    ages = ["infant", "child", "adult", "old"]
    persons["age"] = np.where(head, rng.choice(ages[2:], len(head)), rng.choice(ages, len(head)))
    persons["stage"] = np.where(persons.age.isin(ages[:2]), "minor", "grown")
    persons["job"] = np.where(persons.age == "adult", rng.choice(["a", "b", "c"], len(head)), "no")

    block = np.arange(areas * tracts * blocks)
    crosswalk = pd.DataFrame({"block": block, "tract": block // blocks, "county": 0})
    crosswalk["area"] = crosswalk.tract // tracts
    truth = pd.concat(
        households[households.area == place.area]
        .sample(rng.integers(1, 2 * size), replace=True, weights="w", random_state=rng)
        .assign(block=place.block, tract=place.tract, county=0)
        for place in crosswalk.itertuples()
    )
    people = truth.merge(persons, on="id")
    tables = [
        (truth, "block", "home"),
        (people, "block", "stage"),
        (truth, "tract", "people"),
        (truth, "tract", "income"),
        (people, "tract", "age"),
        (people, "county", "job"),
    ]
    return {
        "sample": households,
        "controls": [x.value_counts(names).sort_index().reset_index() for x, *names in tables],
        "persons": persons,
        "household_id": "id",
        "weight": "w",
        "zone": "block",
        "crosswalk": crosswalk,
        "sample_zone": "area",
        "backend": "numpy",
    }


def recount(population, controls, member=0):
    """Σ|achieved − target| of a region's tables, from the rows of a member."""
    households = population.individuals(member)
    people = population.persons(member)
    error = 0
    for table in controls:
        names = list(table.columns[:2])
        rows = households if names[1] in households else people
        error += (
            rows.value_counts(names).sub(table.set_index(names)["count"], fill_value=0).abs().sum()
        )
    return error


def awkward_design(seed, bounds=None, max_expansion=None):
    """Up to three levels of tiny and empty zones, whose targets mostly contradict each other."""
    rng = np.random.default_rng(seed)
    records, zones = rng.choice([6, 15, 30]), rng.integers(2, 7)
    of_zone = [np.arange(zones)]
    for _ in range(rng.integers(3)):
        of_zone.append(of_zone[-1] // rng.integers(1, 4))
    sizes = rng.integers(1, 5, records)

    def table():
        labels = rng.integers(2, 5)
        return [
            np.eye(labels)[rng.integers(0, labels, records)],
            rng.multinomial(sizes, rng.dirichlet(np.ones(labels))),
            np.eye(4)[sizes - 1],
            rng.lognormal(5, 1, (records, 1)).round(),
        ][rng.integers(4)]

    columns = [np.hstack([table(), table()]) for _ in of_zone]
    columns[0] = np.column_stack([np.ones(records), columns[0]])
    incidence, kind = np.unique(np.hstack(columns), axis=0, return_inverse=True)
    people = rng.choice([0, 1, 3, 20, 500], zones) + (of_zone[0] == 0)
    totals = rng.multinomial(people, rng.dirichlet(np.ones(len(incidence)), zones)) @ incidence
    levels = []
    for of_level, parent in zip(
        np.split(totals, np.cumsum([x.shape[1] for x in columns[:-1]]), axis=1),
        of_zone,
        strict=True,
    ):
        exact, noise = np.eye(parent.max() + 1)[parent].T @ of_level, rng.choice([0, 0.02, 0.5])
        spoiled = exact * rng.lognormal(0, noise, exact.shape) + (rng.random(exact.shape) < noise)
        levels.append(Level(spoiled.round(), parent))
    levels[0].targets[:, 0] = people
    importance = rng.choice([1.0, 5.0, 100.0], incidence.shape[1])
    importance[0] = np.inf
    return Design(
        incidence,
        importance,
        tuple(levels),
        sized=True,
        kind=kind,
        weights=rng.lognormal(0, 1, records),
        kind_area=np.zeros(len(incidence), int),
        zone_area=np.zeros(zones, int),
        zone_ids=np.arange(zones, dtype=np.uint32),
        bounds=bounds,
        max_expansion=max_expansion,
    )
