"""Iterative proportional fitting, beside the tools that people use for it."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks import datasets
from benchmarks.harness import Contender, workload

TOTAL = 5_000
MISS = 1e-8


def two_way(levels, zones):
    """A bivariate normal seed, and its margins under lognormal noise."""
    x, y = np.meshgrid(*2 * [np.linspace(-3, 3, levels)])
    spread = 1 - 0.7**2
    seed = np.exp(-(x**2 - 1.4 * x * y + y**2) / (2 * spread)) / (2 * np.pi * spread**0.5) + 1e-6
    noise = np.random.default_rng(0).lognormal(0, 0.5, (2, zones, levels))
    margins = seed.sum(axis=0) * noise
    return seed, list(margins * TOTAL / margins.sum(axis=-1, keepdims=True))


def meets(margins, miss=MISS):
    """A check that tables have these one-way margins."""

    def check(tables):
        tables = np.asarray(tables)
        for axis, margin in enumerate(margins, start=1):
            achieved = np.einsum(tables, range(tables.ndim), [0, axis])
            assert np.abs(achieved - margin).max() <= miss

    return check


def ours(seed, margins, miss=MISS, convert=jnp.asarray, name="jaxsynth"):
    tol = miss / margins[0].sum(axis=-1).max()
    given = convert(seed), [convert(margin) for margin in margins]
    return Contender(name, lambda: jaxsynth.ipf(*given, tol=tol).table, meets(margins, miss))


def by_hand(seed, margins, miss=MISS):
    """Plain sweeps on the scale factors of all zones at once: two matrix products each."""
    rows, columns = margins

    def run():
        unscaled = np.broadcast_to(seed.sum(axis=1), rows.shape)
        while True:
            row_scale = rows / unscaled
            column_scale = columns / (row_scale @ seed)
            unscaled = column_scale @ seed.T
            if np.abs(row_scale * unscaled - rows).max() <= 0.99 * miss:
                tables = row_scale[:, :, None] * seed
                tables *= column_scale[:, None, :]
                return tables

    return Contender("NumPy, batched by hand", run, meets(margins, miss))


def four_way_by_hand(seed, margins):
    """The same for four axes: one matrix product for each pair of them."""
    zones, matrix = len(margins[0]), seed.reshape(seed.shape[0] * seed.shape[1], -1)

    def pair(scales):
        return (scales[0][:, :, None] * scales[1][:, None, :]).reshape(zones, -1)

    def run():
        scales, miss = [np.ones_like(margin) for margin in margins], np.inf
        while miss > MISS:
            miss = 0
            for k, others, weights in (0, slice(2, 4), matrix.T), (2, slice(0, 2), matrix):
                part = (pair(scales[others]) @ weights).reshape(zones, *seed.shape[k : k + 2])
                for axis, other, sums in (k, k + 1, "zij,zj->zi"), (k + 1, k, "zij,zi->zj"):
                    unscaled = np.einsum(sums, part, scales[other])
                    miss = max(miss, np.abs(scales[axis] * unscaled - margins[axis]).max())
                    scales[axis] = margins[axis] / np.maximum(unscaled, 1e-300)
        tables = pair(scales[:2])[:, :, None] * matrix * pair(scales[2:])[:, None, :]
        return tables.reshape(zones, *seed.shape)

    return Contender("NumPy, batched by hand", run, meets(margins))


@workload("IPF of one 100 × 100 seed to 1,000 zones")
def ipf_large():
    seed, margins = two_way(100, 1_000)
    yield ours(seed, margins)
    import ot

    cost = -np.log(seed)

    def looped():
        pairs = zip(*margins, strict=True)
        return [ot.sinkhorn(rows, columns, cost, 1.0, stopThr=MISS) for rows, columns in pairs]

    yield Contender("POT `sinkhorn`, looped", looped, meets(margins), target="≥ 12×")
    yield by_hand(seed, margins)
    yield ours(seed, margins, convert=np.asarray, name="jaxsynth on NumPy arrays")


@workload("IPF of one 10 × 10 seed to 20,000 zones")
def ipf_small():
    seed, margins = two_way(10, 20_000)
    yield ours(seed, margins)
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn import Sinkhorn

    given = [jnp.asarray(margin) for margin in margins]
    for mode, geometry in (
        ("log", Geometry(cost_matrix=-jnp.log(seed), epsilon=1.0)),
        ("kernel", Geometry(kernel_matrix=jnp.asarray(seed), epsilon=1.0)),
    ):
        solver = Sinkhorn(lse_mode=mode == "log", threshold=MISS)

        def one(rows, columns, solver=solver, geometry=geometry):
            return solver(LinearProblem(geometry, rows, columns)).matrix

        run = functools.partial(jax.jit(jax.vmap(one)), *given)
        yield Contender(f"OTT-JAX under `vmap`, {mode} mode", run, meets(margins), target="≥ 25×")
    yield by_hand(seed, margins)
    yield ours(seed, margins, convert=np.asarray, name="jaxsynth on NumPy arrays")


@workload("IPF of the 20 × 2 × 8 × 3 `namur` seed to 38 zones")
def ipf_namur():
    seed, margins = datasets.namur()
    yield ours(seed, margins)
    import humanleague

    def looped():
        axes = [np.array([axis]) for axis in range(seed.ndim)]
        return [humanleague.ipf(seed, axes, list(zone))[0] for zone in zip(*margins, strict=True)]

    yield Contender("humanleague `ipf`, looped", looped, meets(margins), target="≥ 20×")
    yield four_way_by_hand(seed, margins)
    yield ours(seed, margins, convert=np.asarray, name="jaxsynth on NumPy arrays")


@workload("IPF of one 100 × 100 seed with zeros to 1,000 zones, all feasible")
def ipf_infeasible():
    seed, margins = two_way(100, 1_000)
    seed[0, 50:] = 0
    yield ours(seed, margins)
    rows, columns = (margin.copy() for margin in margins)
    # Row 0 reaches only the first 50 columns, and now asks for more than they hold.
    rows[500, 0] = columns[500, :50].sum() + 0.01 * TOTAL
    rows[500, 1:] *= (TOTAL - rows[500, 0]) / rows[500, 1:].sum()
    given = jnp.asarray(seed), [jnp.asarray(rows), jnp.asarray(columns)]

    def run():
        with warnings.catch_warnings(action="ignore", category=jaxsynth.ConvergenceWarning):
            return jaxsynth.ipf(*given, tol=MISS / TOTAL)

    def check(fit):
        assert fit.status[500] == jaxsynth.Status.INFEASIBLE
        meets([np.delete(margin, 500, 0) for margin in margins])(np.delete(fit.table, 500, 0))

    yield Contender("jaxsynth, one zone infeasible", run, check, target="≤ 2×")


@workload("IPF of one 100 × 100 seed to 10,000 zones, an output of 800 MB")
def ipf_scaling():
    yield ours(*two_way(100, 10_000))
    tenth = ours(*two_way(100, 1_000), name="jaxsynth, 1,000 zones")
    yield dataclasses.replace(tenth, target="≥ 0.083×")


@workload("IPF of one 3,000 × 3,000 table")
def ipf_one():
    seed, margins = two_way(3000, 1)
    yield ours(seed, margins)
    on_numpy = ours(seed, margins, convert=np.asarray, name="jaxsynth on NumPy arrays")
    yield dataclasses.replace(on_numpy, target="≥ 1×")
