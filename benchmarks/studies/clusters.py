"""How often the intervals of `Population.estimate` hold the truth when a survey is clustered.

The population is made up: 40 zones of 20 clusters, such as streets. A person's score is the sum of
an effect of age, of the cluster and of the zone, and noise with an SD of 1.
`python -m benchmarks.studies.clusters` rewrites the table in docs/estimates.md.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxsynth
from benchmarks import pages

ZONES, CLUSTERS_IN_A_ZONE, REPLICATES = 40, 20, 50


class Survey(NamedTuple):
    title: str
    cluster_sd: float = 0.5
    zone_sd: float = 0.0
    cluster_sizes: tuple[int, int] = (25, 25)
    """The least and the most people in a cluster."""
    taken_in_each_zone: int | None = None
    """By default 80 clusters are taken, wherever they lie."""
    clustered: bool = True
    """If not, 2,000 people are taken one by one."""


SURVEYS = [
    Survey("80 clusters of 25"),
    Survey("The same, where zones differ too", zone_sd=0.3),
    Survey("80 clusters of 5 to 45", cluster_sizes=(5, 45)),
    Survey("Two clusters in each zone, as strata", zone_sd=0.3, taken_in_each_zone=2),
    Survey("One cluster in each zone", zone_sd=0.3, taken_in_each_zone=1),
    Survey("2,000 people, not clustered", zone_sd=0.3, clustered=False),
]


def people(survey, rng):
    least, most = survey.cluster_sizes
    sizes = rng.integers(least, most + 1, ZONES * CLUSTERS_IN_A_ZONE)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    zone = cluster // CLUSTERS_IN_A_ZONE
    old = rng.random(len(zone)) < rng.uniform(0.3, 0.7, ZONES)[zone]
    score = old + rng.normal(size=len(zone))
    score += rng.normal(0, survey.cluster_sd, len(sizes))[cluster]
    score += rng.normal(0, survey.zone_sd, ZONES)[zone]
    age = np.where(old, "old", "young")
    return pd.DataFrame({"zone": zone, "cluster": cluster, "age": age, "score": score})


def respondents(survey, everyone, rng):
    """The sample, with each person's zone in `home` and the replicate weights `r0`, `r1`, ..."""
    clusters = everyone[["zone", "cluster"]].drop_duplicates()
    if not survey.clustered:
        sample = everyone.sample(2000, random_state=rng).assign(cluster=np.arange(2000))
    elif survey.taken_in_each_zone:
        taken = clusters.groupby("zone").sample(survey.taken_in_each_zone, random_state=rng)
        sample = everyone[everyone.cluster.isin(taken.cluster)]
    else:
        sample = everyone[everyone.cluster.isin(clusters.cluster.sample(80, random_state=rng))]
    unit = pd.factorize(sample.cluster)[0]
    units = unit.max() + 1
    if survey.taken_in_each_zone == 2:
        # Each replicate takes one cluster of each zone, twice.
        first = rng.integers(0, 2, (REPLICATES, ZONES))
        copies = 2 * np.stack([first, 1 - first], axis=-1).reshape(REPLICATES, units)
    else:
        copies = rng.multinomial(units, np.full(units, 1 / units), REPLICATES)
    replicates = pd.DataFrame(copies.T[unit], sample.index).add_prefix("r")
    return sample.rename(columns={"zone": "home"}).join(replicates)


def estimates(survey, seed, replicates, members=20):
    """Each zone's estimate and interval from one survey, beside its `truth`."""
    rng = np.random.default_rng(seed)
    everyone = people(survey, rng)
    sample = respondents(survey, everyone, rng)
    ages = pd.crosstab(everyone.zone, everyone.age).reset_index()
    options = {"replicate_weights": "r*"} if replicates else {"variation": "bootstrap"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only the first", jaxsynth.InputWarning)
        population = jaxsynth.synthesize(
            sample, [ages], zone="zone", members=members, seed=seed, backend="numpy", **options
        )
    found = population.estimate("score", lives_in="home").set_index("zone")
    return found.assign(truth=everyone.groupby("zone").score.mean())


def scores(survey, repeats, replicates, members=20):
    """The intervals' coverage and mean width, and the estimates' root mean square error."""
    found = pd.concat(estimates(survey, seed, replicates, members) for seed in range(repeats))
    return pd.Series(
        {
            "coverage": found.truth.between(found.lower, found.upper).mean(),
            "width": (found.upper - found.lower).mean(),
            "error": np.sqrt(((found["mean"] - found.truth) ** 2).mean()),
        }
    )


def row(survey, repeats=30):
    cells = [survey.title]
    for replicates in False, True:
        found = scores(survey, repeats, replicates)
        cells += [f"{found.coverage:.0%}", f"{found.width:.2f}", f"{found.error:.2f}"]
    return cells


def main():
    header = ["Survey", "Held, without replicates", "Width", "Error"]
    header += ["Held, with replicates", "Width", "Error"]
    pages.write_section("estimates.md", "clusters", pages.table(header, map(row, SURVEYS)))


if __name__ == "__main__":
    main()
