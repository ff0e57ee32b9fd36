"""A base run and a reform over 50 years: `python -m benchmarks.studies.projection`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import pages

MEASURES = "Years worked", "Births", "Deaths"


def founders(size, slots):
    """A town in the first `size` of its slots. The rest are kept for children."""
    slot = jnp.arange(slots)
    people = {
        "id": size + slot,
        "alive": slot < size,
        "age": slot * 80 // size,
        "works": slot % 3 > 0,
        "youngest": 1 + slot % 37,  # years since the last birth
    }
    return jax.tree.map(lambda x: jnp.stack([x, x]), people)  # (base and reform, slots)


def log_odds(people, subsidy):
    """Of work, birth and death: (3, 2, slots). -∞ rules a person out, and +∞ in."""
    age, works, woman = people["age"], people["works"], people["id"] % 2 == 0
    young_child = woman & (people["youngest"] < 3)
    work = 3.0 * works + young_child * (jnp.array([[0], [subsidy]]) - 1.5)
    work = jnp.where((age >= 18) & (age < 67), work, -jnp.inf)
    birth = jnp.where(woman & (age >= 18) & (age < 45), -0.2 * works, -jnp.inf)
    death = jnp.where(age < 99, 0.09 * age - 0.3 * works, jnp.inf)
    return jnp.where(people["alive"], jnp.stack([work, birth, death]), -jnp.inf)


def events(keys, people, subsidy):
    """Align the base to rates by decade of age, carry its shifts to the reform, and draw."""
    logits, decade = log_odds(people, subsidy), jnp.minimum(people["age"] // 10, 9)
    rates = jnp.array([[0.75] * 10, [0.07] * 10, 1e-4 * 2.3 ** np.arange(10)])

    def by_decade(values):
        return (values[..., None] * (decade[..., None] == jnp.arange(10))).sum(axis=-2)

    targets = by_decade(logits == jnp.inf)[:, 0] + rates * by_decade(jnp.isfinite(logits))[:, 0]
    base = jaxsynth.logit_scale_binary(logits[:, 0], targets, groups=decade[0], logits=True)
    form = {"groups": decade, "binary": True}
    p = jaxsynth.apply_shifts(logits, base.shifts[:, None], logits=True, **form)
    drawn = jaxsynth.draw_outcomes(
        keys, p, counts=by_decade(p), round_counts=True, ids=people["id"], method="sort", **form
    )
    return drawn == 1, base.converged.all() & (drawn >= 0).all()


def with_children(people, born, year, slots):
    """In one run, fill this year's slots. A child's id comes from its mother's and the year."""
    (mothers,) = jnp.nonzero(born, size=len(slots), fill_value=-1)
    ids = people["id"][mothers] * 51 + year
    child = {"id": ids, "alive": mothers >= 0, "age": 0, "works": False, "youngest": 99}
    return {name: people[name].at[slots].set(child[name]) for name in people}


def project(base_key, reform_key, subsidy=0.5, size=2000, room=50):
    """The counts of the three events, (50 years, 3, 2), and whether all went well."""

    def step(people, year):
        numbers = 3 * year + jnp.arange(3)  # a key for each year and event
        keys = [jax.vmap(jax.random.fold_in, (None, 0))(k, numbers) for k in (base_key, reform_key)]
        happened, sound = events(jnp.stack(keys, axis=1), people, subsidy)
        works, born, dies = happened
        people = people | {"alive": people["alive"] & ~dies, "age": people["age"] + 1}
        people |= {"works": works, "youngest": jnp.where(born, 0, people["youngest"] + 1)}
        slots = size + year * room + jnp.arange(room)
        people = jax.vmap(with_children, (0, 0, None, None))(people, born, year, slots)
        return people, (happened.sum(axis=-1), sound & (born.sum(axis=-1) <= room).all())

    _, (counts, sound) = jax.lax.scan(step, founders(size, size + 50 * room), jnp.arange(50))
    return counts, sound.all()


def effects(members, seed=0):
    """The reform's counts less the base's, (members, years, 3): with one key, and with two."""
    keys, run = jax.random.split(jax.random.key(seed), (members, 2)), jax.jit(project)

    def effect(base_key, reform_key):
        counts, sound = run(base_key, reform_key)
        assert sound
        return np.diff(counts)[..., 0]

    return tuple(np.stack([effect(pair[0], pair[k]) for pair in keys]) for k in range(2))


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
    model = founders, log_odds, events, with_children, project
    source = "\n\n".join(map(inspect.getsource, model))
    pages.write_section("alignment.md", "projection", f"```python\n{source}```")
    pages.write_section("alignment.md", "projection-effects", content)


if __name__ == "__main__":
    main()
