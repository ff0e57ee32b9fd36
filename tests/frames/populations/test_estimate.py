import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import jaxsynth
from jaxsynth import ConvergenceWarning, InputError, InputWarning

FIGURES = ["mean", "lower", "upper"]


def region(seed=0, zones=60, size=400, records=1500):
    """Zones in districts of five. Both have effects on `score` that no table reveals."""
    rng = np.random.default_rng(seed)
    zone = np.repeat(np.arange(zones), size)
    old = rng.random(len(zone)) < rng.uniform(0.2, 0.8, zones)[zone]
    owner = rng.random(len(zone)) < 0.2 + 0.6 * old
    effect = rng.normal(0, 0.15, zones)[zone] + rng.normal(0, 0.3, zones)[zone // 5]
    score = old + effect + rng.normal(size=len(zone))
    people = pd.DataFrame(
        {
            "zone": zone + 101,
            "district": [f"d{z // 5}" for z in zone],
            "age": np.where(old, "old", "young"),
            "tenure": np.where(owner, "owner", "renter"),
            "score": score,
            "grade": np.array([*"cba"])[np.digitize(score, [0, 3])],
        }
    )
    sample = people.sample(records, random_state=seed)
    return people, sample.rename(columns={"zone": "home", "district": "area"})


def tables(people):
    return [pd.crosstab(people.zone, people[name]).reset_index() for name in ("age", "tenure")]


def ensemble(people, sample, controls=None, **options):
    options = {"members": 8, "variation": "bootstrap", "zone": "zone", "backend": "numpy"} | options
    crosswalk = people[["zone", "district"]].drop_duplicates()
    return jaxsynth.synthesize(sample, controls or tables(people), crosswalk=crosswalk, **options)


def held(estimate, truth):
    truth = truth.reindex(estimate.iloc[:, 0]).to_numpy()
    return ((estimate.lower <= truth + 1e-9) & (truth - 1e-9 <= estimate.upper)).mean()


PEOPLE, SAMPLE = region()


@pytest.fixture(scope="module")
def population():
    return ensemble(PEOPLE, SAMPLE)


@pytest.mark.parametrize("lives_in", ["home", "area"])
@pytest.mark.parametrize("level", ["zone", "district"])
@pytest.mark.parametrize(("statistic", "truth"), [("mean", "mean"), ("total", "sum")])
def test_means_and_totals_are_held_at_each_level(population, lives_in, level, statistic, truth):
    truth = PEOPLE.groupby(level).score.agg(truth)
    options = {"level": level, "statistic": statistic}
    estimates = population.estimate("score", lives_in=lives_in, **options)
    members = population.estimate("score", interval="members", **options)
    assert held(estimates, truth) > 0.88 > 0.5 > held(members, truth)
    errors = [(x.set_index(level)["mean"] - truth).std() for x in (estimates, members)]
    assert errors[0] < 0.65 * errors[1]
    assert (estimates.upper - estimates.lower).mean() < 8 * errors[0]


def test_shares_add_up_and_stay_within_0_and_1(population):
    truth = pd.crosstab(PEOPLE.zone, PEOPLE.grade, normalize="index")
    for lives_in in None, "home", "area":
        estimates = population.estimate("grade", lives_in=lives_in)
        np.testing.assert_allclose(estimates.groupby("zone")["mean"].sum(), 1)
        assert (np.diff(estimates[["lower", "mean", "upper"]], prepend=0, append=1) >= 0).all()
        assert held(estimates[estimates.category == "a"], truth.a) > 0.85


def test_an_interval_without_respondents_of_its_own_is_called_a_rough_guide(population):
    for options, rough in (
        ({}, True),
        ({"lives_in": "area"}, True),
        ({"lives_in": "area", "level": "district"}, False),
        ({"lives_in": "home"}, False),
        ({"interval": "members"}, False),
    ):
        estimates = population.estimate("score", **options)
        assert list(estimates)[1:] == FIGURES
        assert (
            ("rough guide" in str(estimates))
            == (estimates.attrs["interval"] == "rough guide")
            == rough
        )


def test_members_are_the_quantiles_of_the_people_who_are_written(population):
    means = pd.concat(
        [population.individuals(m).groupby("zone").score.mean() for m in range(8)], axis=1
    )
    estimates = population.estimate("score", interval="members", confidence=0.5)
    expected = np.column_stack([means.mean(axis=1), means.quantile([0.25, 0.75], axis=1).T])
    np.testing.assert_allclose(estimates[FIGURES], expected)


def test_rounding_alone_gives_the_members_unless_the_truth_is_asked_for():
    one = ensemble(PEOPLE, SAMPLE, members=1, variation="rounding")
    assert one.estimate("score").lower.isna().all()
    assert held(one.estimate("score", lives_in="home"), PEOPLE.groupby("zone").score.mean()) > 0.88


def test_a_controlled_column_is_known_exactly_but_where_its_cell_is_suppressed():
    ages, tenures = tables(PEOPLE)
    truth = tenures.set_index("zone").owner
    tenures = tenures.astype({"owner": float, "renter": float})
    tenures.loc[3, ["owner", "renter"]] = np.nan
    with pytest.warns(InputWarning):
        population = ensemble(PEOPLE, SAMPLE, [ages, tenures])
    estimates = population.estimate("tenure", statistic="total").query("category == 'owner'")
    assert held(estimates, truth) == 1
    assert np.flatnonzero(estimates.upper - estimates.lower > 1e-6).tolist() == [3]


def test_a_control_that_is_an_estimate_keeps_its_error():
    errors = tables(PEOPLE)[1].assign(owner=20, renter=20)
    population = ensemble(PEOPLE, SAMPLE.assign(w=16), standard_errors=[None, errors], weight="w")
    estimates = population.estimate("tenure", statistic="total")
    assert (estimates.upper - estimates.lower).between(40, 90).all()


def test_a_control_that_is_missed_is_still_held():
    people, sample = region(zones=5, records=200)
    with pytest.warns(ConvergenceWarning):
        population = ensemble(people, sample, bounds=(0.95, 1.05), variation="rounding")
    estimates = population.estimate("age", statistic="total", interval="truth")
    assert held(estimates.query("category == 'old'"), tables(people)[0].set_index("zone").old) == 1


def test_the_scale_of_replicates_does_not_matter():
    """Half the sample is copies of the other half, which only the replicates can know."""
    rng, widths = np.random.default_rng(0), []
    people, sample = region(zones=5, size=4000, records=150)
    signs = rng.choice([-1, 1], (len(sample), 40))
    for step in 0.2, 0.6:
        factors = pd.DataFrame(1 + step * signs, sample.index).add_prefix("r")
        copies = pd.concat([sample.join(factors)] * 6)
        options = {"variation": "rounding", "members": 40, "replicate_weights": "r*"}
        estimates = ensemble(people, copies, **options).estimate("score", level="district")
        widths.append((estimates.upper - estimates.lower).item())
    plain = ensemble(people, copies, variation="rounding")
    plain = plain.estimate("score", level="district", interval="truth")
    assert widths[0] == pytest.approx(widths[1], rel=0.03)
    assert widths[0] > 1.05 * (plain.upper - plain.lower).item()


def test_the_areas_of_sample_zone_are_where_their_records_live():
    sample = SAMPLE.rename(columns={"area": "district"})
    population = ensemble(PEOPLE, sample, sample_zone="district")
    estimates = population.estimate("score", level="district")
    assert estimates.attrs["interval"] == "truth"
    assert held(estimates, PEOPLE.groupby("district").score.mean()) > 0.88
    direct = 2 * 1.96 / np.sqrt(len(SAMPLE) / 12)
    assert (estimates.upper - estimates.lower).mean() == pytest.approx(direct, rel=0.25)


def test_respondents_of_no_known_zone_are_told_and_still_used():
    sample = SAMPLE.assign(home=SAMPLE.home.mask(SAMPLE.home < 105, 999).mask(SAMPLE.home > 158))
    with pytest.warns(InputWarning, match="no zone of the controls.*'999'"):
        estimates = ensemble(PEOPLE, sample).estimate("score", lives_in="home")
    widths = (estimates.upper - estimates.lower).to_numpy()
    assert widths[:4].min() > 1.3 * widths[4:-2].mean()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lives_in": "hom"}, "Did you mean 'home'"),
        ({"lives_in": "grade"}, "not those of any level"),
        ({"lives_in": "home", "interval": "members"}, "lives_in is for"),
        ({"interval": "true"}, "interval"),
        ({"statistic": "sum"}, "statistic"),
        ({"level": "distrct"}, "Did you mean 'district'"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_a_mistaken_question_is_refused(population, options, message):
    with pytest.raises(InputError, match=message):
        population.estimate("score", **options)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([0, 0, 1, 1, 7.5, -2, np.nan]), min_size=4, max_size=12),
    st.lists(st.integers(0, 30), min_size=2, max_size=2),
    st.sampled_from([None, "home"]),
    st.sampled_from(["mean", "total"]),
)
def test_however_little_is_known_the_ends_are_finite_and_in_order(
    values, sizes, lives_in, statistic
):
    rows = np.arange(len(values))
    sample = pd.DataFrame({"y": values, "sex": np.array([*"fm"])[rows % 2], "home": rows // 5})
    sexes = pd.DataFrame({"zone": [0, 1, 2], "f": [5, *sizes], "m": [9, 0, sizes[1]]})
    population = jaxsynth.synthesize(sample, [sexes], members=2, backend="numpy")
    options = {"interval": "truth", "lives_in": lives_in, "statistic": statistic}
    estimates = population.estimate("y", **options).dropna(subset="mean")
    assert np.isfinite(estimates[FIGURES]).all(axis=None)
    assert ((estimates.lower <= estimates["mean"]) & (estimates["mean"] <= estimates.upper)).all()
    assert (estimates.lower >= 0).all() or -2 in values


def test_validation_is_the_error_of_a_fit_without_each_table(population):
    ages, tenures = (x.set_index("zone") for x in tables(PEOPLE))
    # With ages alone, each age has the sample's tenures.
    predicted = ages @ pd.crosstab(SAMPLE.age, SAMPLE.tenure, normalize="index")
    alike = 400 * tenures.sum() / len(PEOPLE)
    expected = [(x - tenures).abs().sum().sum() / len(PEOPLE) for x in (predicted, alike)]
    scores = population.validate().set_index("table")
    assert list(scores.index) == ["age", "tenure"]
    np.testing.assert_allclose(scores.loc["tenure", ["error", "baseline"]].tolist(), expected, 1e-5)
    # Tenure was made from age and chance alone.
    assert scores.error.tenure == pytest.approx(scores.chance.tenure, rel=0.3)
    assert scores.error.age > 2 * scores.chance.age
    weights = ensemble(PEOPLE, SAMPLE, members=1, variation="rounding", weights_only=True)
    assert_frame_equal(weights.validate(), population.validate())


def test_there_is_nothing_to_validate_without_a_sample():
    population = jaxsynth.synthesize(None, tables(PEOPLE.head(800)), backend="numpy")
    with pytest.raises(InputError, match="needs a sample"):
        population.validate()
