"""How often the intervals of `Population.estimate` hold the truth, in made-up regions.

`python -m benchmarks.studies.coverage` rewrites the table in docs/ensembles.md.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxsynth
from benchmarks import pages

ZONES = 10
LEVELS = {"age": 4, "work": 3, "tenure": 2}


class Case(NamedTuple):
    records: int = 1_000
    people: int = 2_000
    """In each zone."""
    zone_effect: float = 0.0
    """The SD of what a zone adds to log income, beyond what its controls tell."""
    variation: str = "bootstrap"
    members: int = 200


CASES = [
    Case(variation="rounding"),
    Case(),
    Case(members=20),
    Case(records=200),
    Case(people=200),
    Case(people=20_000),
    Case(zone_effect=0.05),
]


def region(rng, case):
    """A survey of a region, its census tables, and each zone's true mean income.

    Zones differ in their mix of the attributes. Log income is a sum of the attributes' effects,
    the zone's own, and noise with an SD of 0.4. The survey is drawn with replacement.
    """
    zone = np.repeat(np.arange(ZONES), case.people)
    people = pd.DataFrame({"zone": zone})
    income = rng.normal(10, 0.4, len(zone)) + case.zone_effect * rng.normal(size=ZONES)[zone]
    for name, count in LEVELS.items():
        appeal = rng.normal(0, 0.4, (ZONES, count))[zone] + rng.gumbel(size=(len(zone), count))
        code = appeal.argmax(axis=1)
        people[name] = pd.Categorical.from_codes(code, [f"{name} {i}" for i in range(count)])
        income += 0.2 * code
    people["income"] = np.exp(income)
    sample = people.drop(columns="zone").sample(case.records, replace=True, random_state=rng)
    tables = [people.value_counts(["zone", name]).reset_index() for name in LEVELS]
    return sample, tables, people.groupby("zone").income.mean()


def estimates(case, seed):
    """In one region: each zone's `mean`, the ends of its 95% interval, and the `truth`."""
    sample, tables, truth = region(np.random.default_rng(seed), case)
    options = {"members": case.members, "variation": case.variation, "seed": seed}
    population = jaxsynth.synthesize(sample, tables, backend="numpy", **options)
    return population.estimate("income").assign(truth=truth)


def coverage(case, regions):
    """The share of intervals that hold the truth, its standard error, and their relative width."""
    found = pd.concat([estimates(case, seed) for seed in range(regions)], keys=range(regions))
    # A region's zones share one survey, so the regions are what is independent.
    held = found.truth.between(found.lower, found.upper).groupby(level=0).mean()
    return held.mean(), held.sem(), ((found.upper - found.lower) / found.truth).mean()


def row(case, regions=30):
    held, error, width = coverage(case, regions)
    setting = f"`{case.variation}`", case.members, f"{case.records:,}", f"{case.people:,}"
    effect = f"{case.zone_effect:.0%}" if case.zone_effect else "none"
    return [*setting, effect, f"{held:.0%} ± {100 * error:.0f}", f"{width:.1%}"]


def write(rows):
    header = ["Variation", "Members", "Records", "People a zone", "Zone effect"]
    pages.write_section(
        "ensembles.md", "coverage", pages.table([*header, "Coverage", "Width"], rows)
    )


def main():
    write([row(case) for case in CASES])


if __name__ == "__main__":
    main()
