"""Totals, subtotals and parent zones are never counted as people in silence."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxsynth import ConvergenceError, InputError

SAMPLE = pd.DataFrame(
    [(s, a, c) for s in ("male", "female") for a in ("0-15", "16+") for c in ("yes", "no")],
    columns=["sex", "age", "car"],
)
SPEC = "target,geography,seed_table,importance,control_field,expression"
WARDS = "w1,100,80 / w2,250,70 / w3,150,90 / w4,200,60"


def counted(population, *columns):
    return population.individuals().value_counts(list(columns)).to_dict()


@pytest.mark.parametrize(
    "text",
    [
        "zone,Total male,Total female,0-15,16+,Total / A,80,20,30,70,100",
        "zone,Total Male,Total Female / A,80,20",
        "zone,All persons,Males,Females / A,100,80,20",
        "zone,male total,female total,Insgesamt / A,80,20,100",
        "zone,Yhteensä,male,female / A,100,80,20",
        "zone,Sex: Total,Sex: male,Sex: female,Age: Total,Age: 0-15,Age: 16+ / "
        "A,100,80,20,100,30,70",
        "zone,sex,n / A,Razem,100 / A,male,80 / A,female,20",
        "zone,sex,n / A,Total male,80 / A,Total female,20",
        "zone,sex,age,n / A,Ogółem,Ogółem,100 / A,male,Ogółem,80 / A,female,Ogółem,20 / "
        "A,male,0-15,30 / A,male,16+,50 / A,female,0-15,5 / A,female,16+,15 / "
        "A,Ogółem,0-15,35 / A,Ogółem,16+,65",
    ],
)
def test_a_total_is_known_by_adding_up_and_not_by_a_word(synthesize, file, text):
    assert counted(synthesize(SAMPLE, [file(text)]), "sex") == {("male",): 80, ("female",): 20}


@pytest.mark.parametrize(
    ("rows", "parents"),
    [
        (f"Shire,700,300 / {WARDS}", ["Shire"]),
        (f"{WARDS} / Shire,700,300", ["Shire"]),
        ("w1,100,80 / w2,250,70 / Shire,700,300 / w3,150,90 / w4,200,60", ["Shire"]),
        (
            "Land,700,300 / N,351,153 / w1,101,82 / w2,250,71 / S,349,147 / w3,146,94 / w4,203,53",
            ["Land", "N", "S"],
        ),
        (
            "w1,101,82 / w2,250,71 / w3,146,94 / w4,203,53 / N,247,176 / S,453,124",
            ["N", "S"],
        ),
    ],
)
def test_rows_that_add_up_other_zones_are_left_out_aloud(told, file, rows, parents):
    population, said = told(SAMPLE, [file(f"zone,yes,no / {rows}")])
    assert len(population.individuals()) == 1_000
    assert all(repr(name) in said for name in parents)


def test_a_parent_that_only_some_tables_have_goes_from_those(told, file):
    sexes = "zone,male,female / w1,90,90 / w2,160,160 / w3,120,120 / w4,130,130"
    population, _ = told(SAMPLE, [file(f"zone,yes,no / Shire,700,300 / {WARDS}"), file(sexes)])
    assert population.converged
    assert len(population.individuals()) == 1_000


def test_a_zone_that_a_crosswalk_lists_is_a_zone(synthesize, file):
    crosswalk = pd.DataFrame({"zone": ["Shire", "w1", "w2", "w3", "w4"]})
    table = file(f"zone,yes,no / Shire,700,300 / {WARDS}")
    assert len(synthesize(SAMPLE, [table], crosswalk=crosswalk).individuals()) == 2_000


@pytest.mark.parametrize("zones", [5, 30, 3_000])
def test_chance_sums_among_ordinary_zones_raise_no_alarm(synthesize, zones):
    counts = np.random.default_rng(zones).negative_binomial(2, 0.05, (zones, 2))
    assert synthesize(SAMPLE, [pd.DataFrame(counts, columns=["yes", "no"])], weights_only=True)


@pytest.mark.parametrize("zones", [4, 6, 50])
def test_zones_that_are_all_alike_raise_no_alarm(synthesize, zones):
    table = pd.DataFrame({"zone": range(zones), "yes": 40_000, "no": 120_000})
    population = synthesize(SAMPLE, [table], weights_only=True)
    assert population.weights.weight.sum() == pytest.approx(160_000 * zones)


@pytest.mark.parametrize("seed", range(5))
def test_zones_that_are_multiples_of_each_other_all_stay(told, seed):
    rng = np.random.default_rng(seed)
    counts = rng.integers(100, 900, (2, 2))[rng.integers(0, 2, 40)] * rng.integers(1, 4, (40, 1))
    population, _ = told(SAMPLE, [pd.DataFrame(counts, columns=["yes", "no"])], weights_only=True)
    assert population.weights.weight.sum() == pytest.approx(counts.sum())


@pytest.mark.parametrize("total", ["Total", "Alle"])
def test_a_zone_with_only_its_subtotals_is_lived_in_and_named(told, file, total):
    rows = [f"a,{s},{x},{n}" for s in ("male", "female") for x, n in (("0-15", 20), ("16+", 31))]
    rows += [f"{z},{s},{total},{n}" for z, n in (("a", 51), ("b", 7)) for s in ("male", "female")]
    population, said = told(SAMPLE, [file(" / ".join(["zone,sex,age,n", *rows]))])
    assert counted(population, "zone") == {("a",): 102, ("b",): 14}
    assert "only rows of totals for zone b" in said


@pytest.mark.parametrize(
    "text",
    [
        "date,zone,All persons,0-15,16+ / 2021,a,100,20,80",
        "zone,year,0-15,16+,Total / a,2021,20,80,100",
        "zone,name,All usual residents,0-15,16+ / a,Upton,100,20,80",
        "year,zone,age,count / 2021,a,All ages,100 / 2021,a,0-15,20 / 2021,a,16+,80",
    ],
)
def test_with_no_sample_dates_and_totals_are_not_people(synthesize, file, text):
    assert sorted(synthesize(None, [file(text)]).counts["count"]) == [20, 80]


def test_with_no_sample_a_nameless_total_is_named(told, file):
    assert "'Yhteensä' adds up" in told(None, [file("zone,Yhteensä,x,y / a,1013,207,806")])[1]


@pytest.mark.parametrize("seed_table", ["households", "persons"])
def test_levels_that_disagree_are_named_before_the_fit(synthesize, file, monkeypatch, seed_table):
    monkeypatch.setattr("jaxsynth.frames.populations.run.Run.draw", None)
    spec = file(
        f"{SPEC} / all,MAZ,{seed_table},9,N,1 / m,TAZ,{seed_table},1,M,{seed_table}.sex == 'male'"
        f" / f,TAZ,{seed_table},1,F,{seed_table}.sex == 'female'"
    )
    homes = SAMPLE.assign(id=range(8))
    with pytest.raises(ConvergenceError, match=r"levels disagree.*TAZ 7:.* 829 in its MAZ.* 530"):
        synthesize(
            homes,
            {
                "MAZ": file("MAZ,N / 1,400 / 2,429 / 3,9"),
                "TAZ": file("TAZ,M,F / 7,230,300 / 8,4,5"),
            },
            spec=spec,
            crosswalk=file("MAZ,TAZ / 1,7 / 2,7 / 3,8"),
            persons=pd.concat([homes, homes[:3]])[["id", "sex"]],
            household_id="id",
            strict=True,
        )


def test_a_few_zones_never_stop_a_run_but_a_mistaken_table_does(told):
    rng = np.random.default_rng(0)
    sizes = rng.integers(50, 500, 40)
    sexes = pd.DataFrame({"male": sizes // 3, "female": sizes - sizes // 3})
    cars = pd.DataFrame({"yes": sizes // 2, "no": sizes - sizes // 2})
    few = cars.copy()
    few.loc[[3, 17, 20], "yes"] += 400
    assert "differ in 3 zone(s): 4, 18 and 21" in told(SAMPLE, [sexes, few])[1]
    for mistaken in cars * 2, cars[::-1].reset_index(drop=True), cars * 0.85:
        with pytest.raises(InputError, match="adds up to"):
            told(SAMPLE, [sexes, mistaken])


def test_weights_alone_keep_fractional_totals(synthesize, file):
    shares = file("zone,yes,no / a,.5,.5 / b,.2,.8 / c,.1,.9")
    total = file("zone,n / a,0.5 / b,0.3 / c,0.2")
    weights = synthesize(SAMPLE, [shares], total=total, weights_only=True).weights
    np.testing.assert_allclose(weights.groupby("zone").weight.sum(), [0.5, 0.3, 0.2])


@pytest.mark.parametrize(
    ("whole", "part"), [(".4,.6", ".3,.268"), ("40,60", "30,26.8"), ("400,600", "300,268")]
)
def test_shares_that_lack_a_category_are_rescaled_aloud(told, file, whole, part):
    tables = [file(f"male,female / {whole}"), file(f"yes,no / {part}")]
    assert "'car' adds up to" in told(SAMPLE, tables, total=1000)[1]
    assert told(SAMPLE, tables[:1], total=1000)[1] == ""


def test_records_that_no_control_counts_are_named(told, file):
    spec = file(f"{SPEC} / m,zone,households,1,M,households.sex == 'male'")
    said = told(SAMPLE, {"zone": file("M / 100")}, spec=spec)[1]
    assert "row 4 counts toward no control, like 4 record(s)" in said


def test_a_miss_is_blamed_on_a_control_that_is_missed_and_named_with_its_level(told, file):
    homes = pd.DataFrame({"id": [1, 2]})
    linked = {"persons": pd.DataFrame({"id": [1, 2, 2], "sex": list("fmf")}), "household_id": "id"}
    tables = [file("TAZ,total / 5,3"), file("TAZ,f,m / 5,0,0")]
    assert "TAZ 5: sex=f is 3 of 0" in told(homes, tables, zone="TAZ", **linked)[1]


def _with_sums(frame, axis, rng, names):
    """A grand total and subtotals of runs, under these names, each before, after or far off."""
    frame = frame.T if axis else frame
    count = len(frame)
    cut = int(rng.integers(2, count - 1))
    runs = [(0, count), (0, cut), (cut, count)]
    places = dict(zip(frame.index, range(count), strict=True))
    added = [(name, *run) for name, run in zip(names, runs, strict=True) if rng.random() < 0.6]
    for name, start, stop in added:
        places[name] = rng.choice([start - 0.5, stop - 0.5, rng.uniform(-1, count)])
    sums = {name: frame.iloc[start:stop].sum() for name, start, stop in added}
    frame = pd.concat([frame, pd.DataFrame(sums).T]).loc[sorted(places, key=places.get)]
    return frame.T if axis else frame, list(sums)


NAMES = st.sampled_from(["Total", "All", "Sum", "Gesamt", "Both"]) | st.text("xyzé", min_size=3)


@pytest.mark.slow
@settings(max_examples=150)
@given(st.integers(0, 10**6), st.lists(NAMES, min_size=6, max_size=6, unique=True), st.booleans())
def test_sums_anywhere_under_any_name_give_the_truth_or_are_named(told, seed, names, long):
    rng = np.random.default_rng(seed)
    jobs = [f"job {letter}" for letter in "abcdef"[: rng.integers(4, 7)]]
    zones = [f"w{number}" for number in range(rng.integers(4, 15))]
    truth = pd.DataFrame(rng.integers(5, 200, (len(zones), len(jobs))), zones, jobs)
    table, rows = _with_sums(truth, 0, rng, names[:3])
    table, columns = _with_sums(table, 1, rng, names[3:])
    table = table.astype(int).rename_axis(index="zone", columns="job")
    table = table.stack().reset_index(name="n") if long else table.reset_index()
    try:
        population, said = told(pd.DataFrame({"job": jobs}), [table], weights_only=True)
    except InputError as error:
        assert any(repr(name) in str(error) for name in rows + columns)  # noqa: PT017
        return
    weights = population.weights.pivot_table("weight", "zone", "record").round()
    assert all(repr(zone) in said for zone in weights.index if zone not in zones)
    assert weights.loc[zones].to_numpy().tolist() == truth.to_numpy().tolist()
