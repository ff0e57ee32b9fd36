"""Namur for 30 years, at Belgium's rates: `python -m benchmarks.studies.namur`.

Each member draws its own people from the census, and its own path of fertility from the United
Nations' interval. Nobody migrates. Who dies and who has a child depends on their diploma and their
work, by coefficients that are made up.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxsynth
from benchmarks import datasets, pages

FIRST_YEAR, YEARS, OLDEST, ROWS = 2020, 30, 100, 540_000
MEMBERS = 100


def read_rates():
    """For each year: chances of death by age and sex, shares of fertility by age, and so on."""
    starts = FIRST_YEAR + np.arange(YEARS) // 5 * 5
    periods, ages = [f"{start}-{start + 5}" for start in starts], np.arange(OLDEST + 1)

    def read(name):
        return pd.read_csv(datasets.DATA / "belgium" / f"{name}.csv")

    def chances_of_death(name):
        by_age = read(name).set_index("age")[periods].reindex(ages, method="ffill")
        return 1 - np.exp(-by_age.to_numpy().T)

    shares = np.zeros((YEARS, len(ages)))
    shares[:, 15:50] = read("percentASFR")[periods].to_numpy().T.repeat(5, axis=1) / 100 / 5
    low, median, high, ratio = (
        read(name)[periods].to_numpy()[0]
        for name in ("tfrproj95l", "tfrprojMed", "tfrproj95u", "sexRatio")
    )
    deaths = np.stack([chances_of_death("mxF"), chances_of_death("mxM")], axis=-1)
    fertility = {"low": low, "median": median, "high": high}
    return {"deaths": deaths, "shares": shares, "boys": ratio / (1 + ratio), **fertility}


def read_census():
    """The `Problem`, and the columns of its records that the model uses."""
    controls = [datasets.read_namur(name) for name in datasets.NAMUR_MARGINS.values()]
    sample = datasets.read_namur("BelgiqueConting.txt")
    problem = jaxsynth.prepare(sample, controls, zone="com", weight="Freq")
    records = {
        "age": sample.gener.str.partition(".")[0].astype(int),
        "male": sample.sex == "Hommes",
        "graduate": sample.dipl.isin(["CITE5", "CITE6"]),
        "works": sample.statut == "Travailleurs",
    }
    return problem, {name: jnp.asarray(column.to_numpy()) for name, column in records.items()}


def total_fertility(rates, z):
    """The path that lies `z` standard deviations from the median. The interval is of 95%."""
    width = jnp.where(z > 0, rates["high"] - rates["median"], rates["median"] - rates["low"])
    return rates["median"] + z * width / 1.96


def year(people, step):
    keys, rates, fertility = step
    age, alive, male = jnp.minimum(people["age"], OLDEST), people["alive"], people["male"]
    birth = jaxsynth.draw_event(
        keys[0],
        0.3 * people["works"].astype("float32"),
        rates=fertility * rates["shares"],
        groups=age,
        where=alive & ~male,
        logits=True,
    )
    death = jaxsynth.draw_event(
        keys[1],
        -0.5 * people["graduate"].astype("float32"),
        rates=rates["deaths"].ravel(),
        groups=2 * age + male,
        where=alive,
        logits=True,
    )
    people = people | {"alive": alive & ~death.happened, "age": people["age"] + 1}
    boy = jax.random.uniform(keys[2], alive.shape, "float32") < rates["boys"]
    child = people | {"alive": True, "age": 0, "male": boy}
    after = jaxsynth.add_individuals(people, child, free=~people["alive"], where=birth.happened)
    return after.people, birth.converged.all() & death.converged.all() & ~after.overflow


def member(key, problem, fit, records, rates):
    """Each municipality's people after each year, the path of fertility, and if all went well."""
    keys = jax.random.split(key, 4)
    draw = problem.draw(keys[0], fit, size=ROWS)
    people = {name: column[draw.record] for name, column in records.items()}
    people["age"] = (people["age"] + jax.random.randint(keys[1], (ROWS,), 0, 5)).astype("int32")
    people |= {"zone": draw.zone, "alive": draw.zone >= 0}
    fertility = total_fertility(rates, jax.random.normal(keys[2]))

    def counted(people, step):
        people, sound = year(people, step)
        living = people["alive"].astype("int32")
        return people, (jax.ops.segment_sum(living, people["zone"], len(problem.zones)), sound)

    steps = jax.random.split(keys[3], (YEARS, 3)), rates, fertility
    _, (sizes, sound) = jax.lax.scan(counted, people, steps)
    return sizes, fertility, draw.converged & sound.all()


@jax.jit
def ensemble(keys, problem, records, rates):
    fit = problem.fit()
    return jax.lax.map(lambda key: member(key, problem, fit, records, rates), keys)


def cohort_component(problem, records, rates, fertility):
    """The province's expected size after each year, by arithmetic on a table of age and sex."""
    bands = np.arange(0, OLDEST, 5)
    cells = [(records["age"] == age) & (records["male"] == sex) for age in bands for sex in (0, 1)]
    fit = problem.fit()
    start = [problem.totals(fit, cell).sum() for cell in cells]
    table = np.vstack([np.reshape(start, (-1, 2)).repeat(5, axis=0) / 5, [0, 0]])
    tables, sizes = np.repeat(table[None], len(fertility), axis=0), []
    for i in range(YEARS):
        born = fertility[:, i] * (tables[..., 0] @ rates["shares"][i])
        left = tables * (1 - rates["deaths"][i])
        tables = np.roll(left, 1, axis=1)
        tables[:, -1] += left[:, -1]
        tables[:, 0] = np.outer(born, [1 - rates["boys"][i], rates["boys"][i]])
        sizes.append(tables.sum(axis=(1, 2)))
    return np.stack(sizes, axis=1)


def fan_chart(problem, sizes):
    """Six municipalities, from the one that shrinks most to the one that grows most."""
    import matplotlib.pyplot as plt

    years = FIRST_YEAR + 1 + np.arange(YEARS)
    growth = np.median(sizes[:, -1] / sizes[:, 0], axis=0)
    shown = np.argsort(growth)[np.linspace(0, len(growth) - 1, 6).astype(int)]
    figure, panels = plt.subplots(2, 3, figsize=(9, 4.5), sharex=True, layout="constrained")
    for zone, axes in zip(shown, panels.flat, strict=True):
        for ends in (2.5, 97.5), (25, 75):
            band = np.percentile(sizes[..., zone], ends, axis=0)
            axes.fill_between(years, *band, color="C0", alpha=0.25, lw=0)
        axes.plot(years, np.median(sizes[..., zone], axis=0), color="C0")
        axes.set_title(f"Municipality {problem.zones.iloc[zone, 0]}", fontsize=10)
    figure.supylabel("Residents", fontsize=10)
    return figure


def main():
    jax.config.update("jax_enable_x64", True)
    problem, records = read_census()
    rates, keys = read_rates(), jax.random.split(jax.random.key(0), MEMBERS)
    sizes, fertility, sound = jax.device_get(ensemble(keys, problem, records, rates))
    assert sound.all()
    totals, expected = sizes.sum(axis=-1), cohort_component(problem, records, rates, fertility)
    gaps = totals - expected
    rows = [
        [
            FIRST_YEAR + 1 + i,
            f"{totals[:, i].mean():,.0f}",
            "{:,.0f} to {:,.0f}".format(*np.percentile(totals[:, i], [2.5, 97.5])),
            f"{expected[:, i].mean():,.0f}",
            f"{gaps[:, i].mean():.0f} ± {1.96 * gaps[:, i].std(ddof=1) / MEMBERS**0.5:.0f}",
        ]
        for i in (9, 19, 29)
    ]
    header = ["Year", "Members' mean", "95% of members", "Cohort-component", "Difference"]
    print(content := pages.table(header, rows))
    pages.write_section("projections.md", "namur", content)
    fan_chart(problem, sizes).savefig(pages.DOCS / "images" / "namur.png", dpi=90)


if __name__ == "__main__":
    main()
