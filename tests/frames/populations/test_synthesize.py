import json
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxsynth
from benchmarks.datasets import cakemap
from jaxsynth import ConvergenceError, ConvergenceWarning, InputError, InputWarning
from jaxsynth.synthesis.layout import blocks

GRID = pd.DataFrame({"age": ["young", "young", "old", "old"], "sex": ["f", "m", "f", "m"]})


def wide(**columns):
    return pd.DataFrame({name: np.atleast_1d(values) for name, values in columns.items()})


def tally(population, column, member=0):
    return population.individuals(member)[column].value_counts().to_dict()


def test_a_recount_meets_long_and_wide_tables_in_every_member(synthesize, town):
    sample, (age_sex, work, tenure) = town
    population = synthesize(sample, [age_sex, work, tenure], weight="weight", members=3)
    for member in range(3):
        people = population.individuals(member)
        bands = np.digitize(people.age, [16, 35, 65])
        assert people.groupby(["zone", bands, "sex"]).size().tolist() == age_sex["count"].tolist()
        for table, column in (work, "work"), (tenure, "tenure"):
            assert (pd.crosstab(people.zone, people[column]) == table.set_index("zone")).all(
                axis=None
            )
    assert not population.individuals(0).equals(population.individuals(1))
    assert list(people) == ["zone", *sample]
    assert list(population.counts) == ["member", "zone", "record", "count"]
    assert list(population.weights) == ["zone", "record", "weight"]
    assert list(population.fit) == [
        "member",
        "level",
        "zone",
        "control",
        "target",
        "achieved",
        "error",
    ]
    assert population.converged
    assert "Every control is met" in repr(population)
    last = population.counts.query("member == 2")
    assert (
        people.income.tolist()
        == np.repeat(sample.income.to_numpy()[last.record], last["count"]).tolist()
    )


def test_jax_and_numpy_give_the_same_people_and_leave_jax_in_32_bit_mode(synthesize, town):
    with jax.enable_x64(False):
        compiled = jaxsynth.synthesize(*town, weight="weight", members=2)
        assert not jax.config.jax_enable_x64
    assert_frame_equal(compiled.counts, synthesize(*town, weight="weight", members=2).counts)


def test_a_member_depends_on_the_seed_but_not_on_row_order_blocks_or_other_members(
    synthesize, town, monkeypatch
):
    sample, controls = town
    expected = synthesize(sample, controls, seed=5, members=2).individuals(1)
    assert not synthesize(sample, controls, seed=6, members=2).individuals(1).equals(expected)
    shuffled = [table.sample(frac=1, random_state=1).iloc[:, ::-1] for table in controls[1:]]
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", 300)
    again = synthesize(sample, [controls[0][::-1], *shuffled], seed=5, members=4)
    assert_frame_equal(again.individuals(1), expected)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_tables_counted_from_a_population_of_the_sample_are_met(synthesize, seed):
    rng = np.random.default_rng(seed)
    sample = pd.DataFrame({name: rng.choice(list("abcd"), 30) for name in "xyz"})
    truth = sample.iloc[rng.integers(0, 30, 200)].assign(zone=rng.integers(0, 6, 200))
    tables = [truth.value_counts(["zone", *names]).reset_index() for names in ("xy", "z")]
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        people = synthesize(sample, tables, seed=seed).individuals()
    for names in ["zone", "x", "y"], ["zone", "z"]:
        assert people.value_counts(names).to_dict() == truth.value_counts(names).to_dict()


def test_categories_are_matched_by_label_not_position(synthesize):
    assert tally(synthesize(GRID, [wide(m=7, f=3)]), "sex") == {"m": 7, "f": 3}
    long = pd.DataFrame({"Sex": [" M", "F"], "n": [7, 3]})
    assert tally(synthesize(GRID, [long]), "sex") == {"m": 7, "f": 3}


def test_a_wide_table_may_hold_several_attributes_or_be_crossed_with_one(synthesize):
    population = synthesize(GRID, [wide(young=4, old=6, f=3, m=7, Total=10)])
    assert tally(population, "age") | tally(population, "sex") == {
        "young": 4,
        "old": 6,
        "f": 3,
        "m": 7,
    }
    crossed = wide(sex=["f", "m"], young=[1, 2], old=[3, 4])
    assert synthesize(GRID, [crossed]).counts["count"].tolist() == [1, 2, 3, 4]


def test_headers_that_fit_two_columns_must_name_theirs(synthesize):
    sample = pd.DataFrame({"car": ["yes", "no"], "bike": ["no", "yes"]})
    with pytest.raises(InputError, match=r"'car' and 'bike' alike.*'car=yes'"):
        synthesize(sample, [wide(yes=1, no=2)])
    for yes, no in ("bike=yes", "bike=no"), ("bike_yes", "bike_no"):
        assert tally(synthesize(sample, [wide(**{yes: 1, no: 2})]), "bike") == {"yes": 1, "no": 2}


def test_zero_targets_and_empty_zones(synthesize):
    ages, sexes = wide(young=[0, 0, 3], old=[10, 0, 4]), wide(f=[4, 0, 7], m=[6, 0, 0])
    counts = synthesize(GRID, [ages, sexes]).counts
    assert counts.iloc[:, 1:].to_numpy().tolist() == [[1, 2, 4], [1, 3, 6], [3, 0, 3], [3, 2, 4]]
    assert synthesize(GRID, [wide(f=0, m=0)]).individuals().shape == (0, 3)


def test_the_first_table_sets_the_total_and_a_small_disagreement_is_a_warning(synthesize):
    tables = [wide(zone="a", young=60, old=40), wide(zone="a", f=50, m=51)]
    with pytest.warns(ConvergenceWarning, match="zone a: 'age' adds up to 100 but 'sex' to 101"):
        population = synthesize(GRID, tables)
    assert tally(population, "age") == {"young": 60, "old": 40}
    assert population.fit.error.abs().sum() == 1
    with pytest.raises(ConvergenceError, match="101"):
        synthesize(GRID, tables, strict=True)


@pytest.mark.parametrize(
    ("weights", "why"),
    [
        ([1, 0, 1, 0], "sex=m is 0 of 2: the sample has no such record"),
        ([0, 1, 1, 1], "every such record is also in a category whose target is 0"),
    ],
)
def test_an_unmet_control_is_explained_and_the_total_still_met(synthesize, weights, why):
    with pytest.warns(ConvergenceWarning, match=f"zone 1: .*{why}"):
        population = synthesize(
            GRID.assign(w=weights), [wide(young=5, old=0), wide(f=3, m=2)], weight="w"
        )
    assert len(population.individuals()) == 5
    assert not population.converged


def test_a_suppressed_cell_is_left_uncontrolled(synthesize):
    sample = pd.DataFrame({"age": list("aabbdd"), "sex": list("fmfmfm")})
    with pytest.warns(InputWarning, match=r"2 empty or suppressed.*zone 1, age=b"):
        population = synthesize(sample, [wide(a=4, b="..", d=np.nan), wide(f=5, m=7)])
    assert tally(population, "age") == {"a": 4, "b": 4, "d": 4}
    assert population.fit.target.isna().sum() == 2


def test_records_in_a_category_that_is_never_listed_are_reported(synthesize):
    with pytest.warns(InputWarning, match="never lists sex 'm', so the 2 sample row"):
        assert tally(synthesize(GRID, [wide(sex="f", n=3)]), "sex") == {"f": 3}


def test_a_cap_holds_after_rounding(synthesize):
    sample = pd.DataFrame({"type": list("ABBB")})
    with pytest.warns(ConvergenceWarning, match=r"type=A is 30 of 50.*within the bounds"):
        population = synthesize(sample, [wide(A=50, B=50)], bounds=(0, 1.2), members=5)
    np.testing.assert_allclose(population.weights.weight, [30, 70 / 3, 70 / 3, 70 / 3])
    assert population.counts["count"].max() == 30


@pytest.mark.parametrize(
    ("controls", "options", "message"),
    [
        ([wide(yung=1, old=2)], {}, "'yung' is neither.*Did you mean 'young'"),
        ([wide(age=["yung", "old"], n=[1, 2])], {}, "has age 'yung'. Did you mean 'young'"),
        ([wide(gender=["f", "m"], n=[1, 2])], {}, "--rename gender=sex"),
        ([wide(ward=["p", "q"], f=[1, 2], m=[1, 2])], {}, "--zone ward"),
        ([wide(f=1, m=2)], {"zone": "ward"}, "no zone column 'ward'"),
        ([wide(f=[1, -2], m=[1, 2])], {}, "row 1, column 'f': '-2' is negative"),
        ([wide(f=["1", "two"], m=[1, 2])], {}, "row 1, column 'f': 'two' is not a number"),
        ([wide(sex=["f", "m", "f"], n=[1, 2, 3])], {}, "row 2 has the same category as row 0"),
        ([wide(zone=["a", "a"], f=[1, 2], m=[1, 2])], {}, "same zone as row 0"),
        ([wide(young=3, old=4), wide(f=7, m=7)], {}, 'to 7 but .sex. to 14.*"Total" row'),
        ([wide(zone="007", f=1, m=1), wide(zone="7", young=1, old=1)], {}, "'7', which.*lacks"),
        ([wide(f=0.4, m=0.6)], {}, "holds shares"),
        ([wide(f=1, m=2)], {"rename": {"nope": "sex"}}, "no table has a column 'nope'"),
        ([wide(f=1, m=2)], {"weight": "age"}, "'young' is not a number"),
        ([wide(f=1, m=2)], {"members": 10**7}, "the limit is 1,000,000"),
        ([wide(f=1e12, m=2)], {}, "population is 1,000,000,000,002, and the limit"),
        ([wide(f=1, m=2)], {"bounds": (2, 3)}, "multiples of the scaled starting weight"),
        ([], {}, "at least one control table"),
    ],
)
def test_bad_input_is_named(synthesize, controls, options, message):
    with pytest.raises(InputError, match=message):
        synthesize(GRID, controls, **options)


def test_a_job_past_the_machines_memory_is_refused(synthesize, town, monkeypatch):
    monkeypatch.setattr("jaxsynth.frames.files.limits.usable_memory", lambda: 1e9)
    with pytest.raises(InputError, match=r"needs about .* GB of memory, and this machine has 1\.0"):
        synthesize(*town, members=500_000)


def test_many_attributes_never_make_a_dense_cross_table(synthesize):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame(rng.integers(0, 5, (400, 20))).add_prefix("a")
    tables = [(3 * sample[column].value_counts()).reset_index() for column in sample]
    assert synthesize(sample, tables).converged


def test_polars_tables_are_read(synthesize, town):
    sample, controls = town
    result = synthesize(pl.from_pandas(sample), [pl.from_pandas(table) for table in controls])
    assert_frame_equal(result.counts, synthesize(sample, controls).counts)


def test_ids_and_labels_are_written_back_as_given(synthesize, tmp_path):
    (tmp_path / "s.csv").write_text("band,pay\n95.,1.50\nNA,007\n")
    zones = ["007", "7", "410030001001", "410030001002"]
    (tmp_path / "c.csv").write_text("zone,95.,NA\n" + "".join(f"{z},1,1\n" for z in zones))
    population = synthesize(tmp_path / "s.csv", [tmp_path / "c.csv"])
    population.write(tmp_path / "out")
    lines = (tmp_path / "out" / "population-0000.csv").read_text().splitlines()
    assert lines == [
        "zone,band,pay",
        *(f"{z},{row}" for z in zones for row in ("95.,1.50", "NA,007")),
    ]
    assert population.individuals().iloc[1].tolist() == ["007", "NA", "007"]


def test_written_files_replace_earlier_ones_only_by_force(synthesize, town, tmp_path):
    synthesize(*town, members=3).write(tmp_path)
    population = synthesize(*town, seed=4)
    with pytest.raises(InputError, match="already holds"):
        population.write(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    population.write(tmp_path, "parquet", force=True)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"population-0000.parquet", "fit.parquet", "run.json", "notes.txt"}
    assert_frame_equal(
        pd.read_parquet(tmp_path / "population-0000.parquet"), population.individuals()
    )
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["format_version"], record["seed"], len(record["inputs"])) == (1, 4, 4)


def test_simpleworld_gives_the_known_weights(synthesize, data):
    folder = data / "simpleworld"
    sample = pd.read_csv(folder / "ind-full.csv")
    sample["band"] = np.where(sample.age < 50, "a0.49", "a.50+")
    weights = synthesize(sample, [folder / "age.csv", folder / "sex.csv"]).weights
    expected = [1.227998, 1.227998, 3.544004, 1.544004, 4.455996]
    np.testing.assert_allclose(weights.query("zone == 1").weight, expected, atol=1e-6)


def test_cakemap_reaches_its_floor_and_names_the_infeasible_wards(synthesize, data):
    sample, tables = cakemap()
    with pytest.warns(ConvergenceWarning) as caught:
        population = synthesize(sample, tables)
    assert "The totals differ in 72 zone(s)" in str(caught[0].message)
    assert "unmet in 3 zone(s): 7, 82 and 84." in str(caught[-1].message)
    people = population.individuals()
    recounts = (
        pd.crosstab(people.zone, people[c])[t.columns] for c, t in zip(sample, tables, strict=False)
    )
    error = np.abs(np.hstack(list(recounts)) - np.hstack(tables)).sum(axis=1)
    feasible = ~np.isin(np.arange(1, 125), [7, 82, 84])
    assert error[feasible].sum() == 89
    assert error.sum() <= 1.01 * 25_907

    weights = population.weights
    cakes = weights.pivot_table("weight", "zone", sample.NCakes.to_numpy()[weights.record], "sum")
    ours = cakes[["rarely", "<1", "1-2", "3-5", "6+"]].to_numpy()[feasible]
    books = pd.read_csv(data / "cakemap" / "cakes_geo.csv").iloc[:, 1:].to_numpy()[feasible]
    assert np.median(np.abs(ours / books - 1)) < 1e-4
    np.testing.assert_allclose(ours, books, rtol=0.011)
