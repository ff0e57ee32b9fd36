"""A made-up town, for the demo."""

import numpy as np
import pandas as pd

NOTICE = """\
Everything here is made up by `jaxsynth demo`. It describes no real place or person.

sample.csv   a survey of the town's residents, with ages in years and weights
located.csv  the same survey, with the zone of each respondent's home
age_sex.csv  residents by zone, band of age and sex: a long table
work.csv     residents by zone and kind of work: a wide table
tenure.csv   residents by zone and tenure: a wide table
results/     the synthetic populations, and how well they fit
"""


def made_up_town(located: bool = False) -> dict[str, pd.DataFrame]:
    """Return a survey and three census tables of the same invented residents, the survey first.

    If it is `located`, the survey says where its respondents live.
    """
    rng = np.random.default_rng(2024)
    names = [
        "Castle",
        "Docks",
        "Eastfield",
        "Hillside",
        "Market",
        "Old Mill",
        "Riverside",
        "Westgate",
    ]
    zone = np.repeat(np.arange(len(names)), rng.integers(800, 2500, len(names)))
    size = len(zone)
    years = np.clip(rng.normal(rng.uniform(32, 52, len(names))[zone], 22), 0, 99)
    means = rng.normal(0, 0.5, len(names))[zone] + rng.normal(0, 1, size)
    working = (years >= 16) & (means + rng.normal(0, 1, size) > np.where(years < 65, -1.0, 1.8))
    owning = means + years / 40 + rng.normal(0, 1, size) > 0.7
    income = np.exp(9.1 + 0.5 * owning + 0.8 * working + rng.normal(0, 0.4, size)) * (years >= 16)
    people = pd.DataFrame(
        {
            "zone": np.array(names)[zone],
            "age": years.astype(int),
            "sex": rng.choice(["female", "male"], size),
            "work": np.where(
                working, rng.choice(["full time", "part time"], size, p=[0.7, 0.3]), "not working"
            ),
            "tenure": np.where(owning, "owner", "renter"),
            "income": income.round(-2).astype(int),
        }
    )
    sample = people.iloc[rng.choice(size, 600, replace=False)]
    sample = sample.drop(columns="zone").assign(**{"home": sample.zone} if located else {})
    bands = np.array(["0-15", "16-34", "35-64", "65+"])[np.digitize(years, [16, 35, 65])]
    by_age = people.assign(age=bands).groupby(["zone", "age", "sex"])
    return {
        "sample": sample.assign(weight=(size / 600 * rng.lognormal(0, 0.15, 600)).round(1)),
        "age_sex": by_age.size().reset_index(name="count"),
        "work": pd.crosstab(people.zone, people.work).reset_index(),
        "tenure": pd.crosstab(people.zone, people.tenure).reset_index(),
    }
