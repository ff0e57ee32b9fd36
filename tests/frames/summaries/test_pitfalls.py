"""Tables that could leak or be misread, and commands that could destroy their input."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, InputWarning, align, simulate, summarize
from jaxsynth.cli.main import main


@pytest.fixture
def file(tmp_path):
    def file(*lines):
        (tmp_path / "t.csv").write_text("\n".join(map(str, lines)))
        return tmp_path / "t.csv"

    return file


def test_force_destroys_no_input(tmp_path, capsys):
    path = tmp_path / "aligned.csv"
    path.write_text(text := "p\n" + "0.25\n" * 20)
    (tmp_path / "targets.csv").write_text("p\n7\n")
    for command in (
        ["summarize", path, "--out", path],
        ["simulate", path, "--rows", 3, "--out", path],
        ["align", path, tmp_path / "targets.csv", "--columns", "p", "--out", tmp_path],
    ):
        assert main([*map(str, command), "--force"]) == 2
        assert "is an input" in capsys.readouterr().err
    assert path.read_text() == text


def test_identifiers_that_repeat_are_withheld():
    ids = dict.fromkeys(["patient", "nhs_number", "patientid", "full_name"], list("abcd") * 6)
    table = pd.DataFrame(
        ids | {"contact": ["a@example.org", "b@example.org"] * 12, "paid": [1, 2, 3] * 8}
    )
    with pytest.warns(InputWarning, match="left out"):
        assert list(summarize(table).columns) == ["paid"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["age", *[30, 40] * 20, "90+"], r"row 42, column 'age': '90\+' is no number.*labels"),
        (["day", *["2020-01-02", "2020-01-03"] * 10, "2020-02-30"], "'2020-02-30' is no date"),
        (["day", *["13/01/2020"] * 20], "Write dates as"),
        (["n", *[30, 40] * 20, "<5"], "'<5' is no number, so it is taken for a gap"),
        ([987654, *[30, 40] * 20], "If it has no header"),
        (["x,y", *["1,3", "2,4", ","] * 30], "many blank rows"),
    ],
)
def test_a_doubtful_column_is_named(file, lines, message):
    with pytest.warns(InputWarning, match=message):
        summarize(file(*lines))


def test_points_between_thousands_are_not_guessed(file):
    with pytest.raises(InputError, match="decimals or thousands"):
        summarize(file("age;n", *["0.4;1.200", "5.9;950"] * 10))


def test_rare_ordered_levels_join_their_neighbour():
    levels = pd.Categorical(np.repeat(list("abcd"), [3, 3, 20, 50]), ordered=True)
    (column,) = summarize(pd.DataFrame({"level": levels})).to_dict()["columns"]
    assert column["labels"] == ["c", "d"]
    assert column["shares"] == pytest.approx([26 / 76, 50 / 76])


def test_offsets_and_categories_of_booleans_come_back(file):
    assert (
        str(simulate(file("at", *["2020-01-02T08:00+09:00"] * 9), 1)["at"][0])
        == "2020-01-02 08:00:00+09:00"
    )
    assert simulate(pd.DataFrame({"b": pd.Categorical([True, False] * 9)}), 5).b.dtype == bool


def test_a_per_cent_sign_is_a_share_and_a_whole_number_a_count(file):
    assert align(
        pd.DataFrame({"p": [0.002] * 100}), file("p", "5%"), columns="p"
    ).table.p.sum() == pytest.approx(5)
    assert align(pd.DataFrame({"p": [0.2] * 100}), 1, columns="p").table.p.sum() == pytest.approx(1)


@pytest.mark.parametrize("shifts", [{"birth": [0.1]}, {"p": [0.1], "q": [0], "r": [-0.1]}])
def test_shifts_for_other_outcomes_are_refused(shifts):
    with pytest.raises(InputError, match="the shifts has"):
        align(pd.DataFrame({"p": [0.2]}), columns="p", shifts=pd.DataFrame(shifts))


def shares(table):
    (column,) = summarize(table).to_dict()["columns"]
    return dict(zip(column["labels"], column["shares"], strict=True))


def test_spellings_of_a_label_are_counted_together():
    towns = ["Ås"] * 6 + ["ås", "ÅS"] + ["A\u030as"] * 5 + ["New  York"] * 3 + ["New York"] * 4
    with pytest.warns(InputWarning, match="4 other spelling"):
        assert shares(pd.DataFrame({"town": towns})) == {"Ås": 0.65, "New York": 0.35}


def test_common_labels_that_differ_in_case_stay_apart_aloud():
    with pytest.warns(InputWarning, match="'Aa' and 'aa' differ only in case"):
        assert shares(pd.DataFrame({"gene": ["Aa", "aa"] * 5})) == {"Aa": 0.5, "aa": 0.5}


@pytest.mark.parametrize("unit", ["ms", "us", "ns"])
def test_durations_keep_their_fractions_of_a_second(unit):
    took = pd.to_timedelta([3, 250, 999] * 5, unit=unit)
    assert set(simulate(summarize(pd.DataFrame({"took": took})), 60).took) == set(took)


def test_a_multiple_of_a_whole_column_stays_one_but_a_summary_has_no_step():
    table = pd.DataFrame({"a": np.arange(1, 7), "b": 2 * np.arange(1, 7)})
    drawn = simulate(table, 200)
    assert (drawn.b == 2 * drawn.a).all()
    assert "step" not in summarize(table, min_count=2).to_dict()["columns"][1]


def test_the_default_method_is_refused_too_if_it_is_not_the_summarys(tmp_path, capsys):
    summary = summarize(pd.DataFrame({"a": [1, 2] * 5}), method="independent")
    assert len(simulate(summary, 2)) == len(simulate(summary, 2, method="independent")) == 2
    with pytest.raises(InputError, match="has settled its method"):
        simulate(summary, 2, method="gaussian")
    summary.save(tmp_path / "s.json")
    command = ["simulate", str(tmp_path / "s.json"), "--rows=2", f"--out={tmp_path / 'x.csv'}"]
    assert main([*command, "--method", "gaussian"]) == 2
    assert "has settled its method" in capsys.readouterr().err
    assert main(command) == 0


@pytest.mark.parametrize("values", [(0, 1), ("no", "yes"), (False, True)])
def test_an_event_too_rare_to_keep_is_not_erased_in_silence(values):
    table = pd.DataFrame({"died": [values[0]] * 996 + [values[1]] * 4})
    with pytest.warns(InputWarning, match="too few records to show how 'died' can vary"):
        summarize(table)


@pytest.mark.parametrize(("skipped", "version"), [(1, 1), (200, 2)])
def test_a_rule_for_gaps_outlives_the_workers_who_did_not_answer(skipped, version):
    works = np.arange(3000) < 1800
    hours = np.where(works, np.random.default_rng(0).integers(5, 60, 3000), np.nan)
    hours[:skipped] = np.nan
    summary = summarize(pd.DataFrame({"works": works, "hours": hours}))
    rows = simulate(summary, 20_000)
    assert summary.to_dict()["format_version"] == version
    assert rows.hours[~rows.works].isna().all()
    assert rows.hours[rows.works].isna().mean() == pytest.approx(skipped / 1800, abs=0.01)


def test_long_columns_give_the_same_summary_and_warnings_in_threads(monkeypatch):
    pay = [*map(str, range(100, 500))]
    table = pd.DataFrame({"pay": ["refused", *pay], "rent": [*pay, "#DIV/0!"]})
    results = []
    for long in 10**6, 10:
        monkeypatch.setattr("jaxsynth.frames.files.long_columns._LONG", long)
        with pytest.warns(InputWarning) as caught:
            summary = summarize(table, keep=list(table))
        results.append((summary.to_dict(), [str(each.message) for each in caught]))
    assert results[0] == results[1]
    assert len(results[0][1]) == 2
