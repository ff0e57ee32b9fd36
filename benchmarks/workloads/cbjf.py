"""Copula-based joint fitting and the maximal information coefficient."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxsynth
from benchmarks.harness import Contender, workload
from benchmarks.workloads.ipf import meets, two_way


def ours(seed, margins, check, convert=jnp.asarray, name="jaxsynth"):
    given = convert(seed), [convert(margin) for margin in margins]
    return Contender(name, lambda: jaxsynth.cbjf(*given), check)


def interpolated(seed, margins):
    """The paper's Algorithm 2 with SciPy. All zones share one interpolator."""
    from scipy.interpolate import RegularGridInterpolator

    sums = np.pad(seed.cumsum(axis=0).cumsum(axis=1), ((1, 0), (1, 0)))
    sums *= margins[0][0].sum() / sums[-1, -1]
    copula = RegularGridInterpolator((sums[:, -1], sums[-1]), sums, "linear", False, None)
    rows, columns = (np.pad(margin.cumsum(axis=1), ((0, 0), (1, 0))) for margin in margins)
    pairs = zip(rows, columns, strict=True)
    return [np.diff(np.diff(copula((u[:, None], v)), axis=0), axis=1) for u, v in pairs]


@workload("CBJF of one 100 × 100 seed to 1,000 zones")
def cbjf():
    seed, margins = two_way(100, 1_000)

    def check(tables):
        meets(margins)(tables)
        expected = interpolated(seed, [margin[::50] for margin in margins])
        np.testing.assert_allclose(np.asarray(tables)[::50], expected, rtol=0, atol=1e-9)

    yield ours(seed, margins, check)
    name = "SciPy `RegularGridInterpolator`, looped"
    yield Contender(name, lambda: interpolated(seed, margins), check, target="≥ 10×")
    yield ours(seed, margins, check, np.asarray, "jaxsynth on NumPy arrays")


def long_axis(levels, name="jaxsynth"):
    rng = np.random.default_rng(0)
    margins = [rng.dirichlet(np.ones(n), 1) for n in (levels, 10)]
    return ours(rng.random((levels, 10)), margins, meets(margins, 1e-12), name=name)


@workload("CBJF of a 100,000 × 10 seed")
def cbjf_long_axis():
    yield long_axis(100_000)
    yield dataclasses.replace(long_axis(10_000, "jaxsynth, 10,000 × 10"), target="about 0.1×")


def resampling(convert):
    """Eight attributes with a correlation of 0.5, cut into deciles, under lognormal noise."""
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(100_000, 8)) + rng.normal(size=(100_000, 1))
    codes = scores.argsort(axis=0).argsort(axis=0) // 10_000
    margins = [100_000 * noise / noise.sum() for noise in rng.lognormal(0, 0.5, (8, 10))]
    given = convert(codes), [convert(margin) for margin in margins]

    def check(moved):
        for column, margin in zip(np.asarray(moved.codes).T, margins, strict=True):
            np.testing.assert_allclose(np.bincount(column, moved.weights), margin, rtol=1e-9)

    return Contender("jaxsynth", lambda: jaxsynth.cbjf_resample(*given), check)


@workload("`cbjf_resample` of 100,000 records with 8 attributes of 10 levels, in under 2 GB")
def cbjf_records():
    yield resampling(jnp.asarray)


@workload("`cbjf_resample` of those 100,000 records, on NumPy arrays")
def cbjf_records_numpy():
    yield resampling(np.asarray)


@workload("MIC of 30,000 points without ties")
def mic():
    x, noise = np.random.default_rng(0).normal(size=(2, 30_000))

    def check(score):
        # The grid that cuts both at the median has 1 - H(1/4) bits, and no grid has over 1/2.
        assert 0.18 < score < 0.5

    yield Contender("jaxsynth", lambda: jaxsynth.mic(x, x + noise), check)
