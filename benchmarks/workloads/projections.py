"""Dynamic models: exact draws year after year, movers among zones, and many small alignments."""

import functools
import tempfile
import timeit
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import neworder
from benchmarks.harness import Contender, workload
from benchmarks.studies import namur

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
        survivors = people | {"alive": alive & ~death.happened, "age": people["age"] + 1}
        survivors["ratio"] = death.likelihood_ratios
        children = people | {"alive": True, "age": 0, "sex": 0, "frailty": 0}
        after = jaxsynth.add_individuals(
            survivors, children, free=~survivors["alive"], where=birth.happened
        )
        sound = death.converged.all() & birth.converged.all() & ~after.overflow
        # Each row has the sex and frailty of any child who is put there.
        traits = {k: jnp.where(after.added, x, after.people[k]) for k, x in newborns.items()}
        return after.people | traits, (death.happened.sum(), birth.happened.sum(), sound)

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

    def near_enough(events):
        np.testing.assert_allclose(events, expected_events(host), rtol=0.02)

    arrays = {name: host[name][:PEOPLE] for name in ("age", "sex", "frailty")}
    arrays |= {"death_rates": DEATH_RATES, "birth_rates": BIRTH_RATES}
    with (
        tempfile.TemporaryDirectory() as scratch,
        neworder.projector(arrays, YEARS, Path(scratch)) as theirs,
    ):
        yield Contender("neworder 1.7.2 with pandas, not aligned", theirs, near_enough)


@workload("that projection's slowest of 100 keys")
def projection_keys():
    jax.config.update("jax_enable_x64", False)
    run, given = jax.jit(project), jax.device_put((founders(), PARAMETERS))

    def with_key(seed):
        return jax.block_until_ready(run(jax.random.key(seed), *given))

    with_key(0)
    seeds = sorted(range(100), key=lambda seed: timeit.timeit(lambda: with_key(seed), number=1))
    yield Contender("the median key", lambda: with_key(seeds[50]), as_expected)
    yield Contender("the slowest key", lambda: with_key(seeds[-1]), as_expected, target="≤ 3×")


@workload("that projection's gradient, in 2 coefficients and 300 rates")
def projection_gradient():
    jax.config.update("jax_enable_x64", False)
    given = jax.device_put((jax.random.key(0), founders(), PARAMETERS))
    aligned = jax.jit(functools.partial(project, aligned=True))
    gradient = jax.jit(jax.grad(project, argnums=2, has_aux=True))

    def frail_people_die_sooner(result):
        as_expected(result)
        assert all(np.isfinite(slopes).all() for slopes in result[0].values())
        assert result[0]["death"] < 0

    yield Contender("its probabilities aligned, no gradient", lambda: aligned(*given), as_expected)
    yield Contender("`jax.grad`", lambda: gradient(*given), frail_people_die_sooner, target="≤ 4×")


@workload("one member of `namur` for 30 years at Belgium's rates, from the census on")
def namur_projection():
    (problem, records), rates = namur.read_census(), namur.read_rates()
    keys = jax.random.split(jax.random.key(0), 1)

    def as_by_arithmetic(result):
        sizes, fertility, sound = jax.device_get(result)
        assert sound.all()
        expected = namur.cohort_component(problem, records, rates, fertility)
        np.testing.assert_allclose(sizes.sum(axis=-1), expected, rtol=2e-3)

    yield Contender(
        "jaxsynth", lambda: namur.ensemble(keys, problem, records, rates), as_by_arithmetic
    )


@workload("4,000 movers among 781 zones by a gravity model, exact counts")
def movers():
    rng = np.random.default_rng(0)
    places, sizes = rng.random((781, 2)), rng.lognormal(size=781)
    homes = rng.choice(781, 4000, p=sizes / sizes.sum())
    logits = np.log(sizes) - 10 * np.linalg.norm(places[homes, None] - places, axis=-1)
    vacancies = sizes * rng.lognormal(0, 0.5, 781)
    counts = rng.multinomial(4000, vacancies / vacancies.sum())
    scores, on_device = logits + rng.gumbel(size=logits.shape), jnp.asarray(logits)

    def has_the_counts(drawn):
        np.testing.assert_array_equal(np.bincount(drawn, minlength=781), counts)

    def ours():
        return jaxsynth.draw_outcomes(0, on_device, counts=counts, logits=True, method="sort")

    yield Contender("`draw_outcomes`, `sort`", ours, has_the_counts)

    from scipy.optimize import linear_sum_assignment

    def theirs():
        slots = np.repeat(np.arange(781), counts)
        return slots[linear_sum_assignment(scores[:, slots], maximize=True)[1]]

    yield Contender("SciPy's `linear_sum_assignment`", theirs, has_the_counts, target="≥ 1×")


@workload("256 alignments of one event, 2,000 people in 5 groups, under `vmap`")
def small_alignments():
    rng = np.random.default_rng(0)
    logits, groups = rng.normal(-1, 1, (256, 2000)), rng.integers(5, size=2000)
    targets = np.bincount(groups) * rng.uniform(0.1, 0.5, (256, 5))
    given = jax.device_put((logits, targets, groups))

    def contender(name, align, **options):
        def meets_the_targets(p):
            np.testing.assert_allclose(p @ np.eye(5)[groups], targets, rtol=0, atol=1e-6)

        run = jax.jit(jax.vmap(align, (0, 0, None)))
        return Contender(name, lambda: run(*given), meets_the_targets, **options)

    def ours(logits, targets, groups):
        return jaxsynth.logit_scale_binary(
            logits, targets, groups=groups, logits=True
        ).probabilities

    yield contender("`logit_scale_binary`", ours)

    import optimistix

    def theirs(logits, targets, groups):
        def miss(shifts, _):
            return jax.ops.segment_sum(jax.nn.sigmoid(logits + shifts[groups]), groups, 5) - targets

        solver = optimistix.Newton(rtol=1e-8, atol=1e-6)
        shifts = optimistix.root_find(miss, solver, jnp.zeros(5), throw=False).value
        return jax.nn.sigmoid(logits + shifts[groups])

    yield contender("Optimistix's Newton", theirs, target="≥ 1×")
