"""Beside a total of households, a table of persons may hold shares of the persons, or counts."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError

RNG = np.random.default_rng(0)
SIZE = RNG.integers(1, 6, 200)
HOUSEHOLDS = pd.DataFrame({"id": range(200), "tenure": RNG.choice(["own", "rent"], 200)}).assign(
    size=SIZE.astype(str), band=np.array(["one", "two", "three", "more", "more"])[SIZE - 1]
)
PERSONS = pd.DataFrame({"id": np.repeat(range(200), SIZE)}).assign(
    age=lambda x: np.where(x.id.duplicated(), RNG.choice(["child", "adult"], len(x)), "adult"),
    sex=lambda x: RNG.choice(["f", "m"], len(x)),
)
PERSONS.loc[::7, "age"] = "old"
LINKED = {"persons": PERSONS, "household_id": "id"}
AGES = ["child", "adult", "old"]
TENURE = "own,rent / .6,.4"


def counted(population, column="age", labels=AGES, persons=PERSONS):
    """(zones, labels): the persons under the fractional weights."""
    weights = population.weights.assign(id=lambda x: x.record)
    sums = weights.merge(persons, on="id").groupby(["zone", column], observed=True).weight.sum()
    return sums.unstack()[labels].to_numpy()


def shares(counts):
    return counts / counts.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("total", [1, 100, 1000])
@pytest.mark.parametrize("cells", [".3,.5,.2", "30,50,20"])
def test_fractions_and_percentages_are_shares_of_the_persons(told, file, cells, total):
    tables = [file(TENURE), file(f"child,adult,old / {cells}")]
    population, said = told(HOUSEHOLDS, tables, total=total, weights_only=True, **LINKED)
    assert (population.converged, said) == (True, "")
    assert population.weights.weight.sum() == pytest.approx(total)
    np.testing.assert_allclose(shares(counted(population)), [[0.3, 0.5, 0.2]])


def test_whole_persons_meet_each_zones_shares_and_the_record_says_how(synthesize, file, tmp_path):
    tables = [
        file("zone,own,rent / a,.6,.4 / b,.1,.9 / c,0,0"),
        file("zone,child,adult,old / a,30,50,20 / b,2,78,20 / c,0,0,0"),
    ]
    total = file("zone,n / a,1000 / b,300 / c,0")
    population = synthesize(HOUSEHOLDS, tables, total=total, **LINKED)
    counts = pd.crosstab(*(population.persons()[c].astype(str) for c in ("zone", "age")))[AGES]
    wanted = counts.sum(axis=1).to_numpy()[:, None] * [[0.3, 0.5, 0.2], [0.02, 0.78, 0.2]]
    assert population.converged
    assert np.abs(counts.to_numpy() - wanted).max() < 1
    population.write(tmp_path / "out")
    record = json.loads((tmp_path / "out" / "run.json").read_text())
    assert "is taken from weights raked to the shares" in str(record["assumptions"])


@pytest.mark.parametrize("weights_only", [True, False])
@pytest.mark.parametrize(
    ("sizes", "least", "most"),
    [
        ("size=1,size=2,size=3,size=4,size=5 / .3,.3,.2,.1,.1", 2400, 2400),
        ("one,two,three,more / .3,.3,.2,.2", 2300, 2500),
    ],
)
def test_a_table_of_sizes_limits_the_persons(synthesize, file, sizes, least, most, weights_only):
    tables = [file(sizes), file("child,adult,old / .3,.5,.2")]
    population = synthesize(HOUSEHOLDS, tables, total=1000, weights_only=weights_only, **LINKED)
    assert population.converged
    assert least - 1e-6 < counted(population).sum() < most + 1e-6
    np.testing.assert_allclose(shares(counted(population)), [[0.3, 0.5, 0.2]], atol=1 / least)


@pytest.mark.filterwarnings("ignore:The population has drifted")
def test_shares_may_call_for_larger_households_than_the_samples(synthesize, file):
    # With one adult in each, the sample's three persons to a household allow two thirds at most.
    tables = [file(TENURE), file("child,adult,old / .7,.25,.05")]
    population = synthesize(HOUSEHOLDS, tables, total=1000, weights_only=True, **LINKED)
    np.testing.assert_allclose(shares(counted(population)), [[0.7, 0.25, 0.05]])


def test_a_table_of_counts_gives_the_number_of_persons(told, file):
    tables = [file(TENURE), file("child,adult,old / 30,50,20"), file("f,m / 130,120")]
    population, said = told(HOUSEHOLDS, tables, total=90, weights_only=True, **LINKED)
    assert not said
    np.testing.assert_allclose(counted(population), [[75, 125, 50]])
    np.testing.assert_allclose(counted(population, "sex", ["f", "m"]), [[130, 120]])


@pytest.mark.parametrize(
    ("coarse", "persons"),
    [
        ("district,f,m / d,1500,1401", 2901),
        ("district,size=1,size=2,size=3,size=4,size=5 / d,.3,.3,.2,.1,.1", 2400),
    ],
)
def test_a_larger_zone_may_fix_the_number_of_persons(told, file, coarse, persons):
    tables = [
        file("zone,own,rent / a,.6,.4 / b,.1,.9 / c,.5,.5"),
        file("zone,child,adult,old / a,.3,.5,.2 / b,.2,.7,.1 / c,.25,.6,.15"),
        file(coarse),
    ]
    places = {"zone": "zone", "crosswalk": file("zone,district / a,d / b,d / c,d")}
    total = file("zone,n / a,331 / b,336 / c,333")
    population, said = told(HOUSEHOLDS, tables, total=total, **places, **LINKED)
    assert (len(population.persons()), said) == (persons, "")


def test_a_zone_has_as_many_persons_as_its_own_sample_implies(synthesize, file):
    households = HOUSEHOLDS.assign(area=np.where(SIZE == 2, "a", "b"))
    tables = [file("zone,own,rent / a,.6,.4 / b,.5,.5"), file("zone,f,m / a,.5,.5 / b,.4,.6")]
    options = {"total": 500, "sample_zone": "area", "weights_only": True}
    population = synthesize(households, tables, **options, **LINKED)
    assert population.converged
    np.testing.assert_allclose(counted(population, "sex", ["f", "m"])[0], [500, 500])


def test_counts_stay_counts_and_those_that_add_up_to_100_are_doubted(told, file):
    for total, cells, doubted in (1000, (750, 1500, 500), False), (60, (20, 60, 20), True):
        tables = [file(TENURE), pd.DataFrame([cells], columns=AGES)]
        population, said = told(HOUSEHOLDS, tables, total=total, weights_only=True, **LINKED)
        np.testing.assert_allclose(counted(population), [cells])
        assert ("read as counts" in said) == doubted


def test_shares_that_are_incomplete_are_named(told, file):
    options = {"total": 1000, "weights_only": True, **LINKED}
    said = told(HOUSEHOLDS, [file(TENURE), file("child,adult,old / .3,.4,.1")], **options)[1]
    assert "Is a category missing?" in said
    with pytest.raises(InputError, match="shares must be complete"):
        told(HOUSEHOLDS, [file(TENURE), file("child,adult,old / .3,,.2")], **options)


def test_persons_with_no_answer_keep_their_place(told, file):
    persons = PERSONS.assign(sex=PERSONS.sex.where(PERSONS.age != "child"))
    options = LINKED | {"persons": persons, "unanswered": "keep", "weights_only": True}
    population, said = told(HOUSEHOLDS, [file(TENURE), file("f,m / 45,55")], total=1000, **options)
    assert not said
    assert counted(population).sum() == pytest.approx(1000 * SIZE.mean(), rel=0.05)
    counts = counted(population, "sex", ["f", "m"], persons=persons)
    np.testing.assert_allclose(shares(counts), [[0.45, 0.55]])
