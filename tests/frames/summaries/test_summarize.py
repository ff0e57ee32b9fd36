import datetime
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxsynth import InputError, InputWarning, Summary, simulate, summarize
from jaxsynth.disclosure.cells import coarsen

METHODS = ["gaussian", "vine", "pca", "independent"]


def people(n=600):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(6, n)) + rng.normal(size=n)
    employed = (z[0] > -0.6).astype(int)
    return pd.DataFrame(
        {
            "age": np.round(45 + 8 * z[1]).astype(int),
            "employed": employed,
            "wage": np.where(employed, np.round(np.exp(3 + 0.4 * z[2]), 2), np.nan),
            "town": np.array(["Ås", "=B", "007"])[np.digitize(z[3], [-1, 0.5])],
            "owner": z[4] > 0.4,
            "moved": pd.to_datetime(np.round(18_000 + 200 * z[5]), unit="D").as_unit("s"),
            "rooms": pd.Series(rng.poisson(3, n), dtype="Int64").mask(
                z[1] + rng.normal(size=n) > 1
            ),
        }
    )


def ranks(table):
    return table.drop(columns="town").rank().corr("spearman").fillna(0)


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_summary_gives_back_kinds_shares_gaps_and_dependence(method, tmp_path):
    table = people()
    summarize(table, method=method).save(tmp_path / "s.json")
    drawn = simulate(tmp_path / "s.json", 8192, quasirandom=True)
    pd.testing.assert_series_equal(drawn.dtypes, table.dtypes)
    assert (drawn.wage.isna() == (drawn.employed == 0)).all()
    assert (drawn.wage.dropna() == drawn.wage.dropna().round(2)).all()
    np.testing.assert_allclose(drawn.isna().mean(), table.isna().mean(), atol=0.01)
    for name in "town", "owner", "employed":
        simulated, real = (
            x[name].value_counts(normalize=True).sort_index() for x in (drawn, table)
        )
        pd.testing.assert_series_equal(simulated, real, atol=0.01)
    for name in "age", "wage", "moved", "rooms":
        simulated, real = (x[name].quantile([0.1, 0.5, 0.9]) for x in (drawn, table))
        assert ((simulated - real).abs() <= 0.06 * table[name].std()).all()
    expected = np.eye(6) if method == "independent" else ranks(table)
    tolerance = 0.06 if method == "gaussian" else 0.12
    np.testing.assert_allclose(ranks(drawn), expected, atol=tolerance)
    older = drawn.age[drawn.rooms.isna()].mean() - drawn.age.mean()
    assert abs(older) < 0.5 if method == "independent" else older > 7


@pytest.mark.parametrize("method", METHODS)
def test_tiny_tables_keep_constants_and_multiples(method):
    a = np.array([1.5, 2.25, 3.5, 4.75, 5.5, 6.25])
    drawn = simulate(pd.DataFrame({"a": a, "b": 2 * a, "c": 7}), 300, method=method)
    assert (drawn.c == 7).all()
    assert drawn.a.between(1.5, 6.25).all()
    assert drawn.a.std() > 1
    if method != "independent":
        np.testing.assert_allclose(drawn.b, 2 * drawn.a, atol=0.08)
    assert simulate(pd.DataFrame({"a": [3]}), 2, method=method).a.tolist() == [3, 3]


def test_counts_keep_their_values_and_shares():
    table = pd.DataFrame({"n": np.repeat([0, 1, 2, 3], [60, 25, 10, 5])})
    shares = simulate(summarize(table), 4096, quasirandom=True).n.value_counts(normalize=True)
    assert shares.to_dict() == pytest.approx({0: 0.6, 1: 0.25, 2: 0.1, 3: 0.05}, abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_an_outlier_leaves_no_trace(method):
    other = np.random.default_rng(0).normal(size=50) + np.arange(50) / 20
    results = [
        summarize(pd.DataFrame({"x": [*range(1, 50), top], "y": other}), method=method).to_dict()
        for top in (987654.321, 50.0, 1e300)
    ]
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("method", ["gaussian", "trees"])
def test_a_huge_outlier_does_not_hide_a_step(method):
    near, far = (
        summarize(pd.DataFrame({"x": [*100.0 * np.arange(99) ** 2, top]}), method=method).to_dict()
        for top in (1e7, 1e16)
    )
    assert near["columns"][0]["step"] == 100
    assert near == far


@given(
    st.lists(st.integers(-30, 30) | st.sampled_from([0, 5]), min_size=1, max_size=80),
    st.integers(1, 6),
)
def test_no_published_number_rests_on_few_records(values, k):
    x = np.sort(values).astype(float)
    knots, ranked = coarsen(x, k, 1.0)
    if not len(knots):
        assert len(x) < 3 * k - 2
        return
    assert (np.diff(knots, axis=0) >= 0).all()
    assert (np.diff(ranked) >= 0).all()
    assert x[0] <= knots[0, 1] <= knots[-1, 1] <= x[-1]
    assert (knots[0, 0], knots[-1, 0]) == (0, 1)
    gaps = np.diff(np.unique(knots[:, 0].round(12))) * len(x)
    assert gaps.min() >= k / 2 - 1e-6
    if k > 1 and (x == x[-1]).sum() < k:
        np.testing.assert_array_equal(coarsen(np.where(x == x[-1], 1e6, x), k, 1.0)[0], knots)


@pytest.mark.filterwarnings("ignore:labels nest")
def test_rare_labels_and_rare_gaps_are_not_exported_or_counted():
    labels = ["a"] * 30 + ["b"] * 16
    table = pd.DataFrame(
        {
            "few": [*labels, "secret", "secret", "hidden", None],
            "many": [*labels[4:], *"ssttuuvv"],
            "flag": [True] * 2 + [False] * 48,
        }
    )
    with pytest.warns(InputWarning, match="how 'flag' can vary"):
        columns = summarize(table).to_dict()["columns"]
    few, many, flag = (dict(zip(c["labels"], c["shares"], strict=True)) for c in columns)
    assert few == {"a": 34 / 50, "b": 16 / 50}
    assert many == {"a": 26 / 50, "b": 16 / 50, "(other)": 8 / 50}
    assert flag == {False: 1}
    assert not any("missing" in column for column in columns)


def test_identifiers_are_withheld_unless_kept():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "hhID": np.arange(60) // 6,
            "row": rng.permutation(60) + 1000,
            "account": rng.integers(10**8, 10**9, 60),
            "contact": [f"person{i}@example.org" for i in range(60)],
            "paid": rng.choice(90_000, 60, replace=False),
            "has_phone": rng.random(60) < 0.5,
        }
    )
    with pytest.warns(InputWarning, match="left out 'hhID'"):
        summary = summarize(table)
    assert list(summary.columns) == ["paid", "has_phone"]
    assert list(summary.withheld) == ["hhID", "row", "account", "contact"]
    with pytest.warns(InputWarning, match="'contact' .it has too few records"):
        kept = summarize(table, keep=["row", "contact"], drop=["hhID", "account", "paid"])
    assert list(kept.columns) == ["row", "has_phone"]
    assert "example" not in json.dumps([summary.to_dict(), kept.to_dict()])


def test_unordered_labels_are_placed_by_their_records_and_not_by_name():
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=900)
    y = 100 * (group == 1) + rng.normal(size=900)
    first, second = (
        simulate(pd.DataFrame({"g": np.array(names)[group], "y": y}), 4096, quasirandom=True)
        for names in (["A", "B", "C"], ["z", "m", "a"])
    )
    pd.testing.assert_frame_equal(first, second.replace({"z": "A", "m": "B", "a": "C"}))
    means = first.groupby("g").y.mean()
    # The limit that the docs state: the contrast points the right way, but is weakened.
    assert means["B"] == pytest.approx(69, abs=3)
    assert means[["A", "C"]].mean() == pytest.approx(15, abs=3)


def test_columns_that_are_missing_together_stay_so():
    table = people()[["age", "rooms"]]
    table["floor"] = pd.Series(["top", "ground"] * 300).mask(table.rooms.isna())
    drawn = simulate(summarize(table), 2000)
    assert (drawn.floor.isna() == drawn.rooms.isna()).all()
    assert drawn.floor.isna().any()


def test_times_categories_and_nullable_columns_come_back_in_kind():
    rng = np.random.default_rng(0)
    seconds = pd.to_timedelta(rng.integers(10**6, size=80), unit="s").as_unit("s")
    sizes = rng.choice(["small", "medium", "large"], 80)
    table = pd.DataFrame(
        {
            "at": (pd.Timestamp("2020-03-01", tz="Europe/Oslo") + seconds).as_unit("s"),
            "took": seconds,
            "size": pd.Categorical(sizes, ["small", "medium", "large"], ordered=True),
            "class": pd.Categorical(rng.choice([10, 2, 7], 80)),
            "agreed": pd.array([True, False, None, True] * 20),
            "day": [datetime.date(1500 + 7 * i, 1, 2) for i in range(80)],
        }
    )
    drawn = simulate(table, 500)
    assert drawn.dtypes.tolist() == [*table.dtypes[:-1], "datetime64[s]"]
    assert drawn["at"].between(table["at"].min(), table["at"].max()).all()
    assert drawn.day.dt.year.between(1500, 2053).all()
    assert drawn.agreed.isna().mean() == pytest.approx(0.25, abs=0.06)


def test_the_cells_of_a_text_file_are_recognised(tmp_path):
    lines = [
        f"{i % 7};{i % 9 or 'NA'},50;{i % 3:03};{str(i % 2 == 0).upper()};2021-02-{i % 28 + 1:02}"
        for i in range(90)
    ]
    text = "\n".join(["n;price;area;ok;day", *lines]).replace("NA,50", "NA")
    (tmp_path / "t.csv").write_text(text)
    summary = summarize(tmp_path / "t.csv")
    assert list(summary.columns.values()) == ["integer", "number", "label", "boolean", "date"]
    drawn = simulate(summary, 500)
    assert set(drawn.area) == {"000", "001", "002"}
    assert set(drawn.price.dropna()) == {i + 0.5 for i in range(1, 9)}


def test_members_depend_on_the_seed_and_their_number_alone():
    summary = summarize(people())
    one, three = simulate(summary, 10, seed=4), simulate(summary, 10, seed=4, members=3)
    assert three.member.tolist() == [0] * 10 + [1] * 10 + [2] * 10
    pd.testing.assert_frame_equal(three.iloc[:10, 1:], one)
    assert not one.equals(simulate(summary, 10, seed=5))
    assert Summary(summary.to_dict()).to_dict() == summary.to_dict()


@pytest.mark.parametrize("quasirandom", [False, True])
def test_chunks_repeat_no_rows_and_leave_members_as_they_are(quasirandom, monkeypatch):
    summary = summarize(pd.DataFrame(np.random.default_rng(0).random((99, 2)), columns=["a", "b"]))
    whole = simulate(summary, 64, quasirandom=quasirandom)
    monkeypatch.setattr("jaxsynth.frames.summaries.rows._CHUNK_VALUES", 20)
    one, three = (simulate(summary, 64, members=m, quasirandom=quasirandom) for m in (1, 3))
    pd.testing.assert_frame_equal(three.iloc[:64, 1:], one)
    assert three[["a", "b"]].duplicated().sum() < 5
    same = 64 if quasirandom else 10
    pd.testing.assert_frame_equal(one[:same], whole[:same])


def test_correlations_that_contradict_each_other_are_reported():
    x, gap = np.linspace(0, 1, 30), np.full(30, np.nan)
    table = pd.DataFrame({"a": np.r_[x, x, gap], "b": np.r_[x, gap, x], "c": np.r_[gap, x, -x]})
    with pytest.warns(InputWarning, match="contradict each other"):
        assert len(simulate(table, 5)) == 5


def test_too_few_records_are_reported():
    with pytest.raises(InputError, match="too few values for a min_count of 5"):
        summarize(pd.DataFrame({"a": [1.5, 2.5, 3.5]}))
    with pytest.warns(InputWarning, match="how 'a' can vary"):
        summarize(pd.DataFrame({"a": np.arange(14.0)}))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda table: summarize(table, method="copula"), "method must be one of"),
        (lambda table: summarize(table, min_count=0), "min_count must be at least 1"),
        (lambda table: summarize(table, drop=["agee"]), "Did you mean 'age'"),
        (lambda table: simulate(summarize(table), 5, method="vine"), "has settled its method"),
        (lambda table: simulate(table, 10**13), "GB of memory"),
        (lambda table: simulate(table.assign(member=1), 5, members=2), "named 'member'"),
    ],
)
def test_bad_options_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(people(100)[["age"]])


@pytest.mark.parametrize("method", METHODS[:3])
def test_schools_keep_their_quartiles_and_rank_correlations(method, data, tmp_path):
    pupils = pd.read_csv(data / "schools" / "MathAchieve.csv")
    schools = pupils.groupby("School").MathAch.agg(["size", "mean", "std"]).reset_index(drop=True)
    summarize(schools, method=method).save(tmp_path / "schools.json")
    drawn = simulate(tmp_path / "schools.json", 2**14, quasirandom=True)
    assert drawn["size"].dtype == int
    quartiles = [0.25, 0.5, 0.75]
    miss = (drawn.quantile(quartiles) - schools.quantile(quartiles)).abs() / schools.std()
    assert miss.max(axis=None) < 0.09
    # 160 records are rounded in steps of 0.07. The table itself is not, and loses nothing.
    tolerance = 0.07 / 2 if method == "gaussian" else 0.13
    np.testing.assert_allclose(drawn.corr("spearman"), schools.corr("spearman"), atol=tolerance)
    if method == "gaussian":
        drawn = simulate(schools, 2**14, quasirandom=True)
        np.testing.assert_allclose(drawn.corr("spearman"), schools.corr("spearman"), atol=0.005)
