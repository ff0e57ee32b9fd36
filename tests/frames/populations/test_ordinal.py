import numpy as np
import pandas as pd
import pytest

from jaxsynth import InputError, cbjf

RNG = np.random.default_rng(0)
SCORES = RNG.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 400)
PAY = ["low", "middle", "high"]
SAMPLE = pd.DataFrame(
    {
        "id": range(400),
        "years": 9 + np.digitize(SCORES[:, 0], [-0.7, 0, 0.7]),
        "pay": np.array(PAY)[np.digitize(SCORES[:, 1], [-0.5, 0.5])],
        "sex": RNG.choice(["f", "m"], 400),
    }
)
SEX = pd.DataFrame({"f": [700, 0, 100], "m": [300, 0, 100]})
YEARS = pd.DataFrame({9: [50, 0, 120], 10: [100, 0, 40], 11: [250, 0, 30], 12: [600, 0, 10]})
PAYS = pd.DataFrame({"high": [100, 0, 90], "low": [600, 0, 20], "middle": [300, 0, 90]})
CBJF = {"method": "cbjf", "ordinal": {"years": None, "pay": PAY}}


def test_every_control_is_met_and_moved_people_are_marked(synthesize):
    population = synthesize(SAMPLE, [SEX, YEARS, PAYS], members=2, **CBJF)
    people = population.individuals(1)
    for column, table in ("sex", SEX), ("years", YEARS), ("pay", PAYS):
        np.testing.assert_array_equal(
            pd.crosstab(people.zone, people[column])[table.columns], table.iloc[[0, 2]]
        )
    source = SAMPLE.iloc[people.id].reset_index(drop=True)
    assert people.sex.equals(source.sex)
    changed = (people.years.astype(int) != source.years) | (people.pay.astype(str) != source.pay)
    assert people.moved.tolist() == changed.tolist()
    assert 0 < changed.mean() < 1
    assert list(population.counts) == ["member", "zone", "record", "count", "years", "pay", "moved"]
    np.testing.assert_allclose(population.estimate("years")["mean"], [11.4, np.nan, 9.65])


def test_the_weights_are_cbjf_of_the_table_that_entropy_leaves(synthesize):
    raked = SAMPLE.sex.map(SEX.iloc[0] / SAMPLE.sex.value_counts())
    seed = pd.crosstab(SAMPLE.years, SAMPLE.pay, raked, aggfunc="sum").fillna(0)[PAY]
    expected = cbjf(seed.to_numpy(), [YEARS.iloc[0].to_numpy(), PAYS.iloc[0][PAY].to_numpy()])
    weights = synthesize(SAMPLE, [SEX, YEARS, PAYS], **CBJF).weights.query("zone == 1")
    joint = weights.groupby(["years", "pay"], observed=False).weight.sum().unstack()
    np.testing.assert_allclose(joint, expected, atol=1e-6)


def test_an_ordered_dtype_gives_the_order_and_may_have_a_level_that_nobody_has(synthesize):
    sample = SAMPLE.astype({"pay": pd.CategoricalDtype([*PAY, "top"], ordered=True)})
    pays = pd.DataFrame({"top": [10], "low": 30, "middle": 30, "high": 30})
    people = synthesize(sample, [pays], method="cbjf", ordinal=["pay"]).individuals()
    assert sample.pay[people.id[people.pay == "top"]].tolist() == ["high"] * 10


def test_files_are_written_with_the_new_levels(synthesize, tmp_path):
    SAMPLE.to_csv(tmp_path / "s.csv", index=False)
    population = synthesize(tmp_path / "s.csv", [SEX, YEARS, PAYS], **CBJF)
    population.write(tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "population-0000.csv").equals(population.individuals())


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([PAYS], {"method": "cbjf", "ordinal": ["pay"]}, "give their order"),
        ([PAYS], {"method": "cbjf", "ordinal": {"pay": ["low", "high"]}}, "lacks 'middle'"),
        ([PAYS], {"method": "cbjf", "ordinal": ["years"]}, "needs one control table of its own"),
        ([PAYS], {"method": "cbjf"}, "go together"),
        ([PAYS], {"ordinal": ["years"]}, "go together"),
    ],
)
def test_an_order_is_never_guessed(synthesize, tables, options, message):
    with pytest.raises(InputError, match=message):
        synthesize(SAMPLE, tables, **options)


def test_one_member_gives_an_estimate_but_no_interval(synthesize):
    years = synthesize(SAMPLE, [SEX, YEARS, PAYS], **CBJF).estimate("years")
    np.testing.assert_allclose(years["mean"], [11.4, np.nan, 9.65])
    assert years[["lower", "upper"]].isna().all(axis=None)
