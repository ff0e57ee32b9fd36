"""What a notebook waits for: tracing and compiling small problems, and a repeated analysis."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks.harness import Contender, workload
from benchmarks.workloads.ipf import two_way


def compiling(name, solve, arguments, check, **options):
    """The time from a function to its compiled program, with nothing kept from an earlier one."""

    def run():
        jax.clear_caches()
        return jax.jit(solve).lower(*arguments).compile()

    return Contender(name, run, lambda compiled: check(compiled(*arguments)), **options)


def first_call(solve, arguments, check):
    """Outside `jit`, the solvers of hard problems are compiled only if a problem needs them."""
    arguments = jax.device_put(arguments)

    def run():
        jax.clear_caches()
        return solve(*arguments)

    return Contender("jaxsynth, a first call outside `jit`", run, check)


def by_newton(miss, size):
    import optimistix

    solver = optimistix.Newton(rtol=1e-10, atol=1e-10)
    return optimistix.root_find(lambda x, _: miss(x), solver, jnp.zeros(size), throw=False).value


@workload("tracing and compiling `ipf` for a 10 × 10 table")
def compile_ipf():
    seed, margins = two_way(10, 1)
    given = seed, margins[0][0], margins[1][0]

    def check(table):
        np.testing.assert_allclose([table.sum(1), table.sum(0)], given[1:], atol=1e-5)

    def ours(x, *both):
        return jaxsynth.ipf(x, both).table

    yield compiling("jaxsynth, inside `jit`", ours, given, check)
    yield first_call(ours, given, check)

    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    def theirs(seed, rows, columns):
        geometry = Geometry(cost_matrix=-jnp.log(seed), epsilon=1.0)
        return solve(geometry, rows, columns, threshold=1e-7).matrix

    yield compiling("OTT-JAX", theirs, given, check, target="≥ 0.4×")


@workload("tracing and compiling `calibrate` for 500 records and 8 controls")
def compile_calibrate():
    rng = np.random.default_rng(0)
    incidence = np.c_[np.ones(500), rng.random((500, 7)) < 0.3]
    targets = rng.uniform(0.5, 2, 500) @ incidence

    def check(weights):
        np.testing.assert_allclose(weights @ incidence, targets, atol=1e-5)

    def theirs(incidence, targets):
        multipliers = by_newton(lambda x: jnp.exp(incidence @ x) @ incidence - targets, 8)
        return jnp.exp(incidence @ multipliers)

    given = incidence, targets

    def ours(*x):
        return jaxsynth.calibrate(*x).weights

    yield compiling("jaxsynth, inside `jit`", ours, given, check)
    yield first_call(ours, given, check)
    yield compiling("Optimistix's Newton", theirs, given, check, target="≥ 0.4×")


@workload("tracing and compiling `logit_scale` for 1,000 people and 4 outcomes")
def compile_logit_scale():
    given = np.random.default_rng(0).dirichlet([2] * 4, 1000), np.array([100.0, 200, 300, 400])

    def check(p):
        np.testing.assert_allclose(p.sum(0), given[1], atol=1e-5)

    def theirs(p, targets):
        def shifted(shifts):
            return jax.nn.softmax(jnp.log(p) + jnp.append(shifts, 0))

        return shifted(by_newton(lambda x: (shifted(x).sum(0) - targets)[:-1], 3))

    def ours(*x):
        return jaxsynth.logit_scale(*x).probabilities

    yield compiling("jaxsynth, inside `jit`", ours, given, check)
    yield first_call(ours, given, check)
    yield compiling("Optimistix's Newton", theirs, given, check, target="≥ 0.4×")


@workload("5,120 evaluations of a mean under `calibrate`, on 300 records, already compiled")
def sobol_indices():
    rng = np.random.default_rng(0)
    young = rng.random(300) < 0.5
    incidence = jnp.asarray(np.c_[young, ~young, rng.random(300) < 0.5], float)
    incomes, counts = jnp.asarray(rng.lognormal(10, 0.4, 300)), np.array([700.0, 300.0, 400.0])

    def mean_income(targets):
        weights = jaxsynth.calibrate(incidence, targets).weights
        return weights @ incomes / weights.sum()

    def is_an_income(mean):
        assert abs(np.mean(mean) / incomes.mean() - 1) < 0.05

    points = jnp.asarray(counts * rng.uniform(0.9, 1.1, (5120, 3)))
    evaluate = jax.jit(jax.vmap(mean_income))
    yield Contender("`jit(vmap(fn))`", lambda: evaluate(points), is_an_income)
    yield Contender(
        "a repeated `sobol_indices`",
        lambda: jaxsynth.sobol_indices(0, mean_income, (0.9 * counts, 1.1 * counts), 1024).mean,
        is_an_income,
        target="≤ 1.5×",
    )
