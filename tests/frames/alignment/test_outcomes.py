"""`align` with ids, weights, scores and free outcomes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxsynth import ConvergenceWarning, InputError, align, draw_outcomes

STATES = ["work", "study", "idle"]
TARGETS = pd.DataFrame({"sex": ["f", "m"], "work": [0.5, 0.6], "study": 0.3, "idle": [0.2, 0.1]})


def town(size=200, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.dirichlet([2] * 3, size), columns=STATES).assign(
        sex=["f", "m"] * (size // 2),
        number=rng.permutation(size) + 1000,
        name=lambda t: "person " + t.number.astype(str),
        w=rng.lognormal(3, 1, size),
    )


def run(people, targets=TARGETS, **options):
    return align(people, targets, **{"columns": STATES, "by": "sex", "draw": True} | options)


@pytest.mark.parametrize("method", ["pivotal", "sort"])
@pytest.mark.parametrize("column", ["name", "number"])
def test_outcomes_follow_the_id_through_a_shuffle_and_a_file(column, method, tmp_path):
    people, path = town(), tmp_path / "people.csv"
    people.sample(frac=1, random_state=0).astype({"number": float}).to_csv(path, index=False)

    def outcomes(table, **options):
        return run(table, method=method, **options).table.set_index("name").outcome.sort_index()

    assert outcomes(path, id=column).equals(outcomes(people, id=column))
    assert (outcomes(path) != outcomes(people)).mean() > 0.3


def test_whole_numbers_are_the_ids_of_draw_outcomes():
    people = town()
    result = align(people, 70, columns="work", draw=True, id="number", method="sort", seed=4)
    options = {"binary": True, "method": "sort", "members": 1}
    expected = draw_outcomes(4, people.work, counts=70, ids=people.number, **options)
    assert_array_equal(result.table.outcome, expected[0])


def test_ids_that_only_look_like_one_number_are_told_apart_and_kept(tmp_path):
    names = ["7", "007", "1,1", "1,10", "1,100", "99999999999999999999", "99999999999999999998"]
    (tmp_path / "p.csv").write_text("who;p\n" + "".join(f"{name};0,5\n" for name in names))
    result = align(tmp_path / "p.csv", 3, columns="p", draw=True, id="who")
    assert result.table.who.tolist() == names


@given(st.integers(0, 2**32 - 1), st.sampled_from(["pivotal", "sort"]), st.sampled_from([1, 3]))
def test_every_member_is_within_one_weight_and_the_fit_says_what_was_drawn(seed, method, width):
    people, columns = town(40, seed), STATES[:width]
    options = {"columns": columns, "method": method, "seed": seed, "shares": True}
    result = run(people, weight="w", members=3, **options)
    rows = result.table.replace({"outcome": {1: "work"}}) if width == 1 else result.table
    counts = rows.pivot_table("w", ["sex", "member"], "outcome", "sum", 0, observed=False)
    counts = counts.reindex(columns=columns, fill_value=0).to_numpy().reshape(2, 3, width)
    weights = people.groupby("sex").w
    targets = TARGETS[columns].to_numpy() * weights.sum().to_numpy()[:, None]
    assert (np.abs(counts - targets[:, None]).max(axis=(1, 2)) <= weights.max()).all()
    for name, reduce in {"drawn": np.mean, "drawn_min": np.min, "drawn_max": np.max}.items():
        assert_allclose(result.fit[name], reduce(counts, axis=1).ravel())


def test_the_summary_gives_the_largest_miss_of_a_draw():
    people = pd.DataFrame({"p": [0.5, 0.5], "w": [10, 10]})
    result = align(people, 15, columns="p", weight="w", draw=True)
    assert repr(result).endswith("The drawn counts are within 5 of the aligned ones.")
    assert result.fit.columns[-2:].tolist() == ["error", "drawn"]
    assert repr(align(people, 1, columns="p", draw=True)).endswith("are the aligned ones.")


def test_the_highest_scores_are_picked_among_those_who_can_be():
    people = pd.DataFrame({"p": [0, 0.9, 0.1, 0.5, 1], "need": [9, -2, 3, 1, -7]})
    result = align(people, 3, columns="p", draw=True, scores="need")
    assert result.table.outcome.tolist() == [0, 0, 1, 1, 1]


def test_several_outcomes_go_for_the_highest_sum_of_scores():
    people = pd.DataFrame({"a": 0.5, "b": 0.5, "for a": [9, 8], "for b": [7, 1]})
    result = align(
        people, {"a": 1, "b": 1}, columns=["a", "b"], scores=["for a", "for b"], draw=True
    )
    assert result.table.outcome.tolist() == ["b", "a"]


@pytest.mark.parametrize("work", [[0.4, 0.3], [40, 30]])
def test_free_outcomes_keep_their_odds_and_vary_between_members(work):
    people, targets = town(), TARGETS[["sex"]].assign(work=work)
    result = run(people, targets, free=["study", "idle"], members=20)
    first = result.table[result.table.member == 0]
    assert_allclose(first.groupby("sex").work.sum(), [40, 30])
    assert_allclose(first.study / first.idle, people.study / people.idle)
    fit = result.fit.set_index("outcome")
    assert fit.drawn_min["work"].tolist() == fit.drawn_max["work"].tolist() == [40, 30]
    assert (fit.drawn_max["idle"] > fit.drawn_min["idle"] + 5).all()
    assert fit.target.isna().tolist() == [False, True, True] * 2
    assert result.converged
    later = run(people, None, shifts=result.shifts, free=["study", "idle"], members=20)
    assert later.table.outcome.equals(result.table.outcome)


def test_a_number_is_the_target_of_the_one_outcome_that_is_not_free():
    result = align(town(), "25%", columns=STATES, free=["work", "idle"])
    assert result.table.study.sum() == pytest.approx(50)


def test_a_target_out_of_reach_beside_free_outcomes_is_named():
    people = pd.DataFrame({"a": [0, 0.5, 0], "b": 0.5, "c": [0.5, 0, 0.5]})
    with pytest.warns(ConvergenceWarning, match="target for 'a' is 2, .* range is 0 to 1"):
        result = align(people, {"a": 2}, columns=list("abc"), free=["b", "c"], draw=True)
    assert not result.converged
    assert (result.table.outcome == "a").tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"id": "sex"}, "row 2, column 'sex': the id 'f' is also that of row 0"),
        ({"id": "gap"}, "row 3, column 'gap': the id is empty"),
        ({"id": "nmae"}, "no id column 'nmae'. Did you mean 'name'"),
        ({"id": "name", "draw": False}, "add draw"),
        ({"scores": "w"}, "one column for each of 'work', 'study' and 'idle'"),
        ({"scores": ["w", "w", "gap"]}, "row 3, column 'gap': the cell is empty"),
        ({"free": "w"}, "free names 'w', which is not one of"),
        ({"free": STATES}, "nothing to align"),
        ({"free": "idle", "targets": TARGETS.assign(work=0.8)}, "add up to 110 .* only 100"),
        ({"free": "idle", "targets": TARGETS.assign(work=40)}, "'study' seems to hold shares"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    people = town().assign(gap=lambda t: t.number.where(t.index != 3))
    with pytest.raises(InputError, match=message):
        run(people, **options)
