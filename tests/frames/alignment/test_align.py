import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxsynth import ConvergenceError, ConvergenceWarning, InputError, InputWarning, align

STATES = ["work", "study", "idle"]


@pytest.fixture
def people():
    frame = pd.DataFrame(np.random.default_rng(0).dirichlet([2] * 3, 40), columns=STATES)
    return frame.assign(sex=["f", "m"] * 20, zone=["007"] * 20 + ["7"] * 20)


@pytest.fixture
def targets():
    """In another order than the people, both in rows and in columns."""
    labels = {"zone": ["7", "7", "007", "007"], "Sex": ["M", "F", "M", "F"]}
    return pd.DataFrame(
        {"idle": [1, 2, 3, 0], "study": [4, 2, 2, 2], "work": [5, 6, 5, 8]} | labels
    )


def run(people, targets, **options):
    return align(people, targets, **{"columns": STATES, "by": ["zone", "sex"]} | options)


@pytest.mark.parametrize(("factor", "shares"), [(1, None), (0.1, None), (10, True)])
def test_groups_are_matched_by_label_and_targets_are_counts_or_shares(
    people, targets, factor, shares
):
    targets[STATES] = targets[STATES] * factor
    result = run(people, targets, shares=shares)
    sums = result.table.groupby(["zone", "sex"])[STATES].sum()
    assert_allclose(sums, [[8, 2, 0], [5, 2, 3], [6, 2, 2], [5, 4, 1]], atol=1e-8)
    assert result.fit.iloc[0].tolist() == pytest.approx(
        ["7", "M", "work", people.work[21::2].sum(), 5, 5, 0], abs=1e-8
    )
    assert result.table[["sex", "zone"]].equals(people[["sex", "zone"]])


def test_one_column_is_a_binary_event_and_weights_count():
    people = pd.DataFrame({"dies": [0.2, 0.4], "w": [3, 1]})
    result = align(people, pd.DataFrame({"deaths": [2]}), columns="dies", weight="w")
    assert_allclose(result.table.dies, [0.440792, 0.677625], atol=1e-6)
    assert_allclose(result.shifts.dies, np.log(0.440792 / 0.559208 * 4), atol=1e-5)
    assert people.dies.tolist() == [0.2, 0.4]


def test_a_small_binary_target_is_read_as_whichever_is_nearer_the_model():
    def total(p, target):
        return align(pd.DataFrame({"p": p}), target, columns="p").table.p.sum()

    assert total([0.2] * 50, 0.3) == pytest.approx(15)
    assert total([0.01] * 50, 0.3) == pytest.approx(0.3)
    with pytest.warns(InputWarning, match="were read as counts"):
        assert total([0.2, 0.4], 0.85) == pytest.approx(0.85)


@pytest.mark.parametrize("format", ["csv", "parquet"])
@pytest.mark.parametrize("columns", [STATES, ["idle"]])
def test_written_shifts_repeat_the_run(people, targets, tmp_path, format, columns):
    targets.loc[0, STATES] = [0, 0, 10]
    base = run(people, targets, columns=columns)
    assert np.isinf(base.shifts.idle).any()
    base.write(tmp_path, format)
    again = run(people[::-1], None, columns=columns, shifts=tmp_path / f"shifts.{format}")
    assert_allclose(again.table[columns][::-1], base.table[columns], rtol=1e-14)


def test_draws_meet_whole_targets_exactly_and_others_on_average(people, targets):
    targets[STATES] = targets[STATES].astype(float)
    targets.loc[0, STATES] = [5.25, 3.75, 1]
    drawn = run(people, targets, draw=True, members=400, seed=3).table
    counts = pd.crosstab([drawn.zone, drawn.sex, drawn.member], drawn.outcome)
    assert (counts.loc["007", "f"] == [8, 2, 0]).all(axis=None)
    assert set(map(tuple, counts.loc["7", "m"].to_numpy())) == {(5, 4, 1), (6, 3, 1)}
    assert counts.loc["7", "m"].work.mean() == pytest.approx(5.25, abs=0.07)


def test_missed_targets_are_named_by_their_labels():
    people = pd.DataFrame({"p": [0, 0.2, 0.4, 1], "age": "old"})
    targets = pd.DataFrame({"age": ["old", "young"], "p": [3.5, 0]})
    with pytest.warns(ConvergenceWarning, match="age 'old'. The target for 'p' is 3.5, .* 1 to 3"):
        result = align(people, targets, columns="p", by="age")
    assert result.fit.error.tolist() == pytest.approx([-0.5, 0], abs=1e-6)
    assert result.shifts.age.tolist() == ["old"]
    with pytest.raises(ConvergenceError, match=r"age 'young'. It has a target, but nobody"):
        align(people, targets.assign(p=2), columns="p", by="age", strict=True)


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t.replace("M", "Male"), {}, "column 'sex': the targets has no 'm'"),
        (lambda t: t[1:], {}, "no row for zone '7' and sex 'm'"),
        (lambda t: t, {"by": "zone"}, "a second row for zone '7'"),
        (lambda t: t.assign(work=9), {}, "add up to 14, but zone '7' and Sex 'M' holds 10"),
        (lambda t: t.drop(columns="idle"), {}, "no outcome column 'idle'"),
        (lambda t: t, {"columns": STATES[:2]}, "must hold every outcome"),
        (lambda t: t, {"columns": ["wrok", "study"]}, "Did you mean 'work'"),
        (lambda t: t, {"columns": ["work", "work"]}, "named twice"),
        (lambda t: t, {"columns": "work", "shares": True}, "a share must be from 0 to 1"),
        (lambda t: t, {"members": 2}, "add draw"),
        (lambda t: None, {}, "either targets"),
    ],
)
def test_bad_input_names_its_place(people, targets, spoil, options, message):
    with pytest.raises(InputError, match=message):
        run(people, spoil(targets), **options)


def test_a_two_row_header_on_the_people_changes_nothing(people, targets, tmp_path):
    (tmp_path / "p.csv").write_text("Chances,,,Details,\n" + people.to_csv(index=False))
    result, clean = (run(x, targets, draw=True) for x in (tmp_path / "p.csv", people))
    pd.testing.assert_frame_equal(result.table, clean.table)
    pd.testing.assert_frame_equal(result.shifts, clean.shifts)
    assert result.converged


def test_a_miss_with_no_groups_speaks_of_none():
    with pytest.warns(ConvergenceWarning, match=r"^The targets are missed\. The target for 'p'"):
        result = align(pd.DataFrame({"p": [0, 0.5]}), 2, columns="p")
    assert not result.converged


@pytest.mark.parametrize("index", [None, "age", ["age", "name"]])
def test_outcomes_can_be_assigned_back_to_a_filtered_frame(index, tmp_path):
    everyone = pd.DataFrame({"p": [0, 0, 1, 0.5, 0.5, 0], "age": [5, 70, 80, 75, 90, 85]})
    everyone["name"] = list("abcdef")
    old = (everyone.set_index(index) if index else everyone).iloc[1:].copy()
    aligned = align(old, 2, columns="p", draw=True)
    old["dies"] = aligned.table.outcome
    assert old.dies.tolist() in ([0, 1, 1, 0, 0], [0, 1, 0, 1, 0])
    assert len(aligned.table.groupby("age")) == 5
    aligned.write(tmp_path, "parquet")
    assert set(pd.read_parquet(tmp_path / "aligned.parquet")) == {
        *everyone,
        "outcome",
    }


def test_a_percentage_will_do_as_the_target():
    aligned = align(pd.DataFrame({"p": [0.2, 0.4]}), "5%", columns="p")
    assert_allclose(aligned.table.p.sum(), 0.1)


def test_targets_given_as_shifts_are_noticed(people, targets):
    with pytest.warns(InputWarning, match="add up as targets do"):
        align(people, shifts=targets, columns=STATES, by=["zone", "sex"])
