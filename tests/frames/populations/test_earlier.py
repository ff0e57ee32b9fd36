"""`synthesize(earlier=)` and `Problem.draw(start=)`: later years that keep their households."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.regions import CALM
from jaxsynth import InputError, InputWarning, prepare, synthesize
from tests.cli.commands import contents, jaxsynth
from tests.synthesis.examples import recount, region

pytestmark = pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
RELEASED = Path(__file__).parents[2] / "released" / "0.2.0"
SMALL = {"areas": 2, "tracts": 2, "blocks": 3, "records": 200, "size": 100}
WHO = ["id", "block", "sample_id"]
SAMPLE = pd.DataFrame(
    {
        "age": ["young", "young", "old", "old", "old", "young"],
        "note": ["=a", "-b", "c, d", "", None, "007"],
        "income": np.float32([0.7, 1e7, 2.5, np.nan, 3, 4]),
        "since": pd.to_datetime(["2020-01-01"] * 3 + ["2021-05-06"] * 3),
    }
)


def ages(young, old, zones=("a", "b")):
    return [pd.DataFrame({"zone": zones, "young": young, "old": old})]


def later(keywords, population, change, seed=0):
    """Controls counted from a population with a share of its households added or taken away."""
    homes = population.individuals().drop(columns="id").rename(columns={"sample_id": "id"})
    some = homes.sample(frac=abs(change), random_state=seed)
    homes = pd.concat([homes, some]) if change > 0 else homes.drop(some.index)
    return counted(keywords, homes)


def counted(keywords, homes):
    people = homes.merge(keywords["persons"], on="id")
    tables = []
    for table in keywords["controls"]:
        names = list(table.columns[:2])
        counts = (homes if names[1] in homes else people).value_counts(names)
        tables.append(counts.reindex(table.set_index(names).index, fill_value=0).reset_index())
    return keywords | {"controls": tables}


def shared(first, second, columns):
    return len(first[columns].merge(second[columns]))


@pytest.fixture(scope="module")
def base():
    keywords = region(3, **SMALL)
    return keywords, synthesize(**keywords)


def test_the_same_controls_keep_everyone(base):
    keywords, first = base
    second = synthesize(**keywords, earlier=first, seed=5)
    pd.testing.assert_frame_equal(second.individuals(), first.individuals())
    pd.testing.assert_frame_equal(second.persons(), first.persons())


@pytest.mark.parametrize("change", [0.05, -0.05])
def test_households_and_persons_keep_their_ids_and_new_ones_get_new_ids(base, change):
    keywords = later(*base, change)
    first, second = base[1], synthesize(**keywords, earlier=base[1], seed=1)
    old, new = first.individuals(), second.individuals()
    kept = shared(old, new, WHO)
    assert kept > 0.93 * min(len(old), len(new))
    assert shared(old, synthesize(**keywords, seed=1).individuals(), WHO) < 0.2 * len(old)
    assert f"Of the {len(old):,} earlier households, {kept:,} are kept." in repr(second)
    assert new.id.is_unique
    assert (new.id > old.id.max()).sum() == len(new) - kept
    assert recount(second, keywords["controls"]) == second.fit.error.abs().sum() <= 4

    before, after = first.persons(), second.persons()
    assert after.person_id.is_unique
    stayed = after[after.id <= old.id.max()]
    assert len(stayed.merge(before)) == len(stayed)
    assert (after.person_id > before.person_id.max()).sum() == len(after) - len(stayed)


@pytest.mark.slow
@pytest.mark.parametrize(("misses", "stale"), [("least", 1), ("proportional", 0.9)])
def test_a_large_change_of_mix_is_met_as_in_a_fresh_run(misses, stale):
    keywords = region(3, **SMALL | {"areas": 1, "size": 20_000}) | {"misses": misses}
    first = synthesize(**keywords)
    homes = first.individuals().drop(columns="id").rename(columns={"sample_id": "id"})
    odds = homes.income.map({"low": 1, "middle": 2, "high": 5}) / homes["size"]
    homes = homes.sample(frac=1, replace=True, weights=odds, random_state=0)
    keywords = counted(keywords, homes)
    keywords["controls"][3]["count"] = (keywords["controls"][3]["count"] * stale).round()
    fresh, second = synthesize(**keywords), synthesize(**keywords, earlier=first)
    assert (fresh.fit.achieved - second.fit.achieved).abs().max() <= 2
    assert shared(first.individuals(), second.individuals(), WHO) > 0.6 * len(homes)


def test_a_folder_that_was_saved_again_or_lacks_something_is_followed_or_doubted(tmp_path):
    sample = pd.DataFrame({"id": range(40), "age": ["young", "old"] * 20})
    sample = sample.assign(worth=np.random.default_rng(0).random(40), note=["a", " a"] * 20)
    given = {"controls": ages([7, 2], [4, 8]), "household_id": "id", "backend": "numpy"}
    synthesize(sample, **given).write(tmp_path / "whole")
    path = tmp_path / "whole" / "population-0000.csv"
    pd.read_csv(path)[:-3].to_csv(path, index=False, float_format="%.12g")
    ids = synthesize(sample, **given, earlier=path.parent).individuals().id
    assert sorted(ids) == [*range(1, 19), 22, 23, 24]
    with pytest.warns(InputWarning, match="no table of persons"):
        synthesize(sample, **given, persons=sample[["id"]], earlier=path.parent)
    synthesize(sample, **given, columns="age").write(tmp_path / "narrow")
    with pytest.warns(InputWarning, match="may change in those columns"):
        synthesize(sample, **given, earlier=tmp_path / "narrow")


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_a_folder_gives_what_its_population_does_and_is_left_alone(base, tmp_path, format):
    base[1].write(tmp_path / "first", format)
    before, keywords = contents(tmp_path / "first"), later(*base, 0.05)
    expected = synthesize(**keywords, earlier=base[1])
    from_folder = synthesize(**keywords, earlier=tmp_path / "first")
    pd.testing.assert_frame_equal(from_folder.individuals(), expected.individuals())
    pd.testing.assert_frame_equal(from_folder.persons(), expected.persons())
    with pytest.raises(InputError, match="holds the earlier results"):
        from_folder.write(tmp_path / "first", format, force=True)
    assert contents(tmp_path / "first") == before


@pytest.mark.parametrize("through_files", [False, True])
def test_the_id_of_a_household_that_is_gone_is_never_used_again(tmp_path, through_files):
    sample, earlier = SAMPLE.assign(id=range(6)), None
    for year, old in enumerate([[5, 9], [5, 0], [5, 3]]):
        population = synthesize(
            sample, ages(4, old), household_id="id", earlier=earlier, backend="numpy"
        )
        population.write(tmp_path / str(year))
        earlier = tmp_path / str(year) if through_files else population
    last = population.individuals().query("zone == 'b' and age == 'old'")
    assert sorted(last.id) == [23, 24, 25]


@pytest.mark.parametrize("format", ["csv", "parquet"])
def test_records_without_ids_are_found_by_their_cells_in_any_order(tmp_path, format):
    first = synthesize(SAMPLE, ages([7, 2], [4, 8]), backend="numpy")
    first.write(tmp_path, format)
    second = synthesize(SAMPLE[::-1], ages([7, 2], [4, 8]), earlier=tmp_path, backend="numpy")
    reversed_counts = second.counts.assign(record=5 - second.counts.record)
    assert len(reversed_counts.merge(first.counts)) == len(first.counts)


def test_zones_may_come_and_go():
    first = synthesize(SAMPLE, ages([7, 2], [4, 8]), backend="numpy")
    second = synthesize(SAMPLE, ages([2, 5], [8, 5], ["b", "c"]), earlier=first, backend="numpy")
    assert len(second.counts.merge(first.counts)) == (first.counts.zone == "b").sum()
    assert "Of the 21 earlier individuals, 10 are kept." in repr(second)


def test_with_no_sample_people_stay_too(tmp_path):
    sexes = pd.DataFrame({"zone": ["a", "b"], "sex=f": [50, 30], "sex=m": [50, 70]})
    years = pd.DataFrame({"zone": ["a", "b"], "age=young": [20, 60], "age=old": [80, 40]})
    synthesize(None, [sexes, years], backend="numpy").write(tmp_path)
    more = [sexes.assign(**{"sex=f": [53, 30]}), years.assign(**{"age=old": [83, 40]})]
    assert "200 are kept" in repr(synthesize(None, more, earlier=tmp_path, backend="numpy"))


def test_each_member_follows_its_own_or_the_only_one(base):
    keywords, only = base
    several = synthesize(**keywords, members=3, seed=2)
    followers = synthesize(**keywords, members=2, earlier=several)
    pd.testing.assert_frame_equal(followers.individuals(1), several.individuals(1))
    followers = synthesize(**keywords, members=2, earlier=only)
    pd.testing.assert_frame_equal(followers.individuals(1), only.individuals())
    with pytest.raises(InputError, match="have 3 members, and 4 are asked for"):
        synthesize(**keywords, members=4, earlier=several)


def test_results_of_0_2_0_are_followed_by_the_command(tmp_path):
    ages([3, 1], [2, 6], ["north", "south"])[0].to_csv(tmp_path / "ages.csv", index=False)
    command = f"synthesize {RELEASED}/sample.csv {tmp_path}/ages.csv --members 2 --seed 9"
    assert jaxsynth(f"{command} --earlier {RELEASED}/synthesized --out {tmp_path}/out") == 0
    for name in "population-0000.csv", "population-0001.csv":
        old, new = (pd.read_csv(x / name) for x in (RELEASED / "synthesized", tmp_path / "out"))
        gained = new.value_counts().sub(old.value_counts(), fill_value=0)
        assert (gained.min(), gained.sum()) == (0, 2)
    inputs = json.loads((tmp_path / "out" / "run.json").read_text())["inputs"]
    assert inputs[-1]["name"].endswith("run.json")


@pytest.mark.parametrize("through_files", [False, True])
def test_a_sample_that_does_not_match_is_an_error(base, tmp_path, through_files):
    keywords, earlier = base
    if through_files:
        earlier.write(earlier := tmp_path)
    sample, persons = keywords["sample"], keywords["persons"]
    shifted = {
        name: keywords[name].assign(id=lambda x: x.id + 9000) for name in ("sample", "persons")
    }
    for change, message in [
        (shifted, "column 'id' is .* has no such record"),
        ({"sample": sample.assign(home=sample.home[::-1].to_numpy())}, "column 'home' is"),
        ({"persons": persons.assign(job=np.roll(persons.job, 1))}, "column 'job' is not the same"),
        ({"persons": persons.drop_duplicates(["id", "age"])}, r"person\(s\) in .*, but"),
    ]:
        with pytest.raises(InputError, match=message):
            synthesize(**keywords | change, earlier=earlier)


def test_results_that_cannot_be_followed_are_refused(tmp_path):
    tables = ages([7, 2], [4, 8])
    first = synthesize(SAMPLE, tables, columns="since", backend="numpy")
    first.write(tmp_path / "narrow")
    for options, message in [
        ({"earlier": tmp_path / "narrow"}, "does not say which record"),
        ({"earlier": tmp_path}, "has no population-0000"),
        ({"earlier": tmp_path / "none"}, "is not a folder"),
        ({"earlier": first.counts}, "not DataFrame"),
        ({"earlier": first, "weights_only": True}, "neither weights_only"),
    ]:
        with pytest.raises(InputError, match=message):
            synthesize(SAMPLE, tables, backend="numpy", **options)
    with pytest.raises(InputError, match="none of the controls' zones"):
        synthesize(SAMPLE, ages(1, 1, ["x", "y"]), earlier=first, backend="numpy")


@pytest.mark.slow
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    change=st.sampled_from([-0.3, -0.05, 0.05, 0.5]),
    limits=st.sampled_from([{}, {"max_expansion": 2.5}, {"bounds": (0, 4)}]),
)
def test_totals_and_limits_hold_as_in_a_fresh_run(seed, change, limits):
    keywords = region(seed, areas=1, tracts=2, blocks=2, records=60, size=150) | limits
    first = synthesize(**keywords)
    keywords = later(keywords, first, change, seed)
    second = synthesize(**keywords, earlier=first)
    sizes = keywords["controls"][0].groupby("block")["count"].sum()
    homes = second.individuals()
    assert homes.block.value_counts().to_dict() == sizes[sizes > 0].to_dict()
    assert recount(second, keywords["controls"]) == second.fit.error.abs().sum()
    share = keywords["sample"].w / keywords["sample"].w.sum()
    if "max_expansion" in limits:
        used = homes.sample_id.value_counts()
        assert (used <= np.maximum(2.5 * len(homes) * share[used.index], 1)).all()
    if "bounds" in limits:
        block, record, count = second.counts[["block", "record", "count"]].to_numpy().T
        assert (count <= np.ceil(4 * sizes[block].to_numpy() * share[record])).all()


@pytest.mark.parametrize("backend", ["numpy", pytest.param("jax", marks=pytest.mark.slow)])
def test_a_draw_from_a_start_keeps_its_households_in_their_rows(base, backend):
    problem = prepare(**base[0], max_expansion=4)
    targets = prepare(**later(*base, 0.05)).targets
    first = problem.draw(0, problem.fit(), members=2)
    rows = first.record.shape[1]

    def follow(problem, first):
        return problem.draw(1, problem.fit(targets), size=rows + 200, members=2, start=first)

    second = (jax.jit(follow) if backend == "jax" else follow)(problem, first)
    stayed = (second.zone[:, :rows] == first.zone) & (second.record[:, :rows] == first.record)
    assert (stayed.mean(axis=1) > 0.93).all()
    assert not second.overflow.any()
    population = problem.population(second)
    assert recount(population, later(*base, 0.05)["controls"], 1) <= 4
    np.testing.assert_array_equal(population.fit.query("member == 1").achieved, second.achieved[1])


def test_a_start_must_fit_in_the_rows_and_be_of_the_same_sample(base):
    problem = prepare(**base[0])
    first = problem.draw(0, fit := problem.fit())
    with pytest.raises(InputError, match="rows, which must all stay"):
        problem.draw(0, fit, size=10, start=first)
    other = prepare(SAMPLE, ages([7, 2], [4, 8]), backend="numpy")
    with pytest.raises(InputError, match="drawn from 400 records for 12 zones"):
        other.draw(0, other.fit(), start=first)
    with pytest.warns(match="OVERFLOW|size"):
        assert problem.draw(
            0, problem.fit(2 * problem.targets), len(first.zone), start=first
        ).overflow


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_a_scenario_in_one_zone_of_calm_leaves_the_rest_as_it_was():
    keywords = CALM.keywords() | {"backend": "numpy"}
    old = {level: CALM.read(name) for level, name in CALM.tables.items()}
    first = synthesize(**keywords | {"controls": old})
    fields = CALM.read(CALM.spec).groupby("geography").control_field.agg(list)

    def losses(tables):
        second = synthesize(**keywords | {"controls": tables}, earlier=first, seed=1)
        fresh = synthesize(**keywords | {"controls": tables}, seed=1)
        assert second.fit.error.abs().sum() <= fresh.fit.error.abs().sum() + 10
        return 62_041 - shared(first.individuals(), second.individuals(), ["hhnum", "TAZ"])

    zones = old["TAZ"].astype(dict.fromkeys(fields["TAZ"], float))
    row = (zones.HHBASE - 100).abs().idxmin()
    zones.loc[row, fields["TAZ"]] *= 1 + 100 / zones.HHBASE[row]
    assert losses(old | {"TAZ": zones.round()}) < 200
    grown = {x: table.assign(**(1.03 * table[fields[x]]).round()) for x, table in old.items()}
    assert losses(grown) < 0.01 * 62_041
