"""The programs to compile, each with the most kernels that it may launch."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxsynth
from benchmarks import datasets
from benchmarks.studies.logit_scaling import SHARES, population
from benchmarks.workloads import projections
from benchmarks.workloads.ipf import two_way
from jaxsynth._backend.calls.capabilities import capability
from jaxsynth._backend.platforms import compiled_for
from tests.contract import problem, stacked
from tests.synthesis.examples import region
from tests.test_contract import TRACEABLE

ANY_FUNCTION = 5_000
"""The budget of a program that has none of its own: 25 to 50 ms of launching."""
MOST_MEGABYTES = 8_000


class Program(NamedTuple):
    name: str
    make: Callable
    """Gives a function of arrays, and its arguments."""
    budget: int = ANY_FUNCTION
    whole: bool = False
    """Whether whole numbers hang on it, so that it may not add floats by a scatter."""


def _qiws(people, **options):
    margins = [np.full(10, people // 10)] * 2
    return lambda: (lambda margins: jaxsynth.qiws(margins, **options).counts, margins)


def _logit(size, dtype, groups):
    def make():
        p = np.tile(population().astype(dtype), (size // 10**6, 1))
        ids = np.random.default_rng(1).integers(groups, size=size, dtype="int32")
        targets = (np.bincount(ids)[:, None] * SHARES).astype(dtype)
        if groups == 1:
            return jaxsynth.logit_scale, p, targets[0]
        return lambda p, targets, ids: jaxsynth.logit_scale(p, targets, groups=ids), p, targets, ids

    return make


def _draw(method, outcomes):
    def make():
        p, counts = population(), np.round(SHARES * 10**6).astype(int)
        given = (p, counts) if outcomes > 2 else (p[:, 1].copy(), counts[1])
        options = {"method": method, "binary": outcomes == 2}
        return lambda p, counts: jaxsynth.draw_outcomes(0, p, counts=counts, **options), *given

    return make


def _event():
    people = projections.founders()
    groups, rates = 2 * people["age"] + people["sex"], projections.PARAMETERS["death_rates"]

    def deaths(frailty, groups, alive):
        options = {"rates": rates, "groups": groups, "where": alive, "logits": True}
        return jaxsynth.draw_event(0, frailty, **options).happened

    return deaths, people["frailty"], groups, people["alive"]


def _births():
    def add(people):
        options = {"free": ~people["alive"], "where": people["age"] == 30}
        return jaxsynth.add_individuals(people, people | {"age": 0}, **options)

    return add, projections.founders()


def _energy():
    samples = np.random.default_rng(0).normal(size=(2, 10_000, 4))
    return functools.partial(jaxsynth.energy_test, 0), *samples


def _sobol():
    return lambda skip: jaxsynth.sobol(2**20, 8, skip=skip), 0


def _round_weights():
    start, incidence, targets = datasets.namur_records()
    weights = jaxsynth.calibrate(incidence, targets, weights=start).weights
    return functools.partial(jaxsynth.round_weights, 0), weights, incidence, targets


def _round_table():
    tables = jaxsynth.ipf(*two_way(10, 1000)).table
    return lambda tables: jaxsynth.round_table(0, tables, ndim=2), tables


WORKLOADS = [
    # At 10 µs a kernel, this is the 16 ms that the job takes on a CPU.
    Program("`qiws`, 1,000,000 people", _qiws(10**6), 1_600, True),
    Program("The same by `ranks`", _qiws(10**6, method="ranks"), 500, True),
    Program("`qiws`, 10,000 members of 1,000", _qiws(1000, members=10_000), 1_500, True),
    Program("`logit_scale`, 1,000,000 × 4 in 1,000 groups", _logit(10**6, "f8", 1000), 300),
    Program("`logit_scale`, 30,000,000 × 4 in float32", _logit(30 * 10**6, "f4", 1), 1_000),
    Program("The same in 1,000 groups", _logit(30 * 10**6, "f4", 1000), 1_000),
    Program("`energy_test`, 2 × 10,000 rows", _energy, 1_000),
    Program("`draw_outcomes`, 1,000,000 × 4, `pivotal`", _draw("pivotal", 4), 1_500, True),
    Program("The same by `sort`", _draw("sort", 4), 1_500, True),
    Program("One event, `pivotal`", _draw("pivotal", 2), 1_500, True),
    Program("One event, `sort`", _draw("sort", 2), 1_500, True),
    Program("`draw_event`, 280,000 people in 200 groups", _event, 500, True),
    Program("`add_individuals`, their births", _births, 100, True),
    Program("`ipf`, 100 × 100 in 1,000 zones", lambda: (jaxsynth.ipf, *two_way(100, 1000)), 165),
    Program("`cbjf`, the same", lambda: (jaxsynth.cbjf, *two_way(100, 1000)), 99),
    Program("`sobol`, 2²⁰ × 8", _sobol, 71),
    Program("`round_weights`, `namur`", _round_weights, 998, True),
    Program("`round_table`, 10 × 10 in 1,000 zones", _round_table, 1_174, True),
]


def functions():
    """Every array function that compiles, on a batch of the contract test's small problems."""

    def make(row):
        arguments = stacked(row, range(8))[0] if row.batched else problem(row)
        return lambda *given: jax.tree.leaves(row(*given)), *arguments

    for row in TRACEABLE:
        whole = "whole" in capability(row.function.__name__).reason
        yield Program(f"`{row.name}`", functools.partial(make, row), whole=whole)


def engine():
    """The methods of a `Problem`, from a made-up region with three levels, and a cap."""
    problem = jaxsynth.prepare(**region(0), max_expansion=9)
    problem, fit, values = jax.device_put((problem, problem.fit(), problem.column("size")))

    def slopes(problem):
        return jax.grad(lambda t: problem.totals(problem.fit(t), values).sum())(problem.targets)

    methods = {
        "fit": (lambda problem: problem.fit(), problem),
        "totals": (lambda problem, fit: problem.totals(fit, values), problem, fit),
        "perturb": (lambda problem: problem.perturb(0, 0.03), problem),
        "draw": (lambda problem, fit: problem.draw(0, fit, members=8), problem, fit),
    }
    for name, (function, *arguments) in methods.items():
        given = compiled_for("gpu")(function), *arguments
        budget = 15_000 if name == "draw" else ANY_FUNCTION
        yield Program(f"`Problem.{name}`", lambda given=given: given, budget, whole=True)
    yield Program("The gradient of `totals`", lambda: (compiled_for("gpu")(slopes), problem))
