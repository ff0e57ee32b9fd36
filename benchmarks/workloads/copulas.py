"""The energy test, and fitting and sampling copulas."""

import dataclasses
import warnings
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import jaxsynth
from benchmarks.harness import Contender, workload


def correlated(*shape):
    """Normal columns with correlations of 0.5."""
    rng = np.random.default_rng(0)
    return (rng.normal(size=shape) + rng.normal(size=(*shape[:-1], 1))) / np.sqrt(2)


def energy_statistic(x, y):
    def mean(a, b):
        return np.mean([cdist(part, b).mean() for part in np.split(a, 10)])

    return len(x) * len(y) / (len(x) + len(y)) * (2 * mean(x, y) - mean(x, x) - mean(y, y))


@workload("energy tests of 900 pairs of 30 × 4, 999 permutations")
def energy():
    x, y = correlated(2, 900, 30, 4)
    expected = [energy_statistic(a, b) for a, b in zip(x, y, strict=True)]

    def is_right(found):
        statistics, p_values = map(np.asarray, found)
        np.testing.assert_allclose(statistics, expected[: len(statistics)], rtol=1e-9)
        assert stats.kstest(p_values, "uniform").pvalue > 0.001

    def ours(convert):
        given = convert(x), convert(y)
        return lambda: jax.tree.leaves(jaxsynth.energy_test(0, *given))

    yield Contender("jaxsynth", ours(jnp.asarray), is_right)
    from dcor.homogeneity import energy_test

    def theirs():
        tests = [energy_test(x[i], y[i], num_resamples=999, random_state=i) for i in range(15)]
        return [t.statistic for t in tests], [t.pvalue for t in tests]

    yield Contender("dcor", theirs, is_right, scale=60, target="≥ 200×")
    yield Contender("jaxsynth on NumPy", ours(np.asarray), is_right)


@workload(
    "an energy test of 2 × 10,000 rows × 4, 999 permutations; all distances would take 3.2 GB"
)
def energy_large():
    x, y = correlated(2, 10_000, 4)
    given = jnp.asarray(x), jnp.asarray(y)

    def is_right(test):
        np.testing.assert_allclose(test.statistic, energy_statistic(x, y), rtol=1e-8)
        assert test.p_value > 0.001

    yield Contender("jaxsynth", lambda: jaxsynth.energy_test(0, *given), is_right)


@workload("sample 1,000,000 × 8 from a Gaussian copula")
def gaussian_copula():
    data, rows = correlated(1000, 8), 1_000_000

    def looks_alike(drawn):
        drawn = np.asarray(drawn)
        assert drawn.shape == (rows, 8)
        np.testing.assert_allclose(drawn.mean(0), data.mean(0), atol=0.01)
        np.testing.assert_allclose(np.cov(drawn.T), np.cov(data.T), atol=0.05)

    model = jaxsynth.fit_gaussian_copula(jnp.asarray(data))
    yield Contender("jaxsynth", lambda: model.sample(0, rows), looks_alike)
    from copulas.multivariate import GaussianMultivariate
    from copulas.univariate import GaussianUnivariate

    rival = GaussianMultivariate(distribution=GaussianUnivariate)
    with warnings.catch_warnings(action="ignore"):
        rival.fit(pd.DataFrame(data))
    yield Contender(
        "Copulas, normal margins", lambda: rival.sample(rows), looks_alike, target="≥ 3×"
    )
    yield Contender("jaxsynth, Sobol", lambda: model.sample(0, rows, quasirandom=True), looks_alike)


@workload("fit D-vines to 900 sets of 30 × 4; seven families by AIC, no independence test")
def vine_fit():
    data = correlated(900, 30, 4)
    given = jnp.asarray(data)

    def ours():
        return jaxsynth.fit_vine(given, independence_level=None)

    def likelihoods_are_the_peers(model):
        from benchmarks.vines import peer_of

        for i in range(0, 900, 30):
            one = jax.tree.map(lambda x, i=i: np.asarray(x)[i], model)
            expected = peer_of(one).loglik(stats.rankdata(data[i], axis=0) / 31)
            np.testing.assert_allclose(one.log_likelihood, expected, atol=1e-4)

    yield Contender("jaxsynth", ours, likelihoods_are_the_peers)
    import pyvinecopulib as pv

    from benchmarks.vines import controls, peer_structure

    structure, options = peer_structure("d", range(4)), controls(selection_criterion="aic")

    def fit(table):
        return pv.Vinecop.from_data(pv.to_pseudo_obs(table), options, structure=structure).loglik()

    def theirs():
        with ThreadPoolExecutor(cpu_count()) as pool:
            return list(pool.map(fit, data[:180]))

    def about_as_likely(found):
        assert abs(np.mean(found - np.asarray(ours().log_likelihood)[:180])) < 0.5

    yield Contender("pyvinecopulib, all cores", theirs, about_as_likely, scale=5, target="≥ 3×")


@workload("sample 200,000 × 6 from a D-vine whose 15 pairs take the six families in turn")
def vine_sample():
    rows, edges = 200_000, np.arange(15)
    family = edges % 6 + 1
    fitted = jaxsynth.fit_vine(correlated(1000, 6))
    pairs = jaxsynth.PairCopula(
        family,
        np.where(np.isin(family, [3, 4, 6]), 90 * (edges % 4), 0),
        np.array([0, 0.5, 0.5, 1.0, 1.5, 3.0, 1.8])[family],
        np.where(family == 2, 4.5, 0),
        fitted.pairs.families,
    )
    model = jax.tree.map(jnp.asarray, dataclasses.replace(fitted, pairs=pairs))

    def follows_the_vine(drawn):
        from benchmarks.vines import peer_of

        assert drawn.shape == (rows, 6)
        w = peer_of(model).rosenblatt(stats.rankdata(drawn, axis=0)[:20_000] / (rows + 1))
        np.testing.assert_allclose(np.corrcoef(w.T), np.eye(6), atol=0.03)

    yield Contender("jaxsynth", lambda: model.sample(0, rows), follows_the_vine)
    from benchmarks.vines import peer_of

    rival = peer_of(model)
    yield Contender(
        "pyvinecopulib, all cores",
        lambda: rival.sample(rows, num_threads=cpu_count(), seeds=[1]),
        follows_the_vine,
        target="≥ 3×",
    )


def questionnaire(rows, columns):
    """Amounts, scales, labels and ages with gaps, in turn. All go with five hidden traits."""
    rng, table = np.random.default_rng(0), {}
    traits = rng.normal(size=(rows, 5))
    for j in range(columns):
        x = traits @ rng.normal(size=5) / 2 + rng.normal(size=rows)
        table[f"q{j}"] = [
            np.round(1000 * np.exp(x / 2), 2),
            np.digitize(x, [-1.5, -0.5, 0.5, 1.5]) + 1,
            np.array(list("abcdef"))[np.digitize(x, [-2, -1, 0, 1, 2])],
            np.where(rng.random(rows) < 0.1, np.nan, np.round(40 + 8 * x)),
        ][j % 4]
    return pd.DataFrame(table)


@workload("a summary of 5,000 × 20, by trees")
def wide_trees():
    def trees(name, columns, target=""):
        table = questionnaire(5000, columns)

        def check(summary):
            # Look-alikes whose columns were independent would be at over twice chance.
            pairs = jaxsynth.compare(table, jaxsynth.simulate(summary, 5000)).pairs
            assert pairs.distance.mean() < 1.75 * pairs.chance.mean()

        return Contender(
            name, lambda: jaxsynth.summarize(table, method="trees"), check, target=target
        )

    yield trees("jaxsynth", 20)
    yield trees("jaxsynth, 5,000 × 200", 200, "≤ 15×")
