"""What a project writes, recounted from its own files."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from jaxsynth import ConvergenceError, InputError
from tests.cli.commands import jaxsynth
from tests.frames.projects.examples import (
    CONTROLS,
    EVERY_TABLE,
    SETTINGS,
    STEPS,
    error,
    make_project,
    make_small,
    make_survey,
    read,
    run,
)

TARGETS = [control[0] for control in CONTROLS]


def test_households_are_copies_of_the_seed_in_order_and_meet_the_controls(finished):
    output = finished / "output"
    households, ids = (
        read(output, "synthetic_households"),
        read(output, "final_expanded_household_ids"),
    )
    assert error(finished, output) == 0
    assert list(ids) == ["PUMA", "TRACT", "TAZ", "hh_id"]
    assert pd.MultiIndex.from_frame(ids).is_monotonic_increasing
    seed = read(finished / "data", "households").rename(columns={"serial": "hh_id"})
    expected = ids.merge(seed.drop(columns="WGTP"), how="left")
    expected.insert(0, "household_id", expected.index + 1)
    pd.testing.assert_frame_equal(households, expected)

    people = read(finished / "data", "persons").rename(columns={"serial": "hh_id"})
    expected = expected[[*ids, "household_id"]].merge(people).drop(columns=["hh_id", "junk"])
    assert (output / "synthetic_persons.csv").read_text() == expected.to_csv(
        index=False, lineterminator="\n"
    )


@pytest.mark.parametrize("level", ["TRACT", "TAZ"])
def test_weights_and_summaries_agree_with_the_households(finished, level):
    output = finished / "output"
    incidence = read(output, "final_incidence_table").set_index("hh_id")[TARGETS]
    groups = read(output, "final_household_groups").set_index("hh_id").group_id
    ids, weights = (
        read(output, "final_expanded_household_ids"),
        read(output, f"final_{level}_weights"),
    )
    drawn = ids.groupby([ids[level], ids.hh_id.map(groups)]).size()
    sparse = read(output, f"final_{level}_weights_sparse")
    assert sparse.set_index([level, "hh_id"]).integer_weight.to_dict() == drawn.to_dict()
    pd.testing.assert_frame_equal(
        sparse, weights[weights.integer_weight > 0].reset_index(drop=True)
    )

    summary = read(output, f"final_summary_{level}").set_index("id")
    for column in "integer_weight", "balanced_weight":
        totals = incidence.loc[weights.hh_id].mul(weights[column].to_numpy(), axis=0)
        totals = totals.groupby(weights[level].to_numpy()).sum().loc[summary.index]
        for name in summary.filter(like="_result"):
            np.testing.assert_allclose(
                totals[name.removesuffix("_result")], summary[name], atol=1e-6
            )
        overall = read(output, "final_summary_hh_weights").set_index("hh_id")[f"{level}_{column}"]
        np.testing.assert_allclose(weights.groupby("hh_id")[column].sum(), overall)


def test_each_member_has_a_set_that_does_not_depend_on_the_others(project, finished):
    output = project / "output"
    assert run(project, members=3)[0].members == 3
    people = [(output / f"member-000{i}" / "synthetic_persons.csv").read_text() for i in range(3)]
    assert people[0] == (finished / "output" / "synthetic_persons.csv").read_text()
    assert len(set(people)) == 3
    assert error(project, output / "member-0002") == 0
    assert set(read(output, "fit").member) == {0, 1, 2}

    (output / "member-0001" / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--force"):
        run(project)
    run(project, force=True, seed=1)
    assert [path.name for path in output.glob("member*/*")] == ["notes.txt"]
    assert (output / "synthetic_persons.csv").read_text() not in people


def test_the_command_takes_populationsims_flags_and_adds_its_own_files(project, capsys):
    (project / "configs_mp").mkdir()
    (project / "configs_mp" / "settings.yaml").write_text(
        f"inherit_settings: True\nmultiprocess: True\nmodels: {[*STEPS, 'write_data_dictionary']}"
    )
    assert jaxsynth(f"populationsim -w {project} --dry-run") == 0
    assert "1 member of about" in capsys.readouterr().out
    assert jaxsynth(f"populationsim -w {project} -e extensions") == 2
    assert "--ext extensions is not supported" in capsys.readouterr().err
    assert jaxsynth(f"populationsim -w {project} -m 2 --fast -s settings.yaml -o out") == 0
    assert capsys.readouterr().err.count("multiprocess") == 1
    names = {path.name for path in (project / "out").iterdir()}
    assert names == {
        *(f"synthetic_{name}.csv" for name in ("households", "persons")),
        *(f"final_{name}.csv" for name in SETTINGS["output_tables"]["tables"]),
        *("data_dict.csv", "data_dict.txt", "fit.csv", "report.html", "run.json"),
    }
    record = json.loads((project / "out" / "run.json").read_text())
    assert {*record["files"], "run.json"} == names
    assert len(record["inputs"]) == 9
    described = read(project / "out", "data_dict").groupby("table_name").dtype.agg(list)
    types = read(project / "out", "synthetic_households").dtypes.astype(str)
    assert described["synthetic_households"] == types.replace("str", "object").tolist()


def test_a_miss_is_told_and_a_strict_run_writes_nothing(project):
    (project / "data" / "REGION.csv").write_text("REGION,IDLE\n1,0\n2,9999\n")
    with pytest.raises(ConvergenceError, match="'jobless' is very unlike the sample"):
        run(project, strict=True)
    with pytest.raises(ConvergenceError, match="REGION 2: jobless"):
        run(project, strict=True, accept="very unlike")
    assert not any((project / "output").iterdir())
    population, said = run(project)
    assert not population.converged
    assert "REGION 2: jobless" in said


def test_labels_that_are_escaped_are_told_of_with_the_way_to_keep_them(tmp_path):
    seed = {"WGTP": 1, "rare": [0, 1, 1], "tenure": ["-rent", "+65 yrs", "own"]}
    make_small(tmp_path, seed, {"HH": [3], "RARE": 2})
    said = run(tmp_path)[1]
    assert "'-rent' and '+65 yrs' is written with an apostrophe" in said
    assert "--no-escape-formulas" in said
    assert read(tmp_path / "output", "synthetic_households").tenure[0] == "'-rent"
    assert run(tmp_path, force=True, escape_formulas=False)[1] == ""
    assert read(tmp_path / "output", "synthetic_households").tenure.tolist() == seed["tenure"]


def test_steps_that_stop_at_a_larger_level_fit_the_sums_of_the_controls(tmp_path):
    steps = [*STEPS[:7], "summarize", "write_tables"]
    assert run(make_project(tmp_path, models=steps, output_tables=EVERY_TABLE))[1] == ""
    summary = read(tmp_path / "output", "final_summary_TRACT")
    wanted = pd.read_csv(tmp_path / "data" / "TAZ.csv", comment="#")
    assert summary.couple_result.sum() == wanted.COUPLE.sum()
    assert not summary.filter(like="_diff").any(axis=None)
    assert not [*tmp_path.glob("output/*TAZ_weights*"), *tmp_path.glob("output/*expanded*")]


def scaled_weights(output):
    weights = read(output, "final_PUMA_weights")
    sums = weights.groupby("PUMA").transform("sum")
    return weights.assign(scaled=weights.sample_weight * sums.balanced_weight / sums.sample_weight)


@settings(max_examples=6)
@given(
    st.sampled_from([make_survey, make_project]),
    st.integers(0, 99),
    st.sampled_from([0, 0.5, 0.8]),
    st.sampled_from([0, 1.3, 3]),
    st.sampled_from([(0, 0), (2, 0), (0, 9), (3, 8.5)]),
)
def test_weights_keep_their_limits_over_all_zones(make, seed, low, high, absolute):
    limits = {"min_expansion_factor": low, "max_expansion_factor": high}
    limits |= dict(zip(["absolute_lower_bound", "absolute_upper_bound"], absolute, strict=True))
    with tempfile.TemporaryDirectory() as name:
        folder = make(
            Path(name), seed=seed, NO_INTEGERIZATION_EVER=True, output_tables=EVERY_TABLE, **limits
        )
        try:
            said = run(folder)[1]
        except InputError as refusal:
            said = str(refusal)
        if "the weights of its seed add up to" in said:
            assert any(absolute)
            return
        assert "ran out of steps" not in said
        weights = scaled_weights(folder / "output")
    most = absolute[1] or np.inf
    if high:
        exact = np.minimum(high * weights.scaled, most)
        rounded = np.maximum(np.minimum(np.round(high * weights.scaled), np.floor(most)), 1)
        enough = (rounded - weights.scaled).groupby(weights.PUMA).transform("sum") > -1e-6
        most = rounded.where(enough, np.maximum(rounded, exact))
    least = np.minimum(np.maximum(low * weights.scaled, absolute[0]), most)
    assert weights.balanced_weight.between(least - 1e-5, most + 1e-5).all()


def test_weights_at_both_limits_are_the_nearest_that_scipy_finds(tmp_path):
    """A made-up truth lies within the limits, but the nearest weights without them do not."""
    controls = [CONTROLS[0], ("pay", "TAZ", "households", 1, "PAY", "households.income")]
    more = {"NO_INTEGERIZATION_EVER": True, "output_tables": EVERY_TABLE}
    more |= {"min_expansion_factor": 0.8, "max_expansion_factor": 1.2}
    folder = make_project(tmp_path, controls=controls, records=8, **more)
    households = read(folder / "data", "households")
    households.loc[households.PUMA == 7600, "income"] = [10, 160, 70, 100, 80, 110, 60, 90]
    households["WGTP"] *= 5  # so that the caps are whole numbers
    households.to_csv(folder / "data" / "households.csv", index=False)
    seed = households.query("PUMA == 7600")
    income, start = seed.income.to_numpy(), seed.WGTP.to_numpy() * 1.0
    spread = np.where(income > np.median(income), 1, -1)
    truth = start * (
        1 + 0.19 * (spread - spread @ start / start.sum()) / (1 + abs(spread @ start) / start.sum())
    )
    truth = truth * np.array([[0.3], [0.7]])
    zones = {"TAZ": [113, 116], "HH": truth.sum(axis=1), "PAY": truth @ income}
    pd.DataFrame(zones).to_csv(folder / "data" / "TAZ.csv", index=False)
    assert run(folder)[0].converged
    ours = read(folder / "output", "final_TAZ_weights").sort_values("TAZ", kind="stable")
    ours = ours.balanced_weight.to_numpy()

    prior, totals = np.outer([0.3, 0.7], start).ravel(), np.kron(np.eye(2), [0 * start + 1, income])
    nearest = minimize(
        lambda w: w @ np.log(w / prior),
        truth.ravel(),
        jac=lambda w: np.log(w / prior) + 1,
        bounds=[(1e-9, None)] * len(prior),
        constraints=[
            LinearConstraint(totals, *[totals @ truth.ravel()] * 2),
            LinearConstraint(np.tile(np.eye(len(start)), 2), 0.8 * start, 1.2 * start),
        ],
        method="SLSQP",
        options={"ftol": 1e-13},
    )
    np.testing.assert_allclose(ours, nearest.x, rtol=1e-4)
    factors = ours.reshape(2, -1).sum(axis=0) / start
    np.testing.assert_allclose([factors.min(), factors.max()], [0.8, 1.2])


def test_whole_weights_of_a_survey_keep_their_limits(tmp_path):
    steps = [*STEPS[:6], "write_tables"]
    limits = {"absolute_lower_bound": 3, "absolute_upper_bound": 9, "max_expansion_factor": None}
    more = {"NO_INTEGERIZATION_EVER": False, "GROUP_BY_INCIDENCE_SIGNATURE": False}
    run(make_survey(tmp_path, models=steps, **limits, **more))
    weights = read(tmp_path / "output", "final_PUMA_weights")
    assert (weights.integer_weight.min(), weights.integer_weight.max()) == (3, 9)
    wanted = pd.read_csv(tmp_path / "data" / "PUMA.csv", comment="#").set_index("PUMA").HH
    assert weights.groupby("PUMA").integer_weight.sum().to_dict() == wanted.to_dict()


def test_hard_constraints_hold_for_the_weights_as_given(tmp_path):
    """The seed's weights add up to about three times the households."""
    limits = {"min_expansion_factor": 0.25, "USE_HARD_CONSTRAINTS": True}
    run(make_survey(tmp_path, **limits))
    weights = read(tmp_path / "output", "final_PUMA_weights")
    assert (weights.balanced_weight / weights.sample_weight).min() == pytest.approx(0.25)
    with pytest.raises(InputError, match=r"PUMA \d+ has \d+ households, but under min_expansion"):
        run(make_survey(tmp_path, **limits | {"min_expansion_factor": 0.9}), force=True)
