"""Whole regions inside `jit`, and a search that must know when to stop."""

import warnings

import jax
import numpy as np
import pandas as pd

import jaxsynth
from benchmarks import regions
from benchmarks.harness import Contender, workload
from jaxsynth import Status

MEMBERS = 4


def require_whole(problem, draw, targets, most_error):
    """Each zone has its households, and the fit was the nearest."""
    sizes = targets[(problem.labels.control == "num_hh").to_numpy()]
    zones = np.asarray(draw.zone)
    np.testing.assert_allclose(
        np.bincount(zones[zones >= 0], minlength=len(sizes)), sizes, atol=1e-6
    )
    assert draw.status == Status.INFEASIBLE
    assert np.floor(np.abs(draw.achieved - targets)).sum() <= most_error


@workload(f"{MEMBERS} members of `calm` under `jit` and `vmap`: each perturbs, fits and draws")
def calm_in_jit():
    problem = jaxsynth.prepare(**regions.CALM.keywords())
    keys = jax.random.split(jax.random.key(0), MEMBERS)

    def member(key, problem):
        fit = problem.fit(targets=problem.perturb(key, 0.03))
        return problem.draw(key, fit, size=70_000)

    def check(draws):
        last = jax.tree.map(lambda x: x[-1], draws)
        require_whole(problem, last, problem.perturb(keys[-1], 0.03), 1_000)

    ensemble = jax.jit(jax.vmap(member, (0, None)))
    yield Contender("`Problem`", lambda: ensemble(keys, problem), check)


@workload("the whole of `chicago`, fitted and drawn inside one `jit`")
def chicago_in_jit():
    problem = jaxsynth.prepare(**regions.CHICAGO.keywords())
    member = jax.jit(lambda problem: problem.draw(0, problem.fit()))
    yield Contender(
        "`Problem`",
        lambda: member(problem),
        lambda draw: require_whole(problem, draw, problem.targets, 10_000),
    )


@workload("40 zones of 200 from 5,000 records, under 8 tables")
def many_categories():
    def tables_of(categories, most_error, target=""):
        rng = np.random.default_rng(0)
        sample = pd.DataFrame(rng.integers(0, categories, (5_000, 8)), columns=list("abcdefgh"))
        truth = sample.sample(8_000, replace=True, random_state=rng)
        truth["zone"] = np.arange(len(truth)) // 200
        tables = [truth.value_counts(["zone", name]).sort_index().reset_index() for name in sample]

        def run():
            with warnings.catch_warnings(action="ignore"):
                return jaxsynth.synthesize(sample, tables)

        def check(population):
            assert population.fit.error.abs().sum() <= most_error

        return Contender(f"`synthesize`, {categories} categories", run, check, target=target)

    yield tables_of(5, 0)
    yield tables_of(50, 4_000, "≤ 12×")
