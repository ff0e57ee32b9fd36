"""A base run and a reform over 50 years: `python -m benchmarks.studies.projection`."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import pages

MEASURES = "Years worked", "Births", "Deaths"


def year(subsidy, people, step):
    keys, targets = step
    age, works, alive = people["age"], people["works"], people["alive"]
    woman, adult = people["id"] % 2 == 0, alive & (age >= 18)
    logits = 3.0 * works + subsidy * (woman & (age < 25)), -0.2 * works, 0.09 * age - 0.3 * works
    at_risk = adult & (age < 67), adult & woman & (age < 45), alive
    shared = {"groups": jnp.minimum(age // 10, 9), "ids": people["id"], "logits": True}
    work, birth, death = events = [
        jaxsynth.draw_event(keys[i], logits[i], where=at_risk[i], **targets[i], **shared)
        for i in range(3)
    ]
    people = people | {"alive": alive & ~death.happened, "age": age + 1, "works": work.happened}
    child = people | {"alive": True, "age": 0, "works": False}
    places = {"free": ~people["alive"], "where": birth.happened}
    after = jaxsynth.add_individuals(people, child, **places, id="id", key=keys[3])
    return after.people, (events, after.overflow)


def project(key, targets, subsidy):
    row = jnp.arange(3000)  # 2,000 founders, and rows to spare
    people = {"id": row, "alive": row < 2000, "age": row // 25, "works": row % 3 > 0}
    steps = jax.random.split(key, (50, 4)), targets
    return jax.lax.scan(functools.partial(year, subsidy), people, steps)[1]


def effects(members, seed=0):
    """The reform's counts less the base's, (members, years, 3): with one key, and with two."""
    by_decade = 0.75, 0.07, 1e-4 * 2.3 ** np.arange(10)
    rates = [{"rates": np.full((50, 10), rate)} for rate in by_decade]
    run = jax.jit(project)

    def counts(events, overflow):
        assert not overflow.any()
        return np.stack([event.check().happened.sum(axis=1) for event in events], axis=1)

    def effect(keys):
        base = run(keys[0], rates, 0.0)
        shifts = [{"shifts": event.shifts} for event in base[0]]
        return [counts(*run(key, shifts, 0.5)) - counts(*base) for key in keys]

    pairs = jax.random.split(jax.random.key(seed), (members, 2))
    return np.stack([effect(keys) for keys in pairs], axis=1)


def interval(totals):
    """The members' mean, with its 95% interval."""
    return f"{totals.mean():.1f} ± {1.96 * totals.std(ddof=1) / len(totals) ** 0.5:.1f}"


def main():
    same, separate = (x.sum(axis=1).T for x in effects(100))
    rows = [
        [name, interval(one), interval(two), f"1/{two.var() / one.var():.1f}"]
        for name, one, two in zip(MEASURES, same, separate, strict=True)
    ]
    content = pages.table(
        ["Effect over 50 years", "One key", "Two keys", "Ratio of variances"], rows
    )
    print(content)
    source = "\n\n".join(map(inspect.getsource, (year, project)))
    pages.write_section("projections.md", "projection", f"```python\n{source}```")
    pages.write_section("projections.md", "projection-effects", content)


if __name__ == "__main__":
    main()
