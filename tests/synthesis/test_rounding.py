"""Whole households in nested zones: exactness, bias, caps and polish."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from jaxsynth import ConvergenceWarning, InputError, synthesize
from jaxsynth.synthesis.counts import allocation, mending
from jaxsynth.synthesis.layout import blocks
from tests.synthesis.examples import recount, region

quiet = pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")


@pytest.fixture(params=["one block", "a block for each area", "areas cut into blocks"])
def division(request, monkeypatch):
    if request.param != "one block":
        monkeypatch.setattr(blocks, "_FEW_KINDS", 0)
        monkeypatch.setattr(blocks, "_BLOCK_CELLS", 8_000 if "each" in request.param else 4_000)


def factors(population, sample, member):
    """How often each record is used, over its weight scaled to its area."""
    counts = population.counts.query(f"member == {member}").groupby("record")["count"].sum()
    used = sample.assign(used=counts.reindex(sample.index, fill_value=0))
    areas = used.groupby("area")
    return used.used / used.w * areas.w.transform("sum") / areas.used.transform("sum")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_controls_counted_from_copies_of_the_sample_are_met_exactly(seed, division):
    given = region(seed)
    population = synthesize(**given, seed=seed)
    assert len(population.individuals()) > 1_500
    assert recount(population, given["controls"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 14))
def test_they_are_met_even_where_a_zone_has_about_ten_households(seed):
    given = region(seed, size=10, tracts=10, blocks=10)
    assert recount(synthesize(**given), given["controls"]) == 0


@quiet
def test_a_parent_of_many_zones_comes_near_its_controls_without_a_swap(monkeypatch):
    monkeypatch.setattr(mending, "_MOST_STEPS", 0)
    given = region(1, areas=1, tracts=20, blocks=10)
    given["controls"] = [given["controls"][i] for i in (0, 1, 5)]
    given["accept"] = "a factor of about 2"  # The made-up weights happen to add up to half.

    def county_error():
        return synthesize(**given, members=4).fit.query("level == 'county'").error.abs().sum()

    chosen = county_error()
    monkeypatch.setattr(allocation, "_ZONES_A_CONTROL", 1_000)
    assert chosen < county_error() / 5


@pytest.mark.slow
def test_once_the_rounding_is_compiled_ahead_drawing_compiles_nothing(caplog):
    given = region(2, records=310) | {"backend": "jax"}
    engine = synthesize(**given, max_expansion=9, weights_only=True)._run.engine
    with jax.enable_x64(True):
        (fit,), (block,) = engine.fit([0], map), engine.blocks
        engine.weigh(block, fit)
        with jax.log_compiles():
            engine.compile_rounding(block, 0)
            assert "mend" in caplog.text
            caplog.clear()
            list(engine.draws(block, fit, 0, range(3)))
    assert "mend" not in caplog.text
    assert "allocate" not in caplog.text


@pytest.mark.slow
@quiet
def test_a_member_is_the_same_alone_or_rounded_with_others(division):
    few, many = (synthesize(**region(3), members=n, max_expansion=3).counts for n in (2, 5))
    assert_frame_equal(few, many.query("member < 2"))


def test_the_mean_of_many_members_approaches_the_weights():
    population = synthesize(**region(4, areas=1, tracts=2, blocks=3, size=150), members=64)
    counts = population.counts.pivot_table("count", ["block", "record"], "member", fill_value=0)
    weights = population.weights.set_index(["block", "record"]).weight
    away = counts.reindex(weights.index, fill_value=0).sub(weights, axis=0)
    assert np.linalg.norm(away.mean(axis=1)) < np.linalg.norm(away[0]) / 4


@quiet
def test_the_errors_that_a_short_search_leaves_are_unbiased(monkeypatch):
    monkeypatch.setattr(mending, "_MOST_STEPS", 1)
    monkeypatch.setattr(mending, "_FIRST_PATIENCE", 2)
    given = region(5, tracts=10, size=100)
    fit = synthesize(**given | {"controls": given["controls"][:-1]}, members=8).fit
    errors = fit[fit.control.isin(["people=1", "age=infant"])].groupby("control").error
    assert (errors.agg(lambda x: x.abs().sum()) > 15).all()
    assert (errors.sum().abs() < 3 * errors.agg(np.linalg.norm)).all()


@quiet
def test_polish_finishes_what_the_search_leaves(monkeypatch):
    monkeypatch.setattr(mending, "_MOST_STEPS", 1)
    monkeypatch.setattr(mending, "_FIRST_PATIENCE", 2)
    given = region(6, areas=1, tracts=2, blocks=3)
    rough, polished = (synthesize(**given, polish=x, max_expansion=5) for x in (False, True))
    assert recount(rough, given["controls"]) > 0
    assert recount(polished, given["controls"]) == polished.fit.error.abs().sum() == 0
    assert factors(polished, given["sample"], 0).max() <= 5


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("variation", ["rounding", "bootstrap"])
def test_a_cap_holds_for_every_record_after_rounding(division, variation):
    given = region(7, size=150)
    free, capped = (
        synthesize(**given, members=2, variation=variation, max_expansion=cap)
        for cap in (None, 1.6)
    )
    assert factors(free, given["sample"], 0).max() > 1.6
    for member in range(2):
        assert factors(capped, given["sample"], member).max() <= 1.6
        assert len(capped.individuals(member)) == len(free.individuals(member))
        errors = capped.fit.query(f"member == {member}").error
        assert recount(capped, given["controls"], member) == errors.abs().sum()


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([1, 1.1, 2]), st.sampled_from([None, (0.5, 3)]))
def test_a_tight_cap_and_bounds_hold_together_with_the_population(seed, cap, bounds):
    rng = np.random.default_rng(seed)
    sample = pd.DataFrame({"x": [*"ab", *rng.choice(list("ab"), 10)], "w": rng.integers(1, 4, 12)})
    table = pd.DataFrame(rng.integers(1, 60, (rng.integers(1, 5), 2)), columns=list("ab"))
    options = {"weight": "w", "max_expansion": cap, "bounds": bounds, "backend": "numpy"}
    with warnings.catch_warnings(action="ignore"):
        drawn = synthesize(sample, [table], **options).counts
    counts = np.zeros((len(table), 12))
    counts[drawn.zone - 1, drawn.record] = drawn["count"]
    start = np.outer(table.sum(axis=1), sample.w / sample.w.sum())
    assert counts.sum(axis=1).tolist() == table.sum(axis=1).tolist()
    assert (counts.sum(axis=0) <= np.ceil(cap * start.sum(axis=0) - 1e-9)).all()
    if bounds:
        assert ((np.floor(0.5 * start) <= counts) & (counts <= np.ceil(3 * start))).all()


def test_a_cap_is_named_as_the_cause_and_the_summary_gives_the_factor(tmp_path):
    sample = pd.DataFrame({"type": list("ABBB")})
    table = pd.DataFrame({"A": [25, 25], "B": [25, 25]})
    free = synthesize(sample, [table], backend="numpy")
    assert "expansion factor is 2.0, and the effective sample size 3 of 4" in repr(free)
    with pytest.warns(ConvergenceWarning, match="type=A is 15 of 25.*within max_expansion"):
        capped = synthesize(sample, [table], max_expansion=1.2, backend="numpy")
    assert capped.individuals().type.value_counts().to_dict() == {"A": 30, "B": 70}
    capped.write(tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["largest_expansion"] == 1.2


def test_only_the_wanted_columns_are_written_beside_the_zones_and_ids():
    given = region(8, areas=1, tracts=2, blocks=2)
    every, some = (synthesize(**given, columns=x) for x in (None, ["Income", "age"]))
    places = ["block", "tract", "county", "id"]
    assert_frame_equal(some.individuals(), every.individuals()[[*places, "income"]])
    assert_frame_equal(some.persons(), every.persons()[[*places, "person_id", "age"]])
    assert len(some.estimate("size")) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["incom"]}, "column 'incom'.*Did you mean 'income'"),
        ({"max_expansion": 0.5}, "1 or more, not 0.5"),
        ({"max_expansion": float("nan")}, "1 or more, not nan"),
        ({"max_expansion": "30"}, "1 or more, not '30'"),
        ({"polish": True, "weights_only": True}, "nothing to polish"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        synthesize(**region(0, areas=1, tracts=1, blocks=2), **options)


@quiet
@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def test_parts_drawn_one_by_one_under_a_county_and_a_cap_are_those_of_one_run(monkeypatch, backend):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 4_000)
    run = synthesize(**region(9) | {"backend": backend}, members=2, max_expansion=3)._run
    assert len(run.engine.blocks) > len(run.engine.groups)
    whole, run.parts = run.parts, {}
    for part in [1, 2, len(whole) - 1]:
        run.draw(slice(part, part + 1))
    assert len(run.parts) == 3
    for part, draw in run.parts.items():
        np.testing.assert_equal(draw, whole[part])
