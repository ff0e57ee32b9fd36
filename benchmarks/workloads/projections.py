"""Dynamic models: exact draws year after year, movers among zones, and many small alignments."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks.harness import Contender, workload

PEOPLE, YEARS, ROWS = 280_000, 40, 320_000
DEATH_RATES = np.repeat(np.minimum(5e-5 * np.exp(0.09 * np.arange(100)), 0.5), 2)
"""By age and sex."""
BIRTH_RATES = np.where((np.arange(100) >= 18) & (np.arange(100) < 45), 0.065, 0)
PARAMETERS = {
    "death": np.float32(1.0),
    "birth": np.float32(-0.3),
    "death_rates": DEATH_RATES.astype("float32"),
    "birth_rates": BIRTH_RATES.astype("float32"),
}


def founders(rows=ROWS):
    rng = np.random.default_rng(0)
    return {
        "alive": np.arange(rows) < PEOPLE,
        "age": rng.integers(0, 85, rows, dtype="int32"),
        "sex": rng.integers(0, 2, rows, dtype="int32"),
        "frailty": rng.normal(size=rows).astype("float32"),
        "ratio": np.ones(rows, "float32"),
    }


def project(key, people, parameters, aligned=False):
    """The survivors' mean frailty; and the deaths, the births, and whether all went well.

    With `aligned`, the model aligns its probabilities before it draws from them.
    """

    def event(key, people, name, groups, where):
        logits, rates = parameters[name] * people["frailty"], parameters[f"{name}_rates"]
        options = {"groups": groups, "where": where, "logits": True}
        if aligned:
            counts = rates * jax.ops.segment_sum(where.astype(rates.dtype), groups, len(rates))
            logits = jaxsynth.logit_scale_binary(logits, counts, **options).probabilities
            options["logits"] = False
        return jaxsynth.draw_event(
            key, logits, rates=rates, likelihood_ratios=people["ratio"], **options
        )

    def year(people, key):
        keys, age, alive = jax.random.split(key, 4), jnp.minimum(people["age"], 99), people["alive"]
        birth = event(keys[0], people, "birth", age, alive & (people["sex"] == 1))
        people = people | {"ratio": birth.likelihood_ratios}
        death = event(keys[1], people, "death", 2 * age + people["sex"], alive)
        # Each row has the sex and frailty of the next child to be put there.
        survivors = people | {"alive": alive & ~death.happened, "age": people["age"] + 1}
        survivors["ratio"] = death.likelihood_ratios
        children = people | {"alive": True, "age": 0} | newborns
        after = jaxsynth.add_individuals(
            survivors, children, free=~survivors["alive"], where=birth.happened
        )
        sound = death.converged.all() & birth.converged.all() & ~after.overflow
        return after.people, (death.happened.sum(), birth.happened.sum(), sound)

    newborns = {name: people[name][::-1] for name in ("sex", "frailty")}
    end, (deaths, births, sound) = jax.lax.scan(year, people, jax.random.split(key, YEARS))
    weights = end["ratio"] * end["alive"]
    return weights @ end["frailty"] / weights.sum(), (deaths.sum(), births.sum(), sound.all())


def by_hand(people):
    """The same in NumPy, on arrays that hold only the living."""
    rng = np.random.default_rng(0)

    def choose(logits, groups, rates):
        scores = logits + rng.logistic(size=len(groups))
        order = np.argsort(groups.astype(np.int16), kind="stable")
        sizes = np.bincount(groups, minlength=len(rates))
        ends, chosen = np.cumsum(sizes), np.zeros(len(groups), bool)
        counts = (sizes * rates + rng.random(len(rates))).astype(int)
        for group in np.flatnonzero(counts):
            rows, count = order[ends[group] - sizes[group] : ends[group]], counts[group]
            chosen[rows[np.argpartition(-scores[rows], count - 1)[:count]]] = True
        return chosen

    age, sex, frailty = (people[name][:PEOPLE] for name in ("age", "sex", "frailty"))
    deaths = births = 0
    for _ in range(YEARS):
        top_coded, women = np.minimum(age, 99), sex == 1
        born = choose(-0.3 * frailty[women], top_coded[women], BIRTH_RATES).sum()
        lives = ~choose(frailty, 2 * top_coded + sex, DEATH_RATES)
        deaths, births = deaths + len(age) - lives.sum(), births + born
        age = np.concatenate([age[lives] + 1, np.zeros(born, age.dtype)])
        sex = np.concatenate([sex[lives], rng.integers(0, 2, born, sex.dtype)])
        frailty = np.concatenate([frailty[lives], rng.standard_normal(born, frailty.dtype)])
    return frailty.mean(), (deaths, births, True)


def expected_events(people):
    """The deaths and births of cohort-component arithmetic."""
    table = np.zeros((100, 2))
    np.add.at(table, (people["age"][:PEOPLE], people["sex"][:PEOPLE]), 1)
    deaths = births = 0
    for _ in range(YEARS):
        born, dead = table[:, 1] @ BIRTH_RATES, table * DEATH_RATES.reshape(100, 2)
        deaths, births, left = deaths + dead.sum(), births + born, table - dead
        table = np.vstack([[born / 2] * 2, left[:-2], left[-2] + left[-1]])
    return deaths, births


def as_expected(result):
    *events, sound = result[1]
    assert sound
    np.testing.assert_allclose(events, expected_events(founders()), rtol=0.01)


@workload("280,000 people for 40 years: exact deaths in 200 groups and births in 100, float32")
def projection():
    jax.config.update("jax_enable_x64", False)
    host, run = founders(), jax.jit(project)
    given = jax.device_put((host, PARAMETERS))
    yield Contender("jaxsynth", lambda: run(jax.random.key(0), *given), as_expected)
    name = "NumPy by hand: noise, a sort by group, `argpartition` in each"
    yield Contender(name, lambda: by_hand(host), as_expected, target="≥ 2×")
