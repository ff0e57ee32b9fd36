"""Kinds that are pairs of halves must give what the general form does."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxsynth import synthesize
from jaxsynth.fitting.zones import halved
from jaxsynth.synthesis.layout import blocks

RNG = np.random.default_rng(0)
SAMPLE = pd.DataFrame(RNG.integers(0, [6, 4, 5, 5], (1500, 4)), columns=list("abcd")).assign(
    zone=np.arange(1500) % 2
)
TRUTH = SAMPLE.sample(1200, replace=True, weights=1.0 + SAMPLE.a + SAMPLE.d, random_state=RNG)
TABLES = [TRUTH.value_counts(["zone", column]).sort_index().reset_index() for column in "abcd"]


def both_ways(monkeypatch, tables, members, **options):
    monkeypatch.setattr(blocks, "_FEW_KINDS", 0)
    with warnings.catch_warnings(action="ignore"):
        general = synthesize(SAMPLE, tables, backend="numpy", **options)
        monkeypatch.setattr(halved, "_FEWEST_KINDS", 0)
        short = synthesize(SAMPLE, tables, backend="numpy", members=members, **options)
    assert short._run.engine.design.halves
    assert not general._run.engine.design.halves
    return general, short


@pytest.mark.parametrize("sample_zone", [None, "zone"])
def test_the_weights_agree_and_members_are_exact_and_average_to_them(monkeypatch, sample_zone):
    general, short = both_ways(monkeypatch, TABLES, 64, sample_zone=sample_zone)
    np.testing.assert_allclose(short.weights, general.weights, rtol=1e-7)
    assert short.converged
    counts = short.counts.pivot_table("count", ["zone", "record"], "member", fill_value=0)
    weights = short.weights.set_index(["zone", "record"]).weight
    away = counts.reindex(weights.index, fill_value=0).sub(weights, axis=0)
    assert (away.abs() < 1).to_numpy().mean() > 0.99
    assert away.mean(axis=1).abs().sum() < away[0].abs().sum() / 5


@pytest.mark.slow
def test_compiled_kernels_meet_the_tables_too(monkeypatch):
    monkeypatch.setattr(halved, "_FEWEST_KINDS", 0)
    population = synthesize(SAMPLE, TABLES, members=3, max_expansion=4, backend="jax")
    assert population._run.engine.design.halves
    assert population.converged
    assert population.counts.groupby(["member", "record"])["count"].sum().max() <= 4 * 1200 / 1500


@pytest.mark.slow
def test_unequal_totals_gaps_and_infeasible_zones_miss_by_no_more(monkeypatch):
    tables = [table.astype({"count": float}) for table in TABLES]
    tables[1].loc[0, "count"] += 3
    tables[2].loc[7, "count"] = np.nan
    lone = {"zone": 2, "count": 1}
    absent = min(set(np.ndindex(6, 4, 5, 5)) - set(SAMPLE.set_index(list("abcd")).index))
    tables = [
        pd.concat([t, pd.DataFrame([lone | {n: x}])])
        for t, n, x in zip(tables, "abcd", absent, strict=True)
    ]
    for population in both_ways(monkeypatch, tables, 1):
        assert population.fit.error.abs().groupby(population.fit.zone).sum().tolist() == [3, 0, 2]
