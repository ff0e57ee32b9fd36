"""Specs, households with persons, and nested zones."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.datasets import SURVEY
from jaxsynth import ConvergenceWarning, InputError, InputWarning, calibrate
from jaxsynth.synthesis.layout import blocks

RNG = np.random.default_rng(0)
HOUSEHOLDS = pd.DataFrame(
    {
        "id": [f"{i:03d}" for i in range(120)],
        "size": RNG.integers(1, 4, 120),
        "cars": RNG.integers(0, 3, 120),
        "home": RNG.choice(["flat", "house"], 120),
        "county": RNG.choice(["east", "west"], 120),
    }
)
PERSONS = pd.DataFrame({"id": HOUSEHOLDS.id.repeat(HOUSEHOLDS["size"]).to_numpy()})
PERSONS["sex"] = RNG.choice(["f", "m"], len(PERSONS))
CROSSWALK = pd.DataFrame(
    {"block": range(12), "tract": np.arange(12) // 3, "county": np.repeat(["east", "west"], 6)}
)
TRUTH = pd.concat(
    HOUSEHOLDS[HOUSEHOLDS.county == place.county]
    .sample(30, replace=True, random_state=RNG)
    .assign(block=place.block, tract=place.tract)
    for place in CROSSWALK.itertuples()
)
NESTED = [("block", "size"), ("tract", "cars"), ("county", "home")]


def counted(people, level, column):
    return people.value_counts([level, column]).sort_index().reset_index()


def spec(*rows):
    columns = ["target", "geography", "seed_table", "importance", "control_field", "expression"]
    return pd.DataFrame(
        [(name, "zone", table, importance, name, text) for name, table, importance, text in rows],
        columns=columns,
    )


def nested(synthesize, crosswalk=CROSSWALK, tables=None, **options):
    tables = tables or [counted(TRUTH, *pair) for pair in NESTED]
    return synthesize(
        HOUSEHOLDS, tables, zone="block", crosswalk=crosswalk, sample_zone="county", **options
    )


def test_households_and_persons_are_met_together_and_linked_by_new_ids(synthesize):
    people = TRUTH.merge(PERSONS, on="id")
    tables = [counted(TRUTH, "block", "cars"), counted(people, "block", "sex")]
    population = synthesize(
        HOUSEHOLDS, tables, zone="block", persons=PERSONS[::-1], household_id="id"
    )
    households, persons = population.individuals(), population.persons()
    assert counted(households, "block", "cars").equals(tables[0])
    assert counted(persons, "block", "sex").equals(tables[1])
    assert households.id.tolist() == list(range(1, 361))
    assert persons.person_id.is_unique
    linked = persons.merge(households, on="id")
    assert (linked.sample_id_x == linked.sample_id_y).all()
    assert persons.groupby("id").size().tolist() == households["size"].tolist()


def test_persons_without_a_household_and_households_without_persons_are_reported(synthesize):
    persons = pd.concat([PERSONS[PERSONS.id != "007"], pd.DataFrame({"id": ["7"], "sex": ["f"]})])
    with pytest.warns(InputWarning) as caught:
        synthesize(
            HOUSEHOLDS,
            [counted(TRUTH, "block", "cars")],
            zone="block",
            persons=persons,
            household_id="id",
        )
    assert "have no household in the sample and are left out: id '7'" in str(caught[0].message)
    assert "have no persons in the persons, and are used as they are: id '007'" in str(
        caught[1].message
    )


@pytest.mark.parametrize("block_cells", [2**21, 100])
def test_three_levels_are_met_together_with_records_kept_in_their_area(
    synthesize, monkeypatch, block_cells
):
    monkeypatch.setattr(blocks, "_BLOCK_CELLS", block_cells)
    households = nested(synthesize, household_id="id").individuals()
    for pair in NESTED:
        assert counted(households, *pair).equals(counted(TRUTH, *pair))
    assert (
        HOUSEHOLDS.set_index("id").county[households.sample_id].tolist()
        == households.county.tolist()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "backend"), [(None, "jax"), (None, "numpy"), ((0.5, 1.6), "numpy")]
)
@pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
def test_the_nested_fit_is_that_of_one_large_calibration(synthesize, bounds, backend):
    weights = nested(synthesize, bounds=bounds, backend=backend, weights_only=True).weights
    pairs = CROSSWALK.merge(HOUSEHOLDS.reset_index(names="record"), on="county")
    groups = [["block"], *map(list, NESTED)]
    incidence = np.hstack([pd.get_dummies(pairs.groupby(g).ngroup()) for g in groups])
    targets = np.concatenate([TRUTH.groupby(g).size() for g in groups])
    start = (30 / pairs.groupby("block").block.transform("size")).to_numpy()
    limits = bounds and (bounds[0] * start, bounds[1] * start)
    importance = np.where(np.arange(len(targets)) < 12, np.inf, 1)
    expected = calibrate(incidence, targets, weights=start, bounds=limits, importance=importance)
    np.testing.assert_allclose(
        pairs.merge(weights, "left").weight.fillna(0), expected.weights, atol=1e-5
    )


def test_a_level_that_disagrees_a_little_is_missed_by_just_that_much(synthesize):
    tables = [counted(TRUTH, *pair) for pair in NESTED]
    tables[1].loc[0, "count"] += 2
    with pytest.warns(
        ConvergenceWarning, match=r"tract 0: .* 90 in its block zones but 'cars' to 92"
    ):
        fit = nested(synthesize, tables=tables).fit
    assert fit.groupby("level").error.apply(lambda e: e.abs().sum()).to_dict() == {
        "block": 0,
        "county": 0,
        "tract": 2,
    }


@pytest.mark.parametrize(
    ("crosswalk", "message"),
    [
        (
            pd.concat([CROSSWALK, CROSSWALK[:1].assign(tract=1)]),
            "block 0 in both tract 0 and tract 1",
        ),
        (
            CROSSWALK.assign(county=["west"] + ["east"] * 5 + ["west"] * 6),
            "tract 0 in both county east and county west",
        ),
        (CROSSWALK[1:], "block 0: missing from the crosswalk"),
        (
            CROSSWALK.replace({"tract": {3: 9}}),
            "tract 9, in which block 9 lies, is missing from control table 2",
        ),
        (
            pd.concat([CROSSWALK, CROSSWALK[:1].assign(block=99)]),
            "block 99 lies in tract 0, but is missing",
        ),
    ],
)
def test_a_broken_crosswalk_names_the_zone(synthesize, crosswalk, message):
    with pytest.raises(InputError, match=message):
        nested(synthesize, crosswalk)


@pytest.mark.parametrize(("size", "income", "record"), [(9, 1, 0), (1, 9, 1)])
def test_the_less_important_control_is_missed_and_reported(synthesize, size, income, record):
    sample = pd.DataFrame({"size": [1, 2], "income": ["low", "high"]})
    rows = [
        ("all", "households", 1, "households.size > 0"),
        ("single", "households", size, "households.size == 1"),
        ("rich", "households", income, "households.income == 'high'"),
    ]
    targets = pd.DataFrame({"zone": ["a"], "all": 1, "single": 1, "rich": 1})
    with pytest.warns(ConvergenceWarning, match=f"zone a: {['rich', 'single'][record]} is 0 of 1"):
        population = synthesize(sample, {"zone": targets}, spec=spec(*rows))
    assert population.counts.record.tolist() == [record]


def test_a_numeric_expression_is_a_control(synthesize):
    rows = [
        ("n", "households", 1, "1"),
        ("# a comment", "", None, ""),
        ("sum", "households", 1, "households.income"),
    ]
    population = synthesize(
        pd.DataFrame({"income": [10, 20, 30]}),
        {"zone": pd.DataFrame({"n": [6], "sum": [140]})},
        spec=spec(*rows),
    )
    np.testing.assert_allclose(population.weights.weight, [1.0851, 1.8297, 3.0851], atol=1e-4)
    assert population.individuals().income.agg(["size", "sum"]).tolist() == [6, 140]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (
            ("n", "households", 1, "open('x')"),
            r"the spec, row 0 \(n\): Call at character 1 is not allowed",
        ),
        (("n", "persons", 1, "households.size"), "only columns of persons"),
        (("n", "people", 1, "1"), "seed_table must be households"),
        (("m", "households", 1, "1"), "has no column 'm'"),
        (("n", "households", 1, "1 / households.cars"), "gives inf for the sample, row"),
    ],
)
def test_a_bad_row_of_a_spec_is_named(synthesize, row, message):
    with pytest.raises(InputError, match=message):
        synthesize(HOUSEHOLDS, {"zone": pd.DataFrame({"n": [6]})}, spec=spec(row))


def test_cakemap_runs_from_its_own_files_with_a_spec(synthesize, data):
    wards = data / "cakemap" / "cons.csv"

    def expression(name):
        if name[0] in "mf":
            return (
                f"(persons.Sex == {1 + (name[0] == 'f')}) & (persons.ageband4 == "
                f"'{name[1:].replace('_', '-')}')"
            )
        if name.endswith("Car"):
            return f"persons.Car == {1 + (name == 'NoCar')}"
        return f"persons.NSSEC8 == {97 if name == 'Other' else name[1:]}"

    rows = [(name, "persons", 1, expression(name)) for name in pd.read_csv(wards)]
    with pytest.warns(ConvergenceWarning):
        population = synthesize(data / "cakemap" / "ind.csv", {"zone": wards}, spec=spec(*rows))
    assert population.counts["count"].sum() == 1_623_800
    assert population.fit.error.abs().sum() == 25_907


def test_survey_is_met_by_fractional_weights(synthesize, data):
    fit = synthesize(**SURVEY, weights_only=True).fit
    assert len(fit) == 4 * 25
    assert fit.error.abs().max() < 1e-3


@pytest.mark.filterwarnings("ignore::jaxsynth.ConvergenceWarning")
def test_survey_is_within_ten_after_rounding(synthesize, data):
    assert synthesize(**SURVEY).fit.error.abs().sum() <= 10


@pytest.mark.slow
def test_surveys_bounds_hold_and_its_unmet_controls_are_reported(synthesize, data):
    with pytest.warns(ConvergenceWarning, match=r"(?s)unmet in 4 zone.*within the bounds"):
        population = synthesize(**SURVEY, bounds=(0.5, 4))
    sample = pd.read_csv(data / "survey" / "seed_households.csv")
    totals = pd.read_csv(data / "survey" / "control_totals_subcluster.csv", index_col=0).HH_Total
    scale = totals / sample.groupby("SUBREGCluster").HHweight.sum()
    start = (sample.HHweight * sample.SUBREGCluster.map(scale)).to_numpy()
    ratio = population.weights.sort_values("record").weight / start
    assert ratio.between(0.5 - 1e-9, 4 + 1e-9).all()
    counts = population.counts.sort_values("record")["count"].to_numpy()
    assert (np.floor(0.5 * start) <= counts).all()
    assert (counts <= np.ceil(4 * start)).all()
    assert counts.sum() == totals.sum()


@pytest.mark.parametrize(
    ("text", "zones"),
    [("zone,n\n#7,9\n# scaled down\n8,6\n", ["8"]), ("zone,n\n#7,9\n8,6\n", ["#7", "8"])],
)
def test_a_specs_table_may_hold_comments_or_zones_that_look_like_them(
    synthesize, tmp_path, text, zones
):
    (tmp_path / "zones.csv").write_text(text)
    controls = spec(("n", "households", 1, "1"))
    fit = synthesize(HOUSEHOLDS, {"zone": tmp_path / "zones.csv"}, spec=controls).fit
    assert sorted(fit.zone.astype(str)) == zones
