"""Gradients through draws beside a Markov chain's: `python -m benchmarks.studies.gradients`.

Each year a fixed share of each group works, and another has a child, who inherits the mother's
skill. The chance of work depends on skill, on the years out of work, and on the group's mean of
those. The result is the mean years out of work among the unskilled.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import pages

PEOPLE, ROWS, YEARS, GROUPS = 4_000, 8_000, 10, 400
PARAMETERS = {
    "skill": 0.8,
    "scarring": 1.2,
    "crowding": 0.6,
    "work rate": 0.6,
    "child penalty": 0.7,
    "birth rate": 0.06,
}
SIZES = 10, 40, 200, 1_000, 4_000
STEP = 0.05
"""Of the central differences, as a share of each parameter."""


def work_logits(theta, skill, spell, mean_spell):
    advantage = theta["skill"] + theta["crowding"] * mean_spell
    return advantage * skill - theta["scarring"] * jnp.log1p(spell)


def birth_logits(theta, skill, spell):
    return theta["child penalty"] * (jnp.log1p(spell) - skill)


def chain(theta):
    """The result for an endless group, from its shares by skill and spell, without jaxsynth."""
    skill, spell = jnp.meshgrid(jnp.arange(2.0), jnp.arange(YEARS + 1.0), indexing="ij")

    def aligned(logits, shares, rate):
        shift = jnp.log(rate / (1 - rate)) - (shares * logits).sum()
        for _ in range(8):
            p = jax.nn.sigmoid(logits + shift)
            shift += (rate - (shares * p).sum()) / (shares * p * (1 - p)).sum()
        return shares * jax.nn.sigmoid(logits + shift)

    def year(shares, _):
        logits = work_logits(theta, skill, spell, (shares * spell).sum())
        works = aligned(logits, shares, theta["work rate"])
        shares = jnp.column_stack([works.sum(axis=1), (shares - works)[:, :-1]])
        born = aligned(birth_logits(theta, skill, spell), shares, theta["birth rate"])
        shares = shares.at[:, 0].add(born.sum(axis=1))
        return shares / shares.sum(), None

    shares, _ = jax.lax.scan(year, 0.5 * (spell == 0), length=YEARS)
    return shares[0] @ spell[0] / shares[0].sum()


def simulate(theta, key, size, straight_through=False):
    """One member's result, with groups of `size` founders; NaN if anything went wrong.

    The straight-through estimator gives each event the derivative of its probability instead.
    """

    def event(key, people, logits, rate):
        options = {"groups": people["group"], "where": people["alive"], "logits": True}
        rates, ratios = jnp.full(GROUPS, rate), people["ratio"]
        drawn = jaxsynth.draw_event(key, logits, rates=rates, likelihood_ratios=ratios, **options)
        sound = drawn.converged.all()
        if not straight_through:
            return drawn.happened, drawn.likelihood_ratios, sound
        p = jax.nn.sigmoid(logits + (drawn.shifts[:, 0] - drawn.shifts[:, 1])[people["group"]])
        return drawn.happened + (p - jax.lax.stop_gradient(p)), ratios, sound

    def year(people, key):
        keys, weights = jax.random.split(key), people["ratio"] * people["alive"]
        sizes = jax.ops.segment_sum(weights, people["group"], GROUPS)
        spells = jax.ops.segment_sum(weights * people["spell"], people["group"], GROUPS)
        means = spells / jnp.maximum(sizes, 0.5)
        logits = work_logits(theta, people["skill"], people["spell"], means[people["group"]])
        works, ratios, sound = event(keys[0], people, logits, theta["work rate"])
        people = people | {"spell": (1.0 - works) * (people["spell"] + 1), "ratio": ratios}

        logits = birth_logits(theta, people["skill"], people["spell"])
        born, ratios, also_sound = event(keys[1], people, logits, theta["birth rate"])
        people = people | {"ratio": ratios}
        children = people | {"spell": 0.0, "ratio": ratios * born}
        after = jaxsynth.add_individuals(people, children, free=~people["alive"], where=born > 0.5)
        return after.people, sound & also_sound & ~after.overflow

    row = jnp.arange(ROWS)
    people = {"alive": row < PEOPLE, "group": row % PEOPLE // size, "skill": row % 2}
    people |= {"spell": jnp.zeros(ROWS), "ratio": jnp.ones(ROWS)}
    people, sound = jax.lax.scan(year, people, jax.random.split(key, YEARS))
    weights = people["ratio"] * people["alive"] * (people["skill"] == 0)
    return weights @ people["spell"] / weights.sum() * jnp.where(sound.all(), 1, jnp.nan)


def central_differences(theta, key, size):
    """Both runs have the same key."""

    def slope(name):
        runs = [_run(theta | {name: theta[name] * (1 + h)}, key, size) for h in (STEP, -STEP)]
        return (runs[0] - runs[1]) / (2 * STEP * theta[name])

    return {name: slope(name) for name in theta}


_run = jax.jit(simulate)
ESTIMATORS = {
    "Likelihood ratios": jax.jit(jax.grad(simulate)),
    "Central differences": central_differences,
    "Straight through": jax.jit(jax.grad(functools.partial(simulate, straight_through=True))),
}


def relative_errors(estimator, size, members):
    """(members, parameters): each estimate over the chain's gradient, less 1."""
    exact = jax.grad(chain)(PARAMETERS)
    keys = jax.random.split(jax.random.key(0), members)
    found = [ESTIMATORS[estimator](PARAMETERS, key, size) for key in keys]
    return np.array([[one[name] / exact[name] - 1 for name in PARAMETERS] for one in found])


def main(members=200):
    jax.config.update("jax_enable_x64", True)
    rows = []
    for estimator in ESTIMATORS:
        for size in SIZES if estimator == "Likelihood ratios" else SIZES[1::2]:
            errors = 100 * relative_errors(estimator, size, members)
            cells = zip(errors.mean(axis=0), errors.std(axis=0, ddof=1), strict=True)
            rows.append([estimator, f"{size:,}", *(f"{a:+.1f} ({b:.0f})" for a, b in cells)])
            print(rows[-1], flush=True)
    content = pages.table(["Estimator", "Group", *map(str.capitalize, PARAMETERS)], rows)
    pages.write_section("projections.md", "gradients", content)


if __name__ == "__main__":
    main()
