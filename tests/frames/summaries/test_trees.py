import copy
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from benchmarks.studies import look_alike
from jaxsynth import InputError, InputWarning, Summary, sample_trees, simulate, summarize


def workers(size=3000, seed=0):
    rng = np.random.default_rng(seed)
    town, age = rng.integers(12, size=size), rng.integers(18, 80, size)
    works = rng.random(size) < np.where(age < 65, 0.75, 0.05)
    hours = np.where(works, rng.normal(20 + 2 * town, 4).round(), np.nan)
    hours[np.argmax(works)] = np.nan
    return pd.DataFrame(
        {
            "region": [f"r{t % 4}" for t in town],
            "town": [f"t{t}" for t in town],
            "age": age,
            "works": works,
            "hours": hours,
            "pay": np.where(works, rng.lognormal(5 + age / 50, 0.2), 0).round(2),
        }
    )


TABLE = workers()


@pytest.fixture(scope="module")
def summary():
    return summarize(TABLE, method="trees")


def test_towns_stay_in_their_regions_and_only_workers_have_hours(summary, tmp_path):
    summary.save(tmp_path / "summary.json")
    assert json.loads((tmp_path / "summary.json").read_text()) == summary.to_dict()
    rows = simulate(tmp_path / "summary.json", 50_000)
    assert rows.dtypes.equals(TABLE.dtypes)
    assert (rows.town.str[1:].astype(int) % 4 == rows.region.str[1:].astype(int)).all()
    assert rows.hours[~rows.works].isna().all()
    assert ((rows.pay > 0) == rows.works).mean() > 0.999
    means = [x.groupby("town").hours.mean() for x in (rows, TABLE)]
    np.testing.assert_allclose(*means, atol=1.5)


def test_a_copula_names_the_trees_for_labels_that_nest():
    with pytest.warns(InputWarning, match="'town' in 'region'.*method=\"trees\""):
        assert summarize(TABLE[["town", "region"]]).to_dict()["format_version"] == 1


def test_a_numeric_code_with_many_values_is_not_blurred():
    rng = np.random.default_rng(0)
    codes, grades = rng.choice(9000, 150, replace=False), rng.integers(3, size=150)
    job = rng.integers(150, size=6000)
    table = pd.DataFrame({"job": codes[job], "grade": np.array([*"abc"])[grades[job]]})
    rows = simulate(summarize(table, method="trees"), 5000)
    assert len(rows.merge(table.drop_duplicates())) == len(rows)


def test_a_rare_rule_is_found_among_many_columns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(3, size=(2000, 40))).add_prefix("q")
    table["twins"] = rng.random(2000) < 0.01
    table["double_pram"] = table.twins
    rows = simulate(summarize(table, method="trees", first=list(table)[:-1]), 5000)
    assert rows.twins.any()
    assert (rows.double_pram == rows.twins).all()


@pytest.mark.slow
def test_a_classifier_finds_trees_harder_to_tell_than_a_copula():
    training, held_out = look_alike.halves(look_alike.load("openintro/acs12"), 0)
    trees, copula = (look_alike.simulated(x, training, 0)[0] for x in ("trees", "gaussian"))
    assert look_alike.auc(held_out, trees) < 0.65 < 0.7 < look_alike.auc(held_out, copula)


@pytest.mark.parametrize("progress", [True, False])
def test_a_bar_counts_the_columns_if_asked(progress, monkeypatch, capsys):
    monkeypatch.setattr("jaxsynth.frames.summaries.trees.describe._QUIET_SECONDS", 0)
    summarize(workers(300)[["region", "age"]], method="trees", progress=progress)
    assert ("0/2" in capsys.readouterr().err) == progress


def test_the_array_function_draws_the_rows_of_simulate(summary):
    rows = simulate(summary, 200, members=2, seed=4)
    drawn = sample_trees(4, summary.trees(), 200, members=2).reshape(400, -1)
    np.testing.assert_allclose(drawn[:, [2, 4, 5]], rows[["age", "hours", "pay"]])


@pytest.mark.parametrize("method", ["trees", "gaussian", "vine", "pca", "independent"])
def test_weights_set_the_shares_and_codes_become_gaps(method):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"city": rng.random(2000) < 0.5, "noise": rng.normal(size=2000)})
    table["income"] = rng.normal(100 + 50 * table.city, 10).round().astype(int)
    table["w"] = np.where(table.city, 4.0, 1.0)
    table.loc[:399, "income"] = -9
    rows = simulate(summarize(table, method=method, weight="w", missing=-9), 20_000)
    assert list(rows) == ["city", "noise", "income"]
    assert rows.city.mean() == pytest.approx(np.average(table.city, weights=table.w), abs=0.015)
    assert rows.income.isna().mean() == pytest.approx(0.2, abs=0.03)
    assert rows.income.mean() == pytest.approx(140, abs=2)
    assert rows.income.min() > 0


@pytest.mark.parametrize("method", ["trees", "gaussian"])
def test_min_count_counts_records_and_not_their_weights(method):
    table = pd.DataFrame({"job": ["common"] * 60 + ["king"] * 2, "w": [1] * 60 + [500] * 2})
    with pytest.warns(InputWarning):
        assert "king" not in json.dumps(summarize(table, method=method, weight="w").to_dict())


@pytest.mark.parametrize("method", ["trees", "gaussian"])
def test_a_given_value_draws_the_rows_that_would_have_had_it(method):
    summary = summarize(TABLE[["age", "works", "pay"]], method=method)
    free = simulate(summary, 200_000)
    for fixed in {"works": False}, {"age": 70}, {"age": 30, "works": True}:
        rows = simulate(summary, 4000, given=fixed)
        expected = free[(free[list(fixed)] == pd.Series(fixed)).all(axis=1)]
        assert list(rows) == list(free)
        assert (rows[list(fixed)] == pd.Series(fixed)).all(axis=None)
        error = np.abs(rows.mean() - expected.mean())
        assert (error <= 0.1 * expected.std()).all()


def test_a_given_table_comes_back_with_the_other_columns(summary):
    people = workers(500, seed=1)[["works", "town"]].assign(zone="007").set_axis(range(500, 1000))
    rows = simulate(summary, given=people)
    assert_frame_equal(rows[list(people)], people)
    assert (rows.town.str[1:].astype(int) % 4 == rows.region.str[1:].astype(int)).all()
    assert rows.hours[~rows.works].isna().all()
    several = simulate(summary, given=people, members=3)
    assert_frame_equal(several[:500].drop(columns="member"), rows.reset_index(drop=True))
    assert not several.pay[:500].equals(several.pay[500:1000].reset_index(drop=True))


def test_given_rows_that_the_summary_cannot_suit_are_told(summary):
    with pytest.warns(InputWarning, match="seldom or never.* 1 row from row 2"):
        simulate(summary, given={"town": ["t0", "t0"], "region": ["r0", "r1"]})
    with pytest.warns(InputWarning, match="'age' is far outside the summary's 18 to 79"):
        assert simulate(summary, 2, given=pd.Series({"age": 500})).age.tolist() == [500, 500]
    with pytest.warns(InputWarning, match="'t99', which the summary lacks"):
        assert simulate(summary, given={"town": ["t1", "t99"]}).town.tolist() == ["t1", "t99"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (5, {"given": {"twon": "t1"}}, "Did you mean 'town'"),
        (5, {"given": {"town": "T 1x"}}, "which the summary lacks"),
        (5, {"given": {"age": "old"}}, "'old'"),
        (5, {"given": {"age": None}}, "no gaps"),
        (5, {"given": pd.DataFrame({"age": [20, 30]})}, "rows is 5"),
        (None, {}, "how many rows"),
        (5, {"weight": "age"}, "summarise the table again"),
    ],
)
def test_a_mistaken_call_is_named(summary, rows, options, message):
    with pytest.raises(InputError, match=message):
        simulate(summary, rows, **options)


def test_times_and_categories_come_back_in_kind_and_can_be_given():
    days = pd.Series(np.random.default_rng(0).integers(400, size=300))
    table = pd.DataFrame(
        {
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "stay": pd.to_timedelta(days % 7, "h"),
            "year": pd.Categorical(np.where(days < 366, "first", "second"), ordered=True),
        }
    )
    summary = summarize(table, method="trees")
    rows = simulate(summary, 500, given={"day": "2020-03-01"})
    assert [x.kind for x in rows.dtypes] == [x.kind for x in table.dtypes]
    assert set(rows.stay) == set(table.stay)
    assert set(rows.year) == {"first"}
    assert set(rows.day) == {pd.Timestamp("2020-03-01")}


@pytest.mark.filterwarnings("ignore::jaxsynth.InputWarning")
@settings(max_examples=40)
@given(st.integers(0, 10**6), st.sampled_from([8, 30, 200]), st.sampled_from([1, 2, 5]))
def test_any_small_table_gives_rows_within_its_labels_and_range(seed, size, min_count):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "flag": np.arange(size) > 1,
            "label": np.array([*"abcdef"])[rng.geometric(0.5, size).clip(max=5)],
            "count": rng.poisson(rng.choice([0.2, 30]), size),
            "amount": rng.standard_cauchy(size).round(rng.integers(4)),
        }
    )
    gaps = rng.random((size, 4)) < rng.choice([0, 0.05, 0.6], 4) * [0, 1, 1, 1]
    table = table.mask(gaps).assign(flag=table.flag, w=rng.lognormal(size=size))
    summary = summarize(table, method="trees", min_count=min_count, weight=[None, "w"][seed % 2])
    rows = simulate(Summary(json.loads(json.dumps(summary.to_dict()))), 300)
    for name in {"count", "amount"} & set(rows):
        assert rows[name].dropna().between(table[name].min(), table[name].max()).all()
    assert set(rows.get("label", pd.Series()).dropna()) <= {*table.label.dropna(), "(other)"}


def paths(value, path=()):
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(min(len(value), 2)):
            yield from paths(value[key], (*path, key))


def test_any_one_change_to_the_file_is_refused_clearly_or_still_simulates():
    content = summarize(TABLE[["works", "hours"]].head(200), method="trees").to_dict()
    refused = 0
    for *above, last in filter(None, paths(content)):
        for value in None, -1, 0, 1, 10**6, "works", [], [0], {}, True:
            changed = holder = copy.deepcopy(content)
            for key in above:
                holder = holder[key]
            holder[last] = value
            try:
                summary = Summary(changed)
            except InputError:
                refused += 1
            else:
                assert len(simulate(summary, 20)) == 20
    assert refused > 5 * len([*paths(content)])


@pytest.mark.parametrize("method", ["trees", "gaussian"])
def test_cells_as_people_write_them_are_numbers_and_dates(method, tmp_path):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(900, size=400), "D")
    columns = {
        "age": [str(x) if x < 85 else "85+" for x in rng.integers(20, 95, 400)],
        "rent": ["#DIV/0!", *rng.integers(300, 2000, 399)],
        "pay": [f"£{x:,}" for x in rng.integers(9_000, 90_000, 400)],
        "born": days.strftime("%Y/%m/%d"),
        "seen": days.strftime("%d %b %Y"),
        "left": days.strftime("%B %d, %Y"),
        **{name: rng.choice([*"abcd"], 400) for name in ("region_name", "party_id", "phone_type")},
    }
    pd.DataFrame(columns).to_csv(tmp_path / "table.csv", index=False)
    with pytest.warns(InputWarning) as told:
        summary = summarize(tmp_path / "table.csv", method=method)
    assert list(summary.columns.values()) == ["integer"] * 3 + ["date"] * 3 + ["label"] * 3
    for cell in "85+", "#DIV/0!", "£", "2023/":
        assert any(cell[:3] in str(warning.message) for warning in told), cell
    assert simulate(summary, 500).seen.between(days.min(), days.max()).all()
