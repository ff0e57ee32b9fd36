"""Controls that clash: what gives way, and what the caller is told."""

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, Status, prepare

rng = np.random.default_rng(0)
HOMES = pd.DataFrame(
    {
        "id": range(1000),
        "size": rng.choice([1, 2, 3, 4, 5, 9], 1000, p=[0.25, 0.25, 0.25, 0.15, 0.097, 0.003]),
        "income": rng.choice([0, 1, 2], 1000, p=[0.02, 0.49, 0.49]),
        "quarters": rng.random(1000) < 0.05,
    }
)
PERSONS = pd.DataFrame({"id": HOMES.id.repeat(HOMES["size"]).to_numpy(), "one": 1})
PLACES = pd.DataFrame({"TAZ": range(8), "TRACT": np.arange(8) // 2})
EXPRESSIONS = {
    "total": "households.size > 0",
    "private": "households.quarters == False",
    "shared": "households.quarters == True",
    **{f"size_{n}": f"households.size == {n}" for n in (1, 2, 3)},
    "size_4": "households.size >= 4",
    "low": "households.income == 1",
    "high": "households.income == 2",
    "people": "persons.one == 1",
}
SIZES = {f"size_{n}": 87 for n in (1, 2, 3, 4)}


def project(taz, tract, **options):
    rows = [
        [name, level, EXPRESSIONS[name].split(".")[0], 1e3, name, EXPRESSIONS[name]]
        for level, names in [("TAZ", taz), ("TRACT", tract)]
        for name in names
    ]
    columns = ["target", "geography", "seed_table", "importance", "control_field", "expression"]
    spec = pd.DataFrame(rows, columns=columns)
    spec.loc[spec.geography == "TAZ", "importance"] = 1e9
    controls = {
        "TAZ": pd.DataFrame({"TAZ": range(8), **taz}),
        "TRACT": pd.DataFrame({"TRACT": range(4), **tract}),
    }
    links = {"persons": PERSONS, "household_id": "id", "crosswalk": PLACES}
    return {"sample": HOMES, "controls": controls, "spec": spec, **links, **options}


def by_tract(population):
    return population.fit.query("level == 'TRACT'").pivot(
        index="zone", columns="control", values="achieved"
    )


STALE = {"total": 200}, SIZES | {"low": 174, "high": 174, "people": 1030}


def test_a_table_that_falls_short_keeps_its_shares_and_that_is_told_first(told):
    population, said = told(**project(*STALE, misses="proportional", max_expansion=30))
    tracts = by_tract(population)
    assert (tracts[list(SIZES)] - 100).abs().to_numpy().max() <= 1
    assert (tracts.people == 1030).all()
    assert (population.individuals().income == 0).mean() < 1.5 * (HOMES.income == 0).mean()
    assert said.startswith("The levels disagree, so")
    assert "'size_1' to 'size_4': in 4 of 4 zones, by a median of 15%" in said
    assert "from 348 to 400" in said
    assert "'low' to 'high': in 4 of 4 zones" in said
    assert not any(word in said for word in ("max_expansion", "drifted", "unmet"))


def test_the_least_error_tells_of_the_clash_and_the_drift_and_advises_proportional(told, tmp_path):
    population, said = told(**project(*STALE, max_expansion=30))
    lines = said.splitlines()
    assert lines[0].startswith("The levels disagree in 4 zone(s)")
    assert len(set(lines)) == len(lines)
    assert "13.0% lie in no category of 'low' to 'high', against 2." in said
    assert said.count("misses='proportional'") == 2
    assert "within max_expansion" not in said
    population.write(tmp_path)
    assert "drifted far" in (tmp_path / "run.json").read_text()


def test_a_category_that_a_few_records_carry_is_told(told):
    tables = {"total": 174}, SIZES | {"people": 1290}
    population, said = told(**project(*tables))
    assert population.converged
    assert "'size_4' rests on an effective" in said
    assert told(**project({"total": 174}, SIZES | {"people": 920}))[1] == ""


@pytest.mark.parametrize("misses", ["least", "proportional"])
def test_a_table_nine_times_too_large_is_blamed_on_the_levels(told, misses):
    sizes = dict.fromkeys(SIZES, (100, 900, 100, 100))
    given = project({"private": 190, "shared": 10}, sizes, misses=misses, max_expansion=30)
    population, said = told(**given)
    assert said.startswith("The levels disagree")
    assert "sample" not in said
    assert "max_expansion" not in said
    assert by_tract(population).sum(axis=1).tolist() == [400] * 4


def test_persons_are_scaled_with_tables_that_are_grossly_off(told):
    tables = dict.fromkeys(SIZES, (100, 900, 100, 100)) | {"people": (1040, 9360, 1040, 1040)}
    population, said = told(**project({"total": 200}, tables, misses="proportional"))
    assert by_tract(population).loc[1].tolist() == [1040, 100, 100, 100, 100]
    assert "The other counts of 1 TRACT zone" in said


def test_one_household_too_many_in_a_full_table_leaves_a_partial_table_alone(told):
    tables = dict.fromkeys(SIZES, 100) | {"size_1": 101, "low": 120, "high": 60}
    tracts = by_tract(told(**project({"total": 200}, tables, misses="proportional"))[0])
    assert tracts[["low", "high"]].to_numpy().tolist() == [[120, 60]] * 4


def test_plain_tables_that_differ_grossly_are_refused_with_advice_that_works(synthesize, told):
    tables = [
        pd.DataFrame({"income": [0, 1, 2], "count": [10, 190, 200]}),
        pd.DataFrame({"quarters": [False, True], "count": [240, 60]}),
    ]
    with pytest.raises(InputError, match="misses='proportional'"):
        synthesize(HOMES, tables)
    population, said = told(HOMES, tables, misses="proportional")
    assert population.individuals().quarters.sum() == 80
    assert "from 300 to 400" in said


def test_whole_targets_beside_fractional_ones_are_met_in_every_member(synthesize):
    tables = [
        pd.DataFrame({"income": [0, 1, 2], "count": [0, 60, 40.4]}),
        pd.DataFrame({"quarters": [False, True], "count": [52.4, 48]}),
    ]
    assert synthesize(HOMES, tables, misses="proportional", members=30).converged


def test_controls_that_newton_is_slow_to_meet_are_still_met_exactly():
    sample = pd.DataFrame({"x": [1, 5, 3, 2], "y": [0, 2, 2, 0], "w": [100, 1, 100, 1]})
    spec = pd.DataFrame(
        {"target": list("nxy"), "geography": "zone", "seed_table": "households"}
        | {"importance": [1e9, 100, 100], "control_field": list("nxy")}
        | {"expression": ["households.x >= 0", "households.x", "households.y"]}
    )
    # 58, 59, 30 and 853 copies meet these.
    zones = {"zone": pd.DataFrame({"n": [1000], "x": [2149], "y": [178]})}
    fit = prepare(sample, zones, spec=spec, weight="w", backend="numpy").fit()
    assert fit.status == Status.CONVERGED
    np.testing.assert_allclose(fit.achieved, [1000, 2149, 178], atol=1e-5)


def test_a_category_that_the_sample_lacks_is_not_told_as_a_clash_of_totals(told):
    given = project({"total": 174}, SIZES, misses="proportional")
    said = told(**given | {"sample": HOMES.assign(size=HOMES["size"].replace(2, 1))})[1]
    assert "the sample has no such record" in said
    assert "scaled" not in said


def test_persons_that_outnumber_the_sizes_are_set_beside_the_sample(told):
    said = told(**project({"total": 174}, SIZES | {"people": 3480}))[1]
    assert "It calls for 10 a household, and the sample has 2.6" in said
